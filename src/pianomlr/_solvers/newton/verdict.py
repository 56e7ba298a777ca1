"""Whether a fit has converged, has no optimum, or must go on. docs/algorithms.md has the rule."""

import numpy as np
from scipy import sparse

from ..._data import LocalData, Scan, Weights
from ..._objective.duality import duality_gap, gap_of_step, ridge_bound
from ..._objective.problem import Problem
from ..._runtime.types import Floats
from ..monitor import FINEST_TOL, Monitor, Solution
from ..result import Status
from .collinearity import is_unresolved
from .iteration import Newton
from .separation import Separation

PROVEN_WEIGHTS = 500  # up to which a proof costs so little that every fit has one
_CHEAP_WEIGHTS, _CHEAP_PASS = 2000, 2e6  # and multiplications, up to which one is still sought
_ROUNDINGS = 4  # of the objective, by which a gap may be off
_COARSEST_ROUNDING = 1e-7  # of the objective: with more, and more than tol, nothing can be judged
_LOOSE_GAP = 10  # times sqrt(tol): a gap from the gradient alone is about the root of the distance
_LOOSEST_GAP = 0.03  # beyond this, a fit is not near enough for that to hold
_LOOSE_RIDGE = 30  # times tol: that bound is too large by up to the condition number
_WARY = 5  # an ill-conditioned model may be solved this much worse than it seems
_LOCAL = 0.25  # a change of score over which the curvature hardly changes
_OUTLYING = 100  # times a column's least nonzero
_RUNNING = 1e-8  # of the objective: a step that gains less, yet moves far, suggests separation
_VANISHED = 1e-6  # of the lightest row's weight: a gain that does so too
_FRUITLESS = 4  # verdicts in a row that halve neither the gain nor the gap
_EXACT = 1e-22  # of the squared residual, left by a solve that goes on to rounding error


class Judge:
    """Of one fit. Worth asking once a `share` of the objective is left to gain, or `least`."""

    def __init__(self, problem: Problem, monitor: Monitor, with_gap: bool = True) -> None:
        self.tol = monitor.goal
        is_small = problem.everything.n_weights <= PROVEN_WEIGHTS
        self.needs_proof = with_gap and (monitor.prove or is_small)
        self._is_strict = monitor.prove
        self._is_cheap = with_gap and _is_cheap(problem)
        self.seeks_proof = self._is_cheap and not problem.penalty.has_lasso
        self.share, self.least = self.tol, _VANISHED * problem.data.least_count * problem.free.any()
        self.widest_gap = min(_LOOSE_GAP * self.tol**0.5, max(_LOOSEST_GAP, self.tol))
        self.escape: Weights | None = None
        self._separation = Separation()
        self.is_unresolved: bool | None = None
        self._records, self._fruitless = np.full(2, np.inf), 0

    def __call__(self, newton: Newton, value: float, gap: float) -> Status | None:
        """Of `newton`'s best point, whose objective is `value`. `gap` is a bound there, or NaN."""
        problem, step = newton.problem, newton.step
        moves = problem.moves(Weights(newton.weights.support, step.values))
        is_local = bool(moves.max(initial=0) < _LOCAL)
        is_running = problem.free.any() and not is_local  # as separated scores do for ever
        if problem.free.any() and (is_local or step.gain <= max(_RUNNING * value, self.least)):
            self.escape, is_running = self._separation.find(newton, is_local), False
            if self.escape is not None:
                return Status.NO_OPTIMUM

        if self.is_unresolved is None:
            self.is_unresolved = is_unresolved(problem, value, self.tol)
        rounding = _ROUNDINGS * problem.rounding(newton.weights, value)
        if self.is_unresolved or rounding > max(self.tol, _COARSEST_ROUNDING) * value:
            is_gaining = step.gain > max(self.tol * value, rounding)
            return None if is_gaining else Status.STALLED
        if gap <= max(self.tol * value, rounding * (not self._is_strict)) and not is_running:
            return Status.CONVERGED

        is_stuck = self._is_stuck(step.gain, gap, value)
        # A lasso's proof takes more steps, which are worth it where estimates are least sure.
        self.seeks_proof |= self._is_cheap and newton.controls.is_ill_conditioned
        may_estimate = not (self.needs_proof or is_running) and (is_stuck or not self.seeks_proof)
        if may_estimate and self._seems_converged(newton, value, gap, moves):
            return Status.CONVERGED
        if step.gain <= max(self.share * value, self.least):
            self.share = np.inf  # from now on, after every step
        return Status.STALLED if is_stuck else None

    def solution(self, weights: Weights, value: float, gap: float, status: Status) -> Solution:
        """A gap that takes rounding errors for zeros is void where they may not be."""
        return Solution(weights, value, np.nan if self.is_unresolved else gap, status, self.escape)

    def _seems_converged(self, newton: Newton, value: float, gap: float, moves: Floats) -> bool:
        """An inexact solve can miss flat directions, which the gap and the ridge put bounds on."""
        problem, step = newton.problem, newton.step
        is_stiffened = newton.point.sample.lacking is not None  # which understates its gain
        is_wary = newton.controls.is_ill_conditioned or is_stiffened
        allowed = self.tol * value / (_WARY if is_wary else 1)
        if not (step.solved and newton.left <= allowed):
            return False
        if gap > self.widest_gap * value:
            return False
        if not problem.penalty.has_lasso:
            weights = newton.point.weights
            gradient = Weights(weights.support, newton.point.gradient)
            if ridge_bound(problem, weights, gradient) > _LOOSE_RIDGE * allowed:
                return False
        return step.gain <= self.tol * allowed or not _may_hide_gains(problem, moves)

    def _is_stuck(self, gain: float, gap: float, value: float) -> bool:
        fruitful = gain > FINEST_TOL * value or (np.array([gain, gap]) < self._records / 2).any()
        self._records = np.fmin(self._records, [gain, gap])
        self._fruitless = 0 if fruitful else self._fruitless + 1
        return self._fruitless >= _FRUITLESS


