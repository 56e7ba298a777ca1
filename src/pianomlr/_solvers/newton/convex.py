"""The default solver for convex problems."""

import numpy as np

from ..._data import Scan, Support, Weights
from ..._objective.duality import duality_gap
from ..._objective.problem import Problem
from ..._runtime.kernels import native
from ..._runtime.memory import SPARSE_ADVICE, require_memory
from ..._runtime.types import Indices
from ..monitor import Monitor, Solution
from .row_space import row_space_pays, solve_in_row_space
from .search import Effort, Search
from .working_set import solve_on_working_sets


def solve_convex(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    start = _tidy(problem, start)
    if start.values[: start.support.n_weights].any():
        start = _better_of_null_and(start, problem, monitor)
    moving = np.flatnonzero(problem.reach > 0)
    if 0 < len(moving) < problem.data.n_features / 2:
        _check_memory(problem, len(moving))
        return _solve_on_columns(problem, moving, start, monitor)
    _check_memory(problem, problem.data.n_features)
    return _solve(problem, start, monitor)


def solve_on_support(
    problem: Problem, start: Weights, monitor: Monitor, near: bool = False
) -> Solution:
    """The best weights on the start's support, under the convex part of the penalty. No gap.

    From a start that is `near` them the curvature hardly changes, so its models last longer.
    """
    inner, weights = problem.around(Weights(start.support, start.values.copy()))
    inner.penalty.balance(weights)
    effort = Effort.for_problem(inner)
    effort.steps += 30 * near
    search = Search(inner, weights, monitor, effort)
    with monitor.translating(lambda current: Weights(start.support, current.values)):
        status = search.finish()
    return Solution(Weights(start.support, search.weights.values), search.value, np.nan, status)


def _solve(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    d, m = problem.data.n_features, problem.data.n_scores
    if not problem.penalty.is_smooth and d * m > 500:
        return solve_on_working_sets(problem, start, monitor)
    if start.support.n_weights == 0 and row_space_pays(problem):
        return solve_in_row_space(problem, start, monitor, _solve_everything)
    return _solve_everything(problem, start, monitor)


def _solve_everything(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    everything, workspace = problem.everything, problem.data.workspace
    weights = Weights(everything, start.on(everything))
    search = Search(problem, weights, monitor, Effort.for_problem(problem))
    status = search.finish()
    weights, value, gradient = search.weights, search.value, search.gradient
    del search
    workspace.release()
    # The gap needs the loss alone, so the ridge comes off again.
    undone = native.add_ridge(
        everything.native, -problem.penalty.l2, weights.values, gradient, workspace
    )
    scan = Scan(value + undone - problem.penalty.lasso(weights), Weights(everything, gradient))
    return Solution(weights, value, duality_gap(problem, weights, scan, value), status)


def _solve_on_columns(
    problem: Problem, features: Indices, start: Weights, monitor: Monitor
) -> Solution:
    """The other columns are empty or constant: they keep their zeros, and take no memory."""
    d, m = problem.data.n_features, problem.data.n_scores

    def widen(weights: Weights) -> Weights:
        keys = features[weights.support.feature] * m + weights.support.score
        return Weights(Support(d, m, keys), weights.values)

    start = start.nonzero()
    keys = features.searchsorted(start.support.feature) * m + start.support.score
    narrow = Weights(Support(len(features), m, keys), start.values)
    with monitor.translating(widen):
        solution = _solve(problem.columns(features), narrow, monitor)
    return solution._replace(weights=widen(solution.weights))


def _tidy(problem: Problem, start: Weights) -> Weights:
    """The start's scores at the least penalty: no weight on idle columns, and balanced classes."""
    support = start.support
    if support.n_weights == 0:
        return start
    tidy = Weights(support, start.values.copy())
    if (problem.reach == 0).any():
        idle = np.flatnonzero(problem.reach[support.feature] == 0)
        constants = tidy.values[idle] * problem.centre[support.feature[idle]]
        tidy.intercepts[:] += np.bincount(support.score[idle], constants, support.n_scores)
        tidy.values[idle] = 0
    problem.penalty.balance(tidy)
    return tidy


def _better_of_null_and(start: Weights, problem: Problem, monitor: Monitor) -> Weights:
    """A start that is worse than no weights at all is far off, so the first step drops it."""
    totals, null = problem.data.class_totals, problem.null_weights()
    logs = (
        np.log(totals.sum() / totals)
        if problem.intercept
        else np.full(len(totals), np.log(len(totals)))
    )
    at_most = totals @ logs + totals.sum() * problem.data.offset_spread
    inner, weights = (problem, start) if start.support.is_full else problem.around(start)
    if monitor.max_iter == 0 or (value := inner.value(weights)) <= at_most:
        return start
    monitor.revise(value)
    monitor.record(at_most)  # the solver's first evaluation revises it
    return null


def _check_memory(problem: Problem, n_features: int) -> None:
    m, threads = problem.data.n_scores, problem.data.workspace.threads
    if not problem.penalty.is_smooth and problem.streams:
        return
    vectors = (16 if problem.penalty.is_smooth else 5) + threads
    task = f"Fitting {n_features:,} x {m:,} dense weights"
    require_memory(8.0 * vectors * n_features * m, task, SPARSE_ADVICE)
