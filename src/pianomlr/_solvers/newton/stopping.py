"""When a descent has reached the optimum, or has shown that there is none."""

from typing import NamedTuple

import numpy as np

from ..._data import Weights
from ..._objective.problem import Problem
from ..._runtime.types import Floats, Indices
from ..monitor import Monitor, remaining_descent
from ..result import Status

_RESOLUTION = 1e3 * float(np.finfo(np.float64).eps)
_LOCAL = 0.25  # a change of score over which the curvature hardly changes


class Step(NamedTuple):
    """The step that has just been tried."""

    direction: Floats
    predicted: float  # its fall to first order: twice what the model expects to be left
    newton: bool  # the model was the Hessian at the step's start
    stuck: bool  # nothing was gained, and no better model is to be had


def verdict(
    problem: Problem, weights: Weights, value: float, gradient: Floats, step: Step, monitor: Monitor
) -> Status | None:
    if _is_separated(problem, value):
        return Status.NO_OPTIMUM
    allowed = monitor.tol * value if monitor.stop == "optimal" else 0.0
    if not step.predicted <= max(allowed, _RESOLUTION * value):
        return Status.STALLED if step.stuck else None
    if not (step.stuck or step.newton):
        # Other models miss some flat directions, so progress itself must have died down too.
        left = min(8 * remaining_descent(monitor.objectives), 1e3 * step.predicted)
        # After a warm start, a lasso's first few steps are too quick to show its final rate.
        caution = 10 if problem.penalty.is_smooth or monitor.iterations >= 10 else 40
        if max(left, caution * step.predicted) > allowed:
            return None
    direction = Weights(weights.support, step.direction)
    if len(far := _far_moving_features(problem, direction)):
        if not step.stuck and step.predicted > 1e-5 * allowed:
            return None
        if problem.free[far].any() and problem.data.score_spread(direction) > _LOCAL:
            return Status.NO_OPTIMUM  # the scores still run, for no gain
    if problem.penalty.is_smooth:
        settled = step.predicted < 1e-6 * allowed or _ridge_is_settled(
            problem, weights, gradient, 3 * np.sqrt(monitor.tol) * value
        )
    else:
        settled = _lasso_is_settled(problem, weights, gradient, monitor.tol)
    return Status.CONVERGED if settled or step.stuck else None


def _is_separated(problem: Problem, value: float) -> bool:
    """Whether even the lightest row is fitted better than its offsets alone could explain."""
    free, data = problem.free, problem.data
    if value > 1e-6 * data.least_count or not free.any():
        return False
    one_error = data.least_count * np.exp(-min(data.offset_spread, 300))
    return bool(value <= (1e-6 if free[problem.reach > 0].all() else 1e-100) * one_error)


def _far_moving_features(problem: Problem, direction: Weights) -> Indices:
    """A model says little about a step that moves scores far: an outlying row's curvature can hide
    what all the other rows have to gain."""
    support = direction.support
    moves = direction.values[: support.n_weights]
    if max(moves.max(initial=0), -moves.min(initial=0)) * problem.reach.max(initial=0) < _LOCAL:
        return np.empty(0, np.int64)
    if support.is_full:
        return np.flatnonzero(~(np.abs(direction.dense_coef()) * problem.reach < _LOCAL).all(0))
    return support.feature[~(np.abs(moves) * problem.reach[support.feature] < _LOCAL)]


def _ridge_is_settled(problem: Problem, weights: Weights, gradient: Floats, gap: float) -> bool:
    """Whether the gradient is small enough to prove this `gap`, as far as a ridge can."""
    support, l2 = weights.support, problem.penalty.l2
    g = gradient[: support.n_weights]
    if not l2.any() or g @ g <= 2 * gap * l2.min():
        return True
    return bool(support.per_feature(g * g) @ (1 / np.where(l2 > 0, l2, np.inf)) <= 2 * gap)


def _lasso_is_settled(problem: Problem, weights: Weights, gradient: Floats, tol: float) -> bool:
    """A weak lasso can hide in a small gradient, so its conditions must hold on its own scale."""
    penalty, support = problem.penalty, weights.support
    n, feature = support.n_weights, support.feature
    slope = penalty.steepest(weights, gradient)
    centred = (slope[:n] - problem.centre[feature] * slope[n:][support.score]) * (slope[:n] != 0)
    l1 = penalty.l1[feature]
    scale = l1 + penalty.l2[feature] * np.abs(weights.values[:n])
    slack = 15 * np.sqrt(tol)
    # Violations of one sign add up along a feature's common shift, which blocks think stiff.
    drift = np.abs(support.per_feature(centred)) <= 2 * slack * penalty.l1
    steady = drift | (penalty.l1 == 0) | (penalty.l2 > 0) | penalty.grouped
    return bool((np.abs(centred) <= slack * scale)[l1 > 0].all() and steady.all())
