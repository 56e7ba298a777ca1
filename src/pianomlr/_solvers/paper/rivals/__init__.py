"""The methods that the paper compares itself with. Each is a generator of iterates."""

from collections.abc import Callable

from ...._data import Weights
from ...._objective.problem import Problem
from ...monitor import Monitor, Solution
from ..follow import follow
from .admm import admm
from .bohning import bohning
from .consensus_admm import consensus_admm
from .flexa import flexa
from .gauss_jacobi import gj_flexa, inexact_gj
from .irls import irls
from .lc import lc
from .stacked import Method, Stacked

__all__ = ["L1_RIVALS", "SMOOTH_RIVALS"]


def _solver(method: Method) -> Callable[[Problem, Weights, Monitor], Solution]:
    def solve(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
        stacked = Stacked(problem)
        stacked.require_memory(copies=12)
        iterates = method(stacked, start.on(problem.everything).reshape(stacked.shape))
        return follow(problem, ((stacked.weights(w), value) for w, value in iterates), monitor)

    return solve


SMOOTH_RIVALS = {
    "irls": _solver(irls),
    "lc": _solver(lc),
    "consensus-admm": _solver(consensus_admm),
}
L1_RIVALS = {  # these solve smooth problems too
    "bohning": _solver(bohning),
    "admm": _solver(admm),
    "flexa": _solver(flexa),
    "gj-flexa": _solver(gj_flexa),
    "inexact-gj": _solver(inexact_gj),
}
