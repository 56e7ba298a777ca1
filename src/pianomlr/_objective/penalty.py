"""The penalty, with a strength for each feature."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data import Support, Weights
from .._runtime.types import Floats, Indices, Mask


@dataclass(frozen=True)
class Penalty:
    """sum(l1 |w| + l2 w^2 / 2 + l0 [w != 0]), with at most `max_nonzero` counted nonzeros.

    With `grouped`, |w| is the norm of a feature's weights, and nonzeros are features.
    """

    l1: Floats
    l2: Floats
    l0: Floats
    counted: Mask
    grouped: bool = False
    max_nonzero: int | None = None

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the convex part is."""
        return not self.l1.any()

    @cached_property
    def is_convex(self) -> bool:
        return self.max_nonzero is None and not self.l0.any()

    def convex_part(self) -> Penalty:
        return replace(self, l0=np.zeros_like(self.l0), max_nonzero=None)

    def columns(self, features: Indices) -> Penalty:
        l1, l2, l0 = self.l1[features], self.l2[features], self.l0[features]
        return replace(self, l1=l1, l2=l2, l0=l0, counted=self.counted[features])

    def value(self, weights: Weights) -> float:
        support, w = weights.support, weights.values[: weights.support.n_weights]
        ridge = self.l2 @ support.per_feature(w * w) / 2
        if not self.l0.any():
            return float(ridge + self.lasso(weights))
        nonzeros = support.per_feature((w != 0).astype(np.float64))
        return float(
            ridge + self.lasso(weights) + self.l0 @ (nonzeros > 0 if self.grouped else nonzeros)
        )

    def lasso(self, weights: Weights) -> float:
        """The part weighted by l1."""
        if self.is_smooth:
            return 0.0
        support, w = weights.support, weights.values[: weights.support.n_weights]
        if self.grouped:
            return float(self.l1 @ np.sqrt(support.per_feature(w * w)))
        if support.is_full:
            return float((self.l1 @ np.abs(w).reshape(-1, support.n_scores)).sum())
        return float(self.l1[support.feature] @ np.abs(w))

    def steepest(self, weights: Weights, gradient: Floats) -> Floats:
        """The shortest subgradient, given the gradient of everything but the lasso."""
        if self.is_smooth:
            return gradient
        support, n = weights.support, weights.support.n_weights
        w, g, l1 = weights.values[:n], gradient[:n], self.l1[support.feature]
        size, pull = self._magnitudes(support, w), self._magnitudes(support, g)
        at_zero = g * np.maximum(pull - l1, 0) / np.where(pull > 0, pull, 1)
        elsewhere = g + l1 * w / np.where(size > 0, size, 1)
        return np.concatenate([np.where(size > 0, elsewhere, at_zero), gradient[n:]])

    def balance(self, weights: Weights) -> None:
        """Adds to all of a feature's weights the constant that the penalty likes best.

        The loss cannot tell. Only features with all their weights in the support move.
        """
        support, m = weights.support, weights.support.n_scores
        if m == 1 or not (complete := support.counts == m).any():
            return
        if support.is_full:
            positions: slice | Indices = slice(support.n_weights)
        else:
            positions = np.flatnonzero(complete[support.feature])
        w = weights.values[positions].reshape(-1, m)
        l1, l2, shift = self.l1[complete], self.l2[complete], w.mean(axis=1)
        if not (self.grouped or self.is_smooth):
            lasso = l1 > 0
            shift[lasso] = _best_shift(w[lasso], l1[lasso], l2[lasso])
        weights.values[positions] = (w - shift[:, None]).ravel()

    def _magnitudes(self, support: Support, values: Floats) -> Floats:
        if self.grouped:
            return np.sqrt(support.per_feature(values * values))[support.feature]
        return np.abs(values)


def _best_shift(w: Floats, l1: Floats, l2: Floats) -> Floats:
    """Per row, the c nearest 0 that minimises l1 |w - c|_1 + l2 |w - c|^2 / 2."""
    m = w.shape[1]
    ordered = np.sort(w, axis=1)
    shift = np.clip(0, ordered[:, (m - 1) // 2], ordered[:, m // 2])
    if (net := l2 > 0).any():
        # With i weights below c the slope vanishes at the i-th root; the minimiser is a median.
        roots = w[net].mean(1)[:, None] + np.outer(l1[net] / l2[net], 1 - 2 * np.arange(m + 1) / m)
        shift[net] = np.partition(np.concatenate([w[net], roots], axis=1), m, axis=1)[:, m]
    return np.asarray(shift)
