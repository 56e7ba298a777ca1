"""A fitted model's view of a block of rows."""

from typing import NamedTuple

import numpy as np

from .._data import LocalData
from .._objective.fisher import dense
from .._runtime.types import Floats, Indices, Matrix
from .scores import softmax


class Fitted(NamedTuple):
    coef: Matrix
    intercept: Floats

    def probabilities(self, data: LocalData, rows: slice | Indices, X: Matrix = None) -> Floats:
        """Shape (rows, classes), also for two that share a score. `X` replaces their features."""
        scores = dense((data.X[rows] if X is None else X) @ self.coef.T) + self.intercept
        if data.targets.offset is not None:
            scores += data.targets.offset[rows]
        if scores.shape[1] == 1:
            scores = np.column_stack([np.zeros(len(scores)), scores])
        return softmax(scores)


def residuals(data: LocalData, rows: slice | Indices, p: Floats) -> Floats:
    """The weighted counts less those expected, of every class but the first."""
    counts: Floats = data.targets.table[rows].toarray()
    return (counts - data.targets.mass[rows, None] * p)[:, 1:]


def weights_by_class(coef: Matrix) -> Floats:
    """Dense, with a row for each class: of two, the first has zeros."""
    rows = dense(coef)
    return np.vstack([np.zeros_like(rows), rows]) if len(rows) == 1 else rows
