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

EXACT = 1e-22  # of the squared residual, left by a solve that goes on to rounding error
_SLOWEST = 0.9  # the largest ratio of two gains that is taken for a rate of convergence
# Shares of the squared residual that a solve may leave (Dembo, Eisenstat and Steihaug 1982).
_FORCING = 0.1  # so does the distance fall, which is about what the sample allows
_FINE_FORCING = 1e-3  # for an exact Hessian, whose step costs more than its solve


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
    pivot: float = 1.0  # the least in the preconditioner, as a share of its diagonal entry

    @property
    def left(self) -> float:
        """A cautious estimate of what is left after it: its gain, or more if gains fall slowly."""
        return self.gain * max(1, 3 * self.rate / (1 - self.rate))


class Move(NamedTuple):
    """What the step rule made of a step."""

    ratio: float  # the fall at its full length, over its predicted gain
    is_mended: bool = False  # it was shortened, or another took its place
    length: float = 1.0  # of the line search that did so, if any


class Model:
    """It lasts as long as its support, so that one preconditioner can serve many steps."""

    def __init__(self, problem: Problem, support: Support) -> None:
        self._problem, self._support = problem, support
        self._native: native.Model | None = None
        self._is_single = True

    def minimise(self, newton: Newton) -> Step:
        """Overwrites the last step's values, and renews the sampler's leverages."""
        point, last, sampler = newton.point, newton.step, newton.sampler
        assert point.sample is not None
        gain, solved, products, pivot = self._in(newton.precision.single).solve(
            point.sample.weighted,
            point.weights.values,
            point.gradient,
            radius=newton.trust.radius,
            ridge=newton.trust.ridge,
            tolerance=_FINE_FORCING if sampler.is_exact else _FORCING,
            usual_gain=newton.best.value,
            seconds=newton.monitor.seconds_left,
            step=last.values,
            leverage=sampler.leverage,
        )
        if not gain >= 0:
            return Step(last.values)
        rate = min(gain / last.gain, _SLOWEST) if last.gain > 0 else 0.0
        share = gain / (newton.best.value or 1)
        return Step(last.values, gain, share, rate, solved, products, pivot)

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
                problem.data.workspace,
                penalty.group_ends() if penalty.has_lasso else None,
                *penalty.bounds or (),
            )
        return self._native
