"""The penalties, with a strength for each feature. Their proximal steps are in cpp/penalty/."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from .._data import Scan, Support, Weights
from .._runtime.kernels import native
from .._runtime.types import Floats, Indices, Mask


@dataclass(frozen=True)
class Penalty:
    """sum(l1 |w| + l2 w^2 / 2 + l0 [w != 0]), with at most `max_nonzero` counted nonzeros.

    A unit is what is zero or not as a whole: here, a single weight.
    """

    l1: Floats
    l2: Floats
    l0: Floats
    counted: Mask
    max_nonzero: int | None = None
    grouped: ClassVar[bool] = False

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the convex part is."""
        return not self.l1.any()

    @cached_property
    def is_convex(self) -> bool:
        return self.max_nonzero is None and not self.l0.any()

    def convex_part(self) -> Self:
        return replace(self, l0=np.zeros_like(self.l0), max_nonzero=None)

    def columns(self, features: Indices) -> Self:
        l1, l2, l0 = self.l1[features], self.l2[features], self.l0[features]
        return replace(self, l1=l1, l2=l2, l0=l0, counted=self.counted[features])

    def value(self, weights: Weights) -> float:
        price = self.l0 @ self.units(weights) if self.l0.any() else 0
        return self.convex_value(weights) + float(price)

    def convex_value(self, weights: Weights) -> float:
        return native.penalty(
            weights.support.native, self.l1, self.l2, self.grouped, weights.values
        )

    def steepest(self, weights: Weights, gradient: Floats) -> Floats:
        """The shortest subgradient, given the gradient of everything but the lasso."""
        if self.is_smooth:
            return gradient
        support, n = weights.support, weights.support.n_weights
        w, g, l1 = weights.values[:n], gradient[:n], self.l1[support.feature]
        size, pull = self.sizes(support, w), self.sizes(support, g)
        at_zero = g * np.maximum(pull - l1, 0) / np.where(pull > 0, pull, 1)
        elsewhere = g + l1 * w / np.where(size > 0, size, 1)
        return np.concatenate([np.where(size > 0, elsewhere, at_zero), gradient[n:]])

    def balance(self, weights: Weights) -> None:
        """Adds to all of a feature's weights the constant that the penalty likes best.

        The loss cannot tell. Only features with all their weights in the support move.
        """
        native.balance(weights.support.native, self.l1, self.l2, self.grouped, weights.values)

    def units(self, weights: Weights) -> Floats:
        """The number of each feature's that are nonzero."""
        nonzero = weights.values[: weights.support.n_weights] != 0
        return weights.support.per_feature(nonzero.astype(np.float64))

    def sizes(self, support: Support, values: Floats) -> Floats:
        """For each weight, the norm of its unit."""
        return np.abs(values)

    def pulls(self, scan: Scan) -> Floats:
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

    def pulls(self, scan: Scan) -> Floats:
        return scan.feature_norms()

    def exceeding(self, scan: Scan, threshold: Floats) -> tuple[Indices, Floats]:
        norms = scan.feature_norms()
        features = np.flatnonzero(norms > threshold)
        return features * scan.gradient.support.n_scores, norms[features]
