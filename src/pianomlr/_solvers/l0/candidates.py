"""One scan of all features, for the few outside a support that deserve a closer look."""

import numpy as np

from ..._data import Support, Weights
from ..._objective.problem import Problem
from ..._runtime.types import Indices
from ..sampled.precision import suits_single
from . import units
from .blocks import widest

_FEWEST = 24  # per class


def all_are_candidates(problem: Problem) -> bool:
    d, group = problem.data.n_features, units.groups(problem)
    return d <= widest(problem) and (d if group is None else len(np.unique(group))) <= _FEWEST


def candidates(problem: Problem, weights: Weights, loss: float, entries: int) -> Indices:
    """The keys with the most to gain on their own: enough to choose `entries` units from."""
    data, penalty, support = problem.data, problem.penalty, weights.support
    d, m = data.n_features, data.n_scores
    # A model costs the square of their number, and may cost about as much as this scan.
    affordable = np.sqrt(3 * data.entries / (min(data.n_rows, 3000) / 2 + 300))
    extra = 2 * entries if penalty.grouped else 3 * entries // m
    quota = min(int(np.clip(affordable, _FEWEST, 100)) + extra, widest(problem), d)

    # A gradient g gains g^2 / (2 curvature), and the curvatures p (1 - p) sum to about the loss.
    curvature = min(loss, data.class_totals.sum()) / m * problem.scale**2 + penalty.l2 + 1e-150
    curvature[~penalty.counted | (problem.reach == 0)] = np.inf
    negligible = 1e-9 * loss + 1e-100
    threshold = np.sqrt(2 * curvature * negligible)
    scan = problem.scan(weights, threshold, np.full(m, quota), suits_single(problem))
    listed, gradient = scan.gradient.support, scan.gradient.values[:-m]
    thresholds = curvature * (penalty.l0 + negligible)

    if (group := units.groups(problem)) is not None:
        promise = np.bincount(group, (scan.feature_norms() ** 2 + 1e-100) / thresholds)
        promise[group[support.feature]] = 0
        best = np.argsort(-promise, kind="stable")[: min(quota, np.count_nonzero(promise))]
        fitting = np.count_nonzero(np.bincount(group)[best].cumsum() <= widest(problem))
        chosen = np.isin(group, best[: max(fitting, entries + 1)]) & (problem.reach > 0)
        return Support.of_features(d, m, np.flatnonzero(chosen)).keys
    if penalty.grouped:
        promise = (scan.feature_norms() ** 2 + 1e-100) / thresholds
        promise[support.feature] = 0
        best = np.sort(np.argpartition(-promise, quota - 1)[:quota])
        return Support.of_features(d, m, best[promise[best] > 0]).keys
    if not listed.is_full:
        return np.setdiff1d(listed.keys, support.keys, assume_unique=True)
    promise = (gradient.reshape(d, m).T ** 2 + 1e-100) / thresholds
    promise[support.score, support.feature] = 0
    best, score = np.argpartition(-promise, quota - 1)[:, :quota], np.arange(m)[:, None]
    return np.sort((best * m + score)[promise[score, best] > 0])
