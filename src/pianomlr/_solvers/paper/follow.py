"""Running a method that yields iterates but cannot tell how far it is from the optimum."""

from collections.abc import Iterator

import numpy as np

from ..._data import Weights
from ..._objective.duality import duality_gap
from ..._objective.problem import Problem
from ..convex import solve_convex
from ..monitor import Monitor, Solution, remaining_descent
from ..result import Status


def follow(
    problem: Problem, iterates: Iterator[tuple[Weights, float]], monitor: Monitor
) -> Solution:
    """Records (weights, objective) pairs, the start first, until the monitor's rule is met.

    Slow progress looks just like convergence. So once progress is slow, the default solver finds
    the optimum's value, which serves the stopping rule alone.
    """
    optimum: Solution | None = None
    status: Status | None = None
    for weights, value in _last_twice(iterates):
        monitor.record(value, Weights(weights.support, weights.values.copy()))  # some work in place
        allowed, recent = monitor.tol * abs(value), monitor.objectives[-2:]
        slow = len(recent) == 2 and abs(recent[0] - value) <= allowed
        if monitor.stop == "optimal" and slow:
            if problem.penalty.is_convex:
                optimum = optimum or solve_convex(
                    problem, weights, monitor.inner(monitor.tol / 100)
                )
                reached = value - optimum.objective <= 0.98 * allowed
                status = optimum.status if reached else None
            elif 3 * remaining_descent(monitor.objectives) <= allowed:
                status = Status.CONVERGED
        if status := status or monitor.limit():
            break
    return Solution(weights, value, _gap(problem, weights, value), status or Status.STALLED)


def _last_twice(iterates: Iterator[tuple[Weights, float]]) -> Iterator[tuple[Weights, float]]:
    """A method ends when it finds no descent. That is a step of zero, for the rules to judge."""
    for last in iterates:
        yield last
    yield last


def _gap(problem: Problem, weights: Weights, value: float) -> float:
    if not problem.penalty.is_convex:
        return np.nan
    return duality_gap(problem, weights, problem.data.whole_gradient(weights), value)
