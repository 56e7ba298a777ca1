"""An orthogonal basis for nearly dependent columns that no penalty holds apart.

A year and its square nearly cancel. The Hessian squares that weakness, so no step would find the
direction in which they differ. Such columns are found on some rows, and replaced by their principal
components, which leaves the problem the same.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from ..._data import LocalData, Support, Weights
from ..._objective.duality import gradient_error
from ..._objective.problem import Problem
from ..._runtime.memory import require_memory
from ..._runtime.types import Floats, Indices, Matrix
from ..monitor import Monitor

_WEAK = 1e-6  # of a column's curvature: with less left to it by the others, it is nearly dependent
_UNRESOLVED = 1e-7  # a singular value whose square float64 cannot tell from zero
_NOISE = 16 * np.finfo(np.float64).eps  # by which columns may miss an exact dependence
_ROWS = 2000  # enough to show how columns depend on each other, and to make a block
_MOST_COLUMNS = 1000  # beyond which one factorisation would keep Ctrl-C waiting
_SPARE = 2**22  # values, that sparse columns may fill in even if X has fewer


class Rotation(NamedTuple):
    """The new columns are (X[:, features] - centre) @ matrix."""

    features: Indices
    centre: Floats
    matrix: Floats
    inverse: Floats
    weakest: float  # of their singular values, for columns of unit length; 0 if one is left out


class Basis:
    """`problem` has the new columns. Unless it `is_complete`, a direction is hidden from it."""

    def __init__(self, problem: Problem, support: Support, monitor: Monitor) -> None:
        self.problem, self.is_complete, self._rotations = problem, True, []
        penalty, features = problem.penalty, _loose_features(problem)
        # A rotation would change a lasso or a bound, and the ridge of a column that has none.
        may_turn = (penalty.l1 == 0) & (support.counts == support.n_scores)
        if penalty.bounds is not None:
            may_turn &= np.isinf(np.hstack(penalty.bounds)).all(axis=1)
        has_ridge = penalty.l2 > 0
        for kind in (may_turn & has_ridge, may_turn & ~has_ridge):
            if rotation := _rotation(problem, features[kind[features]], monitor):
                self._rotations.append(rotation)
                self.is_complete &= rotation.weakest > 0
        if lacking := _rotation(problem, features[~(may_turn | has_ridge)[features]], monitor):
            self.is_complete &= lacking.weakest > _UNRESOLVED
        self._original, self._unturned = problem, features[~may_turn[features]]
        if self._rotations:
            self.problem = _rotated(problem, self._rotations)

    @cached_property
    def is_weak(self) -> bool:
        """Whether some nearly dependent columns had to stay. Only a verdict asks."""
        return bool(len(_nearly_dependent(self._original, self._unturned)))

    def inward(self, weights: Weights) -> Weights:
        for features, centre, _, inverse, _ in self._rotations:
            weights, places = _with_all_of(weights, features)
            weights.intercepts[:] += centre @ weights.values[places]
            weights.values[places] = inverse @ weights.values[places]
        return weights

    def outward(self, weights: Weights) -> Weights:
        for features, centre, matrix, *_ in self._rotations:
            weights, places = _with_all_of(weights, features)
            weights.values[places] = matrix @ weights.values[places]
            weights.intercepts[:] -= centre @ weights.values[places]
        return weights


def _lengths(problem: Problem) -> Floats:
    """Each column's root mean square as the kernels see it: sparse ones are not centred."""
    return np.hypot(problem.scale, problem.centre * problem.data.is_sparse)


