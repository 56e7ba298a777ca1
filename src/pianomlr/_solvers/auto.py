"""The default solver."""

from .._data import Weights
from .._objective.problem import Problem
from .convex import solve_convex
from .l0 import solve_l0
from .monitor import Monitor, Solution


def solve_auto(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    solve = solve_convex if problem.penalty.is_convex else solve_l0
    return solve(problem, start, monitor)
