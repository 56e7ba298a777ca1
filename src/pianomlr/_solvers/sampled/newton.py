"""Inexact proximal Newton steps over one support (Lee, Sun and Saunders 2014)."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._data import Weights
from ..._objective.problem import Problem
from ..._runtime.types import Floats
from ..monitor import FINEST_TOL, Monitor
from ..result import Status
from .model import Model, Move, Point, Step
from .precision import SINGLE_ERROR, SINGLE_NOISE, objective

if TYPE_CHECKING:
    from .strategy import Strategy

_ARMIJO = 1e-4  # the share of its predicted gain that a step must make
_VISIBLE = 100  # times the objective's rounding error: a gain that can be told from it
_FRUITLESS = 6  # steps in a row that neither lower the objective nor halve the gain


class Newton:
    """`point` is the latest iterate, and `best` the lowest. The step rule may let them differ."""

    def __init__(
        self,
        problem: Problem,
        start: Weights,
        monitor: Monitor,
        strategy: Strategy,
        leverage: Floats | None = None,
    ) -> None:
        self.problem, self.monitor, self.model = problem, monitor, Model(problem, start.support)
        self.sampler, self.trust, self.precision, self.rule = strategy
        # All points share one gradient, and all steps one vector: fresh pages cost like a pass.
        gradient, step = np.zeros((2, start.support.size))
        self.point, self.step = Point(start, np.inf, np.inf, gradient), Step(step)
        self._is_single = self.precision.single  # of the passes
        self._least_gain, self._fruitless = np.inf, 0
        for _ in self.sampler.first_draws(problem, start.support, leverage):
            self.linearise(start)
        self.best = replace(self.point, sample=None)
        monitor.begin(self.best.value, start)

    def descend(self, share: float, least: float = 0.0, of_first: float = 0.0) -> Status | None:
        """Steps until what is left to gain is a `share` of the objective, or the `least`, or a
        share `of_first` step's gain. Returns any other reason to stop."""
        while not (status := self.monitor.limit()):
            before, step = self.best.value, self.solve()
            is_last = step.left <= max(share * before, least)
            move = self.rule.move(self, is_last)
            for part in (self.sampler, self.trust, self.precision):
                part.after_move(move)
            self._record(move)
            if self._is_stuck(before):
                if not self.precision.single:
                    return Status.STALLED
                self.precision.promote()
                self._fruitless = 0
            if is_last and self.is_at_best:
                return None
            if step.gain < np.inf:
                least, of_first = max(least, of_first * step.gain), 0.0
        return status

    def solve(self) -> Step:
        """Minimises the model at the latest point."""
        if self.point.sample is None:
            self.linearise(self.point.weights)
        self.step = step = self.model.minimise(self)
        self.sampler.after_solve(self.problem, self.point, step)
        self.trust.after_solve(step)
        self.precision.after_solve(step)
        is_coarse = step.share > max(self.monitor.tol, SINGLE_ERROR)
        self._is_single &= self.precision.single and is_coarse
        return step

    def linearise(self, weights: Weights, follows_step: bool = False) -> None:
        """Goes there, with a new sample. A model that `follows_step` may lag behind."""
        single, gradient, tangent = self._is_single, self.point.gradient, self.rule.tangent(self)
        tangent = tangent._replace(limited=tangent.limited and follows_step)
        self.point = replace(self.point, sample=None)  # before its successor is allocated
        loss, _, least, sample = self.sampler.draw(self.problem, weights, tangent, gradient, single)
        value = objective(self.problem, weights, loss, single)
        self.point = Point(weights, value, loss, gradient, single, tangent.limited, sample, least)
        if self.precision.has_overflowed(self.point):
            self._is_single = False
            self.linearise(weights)

    def evaluate(self, weights: Weights) -> None:
        """Goes there without a sample, which takes half as long."""
        single, gradient = self._is_single, self.point.gradient
        loss = self.problem.data.gradient(weights, gradient, single)
        value = objective(self.problem, weights, loss, single)
        self.point = Point(weights, value, loss, gradient, single)

    def settle(self, with_sample: bool = False) -> Point:
        """Goes to the best point, with the loss's own gradient in float64."""
        point, self._is_single = self.point, False
        is_exact = self.is_at_best and not (point.lags or point.single)
        if not is_exact or (with_sample and point.sample is None):
            (self.linearise if with_sample else self.evaluate)(self.best.weights)
        self.best = replace(self.point, sample=None)
        return self.point

    @property
    def is_at_best(self) -> bool:
        return self.point.weights is self.best.weights

    def moved(self, point: Point, step: Floats) -> Weights:
        with np.errstate(invalid="ignore", over="ignore"):  # such a point is not accepted
            moved = Weights(point.weights.support, point.weights.values + step)
        if self.step.gain < np.inf:
            self.problem.penalty.balance(moved)  # which the damping holds back
        return moved

    def ratio(self, gain: float) -> float:
        """The latest point's fall below the best, over the `gain` that was predicted.

        If rounding errors hide that, it is infinite: upwards, unless the point has clearly risen.
        """
        best, point = self.best, self.point
        fall = best.value - point.value
        if not (point.value > 0 and np.isfinite(fall + gain)):  # a loss of zero has underflowed
            return -np.inf
        noise = SINGLE_NOISE * best.value * (point.single or self.problem.is_rounded)
        if fall <= _ARMIJO * gain:
            noise += self.problem.rounding(best.weights, best.value)
        if gain <= _VISIBLE * noise:
            return np.inf if fall >= -noise else -np.inf
        return fall / min(gain, best.value)

    def accept(self, gain: float) -> bool:
        """Makes the latest point the best, if it has made enough of that `gain`."""
        if is_accepted := self.ratio(gain) >= _ARMIJO:
            self.best = replace(self.point, sample=None)
        return is_accepted

    def _is_stuck(self, before: float) -> bool:
        fall, gain = before - self.best.value, self.step.gain
        is_fruitful = min(fall, gain) > FINEST_TOL * before or gain < self._least_gain / 2
        self._least_gain = min(self._least_gain, gain)
        self._fruitless = 0 if is_fruitful else self._fruitless + self.is_at_best
        return self._fruitless >= _FRUITLESS

    def _record(self, move: Move) -> None:
        step, monitor, details = self.step, self.monitor, ""
        if monitor.verbose > 1:
            details = (
                f"gain {monitor.unit * step.gain:7.1e}  ratio {move.ratio:<8.2g} "
                f"length {move.length:<5.2g} radius {self.trust.radius:<7.2g} "
                f"entries {self.sampler.size:<7} products {step.products:<3} "
                f"float{32 if self.precision.single else 64}"
            )
        least = min(monitor.begin(self.best.value), self.best.value)  # rounding may raise it
        monitor.record(least, self.best.weights, step.left, details=details)
