"""The step rule for sparse rows in hundreds of classes: a line search with a length for each.

Among so many, some always overshoot. They hardly touch the others, whose steps stand.
"""

import numpy as np

from ..._data import Tangent
from ..._objective.penalty import Penalty
from ..._runtime.types import Floats
from .model import Move, Point
from .newton import Newton
from .watchdog import Watchdog, backtrack

_MOST_STEPS = 50  # about twice what text needs. A fit that drags on has closely tied classes
_FAR = 0.04  # of the objective: a gain that moves scores far beyond their tangents
_AMPLE = 0.5  # of its predicted gain: a step that makes less is worth another pass
_MOST_CUTS = 3  # of some classes; then all are cut alike
_OVERSHOOT = 1.5  # times its first slope: a class whose slope rises more has gone too far
_POWER = 0.75  # of the overshoot, by which to divide: 1 suits a parabola, and less an exponential
_DEEPEST_CUT = 0.15  # at one time
_LEAST_SLOPE = 0.1  # of the mean, for a class that only follows another


class Classwise(Watchdog):
    """Without a lag. `share` is that of the objective which the last step foresaw as its gain."""

    def __init__(self, share: float = 1.0) -> None:
        super().__init__()
        self._share, self._steps = share, 0

    def tangent(self, newton: Newton) -> Tangent:
        if self._steps >= _MOST_STEPS:
            return super().tangent(newton)
        return Tangent(
            classwise=True,
            caution=min(self._share / _FAR, 1) ** 0.5,  # scores move by the root of the gain
            finds_lacking=not newton.problem.penalty.is_smooth,  # a ridge holds what a sample lacks
        )

    def move(self, newton: Newton, is_last: bool) -> Move:
        if self._steps >= _MOST_STEPS:
            return super().move(newton, is_last)
        step, origin = newton.step, newton.best
        self._share, self._steps = step.share, self._steps + 1
        search = ClassSearch(newton.problem.penalty, newton.point, step.values)
        visit = newton.evaluate if is_last else newton.linearise
        visit(newton.moved(origin, step.values))
        ratio = newton.ratio(step.gain)
        for _ in range(_MOST_CUTS):
            is_ample = newton.ratio(search.share * step.gain) >= _AMPLE
            if is_ample or not search.shorten(newton.point.gradient):
                break
            visit(newton.moved(origin, search.step))
        if newton.accept(search.share * step.gain):
            return Move(ratio, is_mended=search.share < 1)
        return Move(ratio, True, backtrack(newton))


class ClassSearch:
    """Along a `step` from a point. Each class's slope is the step's part times the gradient's."""

    def __init__(self, penalty: Penalty, point: Point, step: Floats) -> None:
        weights, self._support = point.weights, point.weights.support
        self._first = self._support.per_score(step, point.gradient)
        self.step, self._lengths = step, np.ones(self._support.n_scores)
        if penalty.has_lasso:
            slope = penalty.steepest(weights, point.gradient + penalty.ridge_gradient(weights))
            falls = np.abs(self._support.per_score(step, slope))
        else:  # the same, without temporaries the size of all the weights
            ridge = self._support.per_score(step, weights.values, penalty.l2)
            falls = np.abs(self._first + ridge)
        self._falls = falls + _LEAST_SLOPE * falls.mean()

    @property
    def share(self) -> float:
        """Of the whole step's gain, that the model foresees for the present one."""
        lost = self._falls @ (1 - self._lengths) ** 2
        return float(1 - lost / self._falls.sum()) if lost > 0 else 1.0

    def shorten(self, gradient: Floats) -> bool:
        """Given the loss's gradient at the end of the present step. Was any class cut?"""
        with np.errstate(all="ignore"):
            rise = self._support.per_score(self.step, gradient) / self._lengths - self._first
            overshoot = rise / self._falls
            cuts = np.where(overshoot < _OVERSHOOT, 1, np.fmax(overshoot**-_POWER, _DEEPEST_CUT))
        if not (self._falls.any() and (cuts < 1).any()):
            return False
        self._lengths *= cuts
        self.step = self._support.scaled_by_score(self.step, cuts)
        return True
