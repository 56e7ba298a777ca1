"""The step rule: take the whole step, and let the model's probabilities lag behind it.

On raw data most probabilities are tiny, so a model cannot see them, and a step may raise a few of
their scores a long way. A line search would cut the whole step for those few. Instead the step
stands, and each probability rises only as the last model foresaw. That is not monotone, so after a
few failures the fit returns to its best point and searches along a plain Newton step from there:
the watchdog of Chamberlain, Powell, Lemaréchal and Pedersen (1982).
"""

import numpy as np

from ..._data import Tangent
from .model import Move
from .newton import Newton

_PATIENCE = 6  # steps in a row that may fail to beat the best point
_HOPELESS = 2  # times the best objective: from above, the lag takes too long to catch up
_NEAR = 1e-4  # of the objective: a step that gains less stays where its model holds
_UNCHECKED = 0.1  # of a row's mean chance of error: a probability that any may reach at once
# Weak directions are held by far less likely entries, and move them far for a tiny gain.
_WEAK_UNCHECKED, _WEAK_NEAR = 1e-3, 3e-7
_FEW_SCORES = 64  # the most probabilities that it is worth remembering for a row
_FAR = 0.04  # of the objective: a gain that moves scores far beyond their tangents
_DEEPEST_CUT = 0.3  # of a step's length: the loss rises far faster than a parabola through it


class Watchdog:
    """Says how the loss is to be linearised, and makes a `Move` of each step."""

    def __init__(self, share: float) -> None:
        self._share = share  # of the objective, that the last step foresaw as its gain
        self._failures = 0  # in a row

    def tangent(self, newton: Newton) -> Tangent:
        sampler, data, penalty = newton.sampler, newton.problem.data, newton.problem.penalty
        if data.is_wide:
            caution = min(self._share / _FAR, 1) ** 0.5  # scores move by the root of the gain
            return Tangent(wide=True, caution=caution, finds_lacking=not penalty.is_smooth)
        is_weak, chance = sampler.is_ill_conditioned, sampler.errors / data.class_totals.sum()
        # On the exact Hessian, or beside norms, a line search serves sooner.
        near = _WEAK_NEAR if is_weak and penalty.is_smooth and not sampler.is_exact else _NEAR
        if newton.step.share <= near or chance > 1 - 1 / _FEW_SCORES:
            return Tangent()
        is_fine = is_weak and data.n_scores <= _FEW_SCORES
        return Tangent(True, chance * (_WEAK_UNCHECKED if is_fine else _UNCHECKED))

    def move(self, newton: Newton, is_last: bool) -> Move:
        """If the step `is_last`, no model is needed at its end."""
        step, is_plain = newton.step, newton.is_at_best and not newton.point.lags
        self._share = step.share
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
        return Move(ratio, True, _backtrack(newton))

    def _may_recover(self, newton: Newton) -> bool:
        """Beside norms or bounds, that takes more steps than a line search."""
        point, is_smooth = newton.point, newton.problem.penalty.is_smooth
        is_hopeful = point.lags and 0 < point.value < _HOPELESS * newton.best.value
        return is_smooth and is_hopeful and self._failures < _PATIENCE


def _backtrack(newton: Newton) -> float:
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
