"""`solve`: the paper's view of the problem, with one row of weights for every class."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data import Weights
from .._fitting.options import Options
from .._fitting.outcome import centred, warn_unless_converged
from .._fitting.training_data import training_set
from .._fitting.weightless import over_all_classes
from .._objective.problem import Problem
from .._runtime.types import Mask
from .._solvers.monitor import Monitor, Solution
from .._solvers.registry import run
from .._solvers.result import Result
from .._validation.arguments import check_choice
from .._validation.inputs import as_numbers


def solve(
    X: Any,
    y: Any,
    *,
    solver: str = "auto",
    alpha: float = 0.0,
    l1_ratio: float = 0.0,
    grouped: bool = False,
    max_nonzero: int | None = None,
    l0_alpha: float = 0.0,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    init: Any = None,
    stop: str = "optimal",
    tol: float | None = None,
    max_iter: int = 10_000,
    max_time: float | None = None,
    root_finder: str = "newton",
    n_jobs: int | None = None,
    verbose: int = 0,
    prove: bool = False,
) -> Result:
    """Minimise the objective of `PianoClassifier`, with its arguments, in the paper's terms.

    Parameters
    ----------
    init : array of shape (classes, features), optional
        The starting weights, zero by default. Two classes have two rows. Intercepts start at zero.
    stop : {"optimal", "change"}
        "optimal" ends within a relative `tol` of the optimum. "change" is the paper's rule: it ends
        when one iteration changes the objective by a relative `tol` or less.
    tol : float, optional
        1e-6 for "optimal", and the paper's 1e-3 for "change".
    root_finder : {"newton", "bisection"}
        How `solver="piano"` minimises its surrogate. Both reach the same point.
    """
    check_choice("stop", stop, ("optimal", "change"))
    check_choice("root_finder", root_finder, ("newton", "bisection"))
    if root_finder == "bisection" and solver != "piano":
        raise ValueError(f"root_finder='bisection' belongs to solver='piano', not {solver!r}.")
    if tol is None:
        tol = 1e-6 if stop == "optimal" else 1e-3
    options = Options.picked_from(locals())
    monitor = replace(options.monitor(), stop=stop, bisect=root_finder == "bisection")
    training = training_set(X, y, sample_weight, n_jobs=n_jobs, one_score=False)
    data, classes = training.data, training.classes
    problem, start = options.problem(data), _start(init, classes.modelled, data.n_features)
    if solver == "auto" and data.n_scores == 2 and problem.penalty.is_convex:
        solution = _solve_difference(problem, start, monitor)
    else:
        solution = run(solver, problem, start, monitor)
    warn_unless_converged(solution, training.modelled, training.names)
    coef = np.ascontiguousarray(solution.weights.dense_coef())
    coef, intercept = over_all_classes(coef, centred(solution.weights.intercepts), classes, problem)
    return Result(
        coef, intercept, solution.objective, solution.status, monitor.history, solution.gap
    )


def _start(init: Any, modelled: Mask, n_features: int) -> Weights:
    n_classes, intercepts = len(modelled), np.zeros(modelled.sum())
    if init is None:
        return Weights.empty(n_features, intercepts)
    coef = as_numbers("init", init)
    if coef.shape != (n_classes, n_features):
        raise ValueError(
            f"init has shape {coef.shape}, not (classes, features) = {n_classes, n_features}."
        )
    return Weights.from_coef(coef[modelled], intercepts)


def _solve_difference(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    """Two classes at the price of one: the best rows with difference v are -v/2 and v/2."""
    data, penalty = problem.data, problem.penalty
    halved = replace(
        problem,
        data=data.with_one_score(),
        penalty=replace(penalty, l1=penalty.l1 / np.sqrt(1 + penalty.grouped), l2=penalty.l2 / 2),
    )
    difference = Weights.from_coef(np.diff(start.dense_coef(), axis=0), np.zeros(1)).nonzero()
    if start.values.any():  # its penalty may be more than that of the difference
        monitor.begin(problem.value(start))
    solution = run("auto", halved, difference, monitor)
    halves = np.array([-0.5, 0.5])
    coef = halves[:, None] * solution.weights.dense_coef() + 0.0  # adding 0 clears the sign of -0
    return solution._replace(weights=Weights.from_coef(coef, halves * solution.weights.intercepts))
