"""The warnings of a fit, as code that was written for scikit-learn expects them."""

from sklearn.exceptions import ConvergenceWarning

from ..._fitting.options import Options
from ..._fitting.outcome import warn_unless_converged
from ..._runtime.warn import warn
from ..._solvers.monitor import Solution
from ..._solvers.result import Status
from .task import Task

# Filters of warnings match a message's first words, so these are scikit-learn's for each solver.
_OPENINGS = {
    "lbfgs": "lbfgs failed to converge after {} iteration(s).",
    "liblinear": "Liblinear failed to converge, increase the number of iterations.",
    "newton-cg": "newton-cg failed to converge. Increase the number of iterations.",
    **dict.fromkeys(
        ("newton-cholesky", "newton-cd", "newton-cd-gram"),
        "Newton solver did not converge after {} iterations.",
    ),
    **dict.fromkeys(
        ("sag", "saga"), "The max_iter was reached which means the coef_ did not converge."
    ),
}


def warn_of_outcome(fit: Solution, task: Task, solver: str) -> None:
    if fit.status is not Status.MAX_ITER:
        warn_unless_converged(excused(fit), *task.names())
        return
    limit = task.options.max_iter
    opening = _OPENINGS.get(solver, "The fit did not converge.").format(limit)
    advice = f"pianomlr's own solver stopped at max_iter={limit}: raise that, or the penalty."
    warn(f"{opening} {advice}", ConvergenceWarning)


def excused(fit: Solution) -> Solution:
    """Code for scikit-learn asks for a tiny `tol` freely, and expects no warning of rounding."""
    is_good = fit.status is Status.STALLED and fit.gap <= Options.tol * fit.objective
    return fit._replace(status=Status.CONVERGED) if is_good else fit
