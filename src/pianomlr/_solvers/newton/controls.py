"""How closely each Newton step is modelled, solved and trusted. These adapt as a fit goes on."""

from dataclasses import dataclass

from ..._data import Data
from ..._objective.problem import Problem

# Shares of a step's gain that may be lost, to the sample and to the inexact solve. At a tenth, the
# distance to the optimum falls about tenfold in each step.
_NOISE = 0.1
_FORCING = 0.1
_CHEAP_NOISE = 0.02  # worth having where products on the sample cost less than a pass
_CHEAP = 0.25  # of a pass
_FINEST = 3e-3  # of either share, however poorly a fit gets on
_TRUST = 3.0  # a change of score: beyond it, exp() is nothing like its quadratic model
_NEWCOMERS_TRUST = 12.0  # two successes' worth
_MOST_TRUST = 1e15  # the damping is then below rounding error
_GOOD = 0.75  # the share of its gain that a step must make to earn more trust
_POOR = 0.6  # below this share, the sample is too thin
_SLOW = 0.3  # a ratio of two gains, near the optimum, that calls for closer solves
_SINGLE_PIVOT = 1e-5  # below this, float32 has too few digits for the weakest directions


@dataclass
class Controls:
    """One for each fit. It outlasts a working set."""

    single: bool  # whether to compute in float32, where that is precise enough
    doubt: float  # at the best point
    noise: float = _NOISE
    forcing: float = _FORCING
    trust: float = _TRUST  # the most that one weight's step may move a score on its own
    work: float = 0.0  # of the last solve, in processor cycles
    steps: int = 0
    most_noise: float = _NOISE  # that has not been found wanting

    @classmethod
    def for_problem(cls, problem: Problem) -> "Controls":
        totals = problem.data.class_totals
        return cls(problem.suits_single, float(totals.sum() - totals.max()))

    def after_solve(self, data: Data, pivot: float, work: float, rate: float) -> None:
        self.work, self.steps = work, self.steps + 1
        self.single &= pivot > _SINGLE_PIVOT
        passes = work / _pass_cycles(data)
        if passes < _CHEAP and self.noise > _CHEAP_NOISE:
            self.noise = max(self.noise / 2, _CHEAP_NOISE)
        elif passes > 4 * _CHEAP:
            self.noise = min(self.noise * 2, self.most_noise)
        if rate > _SLOW:
            self.forcing = max(self.forcing / 3, _FINEST)

    def after_success(self, achieved: float, lags: bool, is_sampled: bool) -> None:
        """A full step made this share of its predicted gain. A lag excuses a poor one.

        A sample earns trust more slowly, since damping also guards against what it lacks.
        """
        if achieved >= _GOOD:
            self.trust = min(self.trust * (2 if is_sampled else 5), _MOST_TRUST)
        elif achieved < _POOR and not lags:
            self.most_noise = self.noise = max(self.noise / 2, _FINEST)

    def before_growth(self) -> None:
        """Many weights are about to enter, which have earned no trust."""
        self.trust = min(self.trust, _NEWCOMERS_TRUST)

    def after_failure(self) -> None:
        self.trust = max(self.trust / 2, _TRUST)

    def after_breakdown(self) -> bool:
        """A step found no way down. Returns whether a more careful one may."""
        had_room = self.single or self.trust > _TRUST
        self.single, self.trust = False, min(self.trust, _TRUST)
        return had_room

    def after_search(self, length: float) -> None:
        self.single &= length > 0.1  # else its rounding errors may have spoilt the direction
        self.trust = max(self.trust * length, _TRUST / 4)
        self.most_noise = self.noise = max(self.noise / 2, _FINEST)


def _pass_cycles(data: Data) -> float:
    """Roughly: three products with X, and the probabilities."""
    return data.entries * (1 + data.n_scores / 6) + 20.0 * data.n_rows * (data.n_scores + 8)