def converge(newton: Newton, with_gap: bool) -> Solution:
    """Runs to the end. A full support may be judged `with_gap`."""
    judge, gap = Judge(newton.problem, newton.monitor, with_gap), np.nan
    newton.ends_sampled = judge.needs_proof or judge.seeks_proof
    status: Status | None = None
    while status is None:
        status = newton.descend(judge.share, judge.least)
        newton.settle()
        if with_gap:
            gap = _gap(newton, judge)
        if status in (None, Status.STALLED):
            status = judge(newton, newton.value, gap) or status
    return judge.solution(newton.weights, newton.value, gap, status)


def _gap(newton: Newton, judge: Judge) -> float:
    """From the gradient alone if that is enough, or else from one more step, solved closely."""
    problem, point = newton.problem, newton.point
    gradient = Weights(point.weights.support, point.gradient)
    gap = duality_gap(problem, point.weights, Scan(point.loss, gradient), point.value)
    is_small = point.weights.support.n_weights <= PROVEN_WEIGHTS or judge.seeks_proof
    if gap <= judge.tol * point.value or not (is_small or (judge.needs_proof and np.isnan(gap))):
        return gap
    newton.settle(sampled=True)
    point = newton.point
    step, image = np.empty((2, len(point.gradient)))
    rises = np.empty(len(point.sample.expected))
    newton.model(single=False).solve(
        point.sample.unweighted,
        point.weights.values,
        point.gradient,
        trust=np.inf,
        tolerance=_EXACT if problem.free.any() else judge.tol / 100,
        usual_gain=np.inf,
        seconds=newton.monitor.seconds_left,
        step=step,
        leverage=None,
        image=image,
        rises=rises,
    )
    return float(np.fmin(gap, gap_of_step(problem, point, image, rises)))


def _is_cheap(problem: Problem) -> bool:
    data = problem.data
    return (
        problem.everything.n_weights <= _CHEAP_WEIGHTS
        and data.entries * data.n_scores <= _CHEAP_PASS
    )


def _may_hide_gains(problem: Problem, moves: Floats) -> bool:
    """An outlying row's curvature hides the other rows' gains, while steps still move it far."""
    far = np.flatnonzero(~(moves < _LOCAL))
    if not len(far):
        return False
    least = np.min(problem.data.columns(far).total(_least_nonzeros), axis=0)
    return bool((problem.free[far] | (problem.reach[far] > _OUTLYING * least)).any())


def _least_nonzeros(data: LocalData) -> list[Floats]:
    entries, least = sparse.coo_array(data.X), np.full(data.n_features, np.inf)
    np.minimum.at(least, entries.col, np.where(entries.data != 0, np.abs(entries.data), np.inf))
    return [least]
