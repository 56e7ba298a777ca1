"""All that adapts as a fit goes on. Each part is the only writer of its own state."""

from __future__ import annotations

from typing import NamedTuple

from ..._objective.problem import Problem
from .damping import TrustRegion
from .precision import Precision
from .sampler import Sampler
from .watchdog import Watchdog

SMALL = 500  # weights, up to which neither a proof nor a step on all of them costs much
_SHORT_ROW = 32  # values, which cost a pass about what the row's probabilities do
_TALL = 20  # rows for each weight: a pass then outweighs the model of all the weights


class Strategy(NamedTuple):
    """It outlasts a working set."""

    sampler: Sampler
    trust: TrustRegion
    precision: Precision
    rule: Watchdog

    @staticmethod
    def of(problem: Problem, seed: int, share: float = 1.0) -> Strategy:
        """Any earlier step has gained this `share` of the objective."""
        return Strategy(Sampler(problem, seed), TrustRegion(), Precision(problem), Watchdog(share))

    def for_neighbour(self, problem: Problem) -> Strategy:
        """For the next fit of a path. This one's mishaps need not recur, so they are forgotten."""
        sampler = self.sampler.for_neighbour(problem)
        return Strategy(sampler, TrustRegion(), self.precision, Watchdog(share=0.0))


def needs_working_sets(problem: Problem) -> bool:
    """Not on a tall table of short rows, where leaving columns out saves little of a pass."""
    data, n_weights = problem.data, problem.everything.n_weights
    is_table = data.entries <= _SHORT_ROW * data.n_rows and data.n_rows >= _TALL * n_weights
    return problem.penalty.has_lasso and n_weights > SMALL and not is_table
