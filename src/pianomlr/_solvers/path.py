"""Following the optimum as alpha falls: where that begins, and each fit from the last two."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._data import Scan, Support, Weights
from .._objective.duality import duality_gap
from .._objective.problem import Problem
from .._runtime.threads import one_blas_thread
from .._runtime.types import Floats, Indices
from .convex import best_stored, solve_convex, solve_from, solve_on_support
from .monitor import Monitor, Solution
from .result import Status
from .row_space import RowSpace, row_space_pays
from .sampled.strategy import Strategy, needs_working_sets
from .sampled.working_set import WorkingSets
from .scaling import unit_of_weight

_NEAR = 0.95  # of the lasso: a zero whose gradient is foreseen above this joins the working set
_STRIDE = 0.6  # the least ratio of two alphas over which a forecast is worth anything
_RIDGE_STRIDE = 0.1  # a ridge's path has no kinks


class PathPoint(NamedTuple):
    """A fit on the path, with the loss's gradient there if that was needed."""

    alpha: float
    solution: Solution
    scan: Scan | None
    strategy: Strategy | None = None
    reduced: tuple[RowSpace, list[PathPoint]] | None = None  # the path so far, in the rows' span


def null_point(problem: Problem, monitor: Monitor) -> PathPoint:
    """The best fit of the intercepts and the unpenalised features alone, without a gap.

    Its `alpha` is the least multiple of the problem's lasso under which it is the optimum.
    """
    data = problem.data
    weights, status = problem.null_weights(), Status.CONVERGED
    if problem.free.any() or (problem.intercept and data.offset_spread):
        free = Support.of_features(data.n_features, data.n_scores, np.flatnonzero(problem.free))
        # The gradient's error is the square root of the objective's.
        precise = monitor.inner(min(monitor.tol, 1e-14))
        weights, _, _, status, _ = solve_on_support(
            problem, Weights(free, weights.on(free)), precise
        )
    scan = _scan(problem, weights, np.full(data.n_features, np.inf))
    alpha = float((problem.penalty.dual_norms(scan) / problem.thresholds).max())
    return PathPoint(alpha, Solution(weights, scan.loss, np.nan, status), scan)


def certified(problem: Problem, point: PathPoint) -> Solution:
    """The point's fit with its gap."""
    fit = point.solution
    assert point.scan is not None
    return fit._replace(gap=duality_gap(problem, fit.weights, point.scan, fit.objective))


@one_blas_thread()
def next_point(
    problem: Problem, alpha: float, past: list[PathPoint], monitor: Monitor
) -> PathPoint:
    """Solves a convex `problem` of strength `alpha`, after one or two points at larger ones."""
    if row_space_pays(problem, monitor) and unit_of_weight(problem) == 1 and monitor.may_begin:
        return _next_in_row_space(problem, alpha, past[-1], monitor)
    problem = best_stored(problem)
    last, has_lasso = past[-1], problem.penalty.has_lasso
    is_near = alpha > (_STRIDE if has_lasso else _RIDGE_STRIDE) * last.alpha > 0
    if not (is_near and last.solution.status is Status.CONVERGED) or unit_of_weight(problem) != 1:
        return PathPoint(alpha, solve_convex(problem, last.solution.weights, monitor), None)
    # How far to go on, as a multiple of the last step in log(alpha).
    stride = np.log(last.alpha / alpha)
    before = np.log(max(past[0].alpha / last.alpha, 1))
    ahead = stride / before if before > stride / 3 > 0 else 0.0
    start = _extrapolated(problem, past[0].solution.weights, last.solution.weights, ahead)
    strategy = (
        last.strategy.for_neighbour(problem)
        if last.strategy
        else Strategy.of(problem, monitor.seed)
    )
    if not needs_working_sets(problem):
        return PathPoint(alpha, solve_from(problem, start, monitor, strategy), None, strategy)
    # If all that enter are foreseen, one scan both confirms this fit and prepares the next.
    sets = WorkingSets(problem, monitor, strategy, listed=_STRIDE)
    fit = sets.solve(start, _foreseen(problem, alpha, past, ahead))
    return PathPoint(alpha, fit, sets.scan, strategy)


def _next_in_row_space(
    problem: Problem, alpha: float, last: PathPoint, monitor: Monitor
) -> PathPoint:
    if last.reduced and last.reduced[0].serves(problem):
        space, past = last.reduced
    else:
        space, past = RowSpace(problem), []
    small = space.reduced(problem)
    with monitor.translating(space.widen):
        if past:
            past = [past[-1], next_point(small, alpha, past, monitor)]
        else:
            past = [PathPoint(alpha, solve_convex(small, small.null_weights(), monitor), None)]
    fit = space.confirmed(problem, past[-1].solution, monitor, solve_from)
    return PathPoint(alpha, fit, None, reduced=(space, past))


def _extrapolated(problem: Problem, earlier: Weights, last: Weights, ahead: float) -> Weights:
    """Along the line through two fits. Under a lasso, what would change sign stops at zero.

    The intercepts make up for that, and for what stops at a bound.
    """
    if not problem.penalty.has_lasso:
        step = last.values - earlier.on(last.support)
        return Weights(last.support, last.values + ahead * step)
    last = last.nonzero()
    support, n = last.support, last.support.n_weights
    values = last.values + ahead * (last.values - earlier.on(support))
    agreement = problem.penalty.per_unit(support, values[:n] * last.values[:n])
    crossed = (agreement < 0) & (problem.penalty.l1[support.feature] > 0)
    kept = np.where(crossed, 0, values[:n])
    if bounds := problem.penalty.bounds:
        kept = kept.clip(*bounds.over(support))
    lost = (values[:n] - kept) * problem.centre[support.feature]
    values[n:] += np.bincount(support.score, lost, support.n_scores)
    values[:n] = kept
    return Weights(support, values)


def _foreseen(problem: Problem, alpha: float, past: list[PathPoint], ahead: float) -> Indices:
    """The keys whose gradients, in units of their lasso, are heading for 1."""
    earlier, last, thresholds = past[0], past[-1], problem.thresholds
    scan = last.scan or _scan(problem, last.solution.weights, _STRIDE * thresholds)
    # Sizes seldom change faster than the lasso does, so the rest are too far off.
    keys = problem.penalty.exceeding(scan, thresholds * (2 - last.alpha / alpha) * _NEAR)[0]
    near = Support(problem.data.n_features, problem.data.n_scores, keys)
    now = _sizes(problem, scan, near) / last.alpha
    if earlier.scan is None or not ahead:
        coming = now * last.alpha / alpha
    else:
        coming = now + ahead * (now - _sizes(problem, earlier.scan, near) / earlier.alpha)
    return keys[np.maximum(now, coming) * alpha > _NEAR * thresholds[near.feature]]


def _scan(problem: Problem, weights: Weights, threshold: Floats) -> Scan:
    data, support = problem.data, weights.support
    quota = 2 * np.bincount(support.score, minlength=data.n_scores) + 16
    return problem.scan(weights, threshold, quota)


def _sizes(problem: Problem, scan: Scan, support: Support) -> Floats:
    if problem.penalty.grouped:
        return problem.penalty.dual_norms(scan)[support.feature]
    return np.abs(scan.gradient.on(support)[: support.n_weights])
