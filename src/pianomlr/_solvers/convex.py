"""The default for convex problems: the factored solver where it suits, and else the sampled."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._data import Support, Weights
from .._objective.bounds import Bounds
from .._objective.duality import gap_on_support
from .._objective.problem import Problem
from .._runtime.threads import one_blas_thread
from .._runtime.types import Indices
from . import factored
from .monitor import Monitor, Solution
from .result import Status
from .row_space import row_space_pays, solve_in_row_space
from .sampled.coordinates import Coordinates
from .sampled.newton import Newton
from .sampled.stopping import Candidate, StoppingRule
from .sampled.strategy import SMALL, Strategy, needs_working_sets
from .sampled.sweeps import Sweeps, sweeps_pay
from .sampled.working_set import WorkingSets
from .scaling import at_unit_weight

_FEW_VALUES, _MOST_COPIED = 2**18, 2**23  # 2 and 64 MiB
_LEAST_COMPRESSED = 2**20  # values: a pass over fewer costs less than the Python around it


@at_unit_weight
def solve_convex(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    start = _tidy(problem, start)
    if start.values[: start.support.n_weights].any():
        start = _better_of_null_and(start, problem, monitor)
    if not row_space_pays(problem, monitor):
        fit = _try_factored(problem, start, monitor, problem.everything)
        if fit and fit.status is Status.CONVERGED:
            return fit
        start = fit.weights if fit else start
    return solve_from(problem, start, monitor)


def _try_factored(
    problem: Problem, start: Weights, monitor: Monitor, support: Support
) -> Solution | None:
    room = factored.room_for(problem, start, monitor, support.size)
    return room and factored.solve(_confined(problem, support), start, monitor, room)


@one_blas_thread()
def solve_from(
    problem: Problem, start: Weights, monitor: Monitor, strategy: Strategy | None = None
) -> Solution:
    """From a start that is known to be fair, at unit weight, with any `strategy` of a path."""
    problem = best_stored(problem)
    moving = np.flatnonzero(problem.reach > 0)
    if 0 < len(moving) < problem.data.n_features / 2:
        _check_memory(problem, len(moving))
        return _solve_on_columns(problem, moving, start, monitor, strategy)
    _check_memory(problem, problem.data.n_features)
    return _solve(problem, start, monitor, strategy)


@at_unit_weight
def solve_on_support(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    """The best weights on the start's support, under the convex part of the penalty. No gap."""
    inner, weights = problem.around(Weights(start.support, start.values.copy()))
    inner.penalty.balance(weights)
    support = weights.support
    with monitor.translating(lambda current: Weights(start.support, current.on(support))):
        if fit := _try_factored(inner, weights, monitor, support):
            weights = Weights(support, fit.weights.on(support))
        if not (fit and fit.status is Status.CONVERGED):
            fit = _converge(inner, weights, monitor)
            weights = fit.weights
    escape = fit.escape and fit.escape.beside(start.support)
    return Solution(
        Weights(start.support, weights.values), fit.objective, np.nan, fit.status, escape
    )


def _confined(problem: Problem, support: Support) -> Problem:
    """With bounds of zero on the weights outside the support."""
    if support.is_full:
        return problem
    bounds, sides = problem.penalty.bounds, np.zeros((2, support.n_features * support.n_scores))
    sides[:, support.keys] = bounds.over(support) if bounds else [[-np.inf], [np.inf]]
    bounds = Bounds(*sides.reshape(2, support.n_features, support.n_scores))
    return replace(problem, penalty=replace(problem.penalty, bounds=bounds))


def best_stored(problem: Problem) -> Problem:
    """Dense columns can be centred, which saves digits. Sparse ones skip their zeros."""
    data = problem.data
    values, is_small = data.n_rows * data.n_features, problem.everything.n_weights <= SMALL
    if values <= max(min(2 * data.entries * data.is_sparse, _MOST_COPIED), _FEW_VALUES * is_small):
        stored = data.densified()
    else:
        stored = data.compressed if values >= _LEAST_COMPRESSED else data
    return problem if stored is data else replace(problem, data=stored)


def _solve(
    problem: Problem, start: Weights, monitor: Monitor, strategy: Strategy | None
) -> Solution:
    if needs_working_sets(problem):
        if sweeps_pay(problem):
            start, strategy = Sweeps(problem).descend(start, monitor)
        strategy = strategy or Strategy.of(problem, monitor.seed)
        return WorkingSets(problem, monitor, strategy).solve(start)
    if start.support.n_weights == 0 and row_space_pays(problem, monitor):
        return solve_in_row_space(problem, start, monitor, solve_convex)
    weights = Weights(problem.everything, start.on(problem.everything))
    if start.support.n_weights:
        problem.penalty.balance(weights)  # features that had only some of their weights
    return _converge(problem, weights, monitor, strategy)


@one_blas_thread()
def _converge(
    problem: Problem, start: Weights, monitor: Monitor, strategy: Strategy | None = None
) -> Solution:
    """Newton's steps on the start's support, until the stopping rule ends them."""
    at, rule, fit = Coordinates(problem, start, monitor), StoppingRule(problem, monitor), None
    strategy = strategy or Strategy.of(at.problem, monitor.seed)
    with monitor.translating(at.outward):
        newton = Newton(at.problem, at.start, monitor, strategy)
        while fit is None:
            halt, point = newton.descend(rule.share, rule.least), newton.settle()
            weights, value = at.outward(point.weights), point.value
            if not at.is_identity:  # the user's columns round differently
                value = problem.evaluate(weights, np.empty(weights.support.size))
            gap = gap_on_support(at.problem, point.weights, point.value, point.loss, point.gradient)
            fit = rule(newton, at, Candidate(weights, value, gap + abs(value - point.value)), halt)
    return fit


def _solve_on_columns(
    problem: Problem, features: Indices, start: Weights, monitor: Monitor, strategy: Strategy | None
) -> Solution:
    """The other columns are empty or constant: they keep their zeros, and take no memory."""
    m = problem.data.n_scores
    widen = partial(Weights.widened, features=features, n_features=problem.data.n_features)
    start = start.nonzero()
    keys = features.searchsorted(start.support.feature) * m + start.support.score
    narrow = Weights(Support(len(features), m, keys), start.values)
    with monitor.translating(widen):
        solution = _solve(problem.columns(features), narrow, monitor, strategy)
    escape = solution.escape and widen(solution.escape)
    return solution._replace(weights=widen(solution.weights), escape=escape)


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
    null = problem.null_weights()
    at_most = problem.null_loss(null.intercepts)
    inner, weights = (problem, start) if start.support.is_full else problem.around(start)
    monitor.keep(value := inner.value(weights), start)
    if monitor.max_iter == 0 or value <= at_most:
        return start
    monitor.begin(value)
    monitor.record(at_most, null)
    return null


def _check_memory(problem: Problem, n_features: int) -> None:
    m, threads = problem.data.n_scores, problem.data.workspace.threads
    if problem.penalty.has_lasso and problem.streams:
        return
    vectors = (
        5 if problem.penalty.has_lasso else 10 if problem.penalty.is_smooth else 30
    ) + threads
    task = f"Fitting {n_features:,} x {m:,} dense weights"
    problem.require_memory(8.0 * vectors * n_features * m, task)
