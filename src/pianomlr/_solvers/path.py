"""Following the optimum as alpha falls: where that begins, and each fit from the last two."""

from typing import NamedTuple

import numpy as np

from .._data import Scan, Support, Weights
from .._objective.duality import duality_gap
from .._objective.problem import Problem
from .._runtime.threads import one_blas_thread
from .._runtime.types import Floats, Indices
from .monitor import Monitor, Solution
from .newton.convex import solve_convex, solve_on_support
from .newton.working_set import widened
from .result import Status

_NEAR = 0.95  # of the lasso: a zero whose gradient is foreseen above this joins the working set
_STRIDE = 0.6  # the least ratio of two alphas over which a forecast is worth anything


class Station(NamedTuple):
    """A fit on the path, with the loss's gradient there if that was needed."""

    alpha: float
    solution: Solution
    scan: Scan | None


def null_station(problem: Problem, monitor: Monitor) -> Station:
    """The best fit of the intercepts and the unpenalised features alone, without a gap.

    Its `alpha` is the least multiple of the problem's lasso under which it is the optimum.
    """
    data = problem.data
    weights, status = problem.null_weights(), Status.CONVERGED
    with one_blas_thread():
        if problem.free.any() or (problem.intercept and data.offset_spread):
            free = Support.of_features(data.n_features, data.n_scores, np.flatnonzero(problem.free))
            # The gradient's error is the square root of the objective's.
            precise = monitor.inner(min(monitor.tol, 1e-14))
            weights, _, _, status = solve_on_support(
                problem, Weights(free, weights.on(free)), precise
            )
        scan = _scan(problem, weights, np.full(data.n_features, np.inf))
    if problem.penalty.grouped:
        pull = scan.feature_norms()
    else:
        pull = np.abs(scan.gradient.dense_coef()).max(0) if scan.largest is None else scan.largest
    alpha = float((pull / _hurdle(problem)).max())
    return Station(alpha, Solution(weights, scan.loss, np.nan, status), scan)


def certified(problem: Problem, station: Station) -> Solution:
    """The station's fit with its gap."""
    fit = station.solution
    assert station.scan is not None
    return fit._replace(gap=duality_gap(problem, fit.weights, station.scan, fit.objective))


def next_station(problem: Problem, alpha: float, past: list[Station], monitor: Monitor) -> Station:
    """Solves a convex `problem` of strength `alpha`, after one or two stations at larger ones."""
    last = past[-1]
    if not (alpha > _STRIDE * last.alpha > 0 and last.solution.status is Status.CONVERGED):
        with one_blas_thread():
            return Station(alpha, solve_convex(problem, last.solution.weights, monitor), None)
    # How far to go on, as a multiple of the last step in log(alpha).
    stride = np.log(last.alpha / alpha)
    before = np.log(max(past[0].alpha / last.alpha, 1))
    ahead = stride / before if before > stride / 3 > 0 else 0.0
    start = _extrapolated(problem, past[0].solution.weights, last.solution.weights, ahead)
    with one_blas_thread():
        if problem.penalty.is_smooth:
            return Station(alpha, solve_convex(problem, start, monitor), None)
        keys = _foreseen(problem, alpha, past, ahead)
        return _solve_foreseen(problem, alpha, start, keys, monitor)


def _solve_foreseen(
    problem: Problem, alpha: float, weights: Weights, keys: Indices, monitor: Monitor
) -> Station:
    """If `keys` holds all that enter, one scan both confirms this fit and prepares the next."""
    hurdle = _hurdle(problem)
    while True:
        support = widened(problem, weights.support, keys)
        fit = solve_on_support(problem, Weights(support, weights.on(support)), monitor, near=True)
        weights = fit.weights
        scan = _scan(problem, weights, _STRIDE * hurdle)
        keys = np.setdiff1d(_above(problem, scan, hurdle), support.keys, assume_unique=True)
        if fit.status is not Status.CONVERGED or not len(keys):
            value = scan.loss + problem.penalty.value(weights)
            station = Station(alpha, fit._replace(objective=value), scan)
            return station._replace(solution=certified(problem, station))


def _extrapolated(problem: Problem, earlier: Weights, last: Weights, ahead: float) -> Weights:
    """Along the line through two fits. Under a lasso, what would change sign stops at zero."""
    if problem.penalty.is_smooth:
        step = last.values - earlier.on(last.support)
        return Weights(last.support, last.values + ahead * step)
    last = last.nonzero()
    support, n = last.support, last.support.n_weights
    values = last.values + ahead * (last.values - earlier.on(support))
    agreement = values[:n] * last.values[:n]
    if problem.penalty.grouped:
        agreement = support.per_feature(agreement)[support.feature]
    crossed = (agreement < 0) & (problem.penalty.l1[support.feature] > 0)
    lost = values[:n] * crossed * problem.centre[support.feature]
    values[n:] += np.bincount(support.score, lost, support.n_scores)
    values[:n][crossed] = 0
    return Weights(support, values)


def _foreseen(problem: Problem, alpha: float, past: list[Station], ahead: float) -> Indices:
    """The keys whose gradients, in units of their lasso, are heading for 1."""
    earlier, last, hurdle = past[0], past[-1], _hurdle(problem)
    scan = last.scan or _scan(problem, last.solution.weights, _STRIDE * hurdle)
    # Sizes seldom change faster than the lasso does, so the rest are too far off.
    keys = _above(problem, scan, hurdle * (2 - last.alpha / alpha) * _NEAR)
    near = Support(problem.data.n_features, problem.data.n_scores, keys)
    now = _sizes(problem, scan, near) / last.alpha
    if earlier.scan is None or not ahead:
        coming = now * last.alpha / alpha
    else:
        coming = now + ahead * (now - _sizes(problem, earlier.scan, near) / earlier.alpha)
    return keys[np.maximum(now, coming) * alpha > _NEAR * hurdle[near.feature]]


def _hurdle(problem: Problem) -> Floats:
    """The gradient that a feature's zeros must exceed to move; infinite if it does not compete."""
    l1 = problem.penalty.l1
    return np.where((l1 > 0) & (problem.reach > 0), l1, np.inf)


def _scan(problem: Problem, weights: Weights, threshold: Floats) -> Scan:
    data, support = problem.data, weights.support
    quota = 2 * np.bincount(support.score, minlength=data.n_scores) + 16
    return problem.scan(weights, threshold, quota)


def _above(problem: Problem, scan: Scan, threshold: Floats) -> Indices:
    """The listed keys whose gradient, or whose group's, exceeds their feature's threshold."""
    if not problem.penalty.grouped:
        return scan.exceeding(threshold)[0]
    features = np.flatnonzero(scan.feature_norms() > threshold)
    return Support.of_features(problem.data.n_features, problem.data.n_scores, features).keys


def _sizes(problem: Problem, scan: Scan, support: Support) -> Floats:
    if problem.penalty.grouped:
        return scan.feature_norms()[support.feature]
    return np.abs(scan.gradient.on(support)[: support.n_weights])
