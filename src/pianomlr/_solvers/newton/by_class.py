"""A step length for each class.

A rare class has next to no curvature in the other classes' rows, where its loss is exponential.
Among thousands of classes some always overshoot, and one length for all would leave every step
short. So many classes hardly interact, which lets each be judged on its own.
"""

import numpy as np

from ..._data import Support, Weights
from ..._objective.problem import Problem
from ..._runtime.types import Floats

_MANY = 32


def applies(problem: Problem, support: Support) -> bool:
    separable = problem.intercept and not (problem.penalty.grouped or support.is_full)
    return separable and support.n_scores > _MANY


def backtracked(
    problem: Problem, start: Weights, step: Weights, gradient: Floats, gradient_after: Floats
) -> Floats:
    """The step cut back to the secant's minimum for each class that went well past it."""
    step = _without_common_shift(problem, step)
    support, n = step.support, step.support.n_weights
    w, falls = start.values[:n], -gradient * step.values
    falls[:n] += problem.penalty.l1[support.feature] * (np.abs(w) - np.abs(w + step.values[:n]))
    fall = _per_class(support, falls)
    bend = _per_class(support, (gradient_after - gradient) * step.values)
    past = bend > 1.5 * np.abs(fall)
    lengths = np.where(past, np.maximum(fall / np.where(past, bend, 1), 0.25), 1)
    return np.asarray(step.values * np.append(lengths[support.score], lengths))


def _without_common_shift(problem: Problem, step: Weights) -> Weights:
    """The loss is blind to a shift of all scores, but not once each class's is scaled apart."""
    support, level = step.support, Weights(step.support, step.values.copy())
    mean_row = np.append(problem.centre[support.feature], np.ones(support.n_scores))
    level.intercepts[:] -= np.median(_per_class(support, step.values * mean_row))
    return level


def _per_class(support: Support, values: Floats) -> Floats:
    n = support.n_weights
    return np.asarray(np.bincount(support.score, values[:n], support.n_scores) + values[n:])
