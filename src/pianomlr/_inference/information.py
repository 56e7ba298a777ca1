"""The curvature of the likelihood at its maximum, and the covariances that follow from it.

The terms are the features, less their `centre`, and then the intercept. A term's parameters are
its weights less class 0's. Centred columns keep the matrices well conditioned.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._data import Weights
from .._objective.problem import Problem
from .._runtime.threads import one_blas_thread
from .._runtime.types import Floats, Indices, Mask

_COLLINEAR = 1e-12  # an eigenvalue this small beside the largest is rounding error
_DRIFT = 1e-6  # the square root of that: a null vector's entry this small is rounding error


@dataclass(frozen=True)
class Information:
    """Fisher's. The arrays' first two axes are (terms, classes - 1)."""

    log_likelihood: float
    centre: Floats
    active: Mask  # the terms that can move a score
    gradient: Floats
    unit: Floats  # the scale of each parameter
    root: Floats  # R, such that R R' is a generalised inverse
    null: Floats  # the directions that move no score; orthonormal once divided by `unit`

    @classmethod
    def at(cls, problem: Problem, weights: Weights) -> Information:
        data, everything = problem.data, problem.everything
        d, m, k = data.n_features, data.n_scores, len(data.class_totals) - 1
        weights = Weights(everything, weights.on(everything))
        gradient = np.empty((d + 1, m))
        loss = data.gradient(weights, gradient.reshape(-1))
        gradient[:d] -= np.outer(problem.centre, gradient[d])

        active = np.append(problem.reach > 0, problem.intercept)
        kept = np.arange(everything.size).reshape(d + 1, m)[active, -k:].ravel()
        with one_blas_thread():
            parts = _decomposed(data.hessian(weights, problem.centre)[np.ix_(kept, kept)])

        def by_term(rows: Floats) -> Floats:
            terms = np.zeros((d + 1, k, *rows.shape[1:]))
            terms[active] = rows.reshape(active.sum(), k, *rows.shape[1:])
            return terms

        return cls(-float(loss), problem.centre, active, gradient[:, -k:], *map(by_term, parts))

    @property
    def rank(self) -> int:
        return int(self.root.shape[2])

    @property
    def shortfall(self) -> float:
        """Newton's decrement: how many standard errors any estimate may be from the maximum."""
        return float(np.linalg.norm(np.tensordot(self.gradient, self.root, 2)))

    @property
    def estimable(self) -> Mask:
        """A term is estimable unless it can move while the scores stay where they are."""
        drift = np.linalg.norm(uncentred(self.null, self.centre), axis=(1, 2))
        span = np.linalg.norm(self.unit, axis=1)
        span[-1] = np.linalg.norm(span * np.append(self.centre, 1))
        return np.asarray(self.active & (drift <= _DRIFT * span))

    def covariance(self, meat: Floats | None = None) -> Floats:
        """Shape (terms, classes - 1) twice: the inverse, or with `meat` the sandwich."""
        root = self.root.reshape(self.unit.size, self.rank)
        left = root if meat is None else root @ (root.T @ meat @ root)
        return (left @ root.T).reshape(2 * self.unit.shape)

    def freedom(self, features: Indices) -> int:
        """How many independent parameters the model loses with these features."""
        features = features[self.active[features]]
        unit = self.unit[features].reshape(-1, 1)
        drift = self.null[features].reshape(len(unit), self.null.shape[2]) / unit
        return len(unit) - (int(np.linalg.matrix_rank(drift, _DRIFT)) if drift.size else 0)


def uncentred(by_term: Floats, centre: Floats) -> Floats:
    """Along the first axis, with the intercept where the features are zero, not at `centre`."""
    intercept = by_term[-1] - np.tensordot(centre, by_term[:-1], 1)
    return np.concatenate([by_term[:-1], intercept[None]])


def uncentred_covariance(covariance: Floats, centre: Floats) -> Floats:
    return uncentred(uncentred(covariance, centre).transpose(2, 3, 0, 1), centre)


def _decomposed(information: Floats) -> tuple[Floats, Floats, Floats]:
    diagonal = np.diag(information)
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(information * unit * unit[:, None])
    vectors, informed = vectors * unit[:, None], values > _COLLINEAR * values.max(initial=0)
    return unit, vectors[:, informed] / np.sqrt(values[informed]), vectors[:, ~informed]
