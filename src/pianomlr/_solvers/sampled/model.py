"""One step's model, g'd + d'(H + damping) d / 2 + penalty(w + d), which cpp/newton/ minimises."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._data import Sample, Support, Weights
from ..._objective.problem import Problem
from ..._runtime.kernels import native
from ..._runtime.types import Floats

if TYPE_CHECKING:
    from .newton import Newton

NEAR = 1e-4  # of the objective: a step that gains less stays where its model holds
LOCAL = 0.25  # a change of score over which the curvature hardly changes
EXACT = 1e-22  # of the squared residual, left by a solve that goes on to rounding error
_SLOWEST = 0.9  # the largest ratio of two gains that is taken for a rate of convergence
# Shares of the squared residual that a solve may leave. At a tenth, so does the distance fall.
_FORCING = 0.1
_ROUGH_FORCING = 0.3  # on a working set, whose model the next scan will change anyway
_FINEST_FORCING = 1e-3  # also that of an exact Hessian, whose step costs more than its solve
_SLOW = 0.3  # by which the ratio of two gains may exceed the forcing, near the optimum


@dataclass(frozen=True)
class Point:
    """Weights, their objective, and the loss's model there."""

    weights: Weights
    value: float
    loss: float
    gradient: Floats  # the model's, until the next pass. It is the loss's own unless that `lags`
    single: bool = False  # the pass was in float32
    lags: bool = False
    sample: Sample | None = None
    least_probability: float = 0.0


class Step(NamedTuple):
    values: Floats
    gain: float = np.inf  # the fall that the model predicts
    share: float = np.inf  # that, as a share of the objective
    rate: float = 0.0  # and as a multiple of the last step's
    solved: bool = False  # to the accuracy asked for
    products: int = 0  # with the Hessian
    cycles: float = 0.0  # that those took, roughly
    pivot: float = 1.0  # the least in the preconditioner, as a share of its diagonal entry

    @property
    def left(self) -> float:
        """A cautious estimate of what is left after it: its gain, or more if gains fall slowly."""
        return self.gain * max(1, 3 * self.rate / (1 - self.rate))


class Move(NamedTuple):
    """What a step rule made of a step."""

    ratio: float  # the fall at its full length, over its predicted gain
    is_mended: bool = False  # it was cut, or another took its place
    length: float = 1.0  # of the line search that did so, if any


class Forcing:
    """How closely models are minimised (Dembo, Eisenstat and Steihaug 1982)."""

    def __init__(self, is_rough: bool, cycles: float = 0.0) -> None:
        self.tolerance = _ROUGH_FORCING if is_rough else _FORCING
        self.cycles = cycles  # of the last solve: the next preconditioner may cost about as much

    def after_solve(self, step: Step) -> None:
        self.cycles = step.cycles
        if step.share <= NEAR and step.rate > _SLOW + self.tolerance:
            self.tolerance = max(self.tolerance / 3, _FINEST_FORCING)


class Model:
    """It lasts as long as its support, so that one preconditioner can serve many steps."""

    def __init__(self, problem: Problem, support: Support) -> None:
        self._problem, self._support = problem, support
        self._native: native.Model | None = None
        self._is_single, self._cycles = True, 0.0

    def minimise(self, newton: Newton) -> Step:
        """Overwrites the last step's values, and renews the sampler's leverages."""
        point, last, sampler = newton.point, newton.step, newton.sampler
        assert point.sample is not None
        self._cycles = newton.forcing.cycles
        gain, solved, products, cycles, pivot = self._in(newton.precision.single).solve(
            point.sample.weighted,
            point.weights.values,
            point.gradient,
            radius=newton.trust.radius,
            ridge=newton.trust.ridge,
            tolerance=_FINEST_FORCING if sampler.is_exact else newton.forcing.tolerance,
            usual_gain=newton.best.value,
            seconds=newton.monitor.seconds_left,
            step=last.values,
            leverage=sampler.leverage,
        )
        if not gain >= 0:
            return Step(last.values)
        rate = min(gain / last.gain, _SLOWEST) if last.gain > 0 else 0.0
        share = gain / (newton.best.value or 1)
        return Step(last.values, gain, share, rate, solved, products, cycles, pivot)

    def solve_closely(
        self, sample: Sample, weights: Floats, gradient: Floats, tolerance: float, seconds: float
    ) -> tuple[Floats, Floats, Floats]:
        """Without damping, and on the sample's entries without their weights.

        Returns the step, the Hessian times it, and the rise of each entry's log probability.
        """
        (step, image), rises = np.empty((2, len(weights))), np.empty(len(sample.score))
        self._in(single=False).solve(
            sample.unweighted,
            weights,
            gradient,
            radius=np.inf,
            ridge=0.0,
            tolerance=tolerance,
            usual_gain=np.inf,
            seconds=seconds,
            step=step,
            leverage=None,
            image=image,
            rises=rises,
        )
        return step, image, rises

    def _in(self, single: bool) -> native.Model:
        if self._native is None or self._is_single > single:
            problem, penalty = self._problem, self._problem.penalty
            self._native, self._is_single = None, single  # frees the old one first
            self._native = native.Model(
                self._support.native,
                penalty.l1,
                penalty.l2,
                penalty.grouped,
                problem.reach,
                problem.shift(single),
                problem.intercept,
                single,
                self._cycles,
                problem.data.workspace,
                penalty.group_ends() if penalty.has_lasso else None,
                *penalty.bounds or (),
            )
        return self._native
