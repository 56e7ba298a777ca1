"""Minimising a quadratic model of the loss, plus the ridge, although the model is singular."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...._runtime.types import Floats
from .stacked import Stacked


class Quadratic:
    """`matrix` acts on all weights at once, or on each class's alike. It is overwritten."""

    def __init__(self, problem: Stacked, matrix: Floats) -> None:
        self.l2 = problem.l2
        # A trace of damping serves columns that are empty or depend on each other.
        diagonal = self.l2[:, 0] + 1e-12 * problem.squared_norms
        diagonal[diagonal == 0] = 1
        matrix[np.diag_indices_from(matrix)] += diagonal.repeat(len(matrix) // len(diagonal))
        self.factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)

    def step(self, w: Floats, gradient: Floats) -> Floats:
        """From w, where the loss has this gradient, to the model's minimiser."""
        slope = (gradient + self.l2 * w).reshape(len(self.factor[0]), -1)
        step: Floats = -cho_solve(self.factor, slope, check_finite=False).reshape(w.shape)
        if w.shape[1] == 1:
            return step
        # The loss ignores each feature's mean over the classes, and a ridge wants it to be zero.
        mean = step.mean(axis=1, keepdims=True) + (self.l2 > 0) * w.mean(axis=1, keepdims=True)
        return np.asarray(step - mean)
