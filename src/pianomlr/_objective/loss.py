"""The loss over one support, and its quadratic model at one point after another."""

from typing import NamedTuple

import numpy as np

from .._data import Data, Sample, Support, Tangent, Weights
from .._runtime.types import Floats
from .problem import Problem

_TINY = 3e5  # multiplications in a pass, below which a sample of the curvature saves nothing
_MODEST = 3e7  # and below which all of it is the last resort: at most a few tens of MB
_HARMLESS = 0.1  # of the mean doubt of a row: a probability that any entry may reach at once
_HARMLESS_IF_PROBED = 1e-3  # weak directions are held by entries of far less than the usual doubt
_FEW_SCORES = 64  # with more, remembering so many entries would take too much memory
# The entries that a probe would add if no chance reached 1, as a multiple of the sample's size.
_LEAST_EMPHASIS, _MOST_EMPHASIS, _EMPHASIS_GROWTH = 1.0, 1e5, 10.0
_MEMORY = 0.9  # of a probe: rows that held the last few steps back will hold later ones too
_SURPRISE = 5  # a first sample is drawn again if the doubt is lower than expected by this factor
_FEW_MET = 5  # sampled entries in a column: with that many, a weight is seldom left without any
_LASSO_CURVATURE = 0.05  # times l1 and the column's reach: the least that a moving weight soon has


class Point(NamedTuple):
    """Weights, their objective, and the loss's model there."""

    weights: Weights
    value: float
    loss: float
    gradient: Floats  # the model's; it is the loss's own unless the model `lags`
    sample: Sample
    lags: bool
    single: bool
    doubt: float  # the mass outside each row's likeliest class
    least_probability: float
    is_stale: bool = False  # the sample is that of an earlier point


