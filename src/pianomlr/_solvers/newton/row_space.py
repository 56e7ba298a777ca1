"""Ridge with far fewer rows than features: the optimum lies in the span of the rows.

With A = (X - centre) / sqrt(l2) = F Q' and Q orthonormal, a unit ridge on F has the same optimum.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._data import DenseData, LocalData, Weights
from ..._objective.duality import duality_gap
from ..._objective.penalty import Penalty
from ..._objective.problem import Problem
from ..._runtime.types import Floats
from ..monitor import Monitor, Solution
from ..result import Status

Basis = tuple[Floats, Callable[[Floats], Floats]]  # F, and the product with Q


def row_space_pays(problem: Problem) -> bool:
    data, penalty = problem.data, problem.penalty
    n, d = data.n_rows, data.n_features
    if not (
        isinstance(data, LocalData)
        and penalty.is_smooth
        and penalty.l2.all()
        and problem.reach.any()
    ):
        return False
    few_rows = d >= max(2 * n, 100) and (n * d < 2**18 or not data.is_sparse)
    return few_rows and n * n * (d + 4.0 * n) < 60 * d * data.n_scores * (n + 50) + 6e7


def solve_in_row_space(
    problem: Problem,
    start: Weights,
    monitor: Monitor,
    solve: Callable[[Problem, Weights, Monitor], Solution],
) -> Solution:
    data = problem.data
    assert isinstance(data, LocalData)
    X = data.dense_rows(slice(None)) if data.is_sparse else data.X
    weighted = data.targets.mass > 0
    X = X if weighted.all() else np.where(weighted[:, None], X, problem.centre)
    unit = (problem.reach > 0) / np.sqrt(problem.penalty.l2)

    def columns(part: slice) -> Floats:
        a: Floats = X[:, part] - problem.centre[part]
        a *= unit[part]
        return a

    # The product of the rows is quicker, but squares the columns' scales.
    even = (problem.reach * unit).max() ** 2 * data.class_totals.sum() < 1e7
    factor, expand = _by_product(columns, *X.shape) if even else _by_qr(columns(slice(None)))

    def widen(weights: Weights) -> Weights:
        coef = expand(weights.dense_coef().T).T * unit
        return Weights.from_coef(coef, weights.intercepts - coef @ problem.centre)

    zeros = np.zeros(factor.shape[1])
    rotated = DenseData(np.ascontiguousarray(factor), data.targets, data.workspace)
    small = replace(problem, data=rotated, penalty=Penalty(zeros, zeros + 1, zeros, zeros == 0))
    with monitor.translating(widen):
        found = solve(small, Weights.empty(len(zeros), start.intercepts), monitor)

    weights = widen(found.weights)
    scan = data.whole_gradient(weights)
    value = scan.loss + problem.penalty.value(weights)
    gap = duality_gap(problem, weights, scan, value)
    is_unproven = (
        monitor.prove and found.status is Status.CONVERGED and not gap <= monitor.tol * value
    )
    if is_unproven or abs(value - found.objective) > max(0.1 * monitor.tol, 1e-12) * value:
        return solve(problem, weights, monitor)  # the change of basis lost digits
    return Solution(weights, value, gap, found.status)


def _by_product(columns: Callable[[slice], Floats], n: int, d: int) -> Basis:
    width = max(64, 2**15 // n)
    parts = [slice(first, first + width) for first in range(0, d, width)]
    product = sum(a @ a.T for a in map(columns, parts))
    values, vectors = linalg.eigh(product, driver="evd", check_finite=False)
    kept = values >= 1e-13 * values[-1]
    roots, vectors = np.sqrt(values[kept]) + 1e-300, vectors[:, kept]

    def expand(v: Floats) -> Floats:
        mixture = vectors @ (v / roots[:, None])
        return np.concatenate([columns(part).T @ mixture for part in parts])

    return vectors * roots, expand


def _by_qr(a: Floats) -> Basis:
    """Sorting and pivoting keep the small columns accurate beside the large ones."""
    order = np.argsort(-np.abs(a).max(axis=0))
    q, r, pivots = linalg.qr(a.T[order], overwrite_a=True, mode="economic", pivoting=True)
    return r.T[pivots.argsort()], lambda v: (q @ v)[order.argsort()]
