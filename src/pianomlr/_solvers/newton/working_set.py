"""Lasso and group lasso: Newton steps on a few weights, and a scan of the rest between rounds.

While far more weights want to move than a set has room for, the lasso is held at the multiple of
its strength that admits just those. Each round thus starts near its own optimum.
"""

from dataclasses import replace

import numpy as np

from ..._data import Scan, Support, Weights
from ..._objective.duality import duality_gap
from ..._objective.problem import Problem
from ..._runtime.types import Indices
from ..monitor import Monitor, Solution
from ..result import Status
from .alignment import Alignment
from .controls import Controls
from .iteration import Newton
from .verdict import Judge

_NEAR = 0.9  # of the threshold: such weights often enter before the next scan
_FIRST_UNITS = 10  # for each score. Beyond those, a set may double the nonzeros
_LEAST_FALL, _MOST_FALL = 0.5, 0.1  # bounds on the ratio of a round's multiple to the last
_NEARLY_ONE = 1.5  # a smaller multiple is not worth a round
_ROUND = 0.01  # a round ends once its steps gain this share of its first
_FORCING = 0.3  # looser than usual, since the next set or scan will change the model
_MOST_STEPS = 30  # in a round, so that limits and checkpoints are not kept waiting
_SINGLE_TOL = 1e-7  # the finest for which a copy of the columns may be rounded to float32
_SPENT = 1e-10  # of the objective: with less to gain on such a copy, its rounding is what is left


