"""The loss's curvature over a pool of weights, as independent blocks of one size.

That is the Hessian where it is cheap, and otherwise the Hessian's block for each class.
"""

from typing import NamedTuple

import numpy as np

from ..._data import Support, Tangent, Weights
from ..._objective.problem import Problem
from ..._runtime.kernels import native
from ..._runtime.types import Floats, Indices, Mask
from ..sampled.sampler import Sampler
from . import units

_MODEL_VALUES = 2**22
_NOISE = 0.03  # of the sampled curvature: it only ranks moves


class Curvature(NamedTuple):
    position: Indices  # (blocks, layers, slots): in a vector over the pool, or -1 for padding
    hessian: Floats  # (blocks, layers, slots, slots)
    centre: Floats  # subtracted from each column, to save digits


def widest(problem: Problem) -> int:
    """The most candidates that a class's block may hold, and the most weights of the support."""
    return int(np.clip(np.sqrt(_MODEL_VALUES / problem.data.n_scores) / 2, 8, 500))


def curvature(problem: Problem, weights: Weights, inside: Mask) -> Curvature:
    """`inside` marks the coordinates of the current support, intercepts included."""
    data, support, m = problem.data, weights.support, problem.data.n_scores
    cheap = support.size <= 200 and data.n_rows * support.size**2 <= 1e8
    if cheap and m > 1 and not problem.penalty.grouped:
        position = np.arange(support.size)
        if not problem.intercept:
            position[-m:] = -1
        hessian = data.hessian(weights, problem.centre)
        return Curvature(position[None, None], hessian[None, None], problem.centre)
    centre = problem.centre * (not data.is_sparse)
    position, hessian = _class_blocks(problem, weights, _members(problem, weights, inside), centre)
    if not problem.penalty.grouped:
        return Curvature(position[:, None], hessian[:, None], centre)
    # The coupling between classes stiffens the directions of sum zero by this much on average.
    hessian *= m / max(m - 1, 1)
    return Curvature(position[None], hessian[None], centre)


def _class_blocks(
    problem: Problem, weights: Weights, members: Indices, centre: Floats
) -> tuple[Indices, Floats]:
    support, m = weights.support, weights.support.n_scores
    members = members[support.score[members].argsort(kind="stable")]
    sizes = np.bincount(support.score[members], minlength=m)
    start = np.concatenate([[0], sizes.cumsum()])
    width = int(sizes.max()) + 1
    position, grams = np.full((m, width), -1), np.zeros((m, width, width))
    position[support.score[members], np.arange(len(members)) - start[:-1].repeat(sizes)] = members
    sampler, gradient = Sampler(problem, 0, noise=_NOISE), np.empty(support.size)
    for _ in sampler.first_draws(problem, support):
        sample = sampler.draw(problem, weights, Tangent(), gradient, single=False).sample
    features = support.feature[members].astype(np.int32)
    native.class_grams(
        sample.weighted, support.native, start, features, centre, grams, problem.data.workspace
    )
    if problem.intercept:
        position[np.arange(m), sizes] = support.n_weights + np.arange(m)
    return position, grams


def _members(problem: Problem, weights: Weights, inside: Mask) -> Indices:
    """The weights to model. Of a very large support the strongest stay out, and so stay in it."""
    support, limit = weights.support, widest(problem)
    n = support.n_weights
    held, modelled = np.flatnonzero(inside[:n]), inside[:n] | _thinned(problem, support, inside)
    if len(held) <= limit:
        return np.flatnonzero(modelled)
    strength = (weights.values[:n] * problem.scale[support.feature]) ** 2
    strength = problem.penalty.per_unit(support, strength)
    strength[~problem.penalty.counted[support.feature]] = np.inf
    held = held[np.lexsort((strength[held], support.score[held]))]
    score = support.score[held]
    rank = np.arange(len(held)) - score.searchsorted(score)
    modelled[held[rank >= limit]] = False
    return np.flatnonzero(modelled)


def _thinned(problem: Problem, support: Support, inside: Mask) -> Mask:
    """The candidates to model. A group too wide for that is rated by its largest columns."""
    outside, group = ~inside[: support.n_weights], units.groups(problem)
    if group is None:
        return outside
    features = np.unique(support.feature[outside])
    features = features[np.lexsort((-problem.scale[features], group[features]))]
    rank = np.arange(len(features)) - group[features].searchsorted(group[features])
    return np.isin(support.feature, features[rank.argsort(kind="stable")[: widest(problem)]])