def _loose_features(problem: Problem) -> Indices:
    """Those with next to no penalty. Of too many, the fullest and furthest from zero."""
    data, penalty, mass = problem.data, problem.penalty, problem.data.class_totals.sum()
    is_loose = (penalty.l2 <= _WEAK * mass * _lengths(problem) ** 2) & (problem.reach > 0)
    is_loose &= (_WEAK * penalty.l1 <= gradient_error(problem, mass)) & (problem.scale > 0)
    features = np.flatnonzero(is_loose)
    most = min(_MOST_COLUMNS, data.n_rows // 2, max(data.entries, _SPARE) // data.n_rows)
    mean = data.summary.mean[features]
    fullness = np.abs(mean) / np.hypot(problem.scale[features], problem.centre[features])
    return np.sort(features[np.argsort(-fullness, kind="stable")[:most]])


def _rotation(problem: Problem, features: Indices, monitor: Monitor) -> Rotation | None:
    """Columns with a ridge are scaled to share it, so that a rotation leaves it as it is."""
    data, features = problem.data, _nearly_dependent(problem, features)
    if not (len(features) and monitor.affords(4.0 * data.n_rows * len(features) ** 2)):
        return None
    l2, length = problem.penalty.l2[features], _lengths(problem)[features]
    unit, centre = 1 / np.sqrt(l2) if l2.any() else 1 / length, problem.centre[features]
    parts = data.total(partial(_triangle, features=features, centre=centre, ones=problem.intercept))
    upper: Matrix = np.linalg.qr(np.vstack([triangle for triangle, _ in parts]), mode="r")
    _, values, vectors = np.linalg.svd(upper[int(problem.intercept) :, 1:] * unit)
    values = np.pad(values, (0, len(vectors) - len(values))) / np.sqrt(data.n_rows)

    sizes = np.hypot(problem.scale[features], centre) * unit
    noise = _NOISE * (np.abs(vectors) @ sizes + values[0] / 8)
    shares = values / np.linalg.norm(vectors * length * unit, axis=1)
    if not (shares[values > noise] ** 2 < _WEAK).any():
        return None
    # What is within the rounding of float32 values would take weights that float32 cannot use.
    blur = np.abs(vectors) @ (sizes * np.max([error for _, error in parts], axis=0))
    kept = (values > np.maximum(noise, blur)) | l2.any()
    weakest = (shares * kept)[values > noise].min()
    return Rotation(features, centre, unit[:, None] * vectors.T * kept, vectors / unit, weakest)


def _nearly_dependent(problem: Problem, features: Indices) -> Indices:
    """Those, and the ones that they depend on. An exact dependence does no harm."""
    data, length = problem.data, _lengths(problem)[features]
    if len(features) < (1 if data.is_sparse else 2):
        return features[:0]
    raw = np.vstack(data.total(partial(_some_rows, features=features, share=_ROWS / data.n_rows)))
    if not len(raw):
        return features[:0]
    X = (raw - raw[0] * problem.intercept) / length  # so that the mean has digits to spare
    X -= X.mean(axis=0) * problem.intercept
    upper, order, rank, _ = lapack.dpstrf(X.T @ X / len(X), _WEAK)
    rank *= bool((X * X).mean(axis=0).max() > _WEAK)  # LAPACK takes any first pivot
    strong, weak = order[:rank] - 1, order[rank:] - 1
    shares, residuals = np.zeros((rank, len(weak))), X[:, weak]
    for _ in range(2 if shares.size else 0):  # the second time mends the first's rounding errors
        products = X[:, strong].T @ residuals / len(X)
        shares += linalg.cho_solve((upper[:rank, :rank], False), products)
        residuals = X[:, weak] - X[:, strong] @ shares
        residuals -= residuals.mean(axis=0) * problem.intercept
    sizes, left = np.sqrt((raw * raw).mean(axis=0)) / length, np.sqrt((residuals**2).mean(axis=0))
    is_real = left > _NOISE * (sizes[weak] + sizes[strong] @ np.abs(shares))
    is_needed = (np.abs(shares) > np.maximum(left, _UNRESOLVED))[:, is_real].any(axis=1)
    return np.sort(features[np.append(weak[is_real], strong[is_needed])])


def _some_rows(data: LocalData, features: Indices, share: float) -> list[Floats]:
    is_drawn = np.random.default_rng(0).random(data.n_rows) < share
    return [_block(data.X, np.flatnonzero(is_drawn & (data.targets.mass > 0)), features)]


def _triangle(
    data: LocalData, features: Indices, centre: Floats, ones: bool
) -> list[tuple[Floats, Floats]]:
    """R of the QR of a constant and the centred columns, and each column's relative rounding."""
    rows = np.flatnonzero(data.targets.mass)
    upper: Matrix = np.empty((0, len(features) + 1))
    is_inexact = np.zeros(len(features), bool)
    for first in range(0, len(rows), _ROWS):
        X = _block(data.X, rows[first : first + _ROWS], features)
        is_inexact |= (np.round(X) != X).any(axis=0)
        block = np.column_stack([np.full(len(X), ones), X - centre])
        upper = np.linalg.qr(np.vstack([upper, block]), mode="r")
    return [(upper, is_inexact * float(np.finfo(data.X.dtype).eps))]


def _block(X: Matrix, rows: Indices, features: Indices) -> Floats:
    block = X[rows][:, features].toarray() if sparse.issparse(X) else X[np.ix_(rows, features)]
    return np.asarray(block, np.float64)


def _rotated(problem: Problem, rotations: list[Rotation]) -> Problem:
    data, l2 = problem.data, problem.penalty.l2.copy()
    advice = "Its columns are nearly dependent: centre them, or drop some."
    if isinstance(data, LocalData):
        require_memory((40.0 if data.is_sparse else 8.0) * data.entries, "A copy of X", advice)
    for rotation in rotations:
        l2[rotation.features] = l2[rotation.features] > 0
    data = data.mapped(partial(_turned, rotations=rotations))
    return replace(problem, data=data, penalty=replace(problem.penalty, l2=l2))


def _turned(X: Matrix, rotations: list[Rotation]) -> Matrix:
    X, d = X.astype(np.float64), X.shape[1]
    for features, centre, matrix, *_ in rotations:
        if sparse.issparse(X):
            turned = sparse.csr_array((X[:, features].toarray() - centre) @ matrix)
            places = sparse.eye_array(d, format="csr")[features]
            X = sparse.csr_array(X - X @ (places.T @ places) + turned @ places).sorted_indices()
            continue
        for rows in (slice(first, first + _ROWS) for first in range(0, len(X), _ROWS)):
            X[rows, features] = (X[rows, features] - centre) @ matrix
    return X


def _with_all_of(weights: Weights, features: Indices) -> tuple[Weights, Indices]:
    """A copy that has all these features' weights, and their places as (features, scores)."""
    support, d, m = weights.support, weights.support.n_features, weights.support.n_scores
    if (support.counts[features] < m).any():
        support = Support(d, m, np.union1d(support.keys, Support.of_features(d, m, features).keys))
    first = (support.counts.cumsum() - support.counts)[features]
    return Weights(support, weights.on(support)), first[:, None] + np.arange(m)
