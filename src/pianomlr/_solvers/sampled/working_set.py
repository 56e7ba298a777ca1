"""Lasso and group lasso: Newton steps on a few weights, and a scan of the rest between rounds.

While far more weights want to move than a set has room for, the lasso is held at the multiple of
its strength that admits just those. Each round thus starts near its own optimum.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._data import Scan, Support, Weights
from ..._objective.duality import duality_gap, is_screened
from ..._objective.problem import Problem
from ..._runtime.types import Indices
from ..monitor import Monitor, Solution
from ..result import Status
from .coordinates import Coordinates
from .newton import Newton
from .precision import objective
from .stopping import Candidate, StoppingRule, own_gap
from .strategy import Strategy

_NEAR = 0.9  # of the threshold: such weights often enter before the next scan
_FIRST_UNITS = 10  # for each score. Beyond those, a set may double the nonzeros
_LEAST_FALL, _MOST_FALL = 0.5, 0.1  # bounds on the ratio of a round's multiple to the last
_NEARLY_ONE = 1.5  # a smaller multiple is not worth a round
_ROUND = 0.1  # a round ends once its steps gain this share of its first
_MOST_STEPS = 30  # in a round, so that limits and checkpoints are not kept waiting
_SINGLE_TOL = 1e-7  # the finest for which a copy of the columns may be rounded to float32
_SPENT = 1e-10  # of the objective: with less to gain on such a copy, its rounding is what is left


class WorkingSets:
    """An iteration is a round. The last `scan` lists gradients above `listed` times the lasso."""

    def __init__(
        self, problem: Problem, monitor: Monitor, strategy: Strategy, listed: float = _NEAR
    ) -> None:
        self.problem, self.monitor, self._listed = problem, monitor, listed
        self._strategy, self._rule = strategy, StoppingRule(problem, monitor)
        self._multiple = np.inf  # of the lasso, in the last round
        self._newton: Newton | None = None
        self._coordinates: Coordinates  # of its problem
        self._is_resumable = False  # its set lacked no violator

    def solve(self, start: Weights, foreseen: Indices | None = None) -> Solution:
        """`foreseen` keys, if there are any, stand in for the first scan."""
        weights = best = start.nonzero()
        least, stalls, monitor = np.inf, 0, self.monitor
        if foreseen is not None and len(foreseen) + weights.support.n_weights and monitor.may_begin:
            self._multiple = 1.0
            monitor.begin(self._open(weights, foreseen, is_complete=True).best.value)
            weights, stalls = self._round(of_first=0)
        while True:
            is_due = stalls > 0 or self._is_settled()
            value, before = self._scan(weights, precise=is_due), least
            if value <= least or is_due:
                best, least = weights, value
            self._record(best, least, before - least)
            newcomers, violators, is_complete = self._choose(weights)
            is_kept = self._newton is not None and weights.support.holds(violators)
            if is_due and is_kept and (fit := self._verdict(weights, value, newcomers, stalls)):
                return fit
            if status := monitor.limit() or (Status.STALLED if stalls > 1 else None):
                value = self._scan(best, precise=True)
                gap = duality_gap(self.problem, best, self.scan, value)
                return Solution(best, value, gap, status)
            del self.scan  # before its successor is allocated
            if not (is_resumed := is_kept and self._is_resumable):
                self._open(weights, newcomers, is_complete)
            weights, has_stalled = self._round(of_first=0 if is_resumed else _ROUND)
            stalls = (stalls + 1) * has_stalled

    def _verdict(
        self, weights: Weights, value: float, newcomers: Indices, stalls: int
    ) -> Solution | None:
        problem, newton = self.problem, self._newton
        assert newton is not None
        gap = duality_gap(problem, weights, self.scan, value)
        candidate = Candidate(
            weights, value, gap, partial(is_screened, problem, weights.support, self.scan)
        )
        halt = Status.STALLED if stalls and not newton.problem.is_rounded else None
        if fit := self._rule(newton, self._coordinates, candidate, halt):
            return fit._replace(escape=fit.escape and fit.escape.beside(weights.support))
        if newton.problem.is_rounded and (stalls or newton.step.gain < _SPENT * value):
            self._strategy.precision.promote()
            self._is_resumable = False
        if self._rule.needs_proof:  # which the zeros that are nearly in may stand in the way of
            self._is_resumable &= weights.support.holds(newcomers)
        return None

    def _is_settled(self) -> bool:
        newton, tol = self._newton, self._rule.tol
        is_near = newton is not None and newton.step.left <= max(
            tol * newton.best.value, self._rule.least
        )
        return is_near and self._multiple == 1

    def _record(self, best: Weights, value: float, fall: float) -> None:
        recorded = self.monitor.begin(value)
        if self._newton is not None:  # whose steps saw only their own set
            left, details = (
                max(fall, self._newton.step.left),
                f"a round on {self._support.n_weights} weights",
            )
            self.monitor.record(min(recorded, value), best, left, details=details)

    def _scan(self, weights: Weights, precise: bool) -> float:
        """Returns the objective."""
        problem, support, precision = self.problem, weights.support, self._strategy.precision
        used = support.score[weights.values[: support.n_weights] != 0]
        quota = 2 * np.bincount(used, minlength=support.n_scores) + 16 + int(problem.free.sum())
        single = precision.single and not precise
        self.scan: Scan = problem.scan(weights, self._listed * problem.thresholds, quota, single)
        value = objective(problem, weights, self.scan.loss, single)
        if single and not np.isfinite(value + self.scan.gradient.intercepts.sum()):
            precision.promote()
            return self._scan(weights, precise)
        return value

    def _choose(self, weights: Weights) -> tuple[Indices, Indices, bool]:
        """The keys of the zeros for the next set, of those that should not be zero, and whether
        the set has all of these."""
        problem, penalty, m = self.problem, self.problem.penalty, weights.support.n_scores
        lowest = max(1, _MOST_FALL * self._multiple) if self._multiple < np.inf else 1
        keys, slope = penalty.exceeding(self.scan, _NEAR * lowest * problem.thresholds)
        l1, nonzero = penalty.l1[keys // m], weights.nonzero()
        units = int(penalty.units(nonzero).sum())
        room = units + _FIRST_UNITS * (1 if penalty.grouped else m + 5)
        if self._multiple > 1:
            ratios = slope / l1
            fitting = (
                np.partition(ratios, -units - room)[-units - room]
                if len(keys) > units + room
                else 1
            )
            self._multiple = max(min(fitting, _LEAST_FALL * self._multiple), lowest)
            if self._multiple < _NEARLY_ONE:
                self._multiple = 1.0

        is_zero = slope > _NEAR * self._multiple * l1
        if penalty.grouped:
            is_zero &= penalty.pooled(nonzero.support.counts.astype(np.float64))[keys // m] == 0
        else:
            is_zero[nonzero.support.places_in(keys)] = False
        keys, excess = keys[is_zero], (slope - self._multiple * l1)[is_zero]
        violators = keys[excess > 0]
        if len(keys) > room:
            promise = excess / np.maximum(problem.scale[keys // m], 1e-300)
            keys = keys[np.argpartition(-promise, room)[:room]]
        is_complete = self._multiple == 1 and len(violators) <= room
        if self.scan.largest is not None and not penalty.grouped:
            is_complete &= bool((self.scan.largest <= problem.thresholds).all())
        return keys, violators, is_complete

    def _open(self, weights: Weights, newcomers: Indices, is_complete: bool) -> Newton:
        """A set of the nonzeros and the newcomers, on a copy of their columns."""
        self._newton = None  # frees the old one first
        self.__dict__.pop("_coordinates", None)
        problem, rule, self._is_resumable = self.problem, self._rule, is_complete
        self._support = widened(problem, weights.nonzero().support, newcomers)
        penalty = replace(problem.penalty, l1=self._multiple * problem.penalty.l1)
        rounded = (
            self._strategy.precision.single and rule.tol >= _SINGLE_TOL and not rule.needs_proof
        )
        start = Weights(self._support, weights.on(self._support))
        self._coordinates = at = Coordinates(
            *replace(problem, penalty=penalty).around(start, rounded)
        )
        sampler, monitor = self._strategy.sampler, self.monitor.inner(logged=True)
        known = None if sampler.known is None else sampler.known.on(self._support)
        self._newton = Newton(at.problem, at.start, monitor, self._strategy, known)
        if sampler.leverage is not None and problem.data.is_sparse and at.is_identity:
            sampler.remember(Weights(self._support, sampler.leverage))
        return self._newton

    def _round(self, of_first: float) -> tuple[Weights, bool]:
        """One step on a set that lacks some violators, or several on one that has them all.

        Returns the weights, and whether the steps have stalled.
        """
        newton, rule = self._newton, self._rule
        assert newton is not None
        newton.monitor.max_iter = newton.monitor.iterations + _MOST_STEPS
        status = newton.descend(rule.share if self._is_resumable else np.inf, rule.least, of_first)
        while not status and self._is_resumable and self._is_scan_premature(newton):
            status = newton.descend(newton.step.left / newton.best.value / 2)
        values = self._coordinates.outward(newton.best.weights).values
        return Weights(self._support, values), status is Status.STALLED

    def _is_scan_premature(self, newton: Newton) -> bool:
        """Whether the set's own gap is still too wide for a verdict, where scans are dear."""
        value = newton.best.value
        is_gaining = (
            self.problem.streams and self._is_settled() and newton.step.left > _SPENT * value
        )
        return is_gaining and own_gap(newton) > self._rule.widest_gap * value


def widened(problem: Problem, support: Support, keys: Indices) -> Support:
    """The support with the units of `keys`, the unpenalised weights, and the rest of its fullest
    features, which may be cheaper once shifted by a constant."""
    d, m = support.n_features, support.n_scores
    whole = support.counts >= (1 if problem.penalty.grouped else m / 2)
    whole |= (problem.penalty.l1 == 0) & (problem.reach > 0)
    if problem.penalty.grouped:
        whole[keys // m] = True
        whole |= (problem.penalty.pooled(whole.astype(np.float64)) > 0) & (problem.reach > 0)
        return Support.of_features(d, m, np.flatnonzero(whole))
    parts = [support.keys, keys, Support.of_features(d, m, np.flatnonzero(whole)).keys]
    merged = np.sort(np.concatenate(parts))
    return Support(d, m, merged[np.diff(merged, prepend=-1) > 0])
