"""Presenting a solver's solution: its intercepts, and a warning if it is not the optimum."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning

from .._data import Weights
from .._runtime.types import Floats
from .._runtime.warn import warn
from .._solvers.monitor import Solution
from .._solvers.result import Status
from .._validation.names import columns_title, listed

_CAUSES = {
    Status.MAX_ITER: "it reached max_iter. Raise max_iter, or strengthen the penalty.",
    Status.MAX_TIME: "it reached max_time. Allow more time, or strengthen the penalty.",
    Status.STALLED: (
        "rounding errors exceed its progress. Centre and scale X, drop columns that nearly repeat "
        "others, or raise tol."
    ),
    Status.NO_OPTIMUM: (
        "no optimum exists, because unpenalised features make some classes separable and the "
        "weights can grow for ever. The weights returned are finite; for stable ones, "
        "set firth=True with alpha=0, or set alpha > 0 and leave no zero in penalty_factor."
    ),
}


def warn_unless_converged(
    solution: Solution, classes: NDArray[Any] | None = None, names: Any = None
) -> None:
    """`classes` and the features' `names` serve to say what separates what."""
    if not (cause := _CAUSES.get(solution.status)):
        return
    if solution.escape is not None:
        cause += f" {_separation(solution.escape, classes, names)}"
    elif np.isfinite(solution.gap):
        cause += f" The objective is at most {solution.gap:.3g} above the optimum."
    warn(f"The fit did not converge: {cause}", ConvergenceWarning)


def warn_of_unconverged(statuses: list[Status]) -> None:
    """One warning for all the fits of a path."""
    if causes := Counter(status for status in statuses if status is not Status.CONVERGED):
        counts = ", ".join(f"{count} with status '{cause}'" for cause, count in causes.items())
        message = f"Of {len(statuses)} fits on the path, some did not converge: {counts}."
        warn(message, ConvergenceWarning)


def _separation(escape: Weights, classes: NDArray[Any] | None, names: Any) -> str:
    support = escape.nonzero().support
    features, scores = np.unique(support.feature), np.unique(support.score)
    scores = np.arange(2) if support.n_scores <= 2 else scores
    columns = columns_title(features.tolist(), names)
    apart = listed("class", "classes", (scores if classes is None else classes[scores]).tolist())
    return f"The separation is of {apart}, by {columns}."


def centred(intercepts: Floats) -> Floats:
    """With sum zero along the last axis, unless two classes share one score."""
    n_scores = intercepts.shape[-1]
    return intercepts - (intercepts.sum(axis=-1, keepdims=True) / n_scores if n_scores > 1 else 0)
