"""Counting and pricing the units of a support. A group in a support has all its weights there."""

import numpy as np

from ..._data import Support, Weights
from ..._objective.penalty import ColumnGroupPenalty
from ..._objective.problem import Problem
from ..._runtime.types import Indices


def groups(problem: Problem) -> Indices | None:
    """Each feature's label, if a unit can span several features."""
    return problem.penalty.group if isinstance(problem.penalty, ColumnGroupPenalty) else None


def limit(problem: Problem) -> float:
    return np.inf if problem.penalty.max_nonzero is None else problem.penalty.max_nonzero


def available(problem: Problem) -> int:
    features = np.flatnonzero(problem.penalty.counted & (problem.reach > 0))
    if problem.penalty.grouped:
        return len(_one_of_each_group(problem, features))
    return len(features) * problem.data.n_scores


def size(problem: Problem, weights: Weights) -> int:
    return int(problem.penalty.counted[_features(problem, weights.support.keys)].sum())


def price(problem: Problem, keys: Indices) -> float:
    return float(problem.penalty.l0[_features(problem, keys)].sum())


def completed(problem: Problem, weights: Weights) -> Weights:
    """With the uncounted features and whole groups, and without columns that do nothing."""
    penalty, old, moves = problem.penalty, weights.support, problem.reach > 0
    present = penalty.pooled(1.0 * old.counts * moves) > 0
    whole = (~penalty.counted | penalty.grouped & present) & moves
    added = Support.of_features(old.n_features, old.n_scores, np.flatnonzero(whole))
    keys = np.union1d(old.keys[moves[old.feature]], added.keys)
    support = Support(old.n_features, old.n_scores, keys)
    return Weights(support, weights.on(support))


def strongest(problem: Problem, weights: Weights) -> Weights:
    """The nonzeros within the limit, by how far they move the scores."""
    weights = weights.nonzero()
    support, most = weights.support, problem.penalty.max_nonzero
    if most is None or support.n_weights <= most:
        return weights
    counted = problem.penalty.counted[support.feature]
    effect = weights.values[: support.n_weights] * problem.scale[support.feature] * counted
    unit = support.feature if problem.penalty.grouped else np.arange(support.n_weights)
    if (group := groups(problem)) is not None:
        unit = group[unit]
    best = np.argsort(-np.bincount(unit, effect**2), kind="stable")[:most]
    return weights.keep(np.isin(unit, best) | ~counted)


def _features(problem: Problem, keys: Indices) -> Indices:
    """A feature of each unit."""
    m = problem.data.n_scores
    return _one_of_each_group(problem, keys[:: m if problem.penalty.grouped else 1] // m)


def _one_of_each_group(problem: Problem, features: Indices) -> Indices:
    group = groups(problem)
    return features if group is None else features[np.unique(group[features], True)[1]]
