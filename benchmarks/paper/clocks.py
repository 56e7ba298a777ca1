"""Timing one method on one problem. Every clock starts at the call of `solve`."""

import time
import warnings
from typing import Any
from unittest import mock

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from benchmarks.paper.problems import Problem
from pianomlr import Result, solve
from pianomlr._solvers.monitor import Monitor
from pianomlr._solvers.result import Status

Record = dict[str, Any]

PAPERS_SHARE = 0.6
USERS_DISTANCE = 1e-6


def fit(problem: Problem, method: str, **limits: Any) -> Result:
    solver, bisection, _ = method.partition("-bisection")
    options = {"init": problem.start, "max_iter": 10**9, **problem.options, **limits}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(
            problem.X,
            problem.y,
            solver=solver,
            alpha=problem.lam,
            l1_ratio=1,
            root_finder="bisection" if bisection else "newton",
            **options,
        )


def lowest_objective(problem: Problem) -> float:
    """The optimum or, where some classes are separable, as near the infimum as rounding allows."""
    best = fit(problem, "auto", init=None, tol=1e-8)
    if best.status is Status.NO_OPTIMUM:
        best = fit(problem, "irls", init=best.coef, stop="change", tol=1e-12, max_iter=40)
    return problem.objective(best.coef)


def papers_clock(problem: Problem, method: str, cap: float) -> Record:
    target = PAPERS_SHARE * problem.objective(problem.start)
    return _judge(problem, _fit_until(problem, method, target, cap), target)


def users_clock(problem: Problem, method: str, optimum: float, cap: float) -> Record:
    """The others are stopped on arrival, but `auto` must find out by itself, as for any user."""
    target = optimum * (1 + USERS_DISTANCE)
    if method == "auto":
        result = fit(problem, method, max_time=cap)
    else:
        result = _fit_until(problem, method, target, cap)
    return _judge(problem, result, target) | curve(result)


def papers_rule(problem: Problem, method: str, cap: float) -> Record:
    result = fit(problem, method, stop="change", max_time=cap)
    reached = result.status is not Status.MAX_TIME
    return _judge(problem, result, np.inf) | curve(result) | {"reached": reached}


def curve(result: Result, points: int = 200) -> Record:
    objective, seconds = result.history
    kept = np.unique(np.geomspace(1, len(seconds), points).round().astype(int)) - 1
    return {"curve": [seconds[kept].tolist(), objective[kept].tolist()]}


def _fit_until(problem: Problem, method: str, target: float, cap: float) -> Result:
    """`solve` has no rule for a known target, so this one takes the place of its limits."""

    def limit(monitor: Monitor) -> Status | None:
        if monitor.objectives and monitor.objectives[-1] <= target:
            return Status.SMALL_CHANGE
        return Status.MAX_TIME if time.perf_counter() - monitor.began >= cap else None

    with mock.patch.object(Monitor, "limit", limit):
        return fit(problem, method, stop="change", tol=USERS_DISTANCE)


def _judge(problem: Problem, result: Result, target: float) -> Record:
    """The objective is computed afresh from the weights, without pianomlr."""
    objective = problem.objective(result.coef)
    return {
        "seconds": float(result.history.seconds[-1]),
        "iterations": len(result.history.seconds) - 1,
        "objective": objective,
        "reached": bool(objective <= target),
    }
