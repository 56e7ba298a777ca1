"""Lasso and group lasso: rounds of Newton steps on a few weights, with a scan of all between them
(Johnson and Guestrin 2015)."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._data import Scan, Weights
from ..._objective.duality import duality_gap, is_screened
from ..._objective.problem import Problem
from ..._runtime.types import Indices
from ..monitor import Monitor, Solution
from ..result import Status
from .coordinates import Coordinates
from .newton import Newton
from .precision import objective
from .selection import CLOSE, Selection, select, widened
from .stopping import Candidate, StoppingRule
from .strategy import Strategy

_ROUND = 0.1  # a set's first round ends once its steps gain this share of the first
_MOST_STEPS = 30  # in a round, so that limits and checkpoints are not kept waiting
_SINGLE_TOL = 1e-7  # the finest for which a copy of the columns may be rounded to float32
_SPENT = 1e-10  # of the objective: with less to gain on such a copy, its rounding is what is left


class WorkingSets:
    """An iteration is a round. The last `scan` lists gradients above `listed` times the lasso."""

    def __init__(
        self, problem: Problem, monitor: Monitor, strategy: Strategy, listed: float = CLOSE
    ) -> None:
        self.problem, self.monitor, self.strategy = problem, monitor, strategy
        self.rule, self._listed = StoppingRule(problem, monitor), listed

    def solve(self, start: Weights, foreseen: Indices | None = None) -> Solution:
        """`foreseen` keys, if there are any, stand in for the first scan."""
        weights = best = start.nonzero()
        monitor, least, multiple, stalls, current = self.monitor, np.inf, np.inf, 0, None
        if foreseen is not None and len(foreseen) + weights.support.n_weights and monitor.may_begin:
            current, multiple = WorkingSet(self, weights, Selection(foreseen, foreseen)), 1.0
            monitor.begin(current.newton.best.value)
            weights = current.round()
        while True:
            is_due = current is not None and current.is_due
            value, before = self._scan(weights, precise=is_due), least
            if value <= least or is_due:
                best, least = weights, value
            recorded = min(monitor.begin(value, weights), least)
            if current is not None:  # whose steps saw only their own set
                details = f"a round on {weights.support.n_weights} weights"
                left = max(before - least, current.newton.step.left)
                monitor.record(recorded, best, left, details=details)
                stalls = stalls + 1 if current.has_stalled else 0

            chosen = select(self.problem, weights.nonzero(), self.scan, multiple)
            if current is None or not weights.support.holds(chosen.violators):
                current = None
            elif is_due and (fit := current.verdict(weights, value, self.scan)):
                return fit
            if status := monitor.limit() or (Status.STALLED if stalls > 1 else None):
                value = self._scan(best, precise=True)
                gap = duality_gap(self.problem, best, self.scan, value)
                return Solution(best, value, gap, status)

            del self.scan  # before its successor is allocated
            if current is not None and current.may_resume(chosen):
                weights = current.round()
            else:
                current, multiple = None, chosen.multiple  # frees the old set first
                current = WorkingSet(self, weights, chosen)
                weights = current.round(of_first=_ROUND)

    def _scan(self, weights: Weights, precise: bool) -> float:
        """Returns the objective."""
        problem, support, precision = self.problem, weights.support, self.strategy.precision
        used = support.score[weights.values[: support.n_weights] != 0]
        quota = 2 * np.bincount(used, minlength=support.n_scores) + 16 + int(problem.free.sum())
        single = precision.single and not precise
        self.scan: Scan = problem.scan(weights, self._listed * problem.thresholds, quota, single)
        value = objective(problem, weights, self.scan.loss, single)
        if single and not np.isfinite(value + self.scan.gradient.intercepts.sum()):
            precision.promote()
            return self._scan(weights, precise)
        return value


class WorkingSet:
    """The nonzeros and the newcomers, on a copy of their columns."""

    def __init__(self, fit: WorkingSets, weights: Weights, chosen: Selection) -> None:
        problem, rule, strategy = fit.problem, fit.rule, fit.strategy
        self._problem, self._rule, self._chosen, self.has_stalled = problem, rule, chosen, False
        self._monitor = fit.monitor
        self._support = support = widened(problem, weights.nonzero().support, chosen.newcomers)
        penalty = replace(problem.penalty, l1=chosen.multiple * problem.penalty.l1)
        is_rounded = strategy.precision.single and rule.tol >= _SINGLE_TOL and not rule.needs_proof
        start = Weights(support, weights.on(support))
        inner, start = replace(problem, penalty=penalty).around(start, is_rounded)
        self._at = at = Coordinates(inner, start, fit.monitor)

        sampler, monitor = strategy.sampler, fit.monitor.inner(logged=True)
        known = None if sampler.known is None else sampler.known.on(support)
        self.newton = Newton(at.problem, at.start, monitor, strategy, known)
        if sampler.leverage is not None and problem.data.is_sparse and at.is_identity:
            sampler.remember(Weights(support, sampler.leverage))

    @property
    def is_due(self) -> bool:
        """For a verdict."""
        enough = max(self._rule.tol * self.newton.best.value, self._rule.least)
        return self.has_stalled or (self._chosen.multiple == 1 and self.newton.step.left <= enough)

    def round(self, of_first: float = 0.0) -> Weights:
        """One step on a set that lacks some violators, or several on one that has them all."""
        newton, rule, self.has_stalled = self.newton, self._rule, False
        newton.monitor.max_iter = newton.monitor.iterations + _MOST_STEPS
        share = rule.share if self._chosen.is_complete else np.inf
        try:
            status = newton.descend(share, rule.least, of_first)
        finally:  # time may run out at any step
            weights = Weights(self._support, self._at.outward(newton.best.weights).values)
            if self._chosen.multiple == 1:
                self._monitor.keep(newton.best.value, weights)
        self.has_stalled = status is Status.STALLED
        return weights

    def verdict(self, weights: Weights, value: float, scan: Scan) -> Solution | None:
        """From the `scan` of the last round's weights, which has found no violator outside."""
        problem, newton = self._problem, self.newton
        gap = duality_gap(problem, weights, scan, value)
        extends = partial(is_screened, problem, self._support, scan)
        halt = Status.STALLED if self.has_stalled and not newton.problem.is_rounded else None
        if fit := self._rule(newton, self._at, Candidate(weights, value, gap, extends), halt):
            return fit._replace(escape=fit.escape and fit.escape.beside(self._support))
        if self.has_stalled or newton.step.share < _SPENT:
            newton.precision.promote()
        return None

    def may_resume(self, chosen: Selection) -> bool:
        """Zeros that are nearly in can block a proof, and a rounded copy can block any verdict."""
        is_blocked = self._rule.needs_proof and not self._support.holds(chosen.newcomers)
        is_spent = self.newton.problem.is_rounded and not self.newton.precision.single
        return self._chosen.is_complete and not (self.is_due and (is_blocked or is_spent))
