"""Threads for the rivals' independent subproblems."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from .stacked import Stacked

WORK_PER_THREAD = 4_000_000  # multiply-adds in one pass over the data


def useful_threads(problem: Stacked) -> int:
    """On small data, threads only queue for the interpreter."""
    data = problem.data
    work = (data.entries + 30 * data.n_rows) * data.n_scores
    return int(min(data.workspace.threads, 1 + work // WORK_PER_THREAD))


@contextmanager
def parallel_map(threads: int) -> Iterator[Callable[..., Iterator[Any]]]:
    with ThreadPoolExecutor(threads) as pool:
        yield pool.map if threads > 1 else map
