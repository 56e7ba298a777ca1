"""How many threads a fit may use."""

import os
import sys
import threading
from functools import cache, cached_property

import joblib

from .blas import one_blas_thread, pool_sizes
from .control_groups import core_quotas

__all__ = ["one_blas_thread", "thread_count"]

_MOST_PER_CORE = 8  # more threads gain nothing, and each takes memory


def _renew_property_locks() -> None:
    """Python 3.11 computes a cached property under a lock that all instances share. If another
    thread holds one at a fork, the child would wait for it for ever."""
    modules = [
        module for name, module in sys.modules.copy().items() if name.startswith("pianomlr.")
    ]
    for kind in {v for module in modules for v in vars(module).values() if isinstance(v, type)}:
        for member in vars(kind).values():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork") and sys.version_info < (3, 12):
    os.register_at_fork(after_in_child=_renew_property_locks)


def _cores() -> int:
    return _cores_among(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None)


@cache
def _cores_among(allowed: int | None) -> int:
    """This reads several files, so it is asked again only if the affinity changes.

    joblib sees only the quota of the topmost control group.
    """
    return min([int(joblib.cpu_count()), *core_quotas()])


def _counted(n_jobs: int) -> int:
    wanted = int(n_jobs) if n_jobs > 0 else _cores() + 1 + int(n_jobs)
    return max(1, min(wanted, _MOST_PER_CORE * _cores()))


def thread_count(n_jobs: int | None) -> int:
    """Threads for `n_jobs`. None is every core, within the limits of joblib and threadpoolctl."""
    if n_jobs is not None:
        return _counted(n_jobs)
    limits = [_cores(), *pool_sizes()]
    # Without these two arguments, a mere preference for threads would be reported as one job.
    if configured := joblib.parallel.get_active_backend(prefer=None, require=None)[1]:
        limits.append(_counted(configured))
    if (variable := os.environ.get("OMP_NUM_THREADS", "").split(",")[0]).isdecimal():
        limits.append(int(variable))
    return max(1, min(limit for limit in limits if limit))
