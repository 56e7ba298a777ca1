"""The curvature of the likelihood at a fit, and the covariances that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data import LocalData, Weights
from .._objective.fisher import Basis, information
from .._objective.problem import Problem
from .._runtime.threads import one_blas_thread
from .._runtime.types import Floats
from .covariance import Covariance, square_root
from .rows import Fitted, residuals

_FLATTEST = 1e-15  # a curvature below this share of the largest is rounding error, of either sign


@dataclass(frozen=True)
class Information:
    """Fisher's, over the parameters (columns of `basis`, classes - 1)."""

    log_likelihood: float
    basis: Basis
    fitted: Fitted
    root: Floats  # R, such that R R' is the inverse; (columns, classes - 1, parameters)
    shortfall: float  # Newton's decrement: the most standard errors from here to the maximum

    @classmethod
    def at(cls, problem: Problem, weights: Weights) -> Information:
        data, fitted = problem.data, Fitted(weights.dense_coef(), weights.intercepts)
        loss = data.gradient(weights, np.empty(weights.support.size))
        with one_blas_thread():
            basis = Basis.of(problem)
            sums = data.total(partial(_gradient_and_information, fitted=fitted, basis=basis))
            root = _inverse_root(sums[1:])
        shape = basis.rank, len(data.class_totals) - 1, len(root)
        shortfall = float(np.linalg.norm(sums[0] @ root))
        return cls(-float(loss), basis, fitted, root.reshape(shape), shortfall)

    @property
    def rank(self) -> int:
        return int(self.root.shape[2])

    def covariance(self, meat: Floats | None = None) -> Covariance:
        """The inverse, or with `meat`, which is over the same parameters, the sandwich."""
        basis, flat = self.basis, self.root.reshape(self.rank, self.rank)
        inflation = None if meat is None else square_root(flat.T @ meat @ flat)
        root = np.tensordot(basis.vectors, self.root, 1)
        return Covariance(basis.centre, basis.unit, basis.null, root, inflation)


def _gradient_and_information(data: LocalData, fitted: Fitted, basis: Basis) -> Floats:
    """The first is row 0."""
    size = basis.rank * (data.targets.n_classes - 1)
    sums = np.zeros((1 + size, size))
    for rows in data.row_blocks(size + data.n_features):
        z, p = basis.rows(data, rows), fitted.probabilities(data, rows)
        sums[0] += (z.T @ residuals(data, rows, p)).ravel()
        sums[1:] += information(z, p, data.targets.mass[rows])
    return sums


def _inverse_root(matrix: Floats) -> Floats:
    diagonal = np.diag(matrix)
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(matrix * unit * unit[:, None])
    values = np.maximum(values, _FLATTEST * values.max(initial=1))
    return np.asarray(vectors * unit[:, None] / np.sqrt(values))
