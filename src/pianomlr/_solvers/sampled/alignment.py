"""Groups of columns as the kernels take them: side by side, and scaled to share one lasso."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..._data import Support, Weights
from ..._objective.penalty import ColumnGroupPenalty
from ..._objective.problem import Problem
from ..._runtime.types import Floats, Indices, Matrix


class Alignment:
    """`problem` is the same problem in those coordinates. Without such groups, nothing changes."""

    def __init__(self, problem: Problem) -> None:
        self.problem = self._original = problem
        penalty, d = problem.penalty, problem.data.n_features
        if not (isinstance(penalty, ColumnGroupPenalty) and penalty.has_lasso):
            return
        # A column whose weights cannot move, or cost nothing, stands alone.
        is_linked = problem.thresholds < np.inf
        labels = np.where(is_linked, penalty.group, -1 - np.arange(d))
        _, first, member = np.unique(labels, return_index=True, return_inverse=True)
        leader = first[member]
        self._order = order = leader.argsort(kind="stable")
        l1 = penalty.l1[leader[order]]
        self._scale = scale = np.divide(l1, penalty.l1[order], out=np.ones(d), where=l1 > 0)
        aligned = replace(
            penalty.columns(order),
            l1=l1,
            l2=penalty.l2[order] * scale**2,
            group=leader[order],
            bounds=penalty.bounds and penalty.bounds.columns(order, scale),
        )
        data = problem.data
        if (scale != 1).any() or (order != np.arange(d)).any():
            factors = scale.astype(np.float32 if problem.is_rounded else np.float64)
            data = data.mapped(partial(_rearranged, order=order, factors=factors))
        self.problem = replace(problem, data=data, penalty=aligned)

    @property
    def is_identity(self) -> bool:
        return self.problem.data is self._original.data

    def inward(self, weights: Weights) -> Weights:
        if self.is_identity:
            return weights
        place = self._order.argsort()
        moved = _moved(weights, place, 1 / self._scale[place])
        self.problem.penalty.balance(moved)  # puts back on their bounds what rounding took off
        return moved

    def outward(self, weights: Weights, is_direction: bool = False) -> Weights:
        if self.is_identity:
            return weights
        moved = _moved(weights, self._order, self._scale)
        if not is_direction:
            self._original.penalty.balance(moved)
        return moved


def _rearranged(X: Matrix, order: Indices, factors: Matrix) -> Matrix:
    X = X[:, order]
    if not sparse.issparse(X):
        return np.multiply(X, factors, order="C")
    X.data = X.data * factors[X.indices]
    X.sort_indices()
    return X


def _moved(weights: Weights, place: Indices, factor: Floats) -> Weights:
    """Each feature's weights, times its `factor`, at its `place`."""
    old = weights.support
    keys = place[old.feature] * old.n_scores + old.score
    order = keys.argsort(kind="stable")
    values = (weights.values[: old.n_weights] * factor[old.feature])[order]
    support = Support(old.n_features, old.n_scores, keys[order])
    return Weights(support, np.concatenate([values, weights.intercepts]))
