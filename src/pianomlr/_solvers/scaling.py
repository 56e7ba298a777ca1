"""Sample weights of any size. The solvers square the objective's terms, so they need it near 1."""

import math
import sys
from collections.abc import Callable
from functools import wraps

from .._data import Weights
from .._objective.problem import Problem
from .monitor import Monitor, Solution

Solve = Callable[[Problem, Weights, Monitor], Solution]

_MODERATE = 10  # doublings or halvings of the mean weight that need no rescaling


def unit_of_weight(problem: Problem) -> float:
    """A power of two, by which dividing changes no digit."""
    doublings = math.frexp(problem.data.class_totals.sum() / problem.data.n_rows)[1]
    return 1.0 if abs(doublings) <= _MODERATE else 2.0 ** max(doublings, sys.float_info.min_exp)


def at_unit_weight(solve: Solve) -> Solve:
    @wraps(solve)
    def rescaled(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
        if (unit := unit_of_weight(problem)) == 1:
            return solve(problem, start, monitor)
        monitor.unit = unit
        try:
            fit = solve(problem.reweighted(1 / unit), start, monitor)
        finally:
            monitor.unit = 1.0
        return fit._replace(objective=unit * fit.objective, gap=unit * fit.gap)

    return rescaled
