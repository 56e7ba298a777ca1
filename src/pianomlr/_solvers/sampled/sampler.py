"""Which entries (row, class) of the Hessian a step sees: each by its leverage (Xu et al. 2016).

A step on such a sample loses about the share `noise` of its gain.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._data import Data, Linearisation, Sample, Support, Tangent, Weights
from ..._objective.problem import Problem
from ..._runtime.types import Floats
from .model import Move, Point, Step

_NOISE, _FINEST_NOISE = 0.1, 3e-3
_POOR = 0.6  # a step that makes less of its predicted gain may have had too thin a sample
_MILD = 1e-3  # of the objective: with more to gain, the loss's bend excuses a poor step
_TINY = 3e5  # multiplications in a pass, below which a sample saves nothing
_SURPRISE = 5  # a first sample is drawn again if the errors are fewer than expected by this factor
_WEAK_PIVOT = 1e-3  # below this, the diagonal is a poor guide to an entry's leverage
_ENTRY_BYTES = 50  # in the sample, and in the copies that joining the threads' parts takes
# The entries that a probe would add if no chance reached 1, as a multiple of the sample's size.
_LEAST_EMPHASIS, _MOST_EMPHASIS, _EMPHASIS_GROWTH = 1.0, 1e5, 10.0
_MEMORY = 0.9  # of a probe: rows that held the last few steps back will hold later ones too
_FEW_MET = 0.1  # entries that a uniform sample would have in a column; leverage draws far more
_LASSO_CURVATURE = 0.05  # times l1 and the column's reach: the least that a moving weight soon has


class Sampler:
    """`leverage` is about the inverse of the Hessian's diagonal. Without it, all entries are drawn.

    `errors` is the mass outside each row's likeliest class, which sets the scale of the Hessian.
    """

    def __init__(
        self, problem: Problem, seed: int, errors: float | None = None, noise: float = _NOISE
    ) -> None:
        totals = problem.data.class_totals
        self.errors = errors or float(totals.sum() - totals.max())
        self.noise, self.seed, self.size = noise, seed, 0
        self.leverage: Floats | None = None
        self.known: Weights | None = None
        self.is_ill_conditioned = False  # a pivot or a line search has shown it
        self._probe: Probe | None = None
        self._is_to_blame = False  # if the last step proves poor

    @property
    def is_exact(self) -> bool:
        return self.leverage is None

    def remember(self, leverage: Weights) -> None:
        """For later supports: a guess takes a column's curvature to be even over the rows."""
        self.known = leverage

    def for_neighbour(self, problem: Problem) -> Sampler:
        neighbour = Sampler(problem, self.seed, self.errors)
        neighbour.known = self.known
        return neighbour

    def first_draws(
        self, problem: Problem, support: Support, known: Floats | None = None
    ) -> Iterator[None]:
        """Guesses the leverages that are not `known`, and again if a draw shows them too low."""
        self._probe, self.leverage, guessed = None, None, np.inf
        if problem.data.work_per_score * problem.data.n_scores <= _TINY:
            yield
            return
        while self.errors < guessed / _SURPRISE:
            guessed = self.errors
            self.leverage, freedom = _likely_leverage(problem, support, guessed)
            if known is not None:
                self.leverage = _corrected(self.leverage, known, support.n_weights)
            entries = min(freedom / self.noise, problem.data.n_rows * support.n_scores)
            problem.require_memory(_ENTRY_BYTES * entries, "A sample of the Hessian")
            yield

    def draw(
        self, problem: Problem, weights: Weights, tangent: Tangent, gradient: Floats, single: bool
    ) -> Linearisation:
        self.seed = (self.seed + 1) % 2**31
        tangent = tangent._replace(
            leverage=self.leverage,
            noise=self.noise,
            centre=problem.shift(single),
            seed=self.seed,
            probe=None if tangent.wide or self._probe is None else self._probe.direction,
            finds_lacking=tangent.finds_lacking and not self.is_exact,
        )
        found = problem.data.linearise(weights, tangent, gradient, single)
        if (lacking := found.sample.lacking) is not None:
            lacking[: weights.support.n_weights] *= _thinness(problem.data, weights, found.sample)
        self.size = len(found.sample.score)
        self.errors = found.errors if found.errors > 0 else self.errors
        return found

    def after_solve(self, problem: Problem, point: Point, step: Step) -> None:
        self._is_to_blame = step.share < _MILD and not point.lags
        if self.is_ill_conditioned and not self.is_exact and self.size and 0 < step.gain < np.inf:
            self._probe = self._probe or Probe(self.size)
            self._probe.follow(step, self.size, self.noise)
        # With more weights than rows, nearly all rows are in the sample anyway.
        is_tall = problem.data.n_rows > problem.everything.size
        self.is_ill_conditioned |= is_tall and step.pivot < _WEAK_PIVOT

    def after_move(self, move: Move) -> None:
        self.is_ill_conditioned |= move.length < 1
        if move.ratio < _POOR and self._is_to_blame:
            self.noise = max(self.noise / 2, _FINEST_NOISE)


class Probe:
    """The diagonal misses the weak directions in which correlated columns cancel, but steps lie
    mostly in those. So entries are also drawn by their share of the last steps' curvature, with
    the emphasis that about doubles the sample."""

    def __init__(self, usual_size: int) -> None:
        self._usual_size, self._emphasis, self._count = usual_size, _LEAST_EMPHASIS, 0
        self._steps: Floats | float = 0.0
        self.direction: Floats

    def follow(self, step: Step, size: int, noise: float) -> None:
        emphasis = self._emphasis * min((2 * self._usual_size / size) ** 2, _EMPHASIS_GROWTH)
        self._emphasis = min(max(emphasis, _LEAST_EMPHASIS), _MOST_EMPHASIS)
        self._count += 1
        sign = (-1) ** (self._count // 2)  # so that steps that zigzag do not cancel
        self._steps = step.values / np.sqrt(2 * step.gain) + sign * _MEMORY * self._steps
        added = self._emphasis * self._usual_size
        self.direction = self._steps * np.sqrt(added * noise * (1 - _MEMORY**2))


def _likely_leverage(problem: Problem, support: Support, errors: float) -> tuple[Floats, float]:
    """If each class's curvature were spread evenly over the rows. Also the degrees of freedom."""
    data, penalty, m = problem.data, problem.penalty, support.n_scores
    shares = data.class_totals[-m:] / data.class_totals.sum() if m > 1 else np.full(1, 0.5)
    curvature = 2 * errors * shares + 1e-100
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
    return leverage, m + float(freedom.sum())


def _corrected(likely: Floats, known: Floats, n_weights: int) -> Floats:
    """New weights are taken to be overrated as much as the known ones were."""
    both = np.flatnonzero((known * likely)[:n_weights])
    ratio = min(float(np.median(known[both] / likely[both])), 1) if len(both) else 1
    return np.where(known > 0, known, ratio * likely)


def _thinness(data: Data, weights: Weights, sample: Sample) -> Floats:
    """For each weight, near 1 if the sample is likely to miss its column, and else near 0.

    Elsewhere the lacking diagonal would stiffen the direction in which twin columns differ, and so
    hide a gain from the stopping rule.
    """
    support, squares = weights.support, data.summary.mean**2
    density = squares / (squares + data.summary.variance + 1e-300)
    entries = np.bincount(sample.score, minlength=support.n_scores)
    met = density[support.feature] * entries[support.score]
    return np.asarray(1 / (1 + (met / _FEW_MET) ** 2))
