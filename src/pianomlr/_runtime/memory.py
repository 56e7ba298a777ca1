"""Refusing work that cannot fit in memory, before it allocates."""

from contextlib import suppress
from pathlib import Path

SPARSE_ADVICE = "A sparse penalty (l1_ratio > 0) with sparse_coef=True holds only the nonzeros."
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    import psutil

    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(min(limits))


def require_memory(needed: float, task: str, advice: str) -> None:
    if needed > 2**26 and needed > (available := available_bytes()):
        raise MemoryError(
            f"{task} needs about {needed / 2**30:,.1f} GiB, and {available / 2**30:,.1f} GiB "
            f"are available. {advice}"
        )
