"""A line search with a length for each class.

Among thousands of classes, some always overshoot. They hardly touch the others, whose steps stand.
"""

import numpy as np

from ..._objective.loss import Point
from ..._objective.penalty import Penalty
from ..._runtime.types import Floats

_OVERSHOOT = 1.5  # times its first slope: a class whose slope rises more has gone too far
_POWER = 0.75  # of the overshoot, by which to divide: 1 suits a parabola, and less an exponential
_DEEPEST_CUT = 0.15  # at one time
_LEAST_SLOPE = 0.1  # of the mean, for a class that only follows another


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
        return float(self._falls @ (self._lengths * (2 - self._lengths)) / self._falls.sum())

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