class Loss:
    """Entries of the curvature are sampled by `leverage`, about the inverse of the Hessian's
    diagonal, which each step renews. A step on the sample errs by a share `noise` of its gain."""

    def __init__(self, problem: Problem, seed: int = 0, caution: float | None = None) -> None:
        """With any `caution`, the tangents are classwise."""
        self.problem, self._seed, self.caution = problem, seed, caution
        self.leverage: Floats | None = None
        self._gradient = np.empty(0)  # one for all points: fresh pages cost as much as a pass
        self._probe: Floats | None = None
        self._emphasis, self._usual_size = _LEAST_EMPHASIS, 0
        self._steps: Floats | float = 0.0

    def first(
        self,
        weights: Weights,
        doubt: float,
        noise: float,
        single: bool = False,
        known: Floats | None = None,
    ) -> Point:
        """The first point, where about this much `doubt` is expected. The leverages that are
        `known` from an earlier support are positive."""
        data, self._gradient = self.problem.data, np.empty(weights.support.size)
        if data.work_per_score * data.n_scores > _TINY:
            self.leverage = _likely_leverage(self.problem, weights.support, doubt)
            if known is not None:
                self.leverage = _corrected(self.leverage, known, weights.support.n_weights)
        point = self.linearise(weights, noise, single, doubt, limited=False)
        if self.leverage is not None and 0 < point.doubt < doubt / _SURPRISE:
            return self.first(weights, point.doubt, noise, single, known)
        return point

    def linearise(
        self, weights: Weights, noise: float, single: bool, doubt: float, limited: bool
    ) -> Point:
        """With `limited`, probabilities rise from the last point's only as its model foresaw.

        `doubt` is that point's. At zero, the next point cannot be limited, which saves time.
        """
        data, gradient = self.problem.data, self._gradient
        self._seed = (self._seed + 1) % 2**31
        tangent = Tangent(False, 0.0, self.leverage, noise, self.problem.shift(single), self._seed)
        if self.caution is not None:
            # A ridge holds every direction that the sample may miss.
            lacks = self.leverage is not None and not self.problem.penalty.is_smooth
            caution = self.caution * (doubt > 0)
            tangent = tangent._replace(classwise=True, caution=caution, finds_lacking=lacks)
        else:
            is_fine = self._probe is not None and data.n_scores <= _FEW_SCORES
            share = _HARMLESS_IF_PROBED if is_fine else _HARMLESS
            harmless = share * doubt / data.class_totals.sum()
            tangent = tangent._replace(limited=limited, harmless=harmless, probe=self._probe)
        loss, doubt, least, sample = data.linearise(weights, tangent, gradient, single)
        if sample.lacking is not None:
            sample.lacking[: weights.support.n_weights] *= _thinness(data, weights.support, sample)
        value = self.problem.convex_value(weights, loss, single)
        return Point(weights, value, loss, gradient, sample, tangent.limited, single, doubt, least)

    def probe(self, step: Floats, gain: float, sample: Sample, noise: float) -> None:
        """The diagonal misses the weak directions in which correlated columns cancel, but steps lie
        mostly in those. So the next sample also takes entries by their share of the last steps'
        curvature, with the emphasis that about doubles its size."""
        if self.leverage is None or not (0 < gain < np.inf and (size := len(sample.score))):
            return
        self._usual_size = self._usual_size or size
        emphasis = self._emphasis * min((2 * self._usual_size / size) ** 2, _EMPHASIS_GROWTH)
        self._emphasis = min(max(emphasis, _LEAST_EMPHASIS), _MOST_EMPHASIS)
        sign = (-1) ** (self._seed // 2)  # so that steps that zigzag do not cancel
        self._steps = step / np.sqrt(2 * gain) + sign * _MEMORY * self._steps
        self._probe = self._steps * np.sqrt(
            self._emphasis * self._usual_size * noise * (1 - _MEMORY**2)
        )

    def stop_sampling(self) -> bool:
        """If the whole Hessian is affordable. Returns whether that changes anything."""
        data = self.problem.data
        if self.leverage is None or data.work_per_score * data.n_scores > _MODEST:
            return False
        self.leverage = self._probe = None
        return True

    def shifted(self, weights: Weights, last: Point) -> Point:
        """In float64, after a step so short that `last`'s sample still serves."""
        loss = self.problem.data.gradient(weights, self._gradient)
        value = self.problem.convex_value(weights, loss, single=False)
        return last._replace(
            weights=weights, value=value, loss=loss, lags=False, single=False, is_stale=True
        )

    def evaluate(self, weights: Weights, last: Point) -> Point:
        """The objective and its gradient, which are cheaper than a model."""
        loss = self.problem.data.gradient(weights, self._gradient, last.single)
        value, doubt = (
            self.problem.convex_value(weights, loss, last.single),
            last.doubt * min(loss / last.loss, 1),
        )
        return last._replace(weights=weights, value=value, loss=loss, doubt=doubt, lags=True)


def _thinness(data: Data, support: Support, sample: Sample) -> Floats:
    """For each weight, near 1 if few sampled entries are likely to meet it, and else near 0.

    What many entries lack is only noise, and would stiffen the weak directions of common columns.
    """
    squares = data.summary.mean**2
    density = squares / (squares + data.summary.variance + 1e-300)
    entries = np.bincount(sample.score, minlength=support.n_scores)
    met = density[support.feature] * entries[support.score]
    return np.asarray(1 / (1 + (met / _FEW_MET) ** 2))


def _corrected(likely: Floats, known: Floats, n_weights: int) -> Floats:
    """New weights are taken to be overrated as much as the known ones were."""
    both = np.flatnonzero((known * likely)[:n_weights])
    ratio = min(float(np.median(known[both] / likely[both])), 1) if len(both) else 1
    return np.where(known > 0, known, ratio * likely)


def _likely_leverage(problem: Problem, support: Support, doubt: float) -> Floats:
    """If each class's curvature were spread evenly over the rows."""
    data, penalty, m = problem.data, problem.penalty, support.n_scores
    shares = data.class_totals[-m:] / data.class_totals.sum() if m > 1 else np.full(1, 0.5)
    curvature = 2 * doubt * shares + 1e-100
    square = problem.scale**2 + problem.centre**2 * data.is_sparse
    floor = penalty.l2 + _LASSO_CURVATURE * penalty.l1 * problem.reach + 1e-300
    floor[problem.reach == 0] = np.inf
    leverage = np.empty(support.size)
    if support.is_full:
        own = np.outer(square, curvature)
        inverse = np.reciprocal(own + floor[:, None], out=leverage[:-m].reshape(own.shape))
        freedom = np.einsum("lk,lk->k", own, inverse)
    else:
        own = square[support.feature] * curvature[support.score]
        inverse = np.reciprocal(own + floor[support.feature], out=leverage[:-m])
        freedom = np.bincount(support.score, own * inverse, m)
    leverage[-m:] = (1 + freedom / 4) / curvature  # as in cpp/newton/model.hpp
    return leverage
