"""How many threads a fit may use, and keeping BLAS out of their way."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

_MOST_PER_CORE = 8  # more threads gain nothing, and each takes memory


class _BlasLimit:
    """One BLAS thread while any fit runs. The setting is global, so fits share one hold on it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.before: list[int] = []

    def acquire(self) -> None:
        with self.lock:
            if self.holders == 0:
                self.before = [pool.num_threads for pool in _pools("blas")]
                for pool in _pools("blas"):
                    pool.set_num_threads(1)
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders == 0:
                for pool, threads in zip(_pools("blas"), self.before, strict=True):
                    pool.set_num_threads(threads)

    def users_setting(self) -> list[int]:
        with self.lock:
            return self.before if self.holders else [pool.num_threads for pool in _pools("blas")]

    def renew_lock(self) -> None:
        self.lock = threading.Lock()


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


_BLAS = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS.renew_lock)
    if sys.version_info < (3, 12):
        os.register_at_fork(after_in_child=_renew_property_locks)


@cache
def _pools(api: str) -> list[Any]:
    return [pool for pool in _controller().lib_controllers if pool.user_api == api]


@cache
def _controller() -> Any:
    return ThreadpoolController()


def _cores() -> int:
    return _cores_among(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None)


@cache
def _cores_among(allowed: int | None) -> int:
    """joblib reads several files for this, so it is asked again only if the affinity changes."""
    return int(joblib.cpu_count())


def _counted(n_jobs: int) -> int:
    wanted = int(n_jobs) if n_jobs > 0 else _cores() + 1 + int(n_jobs)
    return max(1, min(wanted, _MOST_PER_CORE * _cores()))


def thread_count(n_jobs: int | None) -> int:
    """Threads for `n_jobs`. None is every core, within the limits of joblib and threadpoolctl."""
    if n_jobs is not None:
        return _counted(n_jobs)
    limits = [_cores(), *_BLAS.users_setting(), *(pool.num_threads for pool in _pools("openmp"))]
    # Without these two arguments, a mere preference for threads would be reported as one job.
    if configured := joblib.parallel.get_active_backend(prefer=None, require=None)[1]:
        limits.append(_counted(configured))
    if (variable := os.environ.get("OMP_NUM_THREADS", "").split(",")[0]).isdecimal():
        limits.append(int(variable))
    return max(1, min(limit for limit in limits if limit))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Two pools spinning against each other cost more than they give."""
    _BLAS.acquire()
    try:
        yield
    finally:
        _BLAS.release()
