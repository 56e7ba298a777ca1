"""Refusing work that cannot fit in memory, before it allocates."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

SPARSE_ADVICE = "A sparse penalty (l1_ratio > 0) with sparse_coef=True holds only the nonzeros."

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNTS = Path("/sys/fs/cgroup")


class _Controller(NamedTuple):
    """Where one version of Linux's control groups keeps its figures for memory."""

    folder: str
    limit: str
    usage: str
    cache: tuple[str, ...]  # in memory.stat: usage that the kernel gives back on demand


# By the name that a line of `_MEMBERSHIP` gives: none for version 2.
_CONTROLLERS = {
    "": _Controller("", "memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": _Controller(
        "memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def available_bytes() -> int:
    import psutil

    rooms = [psutil.virtual_memory().available, *_room_in_control_groups()]
    if hasattr(psutil, "RLIMIT_AS"):  # ulimit -v
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            rooms.append(max(0, limit - process.memory_info().vms))
    return int(min(rooms))


def require_memory(needed: float, task: str, advice: str) -> None:
    if needed > 2**26 and needed > (available := available_bytes()):
        raise MemoryError(
            f"{task} needs about {needed / 2**30:,.1f} GiB, and {available / 2**30:,.1f} GiB "
            f"are available. {advice}"
        )


def _room_in_control_groups() -> Iterator[int]:
    """Containers, Slurm and systemd may limit this process's own group, or any above it."""
    try:
        lines = _MEMBERSHIP.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for line in lines:
        _, names, path = line.split(":", 2)
        own = PurePosixPath(path.lstrip("/"))
        for name in _CONTROLLERS.keys() & names.split(","):
            controller = _CONTROLLERS[name]
            for group in (own, *own.parents):
                # A group may be hidden from a container, or have the limit "max".
                with suppress(OSError, ValueError):
                    yield _room(_MOUNTS / controller.folder / group, controller)


def _room(group: Path, controller: _Controller) -> int:
    room = int((group / controller.limit).read_text())
    with suppress(OSError):
        usage = int((group / controller.usage).read_text())
        figures = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        room -= usage - sum(int(figures.get(name, 0)) for name in controller.cache)
    return max(room, 0)
