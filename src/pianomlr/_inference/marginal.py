"""Average marginal effects, and their errors by the delta method.

A row's effect of feature f on class c is e[c, f] = p[c] (W[c, f] - p . W[:, f]). Its derivative
by the score of class l is [c = l] e[c, f] - p[l] e[c, f] - p[c] e[l, f], so one product of
matrices for each block of rows gives the whole Jacobian.
"""

from functools import partial

import numpy as np

from .._data import Data, LocalData
from .._runtime.memory import require_memory
from .._runtime.types import Floats, Matrix
from .rows import outer_by_row, probabilities, terms, weights_by_class


def average_effects(data: Data, coef: Matrix, intercept: Floats) -> tuple[Floats, Floats]:
    """The effects, (classes, features), and the mean derivative of probabilities by scores."""
    m = len(data.class_totals)
    task = f"A table of {m:,} x {data.n_features:,} marginal effects"
    require_memory(8.0 * m * (8 * data.n_features + 3 * m), task, "Use fewer features.")
    products = data.total(partial(_products, coef=coef, intercept=intercept))
    # Off the diagonal alone, which keeps the digits of p (1 - p) where p is nearly 1.
    products = (products - np.diag(np.diag(products))) / data.class_totals.sum()
    slopes = np.diag(products.sum(axis=1)) - products
    return slopes @ weights_by_class(coef), slopes


def effect_errors(
    data: Data, coef: Matrix, intercept: Floats, slopes: Floats, covariance: Floats, centre: Floats
) -> Floats:
    """Shape (classes, features). `covariance` and `centre` are those of an `Information`."""
    m, d = len(slopes), data.n_features
    sums = data.total(partial(_moments, coef=coef, intercept=intercept, centre=centre))
    moments = sums.reshape(m, d, d + 1, m) / data.class_totals.sum()  # of e[c, f] x[term] p[l]
    jacobian = -moments - moments.transpose(3, 1, 2, 0)
    jacobian[np.arange(m), :, :, np.arange(m)] += moments.sum(axis=3)
    jacobian[:, np.arange(d), np.arange(d)] += slopes[:, None]
    jacobian = jacobian[..., 1:].reshape(m * d, -1)
    spread = jacobian @ covariance.reshape(jacobian.shape[1], -1)
    return np.asarray(np.sqrt(np.maximum((spread * jacobian).sum(axis=1), 0))).reshape(m, d)


def _products(data: LocalData, coef: Matrix, intercept: Floats) -> Floats:
    m, mass = data.targets.n_classes, data.targets.mass
    products = np.zeros((m, m))
    for rows in data.row_blocks(m + data.entries // data.n_rows):
        p = probabilities(data, rows, coef, intercept)
        products += p.T @ (mass[rows, None] * p)
    return products


def _moments(data: LocalData, coef: Matrix, intercept: Floats, centre: Floats) -> Floats:
    weights, mass = weights_by_class(coef), data.targets.mass
    moments = np.zeros((weights.size, weights.size + len(weights)))
    for rows in data.row_blocks(weights.size):
        p = probabilities(data, rows, coef, intercept)
        effects = weights - (p @ weights)[:, None]
        effects *= (mass[rows, None] * p)[:, :, None]
        moments += effects.reshape(len(p), -1).T @ outer_by_row(terms(data, rows, centre), p)
    return moments
