"""The limits of control groups, read from a made-up file system."""

from types import SimpleNamespace

import joblib
import psutil
import pytest

from pianomlr._runtime import control_groups, memory, threads

MACHINE, CORES = 10_000, 64


@pytest.fixture
def mount(tmp_path, monkeypatch):
    def mount(membership, files):
        for name, text in (files | ({"cgroup": membership} if membership else {})).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        monkeypatch.setattr(control_groups, "_MEMBERSHIP", tmp_path / "cgroup")
        monkeypatch.setattr(control_groups, "_MOUNTS", tmp_path)

    return mount


def version_2(group, limit, usage, cache=0):
    return {
        f"{group}/memory.max": limit,
        f"{group}/memory.current": usage,
        f"{group}/memory.stat": f"anon 1\nactive_file {cache}\ninactive_file {cache}\n",
    }


def version_1(group, limit, usage, cache=0):
    return {
        f"memory/{group}/memory.limit_in_bytes": limit,
        f"memory/{group}/memory.usage_in_bytes": usage,
        f"memory/{group}/memory.stat": f"inactive_file 1\ntotal_inactive_file {cache}\n",
    }


@pytest.mark.parametrize(
    ("membership", "files", "room"),
    [
        ("0::/job/step", version_2("job/step", 900, 200), 700),
        ("0::/job/step", version_2("job/step", "max", 200) | version_2("job", 900, 300), 600),
        ("0::/job/step", version_2("job/step", 800, 200) | version_2("job", 900, 850), 50),
        ("0::/job", version_2("job", 900, 900, cache=100), 200),
        ("0::/job", version_2("job", 900, 950), 0),
        ("0::/job", version_2("other", 900, 0), MACHINE),
        ("0::/", version_2(".", 900, 100), 800),
        ("3:cpu:/a\n4:memory:/slurm/job:1\n0::/", version_1("slurm/job:1", 900, 500, 100), 500),
        ("4:memory,hugetlb:/docker/hidden", version_1(".", 900, 100), 800),
        ("4:memory:/", version_1(".", 2**63 - 4096, 100), MACHINE),
        (None, {}, MACHINE),
    ],
)
def test_the_tightest_limit_less_its_usage(mount, monkeypatch, membership, files, room):
    mount(membership, files)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=MACHINE))
    assert memory.available_bytes() == room


def quota(group, microseconds):
    return {f"cpu/{group}/cpu.cfs_quota_us": microseconds, f"cpu/{group}/cpu.cfs_period_us": 100}


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/job/step", {"job/step/cpu.max": "250 100\n"}, 3),
        ("0::/job/step", {"job/step/cpu.max": "max 100", "job/cpu.max": "400 100"}, 4),
        ("0::/job/step", {"job/step/cpu.max": "400 100", "job/cpu.max": "10 100"}, 1),
        ("0::/job", {"other/cpu.max": "100 100"}, CORES),
        ("4:memory:/other\n3:cpu,cpuacct:/job", quota("job", 200) | quota("other", 100), 2),
        ("3:cpu:/job", quota("job", -1), CORES),
        (None, {}, CORES),
    ],
)
def test_a_quota_of_processor_time_limits_the_threads(mount, monkeypatch, membership, files, cores):
    mount(membership, files)
    monkeypatch.setattr(joblib, "cpu_count", lambda: CORES)
    monkeypatch.setattr(threads, "_cores_among", threads._cores_among.__wrapped__)
    assert threads.thread_count(-1) == cores
