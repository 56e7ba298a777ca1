"""The usual step rule: take the whole step, and let the model's probabilities lag behind it.

On raw data most probabilities are tiny, so a model cannot see them, and a step may raise a few of
their scores a long way. A line search would cut the whole step for those few. Instead the step
stands, and each probability rises only as the last model foresaw. That is not monotone, so after a
few failures the fit returns to its best point and searches along a plain Newton step from there:
the watchdog of Chamberlain, Powell, Lemaréchal and Pedersen (1982).
"""

import numpy as np

from ..._data import Tangent
from .model import NEAR, Move
from .newton import Newton

_PATIENCE = 6  # steps in a row that may fail to beat the best point
_HOPELESS = 2  # times the best objective: from above, the lag takes too long to catch up
_UNCHECKED = 0.1  # of a row's mean chance of error: a probability that any may reach at once
# Weak directions are held by far less likely entries, and move them far for a tiny gain.
_WEAK_UNCHECKED, _WEAK_NEAR = 1e-3, 3e-7
_FEW_SCORES = 64  # the most probabilities that it is worth remembering for a row
_DEEPEST_CUT = 0.3  # of a step's length: the loss rises far faster than a parabola through it


class Watchdog:
    """A step rule says how the loss is to be linearised, and makes a `Move` of each step."""

    def __init__(self) -> None:
        self._failures = 0  # in a row

    def tangent(self, newton: Newton) -> Tangent:
        sampler, data = newton.sampler, newton.problem.data
        chance = sampler.errors / data.class_totals.sum()
        if not _is_far(newton) or chance > 1 - 1 / _FEW_SCORES:
            return Tangent()
        is_weak = sampler.is_ill_conditioned and data.n_scores <= _FEW_SCORES
        return Tangent(True, chance * (_WEAK_UNCHECKED if is_weak else _UNCHECKED))

    def move(self, newton: Newton, is_last: bool) -> Move:
        """If the step `is_last`, no model is needed at its end."""
        step, is_plain = newton.step, newton.is_at_best and not newton.point.lags
        self._failures = 0 if newton.is_at_best else self._failures + 1
        if is_last:
            newton.evaluate(newton.moved(newton.point, step.values))
        else:
            newton.linearise(newton.moved(newton.point, step.values), follows_step=True)
        ratio = newton.ratio(step.gain)
        if newton.accept(step.gain) or self._may_recover(newton):
            return Move(ratio)
        if not is_plain:
            newton.linearise(newton.best.weights)
            newton.evaluate(newton.moved(newton.best, newton.solve().values))
        return Move(ratio, True, backtrack(newton))

    def _may_recover(self, newton: Newton) -> bool:
        """Beside norms or bounds, that takes more steps than a line search."""
        point, is_smooth = newton.point, newton.problem.penalty.is_smooth
        is_hopeful = point.lags and 0 < point.value < _HOPELESS * newton.best.value
        return is_smooth and is_hopeful and self._failures < _PATIENCE


def backtrack(newton: Newton) -> float:
    """Armijo's search along a plain step from the best point, whose full length has been tried.

    Returns the length, which is zero if rounding errors leave no way down.
    """
    length, step, best = 1.0, newton.step, newton.best
    while not newton.accept(length * step.gain):
        promised = 2 * length * step.gain  # to first order
        is_visible = np.finfo(np.float64).eps * best.value < promised < np.inf
        if not (is_visible and newton.monitor.seconds_left > 0):
            newton.settle()
            return 0.0
        vertex = promised / (2 * (promised + newton.point.value - best.value))
        length *= min(vertex, 0.5) if vertex > _DEEPEST_CUT else _DEEPEST_CUT
        newton.evaluate(newton.moved(best, length * step.values))
    return length


def _is_far(newton: Newton) -> bool:
    """Whether rises need limiting. On the exact Hessian, a line search serves sooner."""
    sampler = newton.sampler
    is_weak = sampler.is_ill_conditioned and newton.problem.penalty.is_smooth
    return newton.step.share > (_WEAK_NEAR if is_weak and not sampler.is_exact else NEAR)
