"""A fitted model's view of a block of rows."""

import numpy as np
from scipy import sparse
from scipy.special import softmax

from .._data import LocalData
from .._runtime.types import Floats, Indices, Matrix


def probabilities(
    data: LocalData, rows: slice | Indices, coef: Matrix, intercept: Floats
) -> Floats:
    """Shape (rows, classes), also for two classes that share one score."""
    scores = dense(data.X[rows] @ coef.T) + intercept
    if data.targets.offset is not None:
        scores += data.targets.offset[rows]
    if scores.shape[1] == 1:
        scores = np.column_stack([np.zeros(len(scores)), scores])
    return np.asarray(softmax(scores, axis=1))


def terms(data: LocalData, rows: slice | Indices, centre: Floats) -> Floats:
    """The centred features, and a last column of ones."""
    x = dense(data.X[rows]) - centre
    return np.column_stack([x, np.ones(len(x))])


def outer_by_row(left: Floats, right: Floats) -> Floats:
    products: Floats = np.einsum("ij,ik->ijk", left, right)
    return products.reshape(len(left), left.shape[1] * right.shape[1])


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, np.float64)


def weights_by_class(coef: Matrix) -> Floats:
    """Dense, with a row for each class: of two, the first has zeros."""
    rows = dense(coef)
    return np.vstack([np.zeros_like(rows), rows]) if len(rows) == 1 else rows
