"""How closely each Newton step is modelled, solved and trusted. These adapt as a fit goes on."""

from dataclasses import dataclass

from ..._data import Data, Weights
from ..._objective.problem import Problem

# Shares of a step's gain that may be lost, to the sample and to the inexact solve. At a tenth, the
# distance to the optimum falls about tenfold in each step.
_NOISE = 0.1
_FORCING = 0.1
_WARY_FORCING = 0.01  # for a smooth, ill-conditioned model, whose residual hides most of its gain
QUADRATIC = 1e-4  # of the objective: after a smaller gain, no rise needs limiting
_WARY_QUADRATIC = 3e-7  # along weak directions, a tiny gain still moves some scores far
_CHEAP_NOISE = 0.02  # worth having where products on the sample cost less than a pass
_CHEAP = 0.25  # of a pass
_FEW_ENTRIES = 2**17  # in a sample that may grow for that reason: its memory is not cheap
_FINEST = 3e-3  # of either share, however poorly a fit gets on
_FEW_WIDE_ENTRIES = 2**21  # near the optimum, where the class with the worst sample sets the pace
_CLASSWISE_STEPS = 50  # about twice what text needs
_FULL_CAUTION = 0.04  # of the objective: a gain that moves scores far beyond their tangents
_TRUST = 3.0  # a change of score: beyond it, exp() is nothing like its quadratic model
_NEWCOMERS_TRUST = 12.0  # two successes' worth
_MOST_TRUST = 1e15  # the damping is then below rounding error
_PATIENCE = 4  # steps in a row that may fail to beat the best point
_GOOD = 0.75  # the share of its gain that a step must make to earn more trust
_DAMPED = 1.03  # below this share, the damping was not what held a step back
_HELD_BACK = 1.5  # above this share, the damping outweighed the curvature
_POOR = 0.6  # below this share, the sample is too thin
_SLOW = 0.3  # by which the ratio of two gains may exceed the forcing, near the optimum
_WEAK_PIVOT = 1e-3  # below this, the diagonal is a poor guide to an entry's leverage
_SINGLE_PIVOT = 1e-5  # below this, float32 has too few digits for the weakest directions


