"""The limits that Linux's control groups set on this process.

Containers, Slurm and systemd may limit the process's own group, or any above it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNTS = Path("/sys/fs/cgroup")

_Reader = Callable[[Path], int]


def memory_rooms() -> Iterator[int]:
    """The bytes left under each limit."""
    return _limits("memory", _room_in_version_1, _room_in_version_2)


def core_quotas() -> Iterator[int]:
    """Each quota of processor time, as the cores that it takes to use it up."""
    return _limits("cpu", _cores_in_version_1, _cores_in_version_2)


def _limits(controller: str, version_1: _Reader, version_2: _Reader) -> Iterator[int]:
    try:
        lines = _MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        _, names, path = line.split(":", 2)
        if names and controller not in names.split(","):  # version 2 names no controllers
            continue
        mount, read = (_MOUNTS / controller, version_1) if names else (_MOUNTS, version_2)
        own = PurePosixPath(path.lstrip("/"))
        for group in (own, *own.parents):
            # A group may be hidden from a container, or have the limit "max".
            with suppress(OSError, ValueError):
                yield read(mount / group)


def _room_in_version_1(group: Path) -> int:
    return _room(group, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


def _room_in_version_2(group: Path) -> int:
    return _room(group, "memory.max", "memory.current", "")


def _room(group: Path, limit: str, usage: str, prefix: str) -> int:
    """Cached files count as room, since the kernel gives them back on demand."""
    room = int((group / limit).read_text())
    with suppress(OSError):
        used = int((group / usage).read_text())
        figures = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        cached = sum(int(figures.get(prefix + n, 0)) for n in ("active_file", "inactive_file"))
        room -= used - cached
    return max(room, 0)


def _cores_in_version_1(group: Path) -> int:
    return _cores(*((group / f"cpu.cfs_{name}_us").read_text() for name in ("quota", "period")))


def _cores_in_version_2(group: Path) -> int:
    quota, period = (group / "cpu.max").read_text().split()
    return _cores(quota, period)


def _cores(quota: str, period: str) -> int:
    if int(quota) < 0:
        raise ValueError("There is no quota.")
    return math.ceil(int(quota) / int(period))
