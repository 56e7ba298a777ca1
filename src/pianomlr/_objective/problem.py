"""The objective: the data's loss plus the penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._data import Data, Scan, Support, Targets, Weights
from .._runtime.kernels import native
from .._runtime.memory import SPARSE_ADVICE, require_memory
from .._runtime.types import Floats, Indices, Mask
from .penalty import Penalty


@dataclass(frozen=True)
class Problem:
    """sum_j (mass_j logsumexp(z_j) - counts_j . z_j) + penalty(W), z_j = W x_j + b + offset_j."""

    data: Data
    penalty: Penalty
    intercept: bool
    sparse_coef: bool = False  # never hold a large array of features x classes
    is_rounded: bool = False  # the data is a float32 copy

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
        return summary.spread if self.intercept else summary.extent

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
    def thresholds(self) -> Floats:
        """The gradient that a feature's zeros must exceed to move; infinite if none competes."""
        return np.where((self.penalty.l1 > 0) & (self.reach > 0), self.penalty.l1, np.inf)

    @cached_property
    def streams(self) -> bool:
        """Whether a scan takes a few classes at a time, and never holds the whole gradient."""
        data, large = self.data, self.sparse_coef and self.everything.size > 2**22
        if self.penalty.bounds is not None:  # the largest gradients may be those that bounds bear
            return False
        return data.n_scores > 1 and (large or data.is_wide)

    def shift(self, single: bool) -> Floats:
        """What kernels take off the columns to save digits. Sparse ones must keep their zeros."""
        return self._shifts[single]

    @cached_property
    def _shifts(self) -> tuple[Floats, Floats]:
        centre = self.centre * (not self.data.is_sparse)
        with np.errstate(over="ignore"):
            return centre, centre.astype(np.float32).astype(np.float64)

    def moves(self, step: Weights) -> Floats:
        """For each feature, the most that one of its weights in the step moves a score."""
        return self.reach * native.largest(step.support.native, step.values)

    def rounding(self, weights: Weights, loss: float) -> float:
        """The error of the loss in float64: scores are sums of terms that may be far larger."""
        terms = self._offset @ native.largest(weights.support.native, weights.values)
        return float(np.finfo(np.float64).eps * loss * (16 + terms))

    @cached_property
    def _offset(self) -> Floats:
        return np.abs(self.data.summary.mean)

    def scan(
        self, weights: Weights, threshold: Floats, quota: Indices, single: bool = False
    ) -> Scan:
        """At least what `Data.scan` lists, less what bounds bear. With groups, each feature's norm
        and no threshold."""
        if not self.streams:
            return self.penalty.relieved(weights, self.data.whole_gradient(weights, single))
        if self.penalty.grouped:
            threshold = np.full(self.data.n_features, np.inf)
        return self.data.scan(weights, threshold, quota, single)

    def require_memory(self, needed: float, task: str) -> None:
        """Or refuses the task, with the likely cause."""
        classes, rows = len(self.data.class_totals), self.data.n_rows
        cause = f"y has {classes:,} classes in {rows:,} rows, so it looks like a row id. "
        require_memory(needed, task, cause * (classes > rows / 2) + SPARSE_ADVICE)

    def columns(self, features: Indices, single: bool = False) -> Problem:
        data, penalty = self.data.columns(features, single), self.penalty.columns(features)
        return replace(self, data=data, penalty=penalty, is_rounded=single)

    def reweighted(self, factor: float) -> Problem:
        """With `factor` times the objective."""
        l1, l2, l0 = factor * np.array([self.penalty.l1, self.penalty.l2, self.penalty.l0])
        penalty = replace(self.penalty, l1=l1, l2=l2, l0=l0)
        data = self.data.retargeted(partial(Targets.scaled, factor=factor))
        return replace(self, data=data, penalty=penalty)

    def around(self, weights: Weights, single: bool = False) -> tuple[Problem, Weights]:
        """The problem and the weights on the features in play alone. The values are shared."""
        features, compact = weights.support.compact()
        if len(features) == self.data.n_features:
            return self, weights
        return self.columns(features, single), Weights(compact, weights.values)

    def null_weights(self) -> Weights:
        """All weights zero, with the intercepts that are best there if there are no offsets."""
        logs = np.log(self.data.class_totals) * self.intercept
        intercepts = (
            logs[1:] - logs[0] if self.data.n_scores == 1 else logs - logs.sum() / len(logs)
        )
        return Weights.empty(self.data.n_features, intercepts)

    def null_loss(self, intercepts: Floats) -> float:
        """With all weights zero. It needs no pass, and is an upper bound if there are offsets."""
        totals, scores = self.data.class_totals, np.append(0, intercepts)
        scores = scores[-len(totals) :]  # a single score is against a class at zero
        return float(totals @ (np.logaddexp.reduce(scores) - scores + self.data.offset_spread))

    def evaluate(self, weights: Weights, gradient: Floats) -> float:
        """The convex part of the objective. The gradient of its smooth part goes to `gradient`."""
        loss = self.data.gradient(weights, gradient)
        gradient += self.penalty.ridge_gradient(weights)
        return loss + self.penalty.convex_value(weights)

    def value(self, weights: Weights) -> float:
        """The whole objective."""
        return self.data.gradient(weights, np.empty(weights.support.size)) + self.penalty.value(
            weights
        )
