"""The penalties, with a strength for each feature. Their proximal steps are in cpp/penalty/."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from .._data import Scan, Support, Weights
from .._runtime.kernels import native
from .._runtime.types import Floats, Indices, Mask
from .bounds import Bounds

__all__ = ["Bounds", "ColumnGroupPenalty", "GroupPenalty", "Penalty"]


@dataclass(frozen=True)
class Penalty:
    """sum(l1 |w| + l2 w^2 / 2 + l0 [w != 0]), within the `bounds`, and with at most `max_nonzero`
    counted nonzeros.

    A unit is what is zero or not as a whole: here, a single weight.
    """

    l1: Floats
    l2: Floats
    l0: Floats
    counted: Mask
    max_nonzero: int | None = None
    bounds: Bounds | None = None
    grouped: ClassVar[bool] = False

    @cached_property
    def has_lasso(self) -> bool:
        return bool(self.l1.any())

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the convex part is."""
        return not self.has_lasso and self.bounds is None

    @cached_property
    def is_convex(self) -> bool:
        return self.max_nonzero is None and not self.l0.any()

    def convex_part(self) -> Self:
        return replace(self, l0=np.zeros_like(self.l0), max_nonzero=None)

    def columns(self, features: Indices) -> Self:
        l1, l2, l0 = self.l1[features], self.l2[features], self.l0[features]
        bounds = self.bounds and self.bounds.columns(features)
        return replace(self, l1=l1, l2=l2, l0=l0, counted=self.counted[features], bounds=bounds)

    def group_ends(self) -> Indices | None:
        """If units span neighbouring features: for each feature, the first one of the next unit."""
        return None

    def value(self, weights: Weights) -> float:
        price = self.l0 @ self.units(weights) if self.l0.any() else 0
        return self.convex_value(weights) + float(price)

    def convex_value(self, weights: Weights) -> float:
        return native.penalty(
            weights.support.native, self.l1, self.l2, self.grouped, weights.values
        )

    def ridge_gradient(self, weights: Weights) -> Floats:
        support = weights.support
        return np.append(self.l2[support.feature], np.zeros(support.n_scores)) * weights.values

    def steepest(self, weights: Weights, gradient: Floats) -> Floats:
        """The shortest subgradient, given the gradient of everything but the lasso."""
        if self.is_smooth:
            return gradient
        support, n = weights.support, weights.support.n_weights
        w, g, l1 = weights.values[:n], gradient[:n], self.l1[support.feature]
        size, slope = self.sizes(support, w), self.dual_sizes(support, g)
        at_zero = g * np.maximum(slope - l1, 0) / np.where(slope > 0, slope, 1)
        elsewhere = g + l1 * w / np.where(size > 0, size, 1)
        return np.concatenate([np.where(size > 0, elsewhere, at_zero), gradient[n:]])

    def relieved(self, weights: Weights, scan: Scan) -> Scan:
        """The whole gradient of the loss, less the part of it that the active bounds bear.

        That is the gradient of the Lagrangian, which has the same optimum and no bounds.
        """
        if self.bounds is None:
            return scan
        full, nonzero = scan.gradient.support, weights.nonzero()
        support, w = nonzero.support, nonzero.values[: nonzero.support.n_weights]
        values, (falls, rises) = scan.gradient.values.copy(), self.bounds.at_zero()
        table = values[: full.n_weights].reshape(full.n_features, full.n_scores)
        np.clip(table, -rises, -falls, out=table)
        l1, l2 = self.l1[support.feature], self.l2[support.feature]
        rest = -l2 * w - l1 * w / np.maximum(self.sizes(support, w), np.abs(w))
        low, high = self.bounds.over(support)
        values[support.keys] = scan.gradient.values[support.keys].clip(
            np.where(w >= high, rest, -np.inf), np.where(w <= low, rest, np.inf)
        )
        return scan._replace(gradient=Weights(full, values))

    def balance(self, weights: Weights) -> None:
        """Clips to the bounds, and adds to all of a feature's weights the constant that the penalty
        likes best. The loss cannot tell. Only features with all their weights in the support move,
        and the intercepts, to sum zero.
        """
        support = weights.support.native
        native.balance(support, self.l1, self.l2, self.grouped, weights.values, *self.bounds or ())

    def units(self, weights: Weights) -> Floats:
        """The number of each feature's that are nonzero."""
        nonzero = weights.values[: weights.support.n_weights] != 0
        return weights.support.per_feature(nonzero.astype(np.float64))

    def sizes(self, support: Support, values: Floats) -> Floats:
        """For each weight, the norm of its unit."""
        return np.abs(values)

    def dual_sizes(self, support: Support, gradient: Floats) -> Floats:
        """For each weight, the least l1 that holds its unit at zero against this gradient."""
        return self.sizes(support, gradient)

    def per_unit(self, support: Support, values: Floats) -> Floats:
        """For each weight, the sum over its unit."""
        return values

    def pooled(self, values: Floats) -> Floats:
        """For each feature, the norm of these values over the features that share its units."""
        return values

    def allotted(self, norms: Floats, l1: Floats) -> Floats:
        """Each feature's part of its unit's l1, where its gradient has this norm."""
        return l1

    def dual_norms(self, scan: Scan) -> Floats:
        """For each feature, the least l1 that holds its zeros against this gradient."""
        if scan.largest is not None:
            return scan.largest
        return native.largest(scan.gradient.support.native, scan.gradient.values)

    def exceeding(self, scan: Scan, threshold: Floats) -> tuple[Indices, Floats]:
        """A key and the gradient's norm for each listed unit above its feature's `threshold`."""
        return scan.exceeding(threshold)


