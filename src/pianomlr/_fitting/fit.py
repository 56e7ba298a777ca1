"""One fit, from its start to its record."""

from functools import partial
from os import PathLike

from .._data import Weights
from .._inference.wald import SELECTED, infer
from .._objective.problem import Problem
from .._solvers.firth import solve_firth
from .._solvers.monitor import Monitor
from .._solvers.registry import run
from .._storage.checkpoint import Checkpoint
from .options import Options
from .outcome import centred, warn_unless_converged
from .record import Record
from .relaxation import relaxed
from .training_data import Training
from .weightless import over_all_classes


def fit(
    training: Training,
    options: Options,
    monitor: Monitor,
    start: Weights | None = None,
    *,
    relax: float | None = None,
    checkpoint: str | PathLike[str] | None = None,
    is_selected: bool = False,
) -> Record:
    """Warns if it falls short. A fit `is_selected` if the same rows chose its options."""
    data, classes = training.data, training.classes
    problem = options.problem(data)
    require_dense_coef(problem)
    start = start or problem.null_weights()
    solve = solve_firth if options.firth else partial(run, options.solver)
    if checkpoint is None:
        solution = solve(problem, start, monitor)
    else:
        file = Checkpoint(checkpoint, options, data, training.modelled)
        monitor.observer = file.observe
        solution = solve(problem, file.read() or start, monitor)
        file.write(solution.weights)
    warn_unless_converged(solution, training.modelled, training.columns)
    solution = relaxed(data, options, solution, monitor, relax)

    weights = solution.weights
    coef = weights.sparse_coef() if problem.sparse_coef else weights.dense_coef()
    return Record(
        *over_all_classes(coef, centred(weights.intercepts), classes, problem, options.bounds),
        classes.labels,
        solution.objective,
        solution.gap,
        solution.status,
        monitor.history,
        {"withheld": SELECTED}
        if is_selected
        else infer(problem, solution, training.is_reweighted, options.firth),
        data.summary.variance if options.standardize else None,
        training.weighted,
    )


def require_dense_coef(problem: Problem) -> None:
    if not problem.sparse_coef:
        problem.require_memory(8.0 * problem.everything.size, "A dense coef_")
