"""The objective: the data's loss plus the penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data import Data, Scan, Support, Weights
from .._runtime.kernels import native
from .._runtime.types import Floats, Indices, Mask
from .penalty import Penalty


@dataclass(frozen=True)
class Problem:
    """sum_j (mass_j logsumexp(z_j) - counts_j . z_j) + penalty(W), z_j = W x_j + b + offset_j."""

    data: Data
    penalty: Penalty
    intercept: bool
    frugal: bool = False  # never hold a large array of features x classes

    @cached_property
    def everything(self) -> Support:
        return Support(self.data.n_features, self.data.n_scores)

    @cached_property
    def centre(self) -> Floats:
        """The part of each column that the intercept can absorb."""
        return self.data.summary.mean * self.intercept

    @cached_property
    def reach(self) -> Floats:
        """How far a unit of each weight can move a score; 0 if the intercept does the same."""
        summary = self.data.summary
        return summary.high - summary.low if self.intercept else summary.extent

    @cached_property
    def scale(self) -> Floats:
        """The root mean square of each column about `centre`."""
        summary = self.data.summary
        return np.sqrt(summary.variance + (summary.mean - self.centre) ** 2)

    @cached_property
    def free(self) -> Mask:
        """The features whose weights matter and cost nothing."""
        return np.asarray((self.penalty.l1 == 0) & (self.penalty.l2 == 0) & (self.reach > 0))

    @cached_property
    def streams(self) -> bool:
        """Whether a scan takes a few classes at a time, and never holds the whole gradient."""
        data, large = self.data, self.frugal and self.everything.size > 2**22
        return data.n_scores > 1 and (large or (data.is_sparse and data.n_scores > 256))

    def scan(
        self, weights: Weights, threshold: Floats, quota: Indices, single: bool = False
    ) -> Scan:
        """At least what `Data.scan` lists. With groups, each feature's norm and no threshold."""
        if not self.streams:
            return self.data.whole_gradient(weights, single)
        if self.penalty.grouped:
            threshold = np.full(self.data.n_features, np.inf)
        return self.data.scan(weights, threshold, quota, single)

    def columns(self, features: Indices, single: bool = False) -> Problem:
        return replace(
            self, data=self.data.columns(features, single), penalty=self.penalty.columns(features)
        )

    def around(self, weights: Weights, single: bool = False) -> tuple[Problem, Weights]:
        """The problem and the weights on the features in play alone. The values are shared."""
        features, compact = weights.support.compact()
        return self.columns(features, single), Weights(compact, weights.values)

    def null_weights(self) -> Weights:
        """All weights zero, with the intercepts that are best there if there are no offsets."""
        logs = np.log(self.data.class_totals) * self.intercept
        intercepts = np.diff(logs) if self.data.n_scores == 1 else logs - logs.mean()
        return Weights.empty(self.data.n_features, intercepts)

    def evaluate(self, weights: Weights, gradient: Floats, single: bool = False) -> float:
        """The convex part of the objective. The gradient of its smooth part goes to `gradient`."""
        return self.add_penalty(weights, self.data.gradient(weights, gradient, single), gradient)

    def add_penalty(self, weights: Weights, loss: float, gradient: Floats) -> float:
        """Like `evaluate`, from the loss and its gradient."""
        ridge: float = native.add_ridge(
            weights.support.native, self.penalty.l2, weights.values, gradient, self.data.workspace
        )
        return loss + ridge + self.penalty.lasso(weights)

    def value(self, weights: Weights) -> float:
        """The whole objective."""
        return self.data.gradient(weights, np.empty(weights.support.size)) + self.penalty.value(
            weights
        )
