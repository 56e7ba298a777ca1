"""The meat of the sandwich estimate: outer products of scores, summed a block of rows at a time.

A weight or a count stands for that many observations, as it does in the likelihood.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._data import Data, LocalData
from .._runtime.types import Floats, Indices, Matrix
from .._validation.inputs import is_dask
from .rows import outer_by_row, probabilities, terms


def robust_meat(data: Data, coef: Matrix, intercept: Floats, centre: Floats) -> Floats:
    """HC0: every observation is independent."""
    question = partial(_by_observation, coef=coef, intercept=intercept, centre=centre)
    return np.asarray(data.total(question))


def _by_observation(data: LocalData, coef: Matrix, intercept: Floats, centre: Floats) -> Floats:
    table, size = data.targets.table, _size(data)
    meat = np.zeros((size, size))
    for rows in data.row_blocks(size * int(np.diff(table.indptr).max())):
        seen = table[rows].tocoo()
        residuals = -probabilities(data, rows, coef, intercept)[seen.row]
        residuals[np.arange(seen.nnz), seen.col] += 1
        residuals *= np.sqrt(seen.data)[:, None]
        scores = outer_by_row(terms(data, rows, centre)[seen.row], residuals[:, 1:])
        meat += scores.T @ scores
    return meat


def clustered_meat(
    data: Data, coef: Matrix, intercept: Floats, centre: Floats, clusters: Any
) -> tuple[Floats, int]:
    """With the factor G / (G - 1), and G: the number of clusters that have any weight.

    Rows are visited in the order of their clusters, so memory does not grow with G.
    """
    if not isinstance(data, LocalData):
        raise ValueError(
            "clusters needs X in memory, because a cluster's rows may lie on several workers. "
            "Pass X.compute(), or use errors='robust' alone."
        )
    table, mass, size = data.targets.table, data.targets.mass, _size(data)
    cluster = _numbered(clusters, data.n_rows)
    count = len(np.unique(cluster[mass > 0]))
    if count < 2:
        raise ValueError("clusters has only one cluster with any weight; at least 2 are needed.")

    order = cluster.argsort(kind="stable")
    meat, unfinished, last = np.zeros((size, size)), np.zeros(size), 0
    for block in data.row_blocks(size):
        rows = order[block]
        expected = mass[rows, None] * probabilities(data, rows, coef, intercept)
        scores = outer_by_row(terms(data, rows, centre), (table[rows].toarray() - expected)[:, 1:])
        place = np.arange(len(rows))
        sums = sparse.csr_array((np.ones(len(rows)), (cluster[rows] - last, place))) @ scores
        # A block's last cluster may go on in the next.
        sums[0] += unfinished
        unfinished, last = sums[-1], cluster[rows[-1]]
        meat += sums[:-1].T @ sums[:-1]
    return (meat + np.outer(unfinished, unfinished)) * count / (count - 1), count


def _size(data: LocalData) -> int:
    return (data.n_features + 1) * (data.targets.n_classes - 1)


def _numbered(clusters: Any, n_rows: int) -> Indices:
    """Each row's cluster, from 0 and without gaps."""
    clusters = clusters.compute() if is_dask(clusters) else clusters
    # NumPy would turn a NaN in a list of texts into one more text.
    labels = np.asarray(clusters, object if isinstance(clusters, list | tuple) else None)
    if labels.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"clusters has shape {labels.shape}, but needs one label for each of X's {n_rows} rows."
        )
    labels = labels.ravel()
    if labels.dtype == object:
        missing = np.array([_is_missing(label) for label in labels])
    else:
        missing = labels != labels
    if isinstance(clusters, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(clusters).ravel()
    if missing.any():
        raise ValueError(f"clusters has a missing label in row {missing.argmax()}.")
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)[1]
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])


def _is_missing(label: Any) -> bool:
    return not isinstance(label, str) and str(label) in ("None", "nan", "<NA>", "NaT")
