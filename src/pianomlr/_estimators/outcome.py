"""Presenting a solver's solution: its intercepts, and a warning if it is not the optimum."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._runtime.types import Floats
from .._solvers.monitor import Solution
from .._solvers.result import Status

_CAUSES = {
    Status.MAX_ITER: "it reached max_iter. Raise max_iter, or strengthen the penalty.",
    Status.MAX_TIME: "it reached max_time. Allow more time, or strengthen the penalty.",
    Status.STALLED: "rounding errors exceed its progress. Raise tol, or centre and scale X.",
    Status.NO_OPTIMUM: (
        "no optimum exists, because unpenalised features make some classes separable and the "
        "weights can grow for ever. The weights returned are finite; for stable ones, "
        "set alpha > 0 and leave no zero in penalty_factor."
    ),
}


def warn_unless_converged(solution: Solution) -> None:
    if cause := _CAUSES.get(solution.status):
        bound = f" The objective is at most {solution.gap:.3g} above the optimum."
        message = f"The fit did not converge: {cause}{bound if np.isfinite(solution.gap) else ''}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def centred_intercepts(solution: Solution) -> Floats:
    intercepts = solution.weights.intercepts
    return intercepts - (intercepts.mean() if len(intercepts) > 1 else 0)
