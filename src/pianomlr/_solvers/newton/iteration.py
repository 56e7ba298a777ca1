"""Proximal Newton steps over one support: linearise, solve the model, move.

Far from the optimum, each probability's rise is limited instead of the step's length. That is not
monotone, so the best point is kept apart, and a line search from it ends any run of failures.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._data import Weights
from ..._objective.loss import Loss, Point
from ..._objective.problem import SINGLE_NOISE, Problem
from ..._runtime.kernels import native
from ..._runtime.types import Floats
from ..monitor import Monitor
from ..result import Status
from .classwise import ClassSearch
from .controls import QUADRATIC, Controls, WideControls

_WILD = 20  # times its predicted gain: a rise that, near the optimum, ends the patience at once
_DEEPEST_CUT = 0.3  # of a step's length: the loss rises far faster than a parabola through it
_REVIEW = 64  # steps, after which a fit is judged however far it has to go
_ARMIJO = 1e-4  # the share of its predicted gain that a step must make
_FAIR = 0.25  # the share of its predicted gain that may end the steps on a support
_AMPLE = 0.5  # the share below which the classes that overshot are worth another pass
_MOST_CUTS = 3  # of those; then all are cut alike
_SINGLE_GAIN = 1e-6  # of the objective: the least gain that float32 can be trusted to show
_EXACT_FORCING = 1e-3  # where a problem is too small to sample, a step costs more than its solve
_SLOWEST = 0.9  # the largest ratio of two gains that is taken for a rate of convergence


class Step(NamedTuple):
    values: Floats
    gain: float  # the fall that the model predicts
    solved: bool  # the model was minimised to the accuracy asked for


class Newton:
    """`point` is the latest iterate. `weights` and `value` are the best so far."""

    def __init__(
        self,
        problem: Problem,
        start: Weights,
        monitor: Monitor,
        controls: Controls,
        leverage: Floats | None = None,
    ) -> None:
        self.problem, self.monitor, self.controls = problem, monitor, controls
        self.loss = Loss(problem, monitor.seed + controls.steps * 100, controls.caution)
        self.step, self._rate = Step(np.zeros(start.support.size), np.inf, False), 0.0
        self._failures = 0  # in a row
        self._is_near = False  # the first of those had little to gain
        self.ends_sampled = False  # whether the last point's own curvature will be needed
        self._model: tuple[bool, native.Model] | None = None
        self.point = self.loss.first(
            start, controls.doubt, controls.noise, controls.single, leverage
        )
        if self._overflowed(self.point):
            self.point = self.loss.first(start, controls.doubt, controls.noise, False, leverage)
        self.weights, self.value, controls.doubt = start, self.point.value, self.point.doubt
        self._least = monitor.begin(self.value)

    @property
    def left(self) -> float:
        """An estimate of what is left to gain: the last gain, or more if gains fall slowly."""
        return self.step.gain * max(1, 3 * self._rate / (1 - self._rate))

    def descend(self, share: float, least: float = 0.0, last: bool = False) -> Status | None:
        """Steps until a `share` of the objective is left to gain, or `least`.

        If the first fair step is the `last` on this support, it needs no new model.
        """
        while not (status := self.monitor.limit()):
            before = self.value
            if not self._advance(last and not self._failures):
                return Status.STALLED
            self._least = min(self._least, self.value)  # within rounding, a step may rise
            self.monitor.record(self._least, self.weights, self.left)
            is_due = self.monitor.iterations % _REVIEW == 0
            if last and not self._is_fair(before - self.value):
                continue
            if not self._failures and (is_due or not self.left > max(share * self.value, least)):
                break
        return status

    def settle(self, sampled: bool = False) -> None:
        """Makes `point` the best one, with the loss's own gradient in float64, and if it is to be
        `sampled`, its own curvature."""
        point = self.point
        is_rough = point.lags or point.single or (sampled and point.is_stale)
        if is_rough or point.weights is not self.weights:
            self._linearise(self.weights, 0.0)
            self.value, self._failures = self.point.value, 0

    def model(self, single: bool) -> native.Model:
        """It lasts as long as its precision, so that its preconditioner can serve many steps."""
        if self._model is None or self._model[0] > single:
            problem, penalty = self.problem, self.problem.penalty
            self._model = None  # frees the old one first
            model = native.Model(
                self.weights.support.native,
                penalty.l1,
                penalty.l2,
                penalty.grouped,
                problem.reach,
                problem.shift(single),
                problem.intercept,
                single,
                self.controls.work,
                problem.data.workspace,
                penalty.group_ends() if penalty.has_lasso else None,
                *penalty.bounds or (),
            )
            self._model = single, model
        return self._model[1]

    def _advance(self, last: bool) -> bool:
        """One step. False if rounding errors leave no way down."""
        if self.loss.caution is not None:
            return self._advance_by_class(last)
        is_plain = not (self.point.lags or self._failures)  # a descent direction from the best
        self._solve()
        if self._take(self._moved(self.point.weights), last):
            return True
        self._failures += 1
        self.controls.after_failure()
        if self._failures == 1:
            self._is_near = _WILD**2 * self.step.gain < self.value
        if self._may_recover():
            return True
        if not is_plain:
            self.controls.after_retreat()
            self._linearise(self.weights, self.step.gain)
            self._solve()
            self._linearise(self._moved(self.weights), self.step.gain)
        return self._backtrack()

    def _advance_by_class(self, last: bool) -> bool:
        """Wide rows keep no lag. Instead, the classes that went too far are cut back."""
        if self.point.lags:  # it was only evaluated
            self._linearise(self.weights, self.step.gain)
        self._solve()
        whole, search = self.step, ClassSearch(self.problem.penalty, self.point, self.step.values)
        entries = len(self.point.sample.score)
        for cuts in range(_MOST_CUTS + 1):
            self._reach(self._moved(self.weights), last)
            wanted = _AMPLE * self.step.gain - SINGLE_NOISE * self.value
            if cuts == _MOST_CUTS or self.value - self.point.value >= wanted:
                break
            if not search.shorten(self.point.gradient):
                break
            self.step = Step(search.step, search.share * whole.gain, whole.solved)
        if cuts:
            self.controls.after_cut(entries)
        is_accepted = self._accept()
        self.step = whole  # only its gain says what is left, and only it is sure to lead down
        return is_accepted or self._backtrack()

    def _reach(self, moved: Weights, last: bool) -> None:
        """Moves there, with no more of a model than is likely to be used."""
        gain = self.step.gain
        is_final = not self._is_far(gain) and gain <= self.monitor.tol * self.value
        if last:
            self.point = self.loss.evaluate(moved, self.point)
        elif is_final and not (self.ends_sampled or self.point.is_stale):
            self.point = self.loss.shifted(moved, self.point)
        else:
            self._linearise(moved, gain, limited=self._is_far(gain))

    def _take(self, moved: Weights, last: bool) -> bool:
        """Moves there. Is it the best yet?"""
        gain, is_smooth = self.step.gain, self.controls.is_smooth
        if last:
            self._reach(moved, last)
            fall = self.value - self.point.value
            if self._is_fair(fall) and self._accept():
                return True
            if -fall > max(gain, _SINGLE_GAIN * self.value) and not is_smooth:
                return False  # a model of this point would be large, and go unused
        self._reach(moved, last=False)
        return self._accept()

    def _may_recover(self) -> bool:
        """Whether to go on from a point that failed. With norms or bounds, or from a wild rise near
        the optimum, coming back takes more steps than a line search."""
        controls, gain, rise = self.controls, self.step.gain, self.point.value - self.value
        wild = self.value if controls.is_ill_conditioned else _WILD * gain
        if not (controls.is_smooth and np.isfinite(rise + gain)) or (self._is_near and rise > wild):
            return False
        return self._is_far(gain) and self._failures <= controls.patience

    def _is_far(self, gain: float) -> bool:
        """Whether rises need limiting. On the exact Hessian, a line search serves sooner."""
        share = QUADRATIC if self.loss.leverage is None else self.controls.quadratic
        return gain > share * self.value

    def _is_fair(self, fall: float) -> bool:
        """Otherwise a long step has let some scores run away, which only its lags can mend."""
        return fall >= _FAIR * self.step.gain or self.step.gain <= QUADRATIC * self.value

    def _solve(self) -> None:
        point, controls, (values, last, _) = self.point, self.controls, self.step
        gain, solved, _, work, pivot = self.model(controls.single).solve(
            point.sample.weighted,
            point.weights.values,
            point.gradient,
            controls.trust,
            controls.forcing if self.loss.leverage is not None else _EXACT_FORCING,
            self.value,
            self.monitor.seconds_left,
            values,
            self.loss.leverage,
        )
        self.step = Step(values, gain if gain >= 0 else np.inf, solved)
        self._rate = min(gain / last, _SLOWEST) if 0 < last < np.inf and gain >= 0 else 0.0
        if controls.is_ill_conditioned and self.loss.caution is None:
            self.loss.probe(values, gain, point.sample, controls.noise)
        controls.after_gain(self.step.gain / (self.value or 1), self._rate)
        controls.after_solve(self.problem, len(point.sample.score), pivot, work)
        self.loss.caution = controls.caution

    def _linearise(self, weights: Weights, gain: float, limited: bool = False) -> None:
        """After a step with this `gain`, which says how precise the next must be."""
        controls = self.controls
        # A float32 value, which counts as too high, could not beat a precise one.
        single = controls.single and self.point.single
        single = single and gain > max(self.monitor.tol, _SINGLE_GAIN) * self.value
        doubt = (self.point.doubt if limited else controls.doubt) * self._is_far(gain)
        del self.point  # before its successor is allocated
        self.point = self.loss.linearise(weights, controls.noise, single, doubt, limited)
        if self._overflowed(self.point):
            self._linearise(weights, gain)

    def _overflowed(self, point: Point) -> bool:
        """Whether float32 did, which ends its use."""
        if not point.single:
            return False
        with np.errstate(invalid="ignore", over="ignore"):
            overflowed = not np.isfinite(point.value + point.gradient.sum())
        self.controls.single &= not overflowed
        return overflowed

    def _moved(self, weights: Weights, length: float = 1.0) -> Weights:
        step = self.step.values if length == 1 else length * self.step.values
        with np.errstate(invalid="ignore", over="ignore"):  # such a point is not accepted
            moved = Weights(weights.support, weights.values + step)
        # Beside norms the damping may have held that back, and cutting some classes upsets it.
        is_balanced = self.problem.penalty.is_smooth and not isinstance(self.controls, WideControls)
        if not is_balanced and self.step.gain < np.inf:
            self.problem.penalty.balance(moved)
        return moved

    def _accept(self, length: float = 1.0) -> bool:
        """Makes the latest point the best if it has fallen enough, as far as rounding shows."""
        point, gain = self.point, self.step.gain
        fall, wanted = self.value - point.value, _ARMIJO * length * min(gain, self.value)
        noise = SINGLE_NOISE * self.value * (point.single or self.problem.is_rounded)
        if fall < wanted:
            noise += self.problem.rounding(self.weights, self.value)
        is_visible = gain > 100 * noise
        if not (point.value > 0 and fall >= (wanted if is_visible else -noise)):  # zero underflowed
            return False
        if length == 1 and not self._failures:
            achieved = fall / gain if is_visible and gain else None
            self.controls.after_success(achieved, point.lags, self.loss.leverage is not None)
        elif length == 1 and point.lags:
            self.controls.after_recovery()
        self.weights, self.value, self._failures = point.weights, point.value, 0
        self.controls.doubt = point.doubt
        return True

    def _backtrack(self) -> bool:
        """Along a plain Newton step from the best point, whose full length has been tried."""
        length = 1.0
        while not self._accept(length):
            promised = 2 * length * self.step.gain  # to first order
            if not np.finfo(np.float64).eps * self.value < promised < np.inf:
                may_go_on = self.controls.after_breakdown() | self.loss.stop_sampling()
                self.settle()
                return may_go_on
            if not self.monitor.seconds_left > 0:
                break
            vertex = promised / (2 * (promised + self.point.value - self.value))
            length *= min(vertex, 0.5) if vertex > _DEEPEST_CUT else _DEEPEST_CUT
            self._linearise(self._moved(self.weights, length), self.step.gain)
        self.controls.after_search(length)
        return True
