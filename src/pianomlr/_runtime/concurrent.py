"""Several fits at once on threads, which end together after an error or Ctrl-C."""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from threading import Event
from typing import TypeVar

from .interrupts import checking

_Result = TypeVar("_Result")


def run_together(tasks: Sequence[Callable[[], _Result]], workers: int) -> list[_Result]:
    """The tasks' results in order. No thread outlives the call."""
    if workers == 1:
        return [task() for task in tasks]
    abandoned = Event()  # Ctrl-C reaches only the main thread

    def stop_if_abandoned() -> None:
        if abandoned.is_set():
            raise CancelledError

    def run(task: Callable[[], _Result]) -> _Result:
        with checking(stop_if_abandoned):
            return task()

    pool = ThreadPoolExecutor(workers)
    try:
        futures = [pool.submit(run, task) for task in tasks]
        for future in as_completed(futures):
            future.result()
        return [future.result() for future in futures]
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
