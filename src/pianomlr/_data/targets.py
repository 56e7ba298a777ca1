"""What each row was seen to be."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._runtime.kernels import native
from .._runtime.types import Floats, Indices, Matrix


@dataclass(frozen=True)
class Targets:
    """A CSR table (rows, classes) of weighted counts: labels, shares and sample weights in one.

    With one score, that score is class 1's and class 0's is zero. `offset` is (rows, scores).
    """

    start: Indices
    label: NDArray[np.int32]
    count: Floats
    n_classes: int
    n_scores: int
    offset: Floats | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.start, self.label, self.count, self.n_classes, self.n_scores, self.offset
        return Targets, fields

    @classmethod
    def from_labels(cls, label: Indices, weight: Floats, n_classes: int) -> Targets:
        start = np.arange(len(label) + 1)
        return cls(start, label.astype(np.int32), weight, n_classes, n_classes)

    @classmethod
    def from_table(cls, table: Matrix) -> Targets:
        table = sparse.csr_array(table, dtype=np.float64)
        start, label = table.indptr.astype(np.int64), table.indices.astype(np.int32)
        return cls(start, label, table.data, table.shape[1], table.shape[1])

    def with_one_score(self) -> Targets:
        """The same two-class targets, on the difference of the two scores."""
        offset = None if self.offset is None else np.diff(self.offset, axis=1)
        return replace(self, n_scores=1, offset=offset)

    def scaled(self, factor: float) -> Targets:
        return replace(self, count=factor * self.count)

    def merged(self, group: Indices) -> Targets:
        """With one class for each group of classes, and no offsets."""
        members = sparse.eye_array(int(group.max()) + 1, format="csr")[group]
        return Targets.from_table(self.table @ members)

    def take(self, rows: Indices) -> Targets:
        offset = None if self.offset is None else self.offset[rows]
        return replace(Targets.from_table(self.table[rows]), n_scores=self.n_scores, offset=offset)

    @property
    def n_rows(self) -> int:
        return len(self.start) - 1

    @property
    def table(self) -> Matrix:
        shape = (self.n_rows, self.n_classes)
        return sparse.csr_array((self.count, self.label, self.start), shape=shape)

    @cached_property
    def mass(self) -> Floats:
        """Each row's weight in the loss."""
        sizes = self.start[1:] - self.start[:-1]
        if (sizes == 1).all():
            return self.count
        row = np.arange(self.n_rows).repeat(sizes)
        return np.bincount(row, self.count, self.n_rows).astype(np.float64, copy=False)

    @cached_property
    def class_totals(self) -> Floats:
        return np.bincount(self.label, self.count, self.n_classes).astype(np.float64, copy=False)

    @cached_property
    def least_count(self) -> float:
        return float(self.count.min(initial=np.inf, where=self.count > 0))

    @cached_property
    def native(self) -> native.Targets:
        return native.targets(
            self.start, self.label, self.count, self.mass, self.offset, self.n_scores
        )
