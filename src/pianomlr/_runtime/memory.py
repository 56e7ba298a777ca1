"""Refusing work that cannot fit in memory, before it allocates."""

from .control_groups import memory_rooms

SPARSE_ADVICE = "A sparse penalty (l1_ratio > 0) with sparse_coef=True holds only the nonzeros."


def available_bytes() -> int:
    import psutil

    rooms = [psutil.virtual_memory().available, *memory_rooms()]
    if hasattr(psutil, "RLIMIT_AS"):  # ulimit -v
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            rooms.append(max(0, limit - process.memory_info().vms))
    return int(min(rooms))


def has_memory(needed: float) -> bool:
    return needed <= 2**26 or needed <= available_bytes()


def require_memory(needed: float, task: str, advice: str) -> None:
    if not has_memory(needed):
        available = available_bytes()
        raise MemoryError(
            f"{task} needs about {needed / 2**30:,.1f} GiB, and {available / 2**30:,.1f} GiB "
            f"are available. {advice}"
        )
