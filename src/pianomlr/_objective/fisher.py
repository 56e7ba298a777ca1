"""Fisher's information, in a basis in which the columns are orthonormal.

The terms are the features, less their `centre`, and then the intercept. A term's parameters are its
weights less class 0's. Formed from the terms themselves, the information would square their
condition: that of a year, its square and its cube is then beyond float64.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._data import LocalData
from .._runtime.types import Floats, Indices, Mask, Matrix
from .problem import Problem

# A combination of columns this small beside them is taken for zero. The cube of ten successive
# years, less its quadratic part, is a thousand times as large.
_COLLINEAR = 1e-10
_ROUNDINGS = 8  # that a stored value may have been through
_GRAM_CONDITION = 1e6  # up to this, a Gram matrix keeps ten digits, and saves the far slower QR


@dataclass(frozen=True)
class Basis:
    """The columns `terms @ vectors` are orthonormal under the rows' weights."""

    centre: Floats
    unit: Floats  # the size of each term, beside which it is judged
    vectors: Floats  # (terms, rank)
    null: Floats  # (terms, nullity): the weights, times `unit`, that move no score; orthonormal
    log_volume: float  # of the terms, in a basis whose volume is 1

    @classmethod
    def of(cls, problem: Problem) -> Basis:
        data, centre = problem.data, problem.centre
        active, total = np.append(problem.reach > 0, problem.intercept), data.class_totals.sum()
        grams, precisions = zip(*data.total(partial(_gram, centre=centre)), strict=True)
        rounding = _ROUNDINGS * max(precisions)
        tolerance = max(_COLLINEAR, rounding)
        # A column far from zero has lost digits, which centring does not bring back.
        size = np.hypot(problem.scale, centre)
        unit = np.append(np.maximum(problem.scale, size * rounding / tolerance), 1)
        unit = np.where(active, unit, np.append(np.where(size > 0, size, 1), 1))
        lengths, axes = _principal_axes(problem, np.sum(grams, axis=0), active, unit[active])
        rank = np.count_nonzero(lengths > tolerance * np.sqrt(total))
        turned = np.eye(len(unit))[:, active] @ axes
        constant = np.eye(len(unit))[:, :-1][:, ~active[:-1]]
        vectors = turned[:, :rank] / lengths[:rank] / unit[:, None]
        volume = float(np.log(lengths[:rank]).sum() + np.log(unit[active]).sum())
        return cls(centre, unit, vectors, np.hstack([turned[:, rank:], constant]), volume)

    @property
    def rank(self) -> int:
        return int(self.vectors.shape[1])

    def rows(self, data: LocalData, rows: slice | Indices) -> Floats:
        return terms(data.X[rows], self.centre) @ self.vectors


def information(z: Floats, p: Floats, mass: Floats) -> Floats:
    """Of rows z with the probabilities p, over the parameters (columns of z, classes - 1)."""
    width, m = z.shape[1], p.shape[1]
    root, blocks = np.sqrt(mass)[:, None], np.zeros((width, m - 1, width, m - 1))
    if m > 2:
        shared = outer_by_row(z, root * p[:, 1:])
        blocks -= (shared.T @ shared).reshape(blocks.shape)
    # The sum of the others keeps the digits of 1 - p where p is nearly 1.
    deviations = root * np.sqrt(p * (p @ (1 - np.eye(m))))
    for c in range(m - 1):
        own = z * deviations[:, c + 1, None]
        blocks[:, c, :, c] = own.T @ own
    return blocks.reshape(2 * (width * (m - 1),))


def terms(features: Matrix, centre: Floats) -> Floats:
    """The centred features, and a last column of ones."""
    block = np.ones((features.shape[0], len(centre) + 1))
    np.subtract(dense(features), centre, out=block[:, :-1])
    return block


def outer_by_row(left: Floats, right: Floats) -> Floats:
    products: Floats = np.einsum("ij,ik->ijk", left, right)
    return products.reshape(len(left), left.shape[1] * right.shape[1])


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix, np.float64)


def _principal_axes(
    problem: Problem, gram: Floats, active: Mask, unit: Floats
) -> tuple[Floats, Floats]:
    """The singular values, largest first, and right vectors of the active terms over their unit."""
    gram = gram[active][:, active] / unit / unit[:, None]
    if np.isfinite(gram).all():
        squares, axes = np.linalg.eigh(gram)
        if (squares > squares.max(initial=0) / _GRAM_CONDITION).all():
            return np.sqrt(squares[::-1]), axes[:, ::-1]
    factors = problem.data.total(partial(_triangle, centre=problem.centre))
    _, lengths, axes = np.linalg.svd(np.linalg.qr(np.vstack(factors)[:, active], "r") / unit)
    return lengths, axes.T


def _gram(data: LocalData, centre: Floats) -> list[tuple[Floats, float]]:
    """Of the weighted terms, and X's precision. In a list, which `total` joins."""
    with np.errstate(over="ignore", invalid="ignore"):
        gram: Any = sum(block.T @ block for block in _weighted_terms(data, centre))
    return [(gram, float(np.finfo(data.X.dtype).eps))]


def _triangle(data: LocalData, centre: Floats) -> list[Floats]:
    """The R of their QR."""
    triangle = np.empty((0, data.n_features + 1))
    for block in _weighted_terms(data, centre):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), "r"))
    return [triangle]


def _weighted_terms(data: LocalData, centre: Floats) -> Iterator[Floats]:
    width, root = data.n_features + 1, np.sqrt(data.targets.mass)
    # Blocks that are taller than wide, or most of a QR's work would go into the triangle itself.
    height = max(4 * width, next(data.row_blocks(width)).stop)
    for first in range(0, data.n_rows, height):
        block = terms(data.X[first : first + height], centre)
        block *= root[first : first + height, None]
        yield block
