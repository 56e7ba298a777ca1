"""Rows times weights, at a cost that follows the rows' nonzeros however the weights are stored.

SciPy's own product first copies all the weights, unless they lie by feature and have its type.
Nothing here imports SciPy, without which the command line starts sooner.
"""

import weakref
from typing import Any, NamedTuple

import numpy as np

from .._runtime.types import Floats, Indices, Matrix


def product(rows: Matrix, coef: Matrix) -> Floats:
    """Of dense or CSR rows and weights of shape (scores, features), as (rows, scores)."""
    if isinstance(rows, np.ndarray):
        return np.asarray(rows @ coef.T)
    return _with_dense(rows, coef) if isinstance(coef, np.ndarray) else _with_sparse(rows, coef)


def _with_dense(rows: Any, coef: Floats) -> Floats:
    by_feature = coef.T
    is_ready = by_feature.flags.c_contiguous and np.can_cast(rows.dtype, coef.dtype)
    if not is_ready and (count := rows.nnz) < len(by_feature):
        by_feature = by_feature[rows.indices[:count]]
        parts = rows.data[:count], np.arange(count), rows.indptr
        rows = type(rows)(parts, shape=(rows.shape[0], count))
    return np.asarray(rows @ by_feature)


def _with_sparse(rows: Any, coef: Any) -> Floats:
    if coef.format != "csr" or not coef.has_canonical_format:
        return np.asarray((rows @ coef.T).toarray())
    index, features = _index_of(coef), rows.indices[: rows.nnz]
    ends = index.start[1:].take(features)
    counts = np.subtract(ends, index.start.take(features), dtype=np.int64)
    if (total := counts.sum()) > len(index.place) + coef.shape[1]:  # a copy of the weights is less
        return np.asarray((rows @ coef.T).toarray())
    met = np.arange(total) + (ends - counts.cumsum()).repeat(counts)
    terms = rows.data[: len(features)].repeat(counts) * coef.data.take(index.place.take(met))
    n, m, cells = rows.shape[0], coef.shape[0], index.score.take(met)
    if n > 1:
        cells = cells + np.arange(0, n * m, m).repeat(np.diff(rows.indptr)).repeat(counts)
    return np.bincount(cells, terms, n * m).reshape(n, m).astype(terms.dtype, copy=False)


class _FeatureIndex(NamedTuple):
    """Where a CSR array keeps each feature's weights. It holds no values, so edits of them show."""

    start: Indices  # of each feature, in the next two
    place: Indices
    score: Indices
    indices: Indices  # the array's own, which SciPy replaces when entries come or go


_INDICES: dict[int, _FeatureIndex] = {}  # by the identity of the array, for as long as it lives


def _index_of(coef: Any) -> _FeatureIndex:
    index = _INDICES.get(id(coef))
    if index is None:
        weakref.finalize(coef, _INDICES.pop, id(coef), None)
    if index is None or index.indices is not coef.indices:
        places = np.arange(len(coef.indices), dtype=coef.indptr.dtype)
        turned = type(coef)((places, coef.indices, coef.indptr), shape=coef.shape).tocsc()
        index = _FeatureIndex(turned.indptr, turned.data, turned.indices, coef.indices)
        _INDICES[id(coef)] = index
    return index