class WorkingSets:
    """An iteration is a round. The last `scan` lists gradients above `listed` times the lasso."""

    def __init__(
        self, problem: Problem, monitor: Monitor, controls: Controls, listed: float = _NEAR
    ) -> None:
        self.problem, self.monitor, self._listed = problem, monitor, listed
        self._controls, self._judge = controls, Judge(problem, monitor)
        controls.forcing = _FORCING
        self._multiple = np.inf  # of the lasso, in the last round
        self._newton: Newton | None = None
        self._alignment: Alignment  # of its problem
        self._is_resumable = False  # the last round left its model up to date

    def solve(self, start: Weights, foreseen: Indices | None = None) -> Solution:
        """`foreseen` keys, if there are any, stand in for the first scan."""
        weights = best = start.nonzero()
        least, recorded, status, was_stalled = np.inf, np.inf, None, False
        n_nonzero = weights.support.n_weights
        if foreseen is not None and len(foreseen) + n_nonzero and self.monitor.may_begin:
            self._multiple = 1.0
            weights, status = self._round(
                weights, widened(self.problem, weights.support, foreseen), True, share=0
            )
            assert self._newton is not None
            recorded = self.monitor.begin(self._newton.monitor.objectives[0])
        while True:
            is_settled = self._is_settled() and status is None
            value = self._scan(weights, precise=is_settled)
            if value <= least or is_settled:
                best, least = weights, value
            if recorded == np.inf:
                recorded = self.monitor.begin(value)
            else:
                left = self._left(recorded - least)
                self.monitor.record(recorded := min(recorded, least), best, left)
            newcomers, violators, is_complete = self._choose(weights)
            is_kept = self._newton is not None and weights.support.holds(violators)
            if is_settled and is_kept and (fit := self._judged(weights, value)):
                return fit
            if status := self.monitor.limit() or (status if is_kept or was_stalled else None):
                value = self._scan(best, precise=True)
                return Solution(
                    best, value, duality_gap(self.problem, best, self.scan, value), status
                )
            was_stalled = status is not None
            del self.scan  # before its successor is allocated
            support = widened(self.problem, weights.nonzero().support, newcomers)
            weights, status = self._round(weights, support, is_complete, is_kept)

    def _judged(self, weights: Weights, value: float) -> Solution | None:
        assert self._newton is not None
        gap = duality_gap(self.problem, weights, self.scan, value)
        if not (status := self._judge(self._newton, value, gap)):
            if self._newton.problem.is_rounded and self._newton.step.gain < _SPENT * value:
                self._controls.single = self._is_resumable = False
            return None
        fit = self._judge.solution(weights, value, gap, status)
        escape = fit.escape and self._alignment.outward(fit.escape, is_direction=True)
        return fit._replace(escape=escape and escape.beside(weights.support))

    def _is_settled(self) -> bool:
        newton, judge = self._newton, self._judge
        is_near = newton is not None and newton.left <= max(judge.tol * newton.value, judge.least)
        return is_near and self._multiple == 1

    def _is_scan_premature(self, newton: Newton) -> bool:
        """Whether the set's own gap is still too wide for a verdict, where scans are dear."""
        is_gaining = (
            newton.step.gain > _SPENT * newton.value and newton.weights.support.n_weights > 0
        )
        if not (self.problem.streams and self._is_settled() and is_gaining):
            return False
        point, inner = newton.point, newton.problem
        scan = Scan(point.loss, Weights(point.weights.support, point.gradient))
        scan = scan._replace(largest=np.zeros(inner.data.n_features), norms=scan.feature_norms())
        gap = duality_gap(inner, point.weights, scan, point.value)
        return gap > self._judge.widest_gap * point.value

    def _left(self, fall: float) -> float:
        """An estimate, after a round with this `fall`. Its steps saw only their own set."""
        assert self._newton is not None
        return max(fall, self._newton.left)

    def _scan(self, weights: Weights, precise: bool) -> float:
        """Returns the objective."""
        problem, support = self.problem, weights.support
        used = support.score[weights.values[: support.n_weights] != 0]
        quota = 2 * np.bincount(used, minlength=support.n_scores) + 16 + int(problem.free.sum())
        single = self._controls.single and not precise
        self.scan: Scan = problem.scan(weights, self._listed * problem.hurdle, quota, single)
        value = problem.convex_value(weights, self.scan.loss, single)
        if single and not np.isfinite(value + self.scan.gradient.intercepts.sum()):
            self._controls.single = False
            return self._scan(weights, precise)
        return value

    def _choose(self, weights: Weights) -> tuple[Indices, Indices, bool]:
        """The keys of the zeros for the next set, of those that should not be zero, and whether
        the set has all of these."""
        problem, penalty, m = self.problem, self.problem.penalty, weights.support.n_scores
        lowest = max(1, _MOST_FALL * self._multiple) if self._multiple < np.inf else 1
        keys, pull = penalty.exceeding(self.scan, _NEAR * lowest * problem.hurdle)
        l1, nonzero = penalty.l1[keys // m], weights.nonzero()
        units = int(penalty.units(nonzero).sum())
        room = units + _FIRST_UNITS * (1 if penalty.grouped else m + 5)
        if self._multiple > 1:
            ratios = pull / l1
            fitting = (
                np.partition(ratios, -units - room)[-units - room]
                if len(keys) > units + room
                else 1
            )
            self._multiple = max(min(fitting, _LEAST_FALL * self._multiple), lowest)
            if self._multiple < _NEARLY_ONE:
                self._multiple = 1.0

        is_zero = pull > _NEAR * self._multiple * l1
        if penalty.grouped:
            is_zero &= penalty.pooled(nonzero.support.counts.astype(np.float64))[keys // m] == 0
        else:
            is_zero[nonzero.support.places_in(keys)] = False
        keys, excess = keys[is_zero], (pull - self._multiple * l1)[is_zero]
        violators = keys[excess > 0]
        if len(keys) > room:
            promise = excess / np.maximum(problem.scale[keys // m], 1e-300)
            keys = keys[np.argpartition(-promise, room)[:room]]
        is_complete = self._multiple == 1 and len(violators) <= room
        if self.scan.largest is not None and not penalty.grouped:
            is_complete &= bool((self.scan.largest <= problem.hurdle).all())
        return keys, violators, is_complete

    def _round(
        self,
        weights: Weights,
        support: Support,
        is_complete: bool,
        is_kept: bool = False,
        share: float = _ROUND,
    ) -> tuple[Weights, Status | None]:
        """One step on a set that lacks some violators, or several on one that has them all."""
        judge, monitor = self._judge, self.monitor.inner()
        monitor.max_iter = _MOST_STEPS
        if is_kept and self._is_resumable:
            assert self._newton is not None
            newton, support, self._newton.monitor = self._newton, weights.support, monitor
            status = newton.descend(judge.share, judge.least)
        else:
            self._newton = None  # frees the old one first
            if not is_complete:
                self._controls.before_growth()
            penalty = replace(self.problem.penalty, l1=self._multiple * self.problem.penalty.l1)
            rounded = self._controls.single and judge.tol >= _SINGLE_TOL and not judge.needs_proof
            first = Weights(support, weights.on(support))
            inner, first = replace(self.problem, penalty=penalty).around(first, rounded)
            self._alignment = Alignment(inner)
            inner, first = self._alignment.problem, self._alignment.inward(first)
            known = None if (last := self._controls.leverage) is None else last.on(support)
            self._newton = newton = Newton(inner, first, monitor, self._controls, known)
            status = newton.descend(np.inf, last=not is_complete)
            if is_complete and not (status or self._is_settled()):
                status = newton.descend(judge.tol, max(share * newton.step.gain, judge.least))
        while not status and is_complete and self._is_scan_premature(newton):
            status = newton.descend(np.inf)
        self._is_resumable, leverage = is_complete, newton.loss.leverage
        # A first guess takes a column's curvature to be spread evenly, which suits dense ones.
        if leverage is not None and self.problem.data.is_sparse and self._alignment.is_identity:
            self._controls.leverage = Weights(support, leverage)
        stalled = status if status is Status.STALLED and not self._is_settled() else None
        return Weights(support, self._alignment.outward(newton.weights).values), stalled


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
