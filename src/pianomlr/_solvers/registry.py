"""The solvers by name, and what each can solve."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

from .._data import LocalData, Weights
from .._objective.problem import Problem
from .._runtime.threads import one_blas_thread
from .auto import solve_auto
from .monitor import Monitor, Solution
from .paper.piano import solve_piano
from .paper.rivals import L1_RIVALS, SMOOTH_RIVALS


@dataclass(frozen=True)
class Solver:
    solve: Callable[[Problem, Weights, Monitor], Solution]
    handles: frozenset[str] = frozenset()  # beyond a smooth problem in memory


L1, GROUPS, L0, SHARDS = "an L1 penalty", "grouped=True", "an L0 penalty or limit", "Dask data"
BOUNDS = "bounds"

SOLVERS = {
    "auto": Solver(solve_auto, frozenset({L1, GROUPS, L0, BOUNDS, SHARDS})),
    "piano": Solver(solve_piano, frozenset({L1, L0})),
    **{name: Solver(solve) for name, solve in SMOOTH_RIVALS.items()},
    **{name: Solver(solve, frozenset({L1})) for name, solve in L1_RIVALS.items()},
}


def run(name: str, problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    penalty = problem.penalty
    traits = {
        BOUNDS: penalty.bounds is not None,
        L1: penalty.has_lasso,
        L0: not penalty.is_convex,
        GROUPS: penalty.grouped and (penalty.has_lasso or not penalty.is_convex),
        SHARDS: not isinstance(problem.data, LocalData),
    }
    for trait, present in traits.items():
        if present and trait not in SOLVERS[name].handles:
            raise ValueError(
                f"solver={name!r} cannot solve a problem with {trait}; solver='auto' can."
            )
    if monitor.max_time is not None and not (start.support.n_weights or problem.data.offset_spread):
        monitor.keep(problem.null_loss(start.intercepts), start)
    # The default solver limits BLAS only where it uses it: that takes a tenth of a small fit.
    with nullcontext() if name == "auto" else one_blas_thread():
        return monitor.watch(
            lambda: SOLVERS[name].solve(problem, start, monitor), problem.data.traffic
        )
