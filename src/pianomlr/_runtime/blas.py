"""Keeping BLAS's threads out of the way of a fit's own."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import threadpoolctl

# From 3.7 on, threadpoolctl sets MKL, and OpenBLAS on OpenMP, for the calling thread alone.
_HAS_THREAD_LIMITS = tuple(map(int, threadpoolctl.__version__.split(".")[:2])) >= (3, 7)


class _Limit:
    """One thread in these pools for as long as any fit holds the limit."""

    def __init__(self, pools: Callable[[], list[Any]]) -> None:
        self.pools, self.lock = pools, threading.Lock()
        self.holders = 0
        self.before: list[int] = []

    def __enter__(self) -> None:
        with self.lock:
            if self.holders == 0:
                self.before = [pool.num_threads for pool in self.pools()]
                for pool in self.pools():
                    _set_threads(pool, 1)
            self.holders += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.holders -= 1
            if self.holders == 0:
                for pool, threads in zip(self.pools(), self.before, strict=True):
                    _set_threads(pool, threads)

    def users_setting(self) -> list[int]:
        with self.lock:
            return self.before if self.holders else [pool.num_threads for pool in self.pools()]


class _ThreadsLimit(_Limit, threading.local):
    """The same, with a count of holders for each thread."""


def _set_threads(pool: Any, threads: int) -> None:
    """From 3.8 on, `set_num_threads` obeys only the first thread that called it, while that lives.
    The fit that ends last may be on any other, and `_Limit` already keeps fits from fighting."""
    getattr(pool, "_real_set_num_threads", pool.set_num_threads)(threads)


def _is_per_thread(pool: Any) -> bool:
    is_on_openmp = pool.internal_api == "openblas" and pool.threading_layer == "openmp"
    return _HAS_THREAD_LIMITS and (pool.internal_api == "mkl" or is_on_openmp)


@cache
def _libraries() -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().lib_controllers)


def _blas(per_thread: bool) -> list[Any]:
    return [p for p in _libraries() if p.user_api == "blas" and _is_per_thread(p) == per_thread]


_SHARED, _OWN = _Limit(lambda: _blas(False)), _ThreadsLimit(lambda: _blas(True))
if hasattr(os, "register_at_fork"):
    # OpenBLAS holds a lock of its own while its threads are set, which a child would never get.
    _lock = _SHARED.lock
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def pool_sizes() -> list[int]:
    """The threads that the user allows BLAS and OpenMP, whatever limit fits have set meanwhile."""
    openmp = [pool.num_threads for pool in _libraries() if pool.user_api == "openmp"]
    return [*_SHARED.users_setting(), *_OWN.users_setting(), *openmp]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Two pools spinning against each other cost more than they give."""
    with _SHARED, _OWN:
        yield
