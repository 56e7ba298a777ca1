"""Whether unpenalised weights separate some classes, so that no optimum exists.

They do if and only if some direction lowers no margin and raises at least one, and no bound stands
in its way (Albert and Anderson 1984). A few guesses are tried, and each is checked on every row.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..._data import Sample, Support, Targets, Weights
from ..._objective.penalty import Penalty
from ..._objective.problem import Problem
from .margins import TIE, by_linear_program, separates, within_bounds
from .model import EXACT, Model
from .newton import Newton
from .strategy import Strategy

_LOCAL = 0.25  # a change of score over which the curvature hardly changes
_SATURATED = 1e-9  # a probability whose fall a Newton step may fail to notice
_VANISHING = 10  # times a step's gain, which is half of the count that separation has left
_SHIFT = 1e-9  # of the curvature: each inverse iteration leaves this much of a stiff direction
_ITERATIONS = 2
_APART = 0.1  # of the lightest row's weight: with less left to lose, every row is classified right
_FEW_WEIGHTS = 300  # whose linear program is quick


def find_separation(newton: Newton) -> Weights | None:
    """A direction along which the objective falls for ever."""
    for guess in _guesses(newton):
        if guess is not None and separates(newton.problem, guess):
            return guess
        if not newton.monitor.seconds_left > 0:
            break
    return None


def _guesses(newton: Newton) -> Iterator[Weights | None]:
    """Those that name the fewest columns come first."""
    problem, point = newton.problem, newton.settle(with_sample=True)
    support = point.weights.support
    # Near an optimum the steps are short, whereas separated scores run on until they saturate.
    is_running = not problem.moves(Weights(support, newton.step.values)).max(initial=0) < _LOCAL
    if not (is_running or point.least_probability < _SATURATED):
        return
    yield from _empty_cells(problem, support)
    is_free = problem.free[support.feature]
    weights, step = point.weights.keep(is_free), Weights(support, newton.step.values).keep(is_free)
    assert point.sample is not None
    tied = _tied(point.sample, _VANISHING * newton.step.gain)
    if not is_running:
        step = next(_flat_parts(newton, tied, weights))
        if problem.moves(step).max(initial=0) < _LOCAL:
            return
    if weights.support.size <= _FEW_WEIGHTS:
        yield by_linear_program(problem, weights, newton.monitor)
    yield within_bounds(problem, weights)
    yield _between_classes(newton, tied)
    for direction in _flat_parts(newton, tied, step):
        yield (direction := _tidied(problem, direction))
    if 0 < direction.support.n_weights <= _FEW_WEIGHTS < weights.support.size:
        yield by_linear_program(problem, direction, newton.monitor)


def _empty_cells(problem: Problem, support: Support) -> Iterator[Weights]:
    """A column that is at one end of its range in all the rows of a class, as a rare level is."""
    features = np.flatnonzero(problem.free)
    data = problem.data if problem.free.all() else problem.data.columns(features)
    summary, totals, sums, m = data.summary, data.class_totals, data.class_sums(), data.n_scores
    if m == 1:
        sums = np.column_stack([summary.mean * totals.sum() - sums[:, 0], sums])
    for end, outward in ((summary.low, -1), (summary.high, 1)):
        is_empty = np.abs(sums - np.outer(end, totals)) <= TIE * np.outer(summary.extent, totals)
        for column, label in np.argwhere(is_empty & (problem.intercept | (end == 0))[:, None]):
            key, sign = features[column] * m + label % m, -outward if m == 1 > label else outward
            values = np.append(sign, -sign * end[column] * (np.arange(m) == label % m))
            direction = Weights(Support(support.n_features, m, np.array([key])), values)
            if (
                support.holds(direction.support.keys)
                and within_bounds(problem, direction).values[0]
            ):
                yield direction
                break


def _tied(sample: Sample, least: float) -> Sample:
    """With a count of 1 in the entries that expect more than the `least`, and none in the rest."""
    return sample._replace(expected=np.where(sample.expected > least, 1, 1e-30))


def _between_classes(newton: Newton, tied: Sample) -> Weights | None:
    """Sets of classes that share no row may be wholly apart, which a fit of those sets shows."""
    from scipy.sparse.csgraph import connected_components

    problem, m, is_tied = newton.problem, newton.problem.data.n_scores, tied.expected >= 1
    likeliest = tied.score[tied.start[:-1].repeat(np.diff(tied.start))]
    pairs = np.maximum([likeliest[is_tied], tied.score[is_tied]], 0)
    count, group = connected_components(sparse.coo_array((np.ones(pairs.shape[1]), pairs), (m, m)))
    if not 1 < count < m:
        return None
    features, zeros = np.flatnonzero(problem.free), np.zeros(int(problem.free.sum()))
    data = problem.data.columns(features).retargeted(partial(Targets.merged, group=group))
    merged = Problem(data, Penalty(zeros, zeros, zeros, zeros == 0), problem.intercept)
    start, monitor = Weights(merged.everything, np.zeros(merged.everything.size)), newton.monitor
    fit = Newton(merged, start, monitor.inner(), Strategy.of(merged, monitor.seed))
    fit.descend(monitor.goal, least=_APART * data.least_count)
    found = fit.best.weights
    direction = Weights.from_coef(found.dense_coef()[group], found.intercepts[group])
    return within_bounds(problem, direction.widened(features, problem.data.n_features))


def _flat_parts(newton: Newton, tied: Sample, direction: Weights) -> Iterator[Weights]:
    """Ever closer, its part that leaves the ties as they are: by inverse iteration."""
    problem, support = newton.problem, direction.support
    zeros, bounds = np.zeros(support.n_features), problem.penalty.bounds
    ridge = _SHIFT * len(tied.score) / support.n_scores * problem.scale**2
    penalty = Penalty(zeros, ridge, zeros, zeros == 0, bounds=bounds and bounds.cone())
    model, origin = Model(replace(problem, penalty=penalty), support), np.zeros(support.size)
    for _ in range(_ITERATIONS):
        slope = -penalty.ridge_gradient(direction)
        step, *_ = model.solve_closely(tied, origin, slope, EXACT, newton.monitor.seconds_left)
        yield (direction := Weights(support, step))


def _tidied(problem: Problem, direction: Weights) -> Weights:
    """Without the shifts that all classes share, and without rounding errors, so that ties hold."""
    features, compact = direction.support.compact()
    m, table = compact.n_scores, Weights(compact, direction.values).dense_coef().T
    table = np.vstack([table, direction.intercepts])
    if m > 1 and problem.penalty.bounds is None:
        table -= np.partition(table, m // 2, axis=1)[:, [m // 2]]
    moves = np.abs(table) * np.append(problem.data.summary.extent[features], 1)[:, None]
    table[moves < _SHIFT * moves.max()] = 0
    whole = Support.of_features(direction.support.n_features, m, features)
    return within_bounds(problem, Weights(whole, table.ravel())).nonzero()
