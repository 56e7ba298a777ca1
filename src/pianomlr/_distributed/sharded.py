"""Data whose rows lie in shards on Dask's workers. Each question is one round: the weights go out,
every shard answers with the local kernels, and the answers are summed in a tree."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import add
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from .._data.interface import Data, Linearisation, Scan, Summary, Tangent
from .._data.local import LocalData, local_data
from .._data.support import Support, Weights
from .._data.targets import Targets
from .._runtime.kernels import native
from .._runtime.types import Floats, Indices, Matrix
from .cluster import Cluster, Remote, task_at
from .samples import Quota, Store, name_of, part_within

_SCAN_VALUES = 2**22  # of the gradient, or of a shard's scores, held at once by a scan


class Shard:
    """Some rows, on a worker. They may lack classes, or weigh nothing."""

    def __init__(self, X: Matrix, targets: Targets) -> None:
        self.X, self.targets = X, targets
        # X with the targets of each fold. They go when this shard or the fold's leaves memory.
        self.views: WeakKeyDictionary[Shard, LocalData] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.X, self.targets)

    def __sizeof__(self) -> int:
        """Dask decides by this where to run a task, and when to spill to disk."""
        targets = self.targets
        arrays = targets.start, targets.label, targets.count, targets.offset
        return matrix_bytes(self.X) + sum(array.nbytes for array in arrays if array is not None)

    @cached_property
    def data(self) -> LocalData:
        return local_data(self.X, self.targets, threads=1)  # Dask's threads run one shard each

    def under(self, weighing: Shard | None) -> LocalData:
        """The same X with the targets of `weighing`, if there is one."""
        if weighing is None:
            return self.data
        if weighing not in self.views:
            self.views[weighing] = local_data(self.X, weighing.targets, threads=1)
        return self.views[weighing]


def matrix_bytes(X: Matrix) -> int:
    arrays = (X.data, X.indices, X.indptr) if sparse.issparse(X) else (X,)
    return sum(array.nbytes for array in arrays)


def _received(X: Matrix, targets: Targets) -> Shard:
    """Dask cuts arrays out of messages at any address, but the kernels need them aligned."""

    def aligned(array: Any) -> Any:
        return None if array is None else np.require(array, requirements="A")

    if sparse.issparse(X):
        X.data, X.indices, X.indptr = map(aligned, (X.data, X.indices, X.indptr))
    arrays = ("start", "label", "count", "offset")
    targets = replace(targets, **{name: aligned(getattr(targets, name)) for name in arrays})
    return Shard(X if sparse.issparse(X) else aligned(X), targets)


@dataclass(frozen=True)
class Census:
    """What is known of some rows without another look at them."""

    n_rows: int
    n_scores: int
    is_sparse: bool
    class_totals: Floats
    least_count: float
    offset_spread: float
    column_entries: Indices
    summary: Summary

    @classmethod
    def of(cls, data: LocalData) -> Census:
        d = data.n_features
        if data.is_sparse:
            entries = np.bincount(data.X.indices, minlength=d)
        else:
            entries = np.full(d, data.n_rows)
        if data.class_totals.any():
            summary = data.summary
        else:
            with np.errstate(invalid="ignore"):  # a bad value must show even in these rows
                mean = (data.X * 0.0).sum(axis=0, dtype=np.float64)
            summary = Summary(mean, np.zeros(d), np.full(d, np.inf), np.full(d, -np.inf))
        facts = data.is_sparse, data.class_totals, data.least_count, data.offset_spread
        return cls(data.n_rows, data.n_scores, *facts, entries, summary)

    def __add__(self, other: Census) -> Census:
        """Variances merge about their own means, which loses no digits to a column's offset."""
        a, b, totals = self.summary, other.summary, self.class_totals + other.class_totals
        mass = totals.sum() or 1
        own, others = self.class_totals.sum() / mass, other.class_totals.sum() / mass
        with np.errstate(invalid="ignore", over="ignore"):  # the caller reports bad values
            apart = b.mean - a.mean
            mean = a.mean + others * apart if own > others else b.mean - own * apart
            variance = own * a.variance + others * b.variance + own * others * apart * apart
        return replace(
            self,
            n_rows=self.n_rows + other.n_rows,
            class_totals=totals,
            least_count=min(self.least_count, other.least_count),
            offset_spread=max(self.offset_spread, other.offset_spread),
            column_entries=self.column_entries + other.column_entries,
            summary=Summary(mean, variance, np.minimum(a.low, b.low), np.maximum(a.high, b.high)),
        )


