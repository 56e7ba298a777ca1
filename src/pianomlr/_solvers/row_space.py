"""Ridge with far fewer rows than features: the optimum lies in the span of the rows.

With A = (X - centre) / sqrt(l2) = F Q' and Q orthonormal, a unit ridge on F has the same optimum.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._data import DenseData, LocalData, Weights
from .._objective.duality import duality_gap, ridge_bound
from .._objective.penalty import Penalty
from .._objective.problem import Problem
from .._runtime.kernels import native
from .._runtime.types import Floats
from .monitor import Monitor, Solution
from .result import Status
from .sampled.strategy import SMALL
from .scaling import Solve

_MOST_SQUARED = 1e7  # curvature over ridge: what the product rounds away is then negligible
_MOST_MENDED = 1e11  # and a step or two on the features mends it, which beats a large QR
_LEAST_PIVOT = 1e-13  # of the largest: the product's rounding error
# For each value of X and each score, a fit's passes take as long as this many multiplications do
# in a large product of matrices.
_PER_SCORE = 600
_MOST_ROWS, _MOST_QR = 5000, 4e9  # beyond which a factorisation would keep Ctrl-C waiting
_BLOCK_VALUES = 2**17  # of X, which a product may copy to float64

Basis = tuple[Floats, Callable[[Floats], Floats]]  # F, and the product with Q


def row_space_pays(problem: Problem, monitor: Monitor) -> bool:
    data, penalty = problem.data, problem.penalty
    n, d = data.n_rows, data.n_features
    if not (
        isinstance(data, LocalData)
        and problem.everything.n_weights > SMALL
        and penalty.is_smooth
        and penalty.l2.all()
        and problem.reach.any()
    ):
        return False
    few_rows = d >= max(2 * n, 100) and (n * d < 2**18 or not data.is_sparse)
    if not (few_rows and n <= _MOST_ROWS and (n * n * d <= _MOST_QR or _is_even(problem))):
        return False
    cost = n * n * (d + 2.0 * n)
    return cost < _PER_SCORE * (data.n_scores + 3) * n * d and monitor.affords(cost / 2)


class RowSpace:
    """Of a problem's rows. It also serves the multiples of that problem's ridge."""

    def __init__(self, problem: Problem) -> None:
        data, self._centre, self._l2 = problem.data, problem.centre, problem.penalty.l2[0]
        assert isinstance(data, LocalData)
        X = data.dense_rows(slice(None)) if data.is_sparse else data.X
        weighted = data.targets.mass > 0
        X = X if weighted.all() else np.where(weighted[:, None], X, problem.centre)
        self._unit = unit = _unit(problem)
        self._is_squared = _is_even(problem)
        if self._is_squared:
            factor, self._expand = _by_product(X, problem.centre, unit, data.workspace)
        else:
            factor, self._expand = _by_qr((X - problem.centre) * unit)
        self._data = DenseData(np.ascontiguousarray(factor), data.targets, data.workspace)

    def serves(self, problem: Problem) -> bool:
        return not self._is_squared or _is_even(problem)

    def reduced(self, problem: Problem) -> Problem:
        zeros = np.zeros(self._data.n_features)
        penalty = Penalty(zeros, zeros + problem.penalty.l2[0] / self._l2, zeros, zeros == 0)
        return replace(problem, data=self._data, penalty=penalty)

    def widen(self, weights: Weights) -> Weights:
        coef = self._expand(weights.dense_coef().T).T * self._unit
        return Weights.from_coef(coef, weights.intercepts - coef @ self._centre)

    def confirmed(
        self, problem: Problem, found: Solution, monitor: Monitor, solve: Solve
    ) -> Solution:
        """From the reduced problem's solution, with more steps if the basis lost digits."""
        weights = self.widen(found.weights)
        scan = problem.data.whole_gradient(weights)
        value = scan.loss + problem.penalty.value(weights)
        # The reduced gap misses only the gradient outside the basis, which the ridge's bound
        # covers. Doubling allows for that gradient being the fit's, and not its dual point's.
        gap = 2 * (found.gap + ridge_bound(problem, weights, scan.gradient))
        gap += abs(value - found.objective)
        if not gap <= monitor.tol * value:
            gap = np.fmin(gap, duality_gap(problem, weights, scan, value))
        is_unproven = (
            monitor.prove and found.status is Status.CONVERGED and not gap <= monitor.tol * value
        )
        if is_unproven or abs(value - found.objective) > max(0.1 * monitor.tol, 1e-12) * value:
            return solve(problem, weights, monitor)
        return Solution(weights, value, gap, found.status)


def solve_in_row_space(
    problem: Problem, start: Weights, monitor: Monitor, solve: Solve
) -> Solution:
    space = RowSpace(problem)
    small = space.reduced(problem)
    with monitor.translating(space.widen):
        found = solve(small, Weights.empty(small.data.n_features, start.intercepts), monitor)
    return space.confirmed(problem, found, monitor, solve)


def _unit(problem: Problem) -> Floats:
    return np.asarray((problem.reach > 0) / np.sqrt(problem.penalty.l2))


def _is_even(problem: Problem) -> bool:
    """Whether the product of the rows will do. It is quicker, but squares the columns' scales."""
    data, largest = problem.data, (problem.reach * _unit(problem)).max()
    most = _MOST_SQUARED if data.n_rows**2 * data.n_features <= _MOST_QR else _MOST_MENDED
    return bool(largest**2 * data.class_totals.sum() < most)


def _by_product(X: Floats, centre: Floats, unit: Floats, workspace: native.Workspace) -> Basis:
    """F is the pivoted Cholesky factor of A A', and Q comes from the rows that were pivots."""
    n, d = X.shape
    product = np.empty((n, n))
    native.row_products(native.dense(X), centre, unit, product, workspace)
    least = _LEAST_PIVOT * product.diagonal().max()
    upper, pivots, rank, _ = lapack.dpstrf(product.T, least, overwrite_a=True)
    upper, pivots = upper[:rank], pivots - 1
    for column in range(rank):  # in place: this may be half the size of X
        upper[column + 1 :, column] = 0

    def expand(v: Floats) -> Floats:
        mixture = np.zeros((n, v.shape[1]))
        mixture[pivots[:rank]] = lapack.dtrtrs(upper[:, :rank], v)[0]
        sums, width = np.empty((d, v.shape[1])), max(1, _BLOCK_VALUES // n)
        for part in (slice(left, left + width) for left in range(0, d, width)):
            sums[part] = X[:, part].T @ mixture - np.outer(centre[part], mixture.sum(axis=0))
        sums *= unit[:, None]
        return sums

    return upper.T[pivots.argsort()], expand


def _by_qr(a: Floats) -> Basis:
    """Sorting and pivoting keep the small columns accurate beside the large ones."""
    order = np.argsort(-np.abs(a).max(axis=0))
    q, r, pivots = linalg.qr(a.T[order], overwrite_a=True, mode="economic", pivoting=True)
    return r.T[pivots.argsort()], lambda v: (q @ v)[order.argsort()]