@dataclass(frozen=True)
class GroupPenalty(Penalty):
    """A unit is all of a feature's weights, and |w| is their Euclidean norm."""

    grouped: ClassVar[bool] = True

    def units(self, weights: Weights) -> Floats:
        return np.minimum(super().units(weights), 1)

    def sizes(self, support: Support, values: Floats) -> Floats:
        return np.sqrt(support.per_feature(values * values))[support.feature]

    def per_unit(self, support: Support, values: Floats) -> Floats:
        return support.per_feature(values)[support.feature]

    def dual_norms(self, scan: Scan) -> Floats:
        return scan.feature_norms()

    def exceeding(self, scan: Scan, threshold: Floats) -> tuple[Indices, Floats]:
        norms = scan.feature_norms()
        features = np.flatnonzero(norms > threshold)
        return features * scan.gradient.support.n_scores, norms[features]


@dataclass(frozen=True, kw_only=True)
class ColumnGroupPenalty(GroupPenalty):
    """A unit is all the weights of a `group` of features, and costs the norm of (l1 w) over it.

    A feature without a lasso has no part in that norm, and its sizes are its own.
    """

    group: Indices

    def columns(self, features: Indices) -> Self:
        return replace(super().columns(features), group=self.group[features])

    def group_ends(self) -> Indices:
        """The groups must increase."""
        return self.group.searchsorted(self.group, side="right")

    def convex_value(self, weights: Weights) -> float:
        support = weights.support
        squares = support.per_feature(weights.values[: support.n_weights] ** 2)
        norms = np.sqrt(np.bincount(self.group, self.l1**2 * squares))
        return float(norms.sum() + self.l2 @ squares / 2)

    def units(self, weights: Weights) -> Floats:
        """A group counts at the first of its features that has a nonzero."""
        units = np.zeros(len(self.group))
        units[self._first_of_each_group(super().units(weights) > 0)] = 1
        return units

    def sizes(self, support: Support, values: Floats) -> Floats:
        norms = np.sqrt(support.per_feature(values * values))
        sizes = np.divide(self.pooled(self.l1 * norms), self.l1, out=norms, where=self.l1 > 0)
        return sizes[support.feature]

    def dual_sizes(self, support: Support, gradient: Floats) -> Floats:
        return self._holding(np.sqrt(support.per_feature(gradient * gradient)))[support.feature]

    def per_unit(self, support: Support, values: Floats) -> Floats:
        group = self.group[support.feature]
        return np.bincount(group, values).astype(np.float64, copy=False)[group]

    def pooled(self, values: Floats) -> Floats:
        return np.sqrt(np.bincount(self.group, values * values))[self.group]

    def allotted(self, norms: Floats, l1: Floats) -> Floats:
        """In proportion to the norms. By Cauchy-Schwarz, those parts cost no more than the unit."""
        shares = norms / np.where(l1 > 0, l1, np.inf)
        return np.divide(norms, self.pooled(shares), out=l1.copy(), where=shares > 0)

    def dual_norms(self, scan: Scan) -> Floats:
        return self._holding(scan.feature_norms())

    def exceeding(self, scan: Scan, threshold: Floats) -> tuple[Indices, Floats]:
        ratios = self.pooled(scan.feature_norms() / threshold)
        features = self._first_of_each_group((ratios > 1) & (threshold < np.inf))
        return features * scan.gradient.support.n_scores, ratios[features] * threshold[features]

    def _holding(self, norms: Floats) -> Floats:
        ratios = self.pooled(norms / np.where(self.l1 > 0, self.l1, np.inf))
        return np.where(self.l1 > 0, ratios * self.l1, norms)

    def _first_of_each_group(self, among: Mask) -> Indices:
        features = np.flatnonzero(among)
        return np.sort(features[np.unique(self.group[features], return_index=True)[1]])