class ShardedData(Data):
    """`shards` are kept `Shard`s, none empty, and all dense or all sparse.

    A fold has `weighings`: for each shard, a kept `Shard` whose targets stand in for its own.
    """

    def __init__(
        self,
        cluster: Cluster,
        shards: Sequence[Remote],
        census: Census | None = None,
        weighings: Sequence[Remote] | None = None,
        homes: Sequence[str | None] | None = None,
    ) -> None:
        self._cluster, self._shards = cluster, shards
        self._weighings = weighings or [None] * len(shards)
        self._homes = homes or [None] * len(shards)
        self._census = census = census or self.total(Census.of)
        # Or Dask would bring small shards to large weights, and so all to one worker.
        self._homes = homes or cluster.homes(shards)
        self._placed: tuple[Support, Remote] | None = None
        self.n_rows, self.n_features = census.n_rows, len(census.column_entries)
        self.n_scores, self.entries = census.n_scores, int(census.column_entries.sum())
        self.is_sparse, self.class_totals = census.is_sparse, census.class_totals
        self.least_count, self.offset_spread = census.least_count, census.offset_spread
        self.workspace = native.Workspace(cluster.own_threads)
        self.traffic = cluster.traffic
        self._quota = Quota(cluster.sample_room(), len(shards))
        self._store = Store(cluster.sample_room(), len(shards))
        self._class_sums: Floats | None = None

    @property
    def summary(self) -> Summary:
        return self._census.summary

    def total(self, question: Callable[[LocalData], Any]) -> Any:
        return self._cluster.reduce(add, self._ask(question))

    def columns(self, features: Indices, single: bool = False) -> ShardedData:
        census = replace(
            self._census,
            column_entries=self._census.column_entries[features],
            summary=self.summary.columns(features),
        )
        return self._derived(partial(_columns, features=features, single=single), census)

    def mapped(self, change: Callable[[Matrix], Matrix]) -> ShardedData:
        return self._derived(partial(_mapped, change=change), None)

    def retargeted(self, change: Callable[[Targets], Targets]) -> ShardedData:
        return self._derived(partial(_retargeted, change=change), None)

    def gradient(self, weights: Weights, out: Floats, single: bool = False) -> float:
        answers = self._ask_at(weights, partial(_gradient, single=single))
        loss, out[:] = self._cluster.reduce(_add_each, answers)
        return float(loss)

    def whole_gradient(self, weights: Weights, single: bool = False) -> Scan:
        answers = self._ask_at(weights, partial(_whole_gradient, single=single))
        loss, gradient = self._cluster.reduce(_add_each, answers)
        full = Support(self.n_features, self.n_scores)
        return Scan(float(loss), Weights(full, np.array(gradient)))

    def linearise(
        self, weights: Weights, tangent: Tangent, out: Floats, single: bool = False
    ) -> Linearisation:
        """The sampled rows come to this process, so that the step needs no further round."""
        noise = tangent.noise
        while True:
            tangent = self._quota.thinned(tangent._replace(noise=noise))
            question = partial(_linearise, tangent=tangent, single=single)
            orders = enumerate(zip(self._quota.allowances, self._store.held, strict=True))
            answers = self._ask_at(weights, question, list(map(self._cluster.message, orders)))
            sums, parts = self._cluster.reduce_and_gather(_add_each, answers)
            loss, errors, least, out[:], lacking, sizes = sums
            self._quota.learn(sizes, tangent)
            if all(parts):
                sample = self._store.joined(parts)
                if tangent.finds_lacking:
                    sample = sample._replace(lacking=np.array(lacking))
                return Linearisation(float(loss), float(errors), min(least), sample)
            # Without a lag, the same noise draws the same sample, whose parts now have room.
            noise, tangent = tangent.noise, tangent._replace(limited=False)
            del parts

    def hessian(self, weights: Weights, centre: Floats) -> Floats:
        answers = self._ask_at(weights, partial(LocalData.hessian, centre=centre))
        return np.array(self._cluster.reduce(add, answers))

    def class_sums(self) -> Floats:
        if self._class_sums is None:
            self._class_sums = np.array(self.total(LocalData.class_sums))
        return self._class_sums

    def scan(self, weights: Weights, threshold: Floats, quota: Indices, single: bool) -> Scan:
        """An entry can be judged only once it is summed, so the whole gradient has to travel:
        one block of classes in each round."""
        support, d, m = weights.support, self.n_features, self.n_scores
        if d * m <= _SCAN_VALUES:
            return self.whole_gradient(weights, single)
        in_play = np.empty(support.size)
        loss = self.gradient(weights, in_play)
        normalisers = self._cluster.keep(self._ask_at(weights, _normalisers))
        coef, width = weights.sparse_coef(), max(1, _SCAN_VALUES // d)
        keys, values = [support.keys], [in_play[: support.n_weights]]
        largest, squares = np.zeros(d), np.zeros(d)
        for first in range(0, m, width):
            part = slice(first, first + width)
            question = partial(_block, part=part, coef=coef[part], b=weights.intercepts[part])
            block = np.array(self._cluster.reduce(add, self._ask(question, normalisers)))
            squares += np.einsum("ij,ij->i", block, block)
            inside = (first <= support.score) & (support.score < first + width)
            block[support.feature[inside], support.score[inside] - first] = 0
            feature, score = _most_excessive(block, threshold, quota[part])
            keys.append(feature * m + first + score)
            values.append(block[feature, score])
            block[feature, score] = 0
            np.maximum(largest, np.abs(block).max(axis=1), out=largest)
        order = (listed := np.concatenate(keys)).argsort()
        gradient = np.concatenate([np.concatenate(values)[order], in_play[support.n_weights :]])
        return Scan(loss, Weights(Support(d, m, listed[order]), gradient), largest, squares**0.5)

    def _derived(self, change: Callable[[LocalData], Shard], census: Census | None) -> ShardedData:
        shards = self._cluster.keep(self._ask(change))
        return ShardedData(self._cluster, shards, census, homes=self._homes)

    def _ask(self, question: Callable[..., Any], *arguments: Sequence[Any]) -> list[Remote]:
        """Tasks that call `question` on each shard's data and its own item of `arguments`."""
        message = self._cluster.message(question)
        each = zip(self._homes, self._shards, self._weighings, *arguments, strict=True)
        return [task_at(home, _answer, message, *own) for home, *own in each]

    def _ask_at(
        self, weights: Weights, question: Callable[..., Any], *arguments: Sequence[Any]
    ) -> list[Remote]:
        """A support outlasts many rounds, so it stays on the workers and only the values travel."""
        if self._placed is None or self._placed[0] is not weights.support:
            self._placed = weights.support, self._cluster.place(weights.support)
        supports = [self._placed[1]] * len(self._shards)
        at = partial(_at, question=question, values=weights.values)
        return self._ask(at, supports, *arguments)


def _most_excessive(block: Floats, threshold: Floats, quota: Indices) -> tuple[Indices, Indices]:
    """The places of each column's `quota` entries that most exceed their row's `threshold`."""
    row, column = np.nonzero(np.abs(block) > threshold[:, None])
    with np.errstate(over="ignore", divide="ignore"):
        order = np.lexsort((-np.abs(block[row, column]) / threshold[row], column))
    row, column = row[order], column[order]
    kept = np.arange(len(column)) - column.searchsorted(column) < quota[column]
    return row[kept], column[kept]


def _add_each(first: Sequence[Any], second: Sequence[Any]) -> list[Any]:
    return list(map(add, first, second))


# The rest runs on the workers.


def _answer(message: bytes, shard: Shard, weighing: Shard | None, *arguments: Any) -> Any:
    data = shard.under(weighing)
    try:
        return pickle.loads(message)(data, *arguments)
    finally:
        data.workspace.release()  # or every shard would hold scratch as large as the weights


def _at(
    data: LocalData, support: Support, *own: Any, question: Callable[..., Any], values: Floats
) -> Any:
    return question(data, Weights(support, values), *own)


def _columns(data: LocalData, features: Indices, single: bool) -> Shard:
    """Sparse shards all stay sparse, for a dense one would centre its Gram blocks differently."""
    return Shard(data.columns(features, single and not data.is_sparse).X, data.targets)


def _mapped(data: LocalData, change: Callable[[Matrix], Matrix]) -> Shard:
    return Shard(change(data.X), data.targets)


def _retargeted(data: LocalData, change: Callable[[Targets], Targets]) -> Shard:
    return Shard(data.X, change(data.targets))


def _gradient(data: LocalData, weights: Weights, single: bool) -> tuple[float, Floats]:
    gradient = np.empty(weights.support.size)
    return data.gradient(weights, gradient, single), gradient


def _whole_gradient(data: LocalData, weights: Weights, single: bool) -> tuple[float, Floats]:
    scan = data.whole_gradient(weights, single)
    return scan.loss, scan.gradient.values


def _linearise(
    data: LocalData, weights: Weights, order: bytes, tangent: Tangent, single: bool
) -> tuple[Any, Any]:
    number, (allowance, held) = pickle.loads(order)
    gradient = np.empty(weights.support.size)
    tangent = tangent._replace(seed=tangent.seed + (number << 32))  # each shard draws its own
    if held.shard != name_of(data):  # another copy took the last step, so this one's lag is stale
        tangent = tangent._replace(limited=False)
    loss, errors, least, sample = data.linearise(weights, tangent, gradient, single)
    size, part = part_within(allowance, data, sample, held)
    lacking = 0.0 if sample.lacking is None else sample.lacking
    return (loss, errors, [least], gradient, lacking, [size]), part


def _normalisers(data: LocalData, weights: Weights) -> Floats:
    normalisers = np.empty(data.n_rows)
    data.gradient(weights, np.empty(weights.support.size), normalisers=normalisers)
    return normalisers


def _block(data: LocalData, normalisers: Floats, part: slice, coef: Matrix, b: Floats) -> Floats:
    """X'(P - Y) for the classes in `part`, whose weights are `coef` and intercepts `b`."""
    targets, coef = data.targets, coef.T.toarray(order="C")
    counts = targets.table[:, -data.n_scores :][:, part]

    def of_rows(rows: slice) -> Floats:
        scores = data.X[rows] @ coef + b - normalisers[rows, None]
        if targets.offset is not None:
            scores += targets.offset[rows, part]
        residuals = targets.mass[rows, None] * np.exp(scores) - counts[rows].toarray()
        return np.asarray(data.X[rows].T @ residuals)

    height = max(1, _SCAN_VALUES // (len(b) + data.entries // data.n_rows))
    blocks = (of_rows(slice(first, first + height)) for first in range(0, data.n_rows, height))
    return reduce(np.add, blocks)