@dataclass
class Controls:
    """One for each fit. It outlasts a working set, and hands some findings on along a path."""

    single: bool  # whether to compute in float32, where that is precise enough
    doubt: float  # at the best point
    is_smooth: bool
    noise: float = _NOISE
    forcing: float = _FORCING
    trust: float = _TRUST  # the most that one weight's step may move a score on its own
    work: float = 0.0  # of the last solve, in processor cycles
    patience: int = _PATIENCE
    steps: int = 0
    share: float = 1.0  # of the objective, that the last step foresaw as its gain
    is_ill_conditioned: bool = False  # a pivot or a line search has shown it
    leverage: Weights | None = None  # on the last working set
    most_noise: float = _NOISE  # that has not been found wanting

    @staticmethod
    def for_problem(problem: Problem) -> "Controls":
        totals, is_smooth = problem.data.class_totals, problem.penalty.is_smooth
        kind = WideControls if problem.data.is_wide else Controls
        return kind(problem.suits_single, float(totals.sum() - totals.max()), is_smooth)

    @property
    def quadratic(self) -> float:
        return _WARY_QUADRATIC if self.is_smooth and self.is_ill_conditioned else QUADRATIC

    @property
    def caution(self) -> float | None:
        """Of a classwise `Tangent`, if the steps are of that kind."""
        return None

    @property
    def _few_entries(self) -> int:
        return _FEW_ENTRIES

    @property
    def _single_pivot(self) -> float:
        return _SINGLE_PIVOT

    def for_neighbour(self) -> "Controls":
        """For the next fit of a path. Its mishaps need not recur, so they are forgotten."""
        kept = {
            name: getattr(self, name) for name in ("noise", "work", "steps", "leverage", "share")
        }
        return type(self)(self.single, self.doubt, self.is_smooth, **kept)

    def after_gain(self, share: float, rate: float) -> None:
        """A step foresees this `share` of the objective, which is `rate` times the last one's."""
        self.share = share
        if share <= QUADRATIC and rate > _SLOW + self.forcing:
            self.forcing = max(self.forcing / 3, _FINEST)

    def after_solve(self, problem: Problem, entries: int, pivot: float, work: float) -> None:
        self.work, self.steps = work, self.steps + 1
        self.single &= pivot > self._single_pivot
        # With more weights than rows, nearly all rows are in the sample anyway.
        if problem.data.n_rows > problem.everything.size and pivot < _WEAK_PIVOT:
            self._beware()
        passes = work / _pass_cycles(problem.data)
        if passes < _CHEAP and self.noise > _CHEAP_NOISE and entries < self._few_entries:
            self.noise = max(self.noise / 2, _CHEAP_NOISE)
        elif passes > 4 * _CHEAP:
            self.noise = min(self.noise * 2, self.most_noise)

    def after_success(self, achieved: float | None, lags: bool, is_sampled: bool) -> None:
        """A full step made this share of its predicted gain, if rounding shows it.

        A sample earns trust only as it needs it: damping also guards against what a sample lacks.
        """
        achieved = _DAMPED if achieved is None else achieved
        if achieved >= (_DAMPED if is_sampled else _GOOD):
            is_slow = is_sampled and not self.is_ill_conditioned and achieved < _HELD_BACK
            self.trust = min(self.trust * (2 if is_slow else 5), _MOST_TRUST)
        elif achieved < _POOR and not lags:  # a lag excuses a poor step
            self._refine()

    def before_growth(self) -> None:
        """Many weights are about to enter, which have earned no trust."""
        self.trust = min(self.trust, _NEWCOMERS_TRUST)

    def after_failure(self) -> None:
        self.trust = max(self.trust / 2, _TRUST)

    def after_cut(self, entries: int) -> None:
        """Some classes went too far, perhaps for what a sample of so many `entries` lacked."""
        self.after_failure()
        if 2 * entries < self._few_entries:  # refining about doubles it
            self._refine()

    def after_retreat(self) -> None:
        """Failures did not end by themselves, so the next run of them is cut shorter."""
        self.patience = max(self.patience // 2, 1)

    def after_recovery(self) -> None:
        self.patience = min(self.patience + 1, _PATIENCE)

    def after_breakdown(self) -> bool:
        """A step found no way down. Returns whether a more careful one may."""
        had_room = self.single or self.trust > _TRUST
        self.single, self.trust = False, min(self.trust, _TRUST)
        return had_room

    def after_search(self, length: float) -> None:
        self.single &= length > 0.1  # else its rounding errors may have spoilt the direction
        self.trust = max(self.trust * length, _TRUST / 4)
        self._beware()

    def _refine(self) -> None:
        self.most_noise = self.noise = max(self.noise / 2, _FINEST)

    def _beware(self) -> None:
        self.is_ill_conditioned = True
        if self.is_smooth:
            self.forcing = min(self.forcing, _WARY_FORCING)


@dataclass
class WideControls(Controls):
    """Each class's step is cut on its own, so a few poor ones need not hold back the rest.

    That is slow where the classes are closely tied, so a fit that drags on takes the usual steps.
    """

    trust: float = _NEWCOMERS_TRUST
    classwise_steps: int = _CLASSWISE_STEPS  # that are left

    @property
    def caution(self) -> float | None:
        """Scores move by about the root of a step's gain."""
        return min(self.share / _FULL_CAUTION, 1) ** 0.5 if self.classwise_steps > 0 else None

    @property
    def _few_entries(self) -> int:
        return _FEW_WIDE_ENTRIES if self.share < QUADRATIC else _FEW_ENTRIES

    @property
    def _single_pivot(self) -> float:
        """Some class always has a flat direction, which a cut deals with."""
        return _SINGLE_PIVOT if self.caution is None else 0.0

    def after_gain(self, share: float, rate: float) -> None:
        super().after_gain(share, rate)
        self.classwise_steps -= 1
        if self.classwise_steps == 0:
            super().before_growth()

    def after_success(self, achieved: float | None, lags: bool, is_sampled: bool) -> None:
        if self.caution is None:
            super().after_success(achieved, lags, is_sampled)
        else:
            self.trust = min(self.trust * 2, _MOST_TRUST)

    def before_growth(self) -> None:
        if self.caution is None:
            super().before_growth()


def _pass_cycles(data: Data) -> float:
    """Roughly: three products with X, and the probabilities."""
    return data.entries * (1 + data.n_scores / 6) + 20.0 * data.n_rows * (data.n_scores + 8)
