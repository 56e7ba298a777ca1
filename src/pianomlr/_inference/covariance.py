"""The covariance of a fit's parameters, and the errors and tests that follow from it.

It is kept as a square root. Where columns nearly cancel, an error is a small difference of large
entries, and the root loses only half the digits that the covariance itself would.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._runtime.types import Floats, Indices, Mask

_DRIFT = 1e-6  # an entry of a null vector that is this small is rounding error
_NO_VARIANCE = 1e-6  # as is an error this small beside the largest, in a sandwich's root


@dataclass(frozen=True)
class Covariance:
    """Over the parameters (terms, classes - 1). The first three fields are those of a `Basis`."""

    centre: Floats
    unit: Floats
    null: Floats
    root: Floats  # R, such that R R' is the model's own covariance; (terms, classes - 1, rank)
    inflation: Floats | None = None  # M, such that R M is the root of a sandwich

    @classmethod
    def of(cls, inference: Mapping[str, Any]) -> Covariance | None:
        """What a model or a summary holds. Those of release 0.1.0 hold too little."""
        if "root" in inference:
            return cls(*map(inference.__getitem__, ("centre", "unit", "null", "root", "inflation")))
        if "joint" not in inference:
            return None
        # Saved as the matrix itself, and without the ways in which its terms are collinear.
        joint, unknown = inference["joint"], ~inference["estimable"][:-1]
        flat = joint.reshape(2 * (joint.shape[0] * joint.shape[1],))
        errors = np.sqrt(np.maximum(np.diag(flat), 0))
        sizes = np.where(errors > 0, errors, 1)
        root = errors[:, None] * square_root(flat / sizes / sizes[:, None])
        unit = 1 / sizes.reshape(joint.shape[:2]).max(axis=1)
        null = np.eye(len(unit))[:, :-1][:, unknown]
        return cls(inference["centre"], unit, null, root.reshape(*joint.shape[:2], -1))

    def entries(self) -> dict[str, Any]:
        """For `of`. Those of `covariance` are each term's own block, which is all a table needs."""
        root = self.uncentred_root()
        own = {"covariance": np.einsum("tar,tbr->tab", root, root)}
        return own | {name: getattr(self, name) for name in self.__match_args__}

    def in_units(self, shift: Floats, scale: Floats) -> Covariance:
        """For the features `shift + scale * x`, where it was of x."""
        factor = np.append(scale, 1)
        root = self.root / factor[:, None, None]
        return replace(self, centre=shift + scale * self.centre, unit=self.unit * factor, root=root)

    def uncentred_root(self) -> Floats:
        """With the intercept where the features are zero, not at `centre`."""
        root = self._inflated
        return np.concatenate([root[:-1], root[-1:] - np.tensordot(self.centre, root[:-1], 1)])

    @property
    def estimable(self) -> Mask:
        """A term is estimable unless it can move while the scores stay where they are."""
        # A constant column is not fitted, and so stays out of the intercept.
        is_fitted = np.asarray(self.root.any(axis=(1, 2)))
        gradients = np.eye(len(self.unit))
        gradients[-1, :-1] = -self.centre * is_fitted[:-1]
        return np.asarray(is_fitted & self.determines(gradients[:, :, None]))

    @property
    def mean_inflation(self) -> float:
        """How many times the model's own errors these are, as a root mean square."""
        if self.inflation is None or not self.inflation.any():
            return 1.0
        return float(np.linalg.norm(self.inflation) / np.sqrt(len(self.inflation)))

    def determines(self, gradients: Floats) -> Mask:
        """Whether the data fix each function with a gradient (terms, classes - 1) in this stack."""
        scaled = np.swapaxes(gradients, -1, -2) / self.unit
        drift, size = (np.linalg.norm(part, axis=(-2, -1)) for part in (scaled @ self.null, scaled))
        return np.asarray(drift <= _DRIFT * size)

    def errors(self, gradients: Floats) -> Floats:
        """Of the same functions, by the delta method."""
        return np.asarray(np.linalg.norm(np.tensordot(gradients, self._inflated, 2), axis=-1))

    def freedom(self, features: Indices) -> int:
        """How many independent parameters the model loses with these features."""
        return len(self._contrasts(features)) * int(self.root.shape[1])

    def chi2(self, parameters: Floats, features: Indices, noise: float) -> float:
        """Wald's statistic for the features' `parameters`, or NaN if some have no variance.

        An error of `noise` times the model's own may be only the fit's distance from its maximum.
        """
        contrasts = self._contrasts(features) * self.unit[features]
        if not len(contrasts):
            return np.nan
        root = np.tensordot(contrasts, self.root[features], 1).reshape(-1, self.root.shape[2])
        axes, triangle = np.linalg.qr(root.T)
        z = np.linalg.solve(triangle.T, (contrasts @ parameters[features]).ravel())
        if self.inflation is not None:
            turn, errors, _ = np.linalg.svd(axes.T @ self.inflation, full_matrices=False)
            if errors[-1] <= max(noise, _NO_VARIANCE * errors[0]):
                return np.nan
            z = z @ turn / errors
        return float(z @ z)

    def _contrasts(self, features: Indices) -> Floats:
        """Rows that span what the data fix of these features' weights, times `unit`."""
        axes, sizes, _ = np.linalg.svd(self.null[features])
        return np.asarray(axes[:, np.count_nonzero(sizes > _DRIFT) :].T)

    @cached_property
    def _inflated(self) -> Floats:
        return self.root if self.inflation is None else np.tensordot(self.root, self.inflation, 1)


def square_root(matrix: Floats) -> Floats:
    """R, such that R R' is this positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))
