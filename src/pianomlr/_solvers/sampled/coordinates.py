"""The coordinates in which Newton's steps are taken."""

import math

from ..._data import Weights
from ..._objective.problem import Problem
from ..monitor import Monitor
from .alignment import Alignment
from .basis import Basis


class Coordinates:
    """`problem` and `start` in those. For most problems they are the same as before."""

    def __init__(self, problem: Problem, start: Weights, monitor: Monitor) -> None:
        self._alignment = Alignment(problem)
        aligned = self._alignment.inward(start)
        self._basis = Basis(self._alignment.problem, aligned.support, monitor)
        self.problem, self.start = self._basis.problem, self._basis.inward(aligned)
        self.is_identity = self.problem.data is problem.data

    @property
    def is_weak(self) -> bool:
        return self._basis.is_weak

    def outward(self, weights: Weights, is_direction: bool = False) -> Weights:
        return self._alignment.outward(self._basis.outward(weights), is_direction)

    def rounding(self, weights: Weights, value: float) -> float:
        """The objective's error, once these weights are those of the user's columns."""
        if not self._basis.is_complete:
            return math.inf
        rounding, aligned = self.problem.rounding(weights, value), self._alignment.problem
        if self.problem is aligned:
            return rounding
        # The steps did not see the errors of those scores, which cancel over the rows.
        error = aligned.rounding(self._basis.outward(weights), 1.0)
        return rounding + value * error * (error + 1 / math.sqrt(aligned.data.n_rows))
