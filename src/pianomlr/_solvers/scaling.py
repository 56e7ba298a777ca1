"""Sample weights of any size. The solvers square the objective's terms, so they need it near 1."""

from collections.abc import Callable
from functools import wraps

import numpy as np

from .._data import Weights
from .._objective.problem import Problem
from .monitor import Monitor, Solution

Solve = Callable[[Problem, Weights, Monitor], Solution]

_MODERATE = 10  # doublings or halvings of the mean weight that need no rescaling


def at_unit_weight(solve: Solve) -> Solve:
    """Rescales by a power of two, which changes no digit."""

    @wraps(solve)
    def rescaled(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
        doublings = np.frexp(problem.data.class_totals.sum() / problem.data.n_rows)[1]
        if abs(doublings) <= _MODERATE:
            return solve(problem, start, monitor)
        unit = 2.0 ** max(int(doublings), np.finfo(np.float64).minexp)
        monitor.unit = unit
        try:
            fit = solve(problem.reweighted(1 / unit), start, monitor)
        finally:
            monitor.unit = 1.0
        return fit._replace(objective=unit * fit.objective, gap=unit * fit.gap)

    return rescaled
