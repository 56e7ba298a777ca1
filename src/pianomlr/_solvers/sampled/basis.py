"""An orthogonal basis for nearly dependent columns that no penalty holds apart.

A year and its square nearly cancel. The Hessian squares that weakness, so no step would find the
direction in which they differ. Such columns are replaced by their principal components. Any
rotation leaves the problem the same, so a few rows are enough to find a good one.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from ..._data import LocalData, Support, Weights
from ..._objective.duality import gradient_error
from ..._objective.problem import Problem
from ..._runtime.memory import require_memory
from ..._runtime.types import Floats, Indices, Mask, Matrix

_WEAK = 1e-6  # of a column's curvature: with less left to it by the others, it is nearly dependent
_UNRESOLVED = 1e-7  # a singular value whose square float64 cannot tell from zero
_ROUNDINGS = 16  # by which columns may miss an exact dependence, which does no harm
_LEAST_ROWS, _ROWS_EACH = 2000, 3  # spread over the data, and for each column
_MOST_COLUMNS = 1500  # beyond which the factorisations would not heed Ctrl-C within a second
_EMPTY = 0.5  # sparse columns with more zeros stay as they are, or they would fill in


class Rotation(NamedTuple):
    """The new columns are (X[:, features] - centre) @ matrix."""

    features: Indices
    centre: Floats
    matrix: Floats
    inverse: Floats
    weakest: float  # of their singular values, for columns of unit length


class Basis:
    """`problem` has the new columns. They are `is_complete` unless some that needed them have a
    lasso or bounds, which a rotation would change."""

    def __init__(self, problem: Problem, support: Support) -> None:
        self.problem, self.is_complete, self._rotations = problem, True, []
        penalty, mass = problem.penalty, problem.data.class_totals.sum()
        is_loose = (penalty.l2 <= _WEAK * mass * _lengths(problem) ** 2) & (problem.reach > 0)
        is_loose &= problem.scale > 0  # unless the squares have underflowed
        is_loose &= penalty.l1 <= gradient_error(problem, mass) / _WEAK
        if is_loose.sum() < (1 if problem.data.is_sparse else 2):
            return
        features, X = _some_rows(problem, np.flatnonzero(is_loose))
        may_turn = ((penalty.l1 == 0) & (support.counts == support.n_scores))[features]
        if penalty.bounds is not None:
            may_turn &= np.isinf(np.hstack(penalty.bounds)[features]).all(axis=1)
        has_ridge = penalty.l2[features] > 0
        for kind in (may_turn & has_ridge, may_turn & ~has_ridge):
            if rotation := _rotation(problem, features[kind], X[:, kind]):
                self._rotations.append(rotation)
        if self._rotations:
            self.problem = _rotated(problem, self._rotations)
        is_fixed = ~may_turn & ~has_ridge
        if lacking := _rotation(problem, features[is_fixed], X[:, is_fixed]):
            self.is_complete = lacking.weakest > _UNRESOLVED

    def inward(self, weights: Weights) -> Weights:
        for features, centre, _, inverse, _ in self._rotations:
            places, weights = _places(weights.support, features), _holding(weights, features)
            weights.intercepts[:] += centre @ weights.values[places]
            weights.values[places] = inverse @ weights.values[places]
        return weights

    def outward(self, weights: Weights) -> Weights:
        for features, centre, matrix, *_ in self._rotations:
            weights = _holding(weights, features)
            places = _places(weights.support, features)
            weights.values[places] = matrix @ weights.values[places]
            weights.intercepts[:] -= centre @ weights.values[places]
        return weights


def _lengths(problem: Problem) -> Floats:
    """Each column's root mean square as the kernels see it: sparse ones are not centred."""
    return np.hypot(problem.scale, problem.centre * problem.data.is_sparse)


