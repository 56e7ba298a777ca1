"""Several fits at once on threads, which end together after an error or Ctrl-C."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextvars import ContextVar
from threading import Event
from typing import TypeVar

_Result = TypeVar("_Result")
_ABANDONED: ContextVar[Event | None] = ContextVar("abandoned", default=None)


def run_together(tasks: Sequence[Callable[[], _Result]], workers: int) -> list[_Result]:
    """The tasks' results in order. No thread outlives the call."""
    if workers == 1:
        return [task() for task in tasks]
    abandoned = Event()
    pool = ThreadPoolExecutor(workers, initializer=lambda: _ABANDONED.set(abandoned))
    try:
        futures = [pool.submit(task) for task in tasks]
        for future in as_completed(futures):
            future.result()
        return [future.result() for future in futures]
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """Ctrl-C reaches only the main thread, so tasks on the others must ask."""
    if (abandoned := _ABANDONED.get()) and abandoned.is_set():
        raise CancelledError
