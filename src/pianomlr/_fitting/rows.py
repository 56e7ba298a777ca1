"""Checked rows in memory, from which a fit or a fold makes its data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data import LocalData, Targets, local_data
from .._runtime.threads import thread_count
from .._runtime.types import Floats, Indices, Matrix
from .._validation.classes import Classes, require_two_classes
from .._validation.inputs import as_matrix, as_sample_weight
from .._validation.targets import as_offset, encode_targets, weighted_targets

_TINY = 10_000  # multiplications in a pass: asking the system for its threads takes longer


class Rows(NamedTuple):
    """The `targets` have a score for each of the `labels`, and no class weights."""

    X: Matrix
    targets: Targets
    labels: NDArray[Any]

    @classmethod
    def of(cls, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Rows:
        X = as_matrix(X)
        targets, labels = encode_targets(y, as_sample_weight(sample_weight, X.shape[0]))
        if sample_weight is None:
            require_two_classes(labels[targets.class_totals > 0])
        if offset is not None:
            targets = replace(targets, offset=as_offset(offset, X.shape[0], labels))
        return cls(X, targets, labels)

    def data(
        self, factors: Floats | None, classes: Classes, n_jobs: int | None, one_score: bool = True
    ) -> LocalData:
        """Of the modelled classes, times their factors. With `one_score`, two share one score."""
        targets = weighted_targets(self.targets, factors, classes, self.targets.offset)
        if one_score and targets.n_classes == 2:
            targets = targets.with_one_score()
        is_tiny = self.X.size * targets.n_classes < _TINY
        return local_data(self.X, targets, 1 if is_tiny else thread_count(n_jobs))

    def take(self, rows: Indices) -> Rows:
        """A copy of these rows."""
        old = self.targets
        start, entries = spanned(old.start[rows], old.start[rows + 1])
        offset = None if old.offset is None else old.offset[rows]
        targets = Targets(
            start, old.label[entries], old.count[entries], old.n_classes, old.n_scores, offset
        )
        return Rows(self.X[rows], targets, self.labels)

    def only(self, rows: Indices) -> Rows:
        """Without a copy of X: the other rows lose their weight."""
        times = np.bincount(rows, minlength=self.targets.n_rows).repeat(np.diff(self.targets.start))
        return self._replace(targets=replace(self.targets, count=self.targets.count * times))

    def sorted(self) -> Rows:
        """With the classes in the order that scikit-learn's metrics take for granted."""
        order, offset = self.labels.argsort(), self.targets.offset
        if (order[1:] > order[:-1]).all():
            return self
        targets = Targets.from_table(self.targets.table[:, order].sorted_indices())
        if offset is not None:
            targets = replace(targets, offset=np.ascontiguousarray(offset[:, order]))
        return Rows(self.X, targets, self.labels[order])


def spanned(first: Indices, end: Indices) -> tuple[Indices, Indices]:
    """Where each span begins in a list of all their positions, and that list."""
    sizes = end - first
    starts = np.append(0, sizes.cumsum())
    return starts, np.arange(starts[-1]) + (first - starts[:-1]).repeat(sizes)
