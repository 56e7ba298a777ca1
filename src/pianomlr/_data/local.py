"""Data in this process's memory, or mapped into it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._runtime.kernels import native
from .._runtime.types import Floats, Indices, Matrix
from .interface import Data, Linearisation, Sample, Scan, Summary, Tangent
from .support import Support, Weights
from .targets import Targets

_BLOCK_VALUES = 2**18  # of the arrays that NumPy builds for a block of rows
_SMALL_BYTES = 2**24
_SPARSE = 0.1  # of the values: with fewer nonzeros, a sparse pass is at least twice as fast


class LocalData(Data):
    """`X` is finite, float32 or float64, and dense or CSR with sorted, unique indices."""

    def __init__(
        self,
        X: Matrix,
        targets: Targets,
        workspace: native.Workspace,
        summary: Summary | None = None,
    ) -> None:
        self.X, self.targets, self.workspace, self._summary = X, targets, workspace, summary
        self.n_rows, self.n_features = X.shape
        self.n_scores, self.entries = targets.n_scores, X.size
        self.class_totals, self.least_count = targets.class_totals, targets.least_count
        self.matrix, self._tangent = self.view(X), native.Tangent()
        self.offset_spread = 0.0 if targets.offset is None else _spread(targets.offset)

    def __reduce__(self) -> tuple[Any, ...]:
        return local_data, (self.X, self.targets, self.workspace.threads)

    @staticmethod
    @abstractmethod
    def view(X: Matrix) -> native.Matrix: ...

    @abstractmethod
    def _select(self, features: Indices, dtype: Any, may_densify: bool) -> Matrix: ...

    @abstractmethod
    def dense_rows(self, rows: slice) -> Floats: ...

    @cached_property
    def transposed(self) -> native.Matrix:
        """The kernels' view of X'."""
        return self.view(self.X.T.tocsr() if self.is_sparse else self.X.T)

    @property
    def summary(self) -> Summary:
        if self._summary is None:
            rows = np.empty((4, self.n_features))
            native.summary(self.matrix, self.targets.mass, rows, self.workspace)
            self._summary = Summary(*rows)
        return self._summary

    def total(self, question: Callable[[LocalData], Any]) -> Any:
        return question(self)

    def columns(self, features: Indices, single: bool = False) -> LocalData:
        X = self._select(features, np.float32 if single else self.X.dtype, may_densify=single)
        summary = self._summary and self._summary.columns(features)
        kind = SparseData if sparse.issparse(X) else DenseData
        return kind(X, self.targets, self.workspace, summary)

    def mapped(self, change: Callable[[Matrix], Matrix]) -> LocalData:
        return type(self)(change(self.X), self.targets, self.workspace)

    def retargeted(self, change: Callable[[Targets], Targets]) -> LocalData:
        return type(self)(self.X, change(self.targets), self.workspace, self._summary)

    def gradient(
        self, weights: Weights, out: Floats, single: bool = False, normalisers: Floats | None = None
    ) -> float:
        """Also stores each row's logsumexp in `normalisers`."""
        loss: float = native.gradient(
            *self._arguments(weights.support, single),
            weights.values,
            weights.support.native,
            out,
            single,
            self.workspace,
            normalisers,
        )
        return loss

    def whole_gradient(self, weights: Weights, single: bool = False) -> Scan:
        full = Support(self.n_features, self.n_scores)
        gradient, arguments = np.empty(full.size), self._arguments(weights.support, single)
        loss = native.gradient(
            *arguments, weights.values, full.native, gradient, single, self.workspace
        )
        return Scan(loss, Weights(full, gradient))

    def linearise(
        self, weights: Weights, tangent: Tangent, out: Floats, single: bool = False
    ) -> Linearisation:
        x, y, support = self._arguments(weights.support, single)
        how, lacking = tangent[:-1], np.empty(len(out)) if tangent.finds_lacking else None
        found = native.linearise(
            x, y, support, weights.values, self._tangent, *how, out, lacking, single, self.workspace
        )
        return Linearisation(*found[:3], Sample(x, *found[3:], lacking))

    def hessian(self, weights: Weights, centre: Floats) -> Floats:
        support = weights.support
        feature = np.concatenate([support.feature, np.full(self.n_scores, self.n_features)])
        score = np.concatenate([support.score, np.arange(self.n_scores)])
        within, between = np.zeros((2, support.size, support.size))
        coef = weights.dense_coef()
        for rows in self.row_blocks(support.size + self.n_features):
            x = self.dense_rows(rows)
            p, rest = _shares(self._shifted(x @ coef.T + weights.intercepts, rows))
            x = np.concatenate([x - centre, np.ones((len(x), 1))], axis=1)
            x = (x * np.sqrt(self.targets.mass[rows, None])).take(feature, axis=1)
            own, shared = x * np.sqrt(p * rest).take(score, axis=1), x * p.take(score, axis=1)
            within += own.T @ own
            between -= shared.T @ shared
        return np.where(score[:, None] == score, within, between)

    def class_sums(self) -> Floats:
        return self._class_sums

    @cached_property
    def _class_sums(self) -> Floats:
        full = Support(self.n_features, self.n_scores)
        sums = np.empty(full.size)
        native.class_sums(*self._arguments(full), sums, self.workspace)
        return Weights(full, sums).dense_coef().T

    def scores(self, weights: Weights) -> Floats:
        """Shape (rows, scores), offsets included."""
        coef = np.ascontiguousarray(weights.dense_coef().T)
        whole = self.X.dtype == np.float64  # else the product would copy X
        blocks = (
            [self.X] if whole else (self.X[r] for r in self.row_blocks(self.entries // self.n_rows))
        )
        return self._shifted(
            np.concatenate([x @ coef for x in blocks]) + weights.intercepts, slice(None)
        )

    def scan(self, weights: Weights, threshold: Floats, quota: Indices, single: bool) -> Scan:
        support = weights.support
        features, compact = support.compact()
        in_play, normalisers = np.empty(support.size), np.empty(self.n_rows)
        loss = self.columns(features).gradient(
            Weights(compact, weights.values), in_play, single, normalisers
        )
        order, start = support.by_score()
        feature, score, gradient, largest, squares = native.scan(
            *self._sparse_views,
            self.targets.native,
            start,
            support.feature[order].astype(np.int32),
            weights.values[order],
            weights.intercepts,
            normalisers,
            threshold,
            quota,
            single,
            self.workspace,
        )
        keys = np.concatenate([feature.astype(np.int64) * self.n_scores + score, support.keys])
        order = keys.argsort()
        values = np.concatenate([gradient, in_play])
        values[: len(order)] = values[order]
        listed = Support(self.n_features, self.n_scores, keys[order])
        norms = np.sqrt(squares) if np.isinf(threshold).all() else None
        return Scan(loss, Weights(listed, values), largest, norms)

    def row_blocks(self, width: int) -> Iterator[slice]:
        height = max(16, _BLOCK_VALUES // max(width, 1))
        return (slice(first, first + height) for first in range(0, self.n_rows, height))

    @cached_property
    def _sparse_views(self) -> tuple[native.Matrix, native.Matrix]:
        if self.is_sparse:
            return self.matrix, self.transposed
        X = sparse.csr_array(self.X)
        return SparseData.view(X), SparseData.view(X.T.tocsr())

    def _dense_columns(self, features: Indices, renumbered: Any, dtype: Any) -> Matrix:
        columns = np.empty((self.n_rows, len(features)), dtype)
        source = self._rounded if dtype == np.float32 else self.matrix
        native.copy_dense(source, features, renumbered, columns, self.workspace)
        return columns

    @cached_property
    def _rounded(self) -> native.Matrix:
        """A small dense X is worth a float32 copy, which stays in cache twice as well."""
        small = not self.is_sparse and self.X.nbytes <= _SMALL_BYTES
        if not small or self.X.dtype == np.float32 or isinstance(self.X.base, np.memmap):
            return self.matrix
        with np.errstate(over="ignore"):  # rows without weight may hold anything
            return self.view(self.X.astype(np.float32, order="C"))

    def _arguments(
        self, support: Support, single: bool = False
    ) -> tuple[native.Matrix, native.Targets, native.Support]:
        return self._rounded if single else self.matrix, self.targets.native, support.native

    def _shifted(self, scores: Floats, rows: slice) -> Floats:
        return scores if self.targets.offset is None else scores + self.targets.offset[rows]


class DenseData(LocalData):
    is_sparse = False

    @staticmethod
    def view(X: Matrix) -> native.Matrix:
        return native.dense(X)

    def _select(self, features: Indices, dtype: Any, may_densify: bool) -> Matrix:
        return self._dense_columns(features, np.empty(0, np.int32), dtype)

    @property
    def compressed(self) -> LocalData:
        return self._compressed or self

    @cached_property
    def _compressed(self) -> LocalData | None:
        X, (n, d) = self.X, self.X.shape
        some = X[:: max(X.size // _BLOCK_VALUES, 1)]
        if isinstance(X.base, np.memmap) or np.count_nonzero(some) > _SPARSE * some.size:
            return None
        blocks = (np.flatnonzero(X[rows] != 0) + rows.start * d for rows in self.row_blocks(d))
        row, column = np.divmod(np.concatenate(list(blocks)), d)
        table = X[row, column], column.astype(np.int32), row.searchsorted(np.arange(n + 1))
        return SparseData(
            sparse.csr_array(table, (n, d)), self.targets, self.workspace, self._summary
        )

    def dense_rows(self, rows: slice) -> Floats:
        return np.ascontiguousarray(self.X[rows], dtype=np.float64)


class SparseData(LocalData):
    is_sparse = True

    @staticmethod
    def view(X: Matrix) -> native.Matrix:
        values, indices = np.ascontiguousarray(X.data), np.ascontiguousarray(X.indices, np.int32)
        return native.sparse(values, indices, np.ascontiguousarray(X.indptr, np.int64), X.shape[1])

    def _select(self, features: Indices, dtype: Any, may_densify: bool) -> Matrix:
        renumbered = np.full(self.n_features, -1, np.int32)
        renumbered[features] = np.arange(len(features))
        start = np.empty(self.n_rows + 1, np.int64)
        native.count_selected(self.matrix, renumbered, start, self.workspace)
        # Dense passes are faster from a density at which they take little more memory.
        if may_densify and self.n_scores <= 32 and 6 * start[-1] > self.n_rows * len(features):
            return self._dense_columns(features, renumbered, dtype)
        indices, values = np.empty(start[-1], np.int32), np.empty(start[-1], dtype)
        native.copy_selected(self.matrix, renumbered, start, indices, values, self.workspace)
        narrow = (
            start.astype(np.int32) if start[-1] < 2**31 else start
        )  # or SciPy widens the indices
        return sparse.csr_array((values, indices, narrow), shape=(self.n_rows, len(features)))

    def densified(self) -> LocalData:
        return DenseData(self.X.toarray(), self.targets, self.workspace, self._summary)

    def dense_rows(self, rows: slice) -> Floats:
        return np.asarray(self.X[rows].toarray(), dtype=np.float64)


def local_data(X: Matrix, targets: Targets, threads: int) -> LocalData:
    kind = SparseData if sparse.issparse(X) else DenseData
    return kind(X, targets, native.Workspace(threads))


def _spread(scores: Floats) -> float:
    spread = np.abs(scores) if scores.shape[1] == 1 else np.ptp(scores, axis=1)
    return float(spread.max(initial=0))


def _shares(scores: Floats) -> tuple[Floats, Floats]:
    """p and 1 - p, the latter accurate where p is nearly 1."""
    top = np.maximum(scores, 0) if scores.shape[1] == 1 else scores.max(axis=1, keepdims=True)
    e = np.exp(scores - top)
    if scores.shape[1] == 1:
        others = np.exp(-top)
    else:
        is_top = e == 1
        rest = np.where(is_top, 0, e).sum(1, keepdims=True) + (is_top.sum(1, keepdims=True) - 1)
        others = rest + (1 - e)
    return e / (e + others), others / (e + others)
