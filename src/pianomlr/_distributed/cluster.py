"""Running tasks on Dask: on the current client's workers, or else on the local scheduler.

Whatever a task needs is in its graph and nothing is scattered, so the scheduler can compute again
all that a dead worker held.
"""

import pickle
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeAlias

import dask
from dask.base import get_scheduler
from dask.delayed import delayed

Remote: TypeAlias = Any  # a `Delayed`

_FAN_IN = 8
_SMALL_BYTES = 2**17  # cheaper to copy into every task than to fetch from another worker


def task(function: Callable[..., Any], *arguments: Any) -> Remote:
    return delayed(function, pure=False)(*arguments)


class Cluster:
    """`own_threads` are this process's: for the solver, and for the local scheduler."""

    def __init__(self, own_threads: int) -> None:
        self.own_threads = own_threads
        scheduler = get_scheduler()
        self._client = getattr(scheduler, "__self__", None)
        self._options: dict[str, Any] = {"scheduler": scheduler}
        # Dask has already bound an executor to its own number of workers.
        if self._client is None and not isinstance(scheduler, partial):
            self._options["num_workers"] = own_threads

    @property
    def threads(self) -> int:
        """How many tasks can run at once."""
        if self._client is None:
            return self.own_threads
        return max(1, sum(self._client.nthreads().values()))

    def keep(self, collections: Sequence[Any]) -> list[Any]:
        """The same collections, computed once and held for as long as the results are."""
        return self._run(dask.persist, collections)

    def gather(self, tasks: Sequence[Remote]) -> list[Any]:
        return self._run(dask.compute, tasks)

    def reduce(self, combine: Callable[[Any, Any], Any], tasks: Sequence[Remote]) -> Any:
        """Combines the results in a fixed tree, whose root is this process."""
        while len(tasks) > _FAN_IN:
            groups = (tasks[first : first + _FAN_IN] for first in range(0, len(tasks), _FAN_IN))
            tasks = [task(_fold, combine, *group) for group in groups]
        return reduce(combine, self.gather(tasks))

    def message(self, value: Any) -> bytes | Remote:
        """`value` pickled, for many tasks. A large one is sent once and passed among the workers.

        Protocol 4 keeps arrays inside the pickle, so that they arrive aligned and writable.
        """
        pickled = pickle.dumps(value, protocol=4)
        return pickled if len(pickled) <= _SMALL_BYTES else task(bytes, pickled)

    def place(self, value: Any) -> Any:
        """`value`, for the tasks of many rounds. A large one stays on the workers."""
        message = self.message(value)
        return value if isinstance(message, bytes) else self.keep([task(pickle.loads, message)])[0]

    def _run(self, action: Callable[..., Any], collections: Sequence[Any]) -> list[Any]:
        # Dask's large-graph warning advises scattering, but scattered data dies with a worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PiB"}):
            return list(action(*collections, **self._options))


def _fold(combine: Callable[[Any, Any], Any], *values: Any) -> Any:
    return reduce(combine, values)
