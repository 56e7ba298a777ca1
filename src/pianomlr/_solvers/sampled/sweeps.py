"""A lasso with many classes starts class by class: each takes a step against all the others.

A class finds its own nonzeros and its own length of step, and reads only its own columns. So a
sweep costs far less than a round of Newton's, and gains more, until what is left lies in directions
that tie classes together.
"""

from typing import NamedTuple

import numpy as np

from ..._data import SparseData, Support, Weights
from ..._objective.problem import Problem
from ..._runtime.kernels import native
from ..._runtime.types import Floats
from ..monitor import Monitor
from .precision import SINGLE_NOISE, objective, suits_single
from .strategy import Strategy

_BATCHES = 64  # each has so little of the rows' mass that its classes may step side by side
_SLOW = 0.6  # of the last sweep's gain: from here on, Newton's steps are the quicker way
_FAR = 0.01  # of the objective: with more to gain, no rate of convergence has set in
_POLISH = 0.03  # of tol: a gain after which one Newton step will do for the verdict
_FINEST = 1e-9  # of the objective: the least gain that float32 models can find


class SweepResult(NamedTuple):
    weights: Weights  # after it
    leverage: Weights  # of those, but for the intercepts
    gain: float  # that the classes' models foresaw


def sweeps_pay(problem: Problem) -> bool:
    """Of a lasso. They compute in float32, and know no groups, bounds or offsets."""
    data, penalty = problem.data, problem.penalty
    if not (isinstance(data, SparseData) and data.is_wide and suits_single(problem)):
        return False
    return not penalty.grouped and penalty.bounds is None and data.targets.offset is None


class Sweeps:
    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.data, SparseData)
        self.problem, self.data = problem, problem.data
        self._counts = SparseData.view(self.data.targets.table.T.tocsr())
        self._l1 = np.where(problem.reach > 0, problem.penalty.l1, np.inf)
        self._commonest = np.argsort(self._l1 / (np.abs(self.data.summary.mean) + 1e-100))
        # Large classes interact the most, so this deals them into different batches.
        self._order = np.argsort(-self.data.class_totals, kind="stable")

    def descend(self, start: Weights, monitor: Monitor) -> tuple[Weights, Strategy]:
        """For as long as that pays. Also returns how Newton's steps are to go on from there."""
        weights, known, share, last_gain = start.nonzero(), None, 1.0, np.inf
        value, normalisers = self.evaluate(weights)
        # Only Newton's steps give a verdict, so half of the iterations are kept for those.
        most = monitor.max_iter // 2 if np.isfinite(value) and monitor.begin(value) else -1
        while monitor.iterations < most and not monitor.limit():
            moved, leverage, gain = self.sweep(weights, normalisers)
            moved_value, normalisers = self.evaluate(moved)
            if not moved_value <= value * (1 + SINGLE_NOISE):
                break
            weights, value, known, share = moved, moved_value, leverage, gain / moved_value
            monitor.record(min(monitor.begin(value), value), weights, gain, details="a sweep")
            is_slow = _SLOW * last_gain < gain < _FAR * value
            if is_slow or share <= max(_POLISH * monitor.tol, _FINEST):
                break
            last_gain = gain
        strategy = Strategy.of(self.problem, monitor.seed, share)
        if known is not None:
            strategy.sampler.remember(known)
        return weights, strategy

    def evaluate(self, weights: Weights) -> tuple[float, Floats]:
        """The objective, and each row's logsumexp."""
        normalisers = np.empty(self.data.n_rows)
        loss = self.data.gradient(weights, np.empty(weights.support.size), True, normalisers)
        return objective(self.problem, weights, loss, single=True), normalisers

    def sweep(self, weights: Weights, normalisers: Floats) -> SweepResult:
        data, intercepts = self.data, weights.intercepts.copy()
        keys, values, curvatures, gain = native.sweep(
            data.matrix,
            data.transposed,
            self._counts,
            SparseData.view(weights.sparse_coef()),
            intercepts,
            self.problem.intercept,
            data.targets.mass,
            normalisers,
            self._l1,
            self.problem.penalty.l2,
            data.summary.mean,
            np.sqrt(data.summary.variance),
            self._commonest,
            self._order,
            _BATCHES,
            data.workspace,
        )
        order = keys.argsort()
        support = Support(data.n_features, data.n_scores, keys[order])
        moved = Weights(support, np.append(values[order], intercepts - intercepts.mean()))
        leverage = Weights(support, np.append(1 / curvatures[order], np.zeros(data.n_scores)))
        return SweepResult(moved, leverage, gain)
