"""The problem as the rivals see it: the intercept is one more feature."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.special import expit, softmax

from ...._data import LocalData, Weights
from ...._objective.problem import Problem
from ...._runtime.memory import require_memory
from ...._runtime.types import Floats, Matrix

Iterates: TypeAlias = Iterator[tuple[Floats, float]]  # points and objectives, the start first
Method: TypeAlias = Callable[["Stacked", Floats], Iterates]


class Stacked:
    """A point `w` has shape (features + 1, scores), and its last row holds the intercepts.

    Their column of X is all ones or, in a problem without intercepts, all zeros.
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.data, LocalData)
        self.problem, self.data, self.mass = problem, problem.data, problem.data.targets.mass
        self.shape = (self.data.n_features + 1, self.data.n_scores)
        self.l1 = np.append(problem.penalty.l1, 0)[:, None]
        self.l2 = np.append(problem.penalty.l2, 0)[:, None]

    def require_memory(self, copies: int, matrices: int = 0, side: int = 0) -> None:
        """Room for `copies` of w and of the scores, and for square `matrices` of this `side`."""
        (d, m), data = self.shape, self.data
        require_memory(
            8.0 * (copies * m * (d + data.n_rows) + 3 * data.entries + matrices * side**2),
            f"With {d - 1:,} x {m:,} weights, this solver",
            "solver='auto' needs far less.",
        )

    def weights(self, w: Floats) -> Weights:
        return Weights(self.problem.everything, w.ravel())

    def loss(self, w: Floats, data: LocalData | None = None) -> tuple[float, Floats]:
        """The loss and its gradient, over all rows or over those of `data`."""
        gradient = np.empty(self.shape)
        loss = (data or self.data).gradient(self.weights(w), gradient.ravel())
        gradient[-1] *= self.problem.intercept
        return loss, gradient

    def evaluate(self, w: Floats) -> tuple[float, Floats]:
        """The whole objective, and the gradient of the loss alone."""
        loss, gradient = self.loss(w)
        return loss + self.problem.penalty.value(self.weights(w)), gradient

    def scores(self, w: Floats) -> Floats:
        return self.data.scores(self.weights(w))

    def probabilities(self, w: Floats) -> Floats:
        scores = self.scores(w)
        return np.asarray(expit(scores) if self.shape[1] == 1 else softmax(scores, axis=1))

    def prox(self, target: Floats, curvature: Floats | float) -> Floats:
        """The minimiser of curvature (w - target)^2 / 2 + penalty(w), for each weight."""
        linear = curvature * target
        return np.asarray((linear - np.clip(linear, -self.l1, self.l1)) / (curvature + self.l2))

    @cached_property
    def X(self) -> Matrix:
        last = np.full((self.data.n_rows, 1), float(self.problem.intercept))
        if self.data.is_sparse:
            return sparse.hstack([self.data.X, sparse.csr_array(last)], format="csr")
        return np.hstack([self.data.X, last])

    @cached_property
    def squared(self) -> Matrix:
        return self.X * self.X

    @cached_property
    def squared_norms(self) -> Floats:
        """The diagonal of X' diag(mass) X."""
        return np.asarray(self.mass @ self.squared)

    @cached_property
    def class_sums(self) -> Floats:
        """The paper's v = X'Y."""
        totals = self.data.class_totals[-self.shape[1] :] * self.problem.intercept
        return np.vstack([self.data.class_sums(), totals])
