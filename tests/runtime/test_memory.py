"""The room left under control groups, read from a made-up file system."""

from types import SimpleNamespace

import psutil
import pytest

from pianomlr._runtime import memory

MACHINE = 10_000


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
def test_the_tightest_limit_less_its_usage(tmp_path, monkeypatch, membership, files, room):
    for name, text in (files | ({"cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_MOUNTS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=MACHINE))
    assert memory.available_bytes() == room