def _some_rows(problem: Problem, features: Indices) -> tuple[Indices, Floats]:
    """Of the features that are furthest from zero beside their spread, if there are too many."""
    data, summary = problem.data, problem.data.summary
    # For a column of zeros and ones, this is the share of the ones.
    squares = summary.mean[features] ** 2
    fullness = squares / (squares + summary.variance[features] + 1e-300)
    kept = np.argsort(-fullness, kind="stable")[: min(_MOST_COLUMNS, data.n_rows // 2)]
    features = np.sort(features[kept[fullness[kept] > _EMPTY] if data.is_sparse else kept])
    stride = max(data.n_rows // max(_LEAST_ROWS, _ROWS_EACH * len(features)), 1)
    return features, np.vstack(data.total(partial(_rows, features=features, stride=stride)))


def _rows(data: LocalData, features: Indices, stride: int) -> list[Floats]:
    rows = np.flatnonzero(data.targets.mass)[::stride]
    X = data.X
    return [X[rows][:, features].toarray() if data.is_sparse else X[np.ix_(rows, features)]]


def _rotation(problem: Problem, features: Indices, X: Floats) -> Rotation | None:
    """Columns with a ridge are scaled to share it, so that a rotation leaves it as it is."""
    if not (is_involved := _involved(problem, features, X)).any():
        return None
    epsilon = np.finfo(X.dtype).eps
    features, X = features[is_involved], X[:, is_involved].astype(np.float64)
    l2, length = problem.penalty.l2[features], _lengths(problem)[features]
    unit = 1 / np.sqrt(l2) if l2.any() else 1 / length
    centred = X - X[0] * problem.intercept  # so that the mean has digits to spare
    centred -= centred.mean(axis=0) * problem.intercept
    _, values, vectors = np.linalg.svd(np.linalg.qr(centred * unit, mode="r") / np.sqrt(len(X)))
    values = np.pad(values, (0, len(vectors) - len(values)))

    # An exact dependence does no harm. One that float32 has blurred is made exact.
    sizes = np.sqrt((X * X).mean(axis=0)) * unit
    noise = np.finfo(np.float64).eps * (_ROUNDINGS * np.abs(vectors) @ sizes + 2 * values[0])
    is_inexact = (np.round(X) != X).any(axis=0)
    blur = np.maximum(noise, epsilon * np.abs(vectors) @ (sizes * is_inexact))
    shares = values / np.linalg.norm(vectors * length * unit, axis=1)
    if not (shares[values > noise] ** 2 < _WEAK).any():
        return None
    kept = (values > blur) | l2.any()
    matrix, weakest = unit[:, None] * vectors.T * kept, shares[kept].min(initial=1)
    return Rotation(features, problem.centre[features], matrix, vectors / unit, weakest)


def _involved(problem: Problem, features: Indices, X: Floats) -> Mask:
    """The nearly dependent columns, and those that they depend on."""
    is_involved, length = np.zeros(len(features), bool), _lengths(problem)[features]
    if not len(features):
        return is_involved
    X = (X - problem.centre[features]) / length
    upper, order, rank, _ = lapack.dpstrf(X.T @ X / len(X), _WEAK)
    strong, weak = order[:rank] - 1, order[rank:] - 1
    is_involved[weak] = True
    if len(strong) and len(weak):
        shares = linalg.solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
        residuals = (X[:, weak] - X[:, strong] @ shares).std(axis=0)
        is_involved[strong] = (np.abs(shares) > np.maximum(residuals, _UNRESOLVED)).any(axis=1)
    return is_involved


def _rotated(problem: Problem, rotations: list[Rotation]) -> Problem:
    data, l2 = problem.data, problem.penalty.l2.copy()
    advice = "Its columns are nearly dependent: centre them, or drop some."
    if isinstance(data, LocalData):
        require_memory((24.0 if data.is_sparse else 8.0) * data.entries, "A copy of X", advice)
    for rotation in rotations:
        l2[rotation.features] = l2[rotation.features] > 0
    data = data.mapped(partial(_turned, rotations=rotations))
    return replace(problem, data=data, penalty=replace(problem.penalty, l2=l2))


def _turned(X: Matrix, rotations: list[Rotation]) -> Matrix:
    X = X.astype(np.float64)
    for features, centre, matrix, *_ in rotations:
        if not sparse.issparse(X):
            X[:, features] = (X[:, features] - centre) @ matrix
            continue
        turned, others = (X[:, features].toarray() - centre) @ matrix, np.ones(X.shape[1])
        others[features] = 0
        places = sparse.eye_array(X.shape[1], format="csr")[features]
        X = sparse.csr_array(X @ sparse.diags_array(others) + sparse.csr_array(turned) @ places)
        X.sort_indices()
    return X


def _places(support: Support, features: Indices) -> Indices:
    """Of all the weights of these features, as (features, scores)."""
    first = (support.counts.cumsum() - support.counts)[features]
    return np.asarray(first[:, None] + np.arange(support.n_scores))


def _holding(weights: Weights, features: Indices) -> Weights:
    """A copy whose support has all the weights of these features."""
    support, d, m = weights.support, weights.support.n_features, weights.support.n_scores
    if (support.counts[features] < m).any():
        support = Support(d, m, np.union1d(support.keys, Support.of_features(d, m, features).keys))
    return Weights(support, weights.on(support))
