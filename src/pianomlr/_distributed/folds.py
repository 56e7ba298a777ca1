"""Folds of sharded rows. A fold is a weight for each row; X is held once, whatever the folds."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data import Targets
from .._runtime.types import Floats, Indices
from .._validation.classes import Classes
from .._validation.targets import weighted_targets
from .cluster import Cluster, Remote, task
from .sharded import Shard, ShardedData

# For each shard, a kept array: how many times each of its rows is taken.
Selection = list[Remote]


class ShardedSplit(NamedTuple):
    train: Selection
    test: Selection


@dataclass(frozen=True)
class ShardedRows:
    """Kept `shards` with a score for every one of the `labels`, and no class weights."""

    cluster: Cluster
    shards: list[Remote]
    labels: NDArray[Any]
    is_table: bool

    def on(self, cluster: Cluster) -> "ShardedRows":
        return replace(self, cluster=cluster)

    def totals(self, taken: Selection | None = None) -> Floats:
        """The weight of each class."""
        return np.asarray(self.cluster.reduce(add, self._each(_totals, taken)))

    def data(
        self, taken: Selection | None, factors: Floats | None, classes: Classes
    ) -> ShardedData:
        """The rows as a solver takes them; without a selection, all of them."""
        message = self.cluster.message((factors, classes))
        weighings = self.cluster.keep(self._each(_weighing, taken, message))
        return ShardedData(self.cluster, self.shards, weighings=weighings)

    def ask(self, taken: Selection, question: Callable[[Shard, Indices], Any]) -> list[Any]:
        """Each shard's answer about those of its rows."""
        return self.cluster.gather(self._each(_answer, taken, self.cluster.message(question)))

    @property
    def row_counts(self) -> Indices:
        """Shape (shards, classes): how many rows each class leads in."""
        return np.array([counts for counts, _ in self._census])

    def row_classes(self) -> Indices:
        """The class that leads in each row, gathered for a splitter that needs it."""
        tasks = [task(_leading, shard, self._ranking) for shard in self.shards]
        return np.concatenate(self.cluster.gather(tasks))

    def stratified(self, n_folds: int) -> list[ShardedSplit]:
        """The folds of scikit-learn's `StratifiedKFold`, from counts alone.

        It lines the rows up by class, in the order in which the classes first occur, and deals them
        out. That sets each class's share of each fold; its rows then fill the folds in turn.
        """
        counts = self.row_counts
        order = list(dict.fromkeys(np.concatenate([order for _, order in self._census])))
        sizes, first = counts.sum(axis=0), np.zeros(len(self.labels), np.int64)
        first[order] = sizes[order].cumsum() - sizes[order]
        behind = np.arange(n_folds)[:, None] + 1
        ends = ((first + sizes - behind) // n_folds - (first - behind) // n_folds).cumsum(axis=0)
        folds = [
            task(_deal, shard, self._ranking, ends - before)
            for shard, before in zip(self.shards, counts.cumsum(axis=0) - counts, strict=True)
        ]
        sides = (np.not_equal, np.equal)
        return self._kept(
            [task(side, f, k) for k in range(n_folds) for side in sides for f in folds]
        )

    def placed(self, splits: Sequence[tuple[Indices, Indices]]) -> list[ShardedSplit]:
        """From positions among all rows, which may repeat."""
        ends, tasks = self.row_counts.sum(axis=1).cumsum(), []
        for rows in (rows for split in splits for rows in split):
            times = np.bincount(rows, minlength=ends[-1])
            parts = np.split(times.astype(np.min_scalar_type(times.max())), ends[:-1])
            tasks += [task(pickle.loads, pickle.dumps(part)) for part in parts]
        return self._kept(tasks)

    def _kept(self, tasks: list[Remote]) -> list[ShardedSplit]:
        """The tasks go by fold, then by side, then by shard."""
        kept, n = self.cluster.keep(tasks), len(self.shards)
        sides = [kept[first : first + n] for first in range(0, len(kept), n)]
        return list(map(ShardedSplit, sides[::2], sides[1::2]))

    @property
    def _ranking(self) -> Indices | None:
        """Of the classes of a table, to settle ties as in memory."""
        return self.labels.argsort() if self.is_table else None

    @cached_property
    def _census(self) -> list[tuple[Indices, Indices]]:
        return self.cluster.gather([task(_count, shard, self._ranking) for shard in self.shards])

    def _each(self, function: Callable[..., Any], taken: Selection | None, *more: Any) -> list[Any]:
        pairs = zip(self.shards, taken or [None] * len(self.shards), strict=True)
        return [task(function, shard, times, *more) for shard, times in pairs]


# The rest runs on the workers.


def _taken(targets: Targets, times: NDArray[Any] | None) -> Targets:
    if times is None:
        return targets
    return replace(targets, count=targets.count * times.repeat(np.diff(targets.start)))


def _totals(shard: Shard, times: NDArray[Any] | None) -> Floats:
    return _taken(shard.targets, times).class_totals


def _weighing(shard: Shard, times: NDArray[Any] | None, message: bytes) -> Shard:
    """Other targets for the shard's rows, as a shard without columns."""
    factors, classes = pickle.loads(message)
    targets = weighted_targets(_taken(shard.targets, times), factors, classes, shard.targets.offset)
    targets = targets.with_one_score() if targets.n_classes == 2 else targets
    return Shard(np.empty((targets.n_rows, 0)), targets)


def _answer(shard: Shard, times: NDArray[Any], message: bytes) -> Any:
    return pickle.loads(message)(shard, np.arange(len(times)).repeat(times.astype(np.intp)))


def _leading(shard: Shard, ranking: Indices | None) -> NDArray[Any]:
    if ranking is None:
        return shard.targets.label
    return np.ravel(ranking[shard.targets.table[:, ranking].argmax(axis=1)])


def _count(shard: Shard, ranking: Indices | None) -> tuple[Indices, Indices]:
    """The rows of each class, and the classes in the order in which they first occur."""
    leading = _leading(shard, ranking)
    present, first = np.unique(leading, return_index=True)
    return np.bincount(leading, minlength=shard.targets.n_classes), present[first.argsort()]


def _deal(shard: Shard, ranking: Indices | None, ends: Indices) -> Indices:
    """Each row's fold. Of class c's rows in this shard, fold k takes those before `ends[k, c]`."""
    leading = _leading(shard, ranking)
    order = leading.argsort(kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - leading[order].searchsorted(leading[order])
    return np.asarray(sum(rank >= end[leading] for end in ends))
