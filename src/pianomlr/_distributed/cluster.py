"""Running tasks on Dask: on the current client's workers, or else on the local scheduler.

Whatever a task needs is in its graph and nothing is scattered, so the scheduler can compute again
all that a dead worker held.
"""

import pickle
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import getitem
from typing import Any, TypeAlias

import dask
from dask.base import get_scheduler
from dask.delayed import delayed
from dask.sizeof import sizeof
from dask.utils import format_bytes

from .._runtime.memory import available_bytes
from .._runtime.threads import thread_count

Remote: TypeAlias = Any  # a `Delayed`

_FAN_IN = 8
_SMALL_BYTES = 2**17  # cheaper to copy into every task than to fetch from another worker
# Of the available memory. A sample's parts, its joined rows and the last sample's rows may all be
# held at once.
_SAMPLE_SHARE = 0.25


def task(function: Callable[..., Any], *arguments: Any) -> Remote:
    return delayed(function, pure=False)(*arguments)


def task_at(home: str | None, function: Callable[..., Any], *arguments: Any) -> Remote:
    """A task for the worker `home`, unless that is gone or others are idle."""
    if home is None:
        return task(function, *arguments)
    with dask.annotate(workers=[home], allow_other_workers=True):
        return task(function, *arguments)


@dataclass
class Traffic:
    """Between this process and the workers, in bytes before any compression."""

    rounds: int = 0
    sent: int = 0  # each question once, however many shards it goes to
    received: int = 0
    largest: int = 0  # received in one round

    def __str__(self) -> str:
        sent, received, largest = map(format_bytes, (self.sent, self.received, self.largest))
        return f"{self.rounds} rounds: {sent} sent, {received} received, {largest} in the largest"


class Cluster:
    """`own_threads` are this process's: for the solver, and for the local scheduler."""

    def __init__(self, n_jobs: int | None) -> None:
        self.own_threads, self.traffic = thread_count(n_jobs), Traffic()
        scheduler = get_scheduler()
        self._client = getattr(scheduler, "__self__", None)
        self._options: dict[str, Any] = {"scheduler": scheduler}
        self._sample_room: float | None = None
        # Dask has already bound an executor to its own number of workers.
        if self._client is None and not isinstance(scheduler, partial):
            self._options["num_workers"] = self.own_threads
        self._is_near = _is_local_cluster(getattr(self._client, "cluster", None))
        if self._is_near and n_jobs is None:
            # Starting it set OMP_NUM_THREADS=1 here too. Its workers idle while this process works.
            self.own_threads = max(self.own_threads, min(self.threads, thread_count(-1)))

    def sample_room(self) -> float:
        """The most bytes of sampled rows that one fit may bring here. Measured once."""
        if self._sample_room is None:
            self._sample_room = max(_SAMPLE_SHARE * available_bytes(), 1)
        return self._sample_room

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""
        if self._client is None:
            return self.own_threads
        return max(1, sum(self._client.nthreads().values()))

    def keep(self, collections: Sequence[Any]) -> list[Any]:
        """The same collections, computed once and held for as long as the results are."""
        return self._run(dask.persist, collections)

    def homes(self, kept: Sequence[Remote]) -> list[str | None]:
        """A worker that holds each, if any does yet."""
        if self._client is None:
            return [None] * len(kept)
        holders = self._client.who_has(self._client.futures_of(list(kept)))
        return [next(iter(holders.get(each.key, ())), None) for each in kept]

    def gather(self, tasks: Sequence[Remote]) -> list[Any]:
        return self._run(dask.compute, tasks)

    def reduce(self, combine: Callable[[Any, Any], Any], tasks: Sequence[Remote]) -> Any:
        """Combines the results in a fixed tree, whose root is this process."""
        return reduce(combine, self.gather(_branches(combine, tasks)))

    def reduce_and_gather(
        self, combine: Callable[[Any, Any], Any], pairs: Sequence[Remote]
    ) -> tuple[Any, list[Any]]:
        """`reduce` of the firsts, and the seconds, which would pile up on a worker in the tree."""
        if (n := len(pairs)) <= _FAN_IN:
            firsts, seconds = map(list, zip(*self.gather(pairs), strict=True))
        else:
            firsts, seconds = ([task(getitem, pair, i) for pair in pairs] for i in (0, 1))
            answers = self.gather([*seconds, *_branches(combine, firsts)])
            firsts, seconds = answers[n:], answers[:n]
        return reduce(combine, firsts), seconds

    def message(self, value: Any) -> bytes | Remote:
        """`value` pickled, for many tasks. A large one is sent once and passed among the workers.

        Protocol 4 keeps arrays inside the pickle, so that they arrive aligned and writable.
        """
        pickled = pickle.dumps(value, protocol=4)
        self.traffic.sent += len(pickled)
        return pickled if len(pickled) <= _SMALL_BYTES else task(bytes, pickled)

    def place(self, value: Any) -> Any:
        """`value`, for the tasks of many rounds. A large one stays on the workers."""
        message = self.message(value)
        return value if isinstance(message, bytes) else self.keep([task(pickle.loads, message)])[0]

    def _run(self, action: Callable[..., Any], collections: Sequence[Any]) -> list[Any]:
        waits, options = action is dask.compute, self._options
        if waits and self._is_near:  # other workers may be reachable only through the scheduler
            options = options | {"direct": True}
        # Dask's large-graph warning advises scattering, but scattered data dies with a worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PiB"}):
            results = list(action(*collections, **options))
        if waits:
            traffic, size = self.traffic, sum(map(sizeof, results))
            traffic.rounds, traffic.received = traffic.rounds + 1, traffic.received + size
            traffic.largest = max(traffic.largest, size)
        return results


def _is_local_cluster(cluster: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(cluster, distributed.LocalCluster)


def _branches(combine: Callable[[Any, Any], Any], tasks: Sequence[Remote]) -> Sequence[Remote]:
    """The last level of the tree over `tasks`."""
    while len(tasks) > _FAN_IN:
        groups = (tasks[first : first + _FAN_IN] for first in range(0, len(tasks), _FAN_IN))
        tasks = [task(_fold, combine, *group) for group in groups]
    return tasks


def _fold(combine: Callable[[Any, Any], Any], *values: Any) -> Any:
    return reduce(combine, values)
