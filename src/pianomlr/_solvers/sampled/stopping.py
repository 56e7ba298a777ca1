"""The one place that decides whether a fit has converged, has no optimum, or has stalled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._data import Weights
from ..._objective.duality import gap_of_step, ridge_bound
from ..._objective.problem import Problem
from ..monitor import Monitor, Solution
from ..result import Status
from .coordinates import Coordinates
from .model import EXACT
from .newton import Newton
from .separation import find_separation
from .strategy import SMALL

_MODEST, _CHEAP_PASS = 2000, 2e6  # weights, and multiplications in a pass, that afford a proof
_ROUNDINGS = 4  # of the objective, by which a gap may be off
_COARSEST_ROUNDING = 1e-7  # of the objective: with more, and more than tol, nothing can be judged
_VANISHED = 1e-6  # of the lightest row's weight: a gain that suggests separation
_RETRY = 4  # by which the gain must fall before a fit is judged again
_LOOSE_GAP = 10  # times sqrt(tol): a gap from the gradient alone is about the root of the distance
_LOOSEST_GAP = 0.03  # beyond this, a fit is not near enough for that to hold
_WARY = 5  # a poor model may understate what is left this much


class Candidate(NamedTuple):
    """Newton's best point, as one of the whole problem."""

    weights: Weights
    value: float
    gap: float  # from its gradient alone, or NaN
    extends: Callable[[float], bool] = lambda _: True  # does a gap on Newton's support hold here?


class StoppingRule:
    """Of one fit. Worth asking once a `share` of the objective is left to gain, or `least`."""

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self.tol, self._is_strict, self._problem = monitor.goal, monitor.prove, problem
        self._has_free = bool(problem.free.any())
        # Only a penalty limits what may hide in the directions that a step is blind to.
        self.needs_proof = monitor.prove or self._has_free or _is_cheap(problem, is_unsure=False)
        self.share, self.least = self.tol, _VANISHED * problem.data.least_count * self._has_free
        self._widest_gap = min(_LOOSE_GAP * self.tol**0.5, max(_LOOSEST_GAP, self.tol))

    def __call__(
        self, newton: Newton, coordinates: Coordinates, candidate: Candidate, halt: Status | None
    ) -> Solution | None:
        """None if the fit is to go on. `halt` is any reason why it cannot."""
        weights, value, gap, extends = candidate
        if halt not in (None, Status.STALLED):
            return Solution(weights, value, gap, halt)

        if self._has_free and (escape := find_separation(newton)):
            escape = coordinates.outward(escape, is_direction=True)
            return Solution(weights, value, np.nan, Status.NO_OPTIMUM, escape)

        rounding = _ROUNDINGS * coordinates.rounding(newton.best.weights, value)
        if rounding > max(self.tol, _COARSEST_ROUNDING) * value:
            return Solution(weights, value, np.nan, Status.STALLED)

        allowed = max(self.tol * value, rounding * (not self._is_strict))
        is_cheap = _is_cheap(self._problem, newton.sampler.is_ill_conditioned)
        self.needs_proof |= is_cheap or coordinates.is_weak
        is_estimated = not self.needs_proof and self._seems_converged(newton, value, gap)
        # A step's gap is dear on a large model, where more steps usually serve as well.
        is_only_way, inner = self._has_free or halt is not None, newton.problem
        is_handy = inner.everything.n_weights <= _MODEST and not inner.is_rounded
        if not (gap <= allowed or is_estimated) and (is_only_way or is_handy):
            closer = _gap_of_step(newton, EXACT if is_only_way else self.tol / 100)
            gap = np.fmin(gap, closer + abs(value - newton.best.value)) if extends(closer) else gap
        if gap <= allowed or is_estimated:
            return Solution(weights, value, gap, Status.CONVERGED)

        self.share = min(self.share, newton.step.left / value / _RETRY)
        self.least = min(self.least, newton.step.left / _RETRY)
        return None if halt is None else Solution(weights, value, gap, halt)

    def _seems_converged(self, newton: Newton, value: float, gap: float) -> bool:
        """An inexact solve can miss flat directions, which the ridge or the gap put bounds on."""
        problem, point, step = newton.problem, newton.point, newton.step
        if not (step.solved and gap <= self._widest_gap * value):
            return False
        if not problem.penalty.has_lasso:
            gradient = Weights(point.weights.support, point.gradient)
            return ridge_bound(problem, point.weights, gradient) <= self.tol * value
        is_wary = newton.sampler.is_ill_conditioned or problem.data.is_wide
        return step.left <= self.tol * value / (_WARY if is_wary else 1)


def _gap_of_step(newton: Newton, tolerance: float) -> float:
    point, seconds = newton.settle(with_sample=True), newton.monitor.seconds_left
    weights, sample = point.weights, point.sample
    assert sample is not None
    _, image, rises = newton.model.solve_closely(
        sample, weights.values, point.gradient, tolerance, seconds
    )
    foreseen = point.gradient + image, sample.expected, rises
    return gap_of_step(newton.problem, weights, point.value, point.loss, *foreseen)


def _is_cheap(problem: Problem, is_unsure: bool) -> bool:
    """Whether a proof is. A lasso's takes more steps, which pay where an estimate `is_unsure`."""
    n_weights, work = problem.everything.n_weights, problem.data.entries * problem.data.n_scores
    is_modest = n_weights <= _MODEST and work <= _CHEAP_PASS
    return n_weights <= SMALL or (is_modest and (is_unsure or not problem.penalty.has_lasso))
