"""Probabilities and their derivatives, averaged over rows, with errors by the delta method.

A row's effect of an input on class c is e[c] = p[c] (s[c] - p . s), where s holds the scores'
derivatives by that input. The derivative of e[c] by the score of class l is
[c = l] e[c] - p[l] e[c] - p[c] e[l], and that of p[c] is p[c] ([c = l] - p[l]).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._data import Data, LocalData
from .._objective.fisher import outer_by_row, terms
from .._runtime.memory import require_memory
from .._runtime.types import Floats, Indices
from .._runtime.warn import warn
from .covariance import Covariance
from .design import Design, Setting, Variable
from .rows import Fitted, weights_by_class

OF_MARGINS = ("class", "probability", "std_error", "low", "high")  # beside those of `at`

# The values and their standard errors, each of shape (classes, quantities).
Estimates = tuple[Floats, Floats]


@dataclass(frozen=True)
class Averages:
    """Over the rows of `data`, by their weights. Without a `covariance`, the errors are NaN."""

    data: Data
    fitted: Fitted
    design: Design
    covariance: Covariance | None

    def probabilities(self, points: Sequence[Sequence[Setting]]) -> Estimates:
        """At each point, all of its settings hold."""
        return self._estimates([self._probability(*settings) for settings in points])

    def effects(self, categories: Sequence[Variable]) -> tuple[Indices, Floats, Floats]:
        """The inputs that have an effect, and `Estimates` of the derivatives by them.

        Each of these `categories` has the change from its baseline to each other level instead.
        """
        m, count = len(self.data.class_totals), len(self.design.names)
        task = f"A table of {m:,} x {count:,} marginal effects"
        require_memory(8.0 * m * (8 * count + 3 * m), task, "Use fewer features.")
        is_slope, is_shown = np.ones((2, count), bool)
        for category in categories:
            is_slope[category.inputs] = False
            is_shown[category.inputs[: 1 - len(category.levels)]] = False
        found = np.empty((2, m, count))
        if self.design.formula is None:
            found[:] = self._slopes_by_features()
        elif len(inputs := np.flatnonzero(is_slope)):
            for by in self.design.formula.stepped.intersection(inputs):
                warn(
                    f"The formula has steps in {self.design.names[by]!r}, which its derivative "
                    "leaves out. margins gives the probabilities on either side of them."
                )
            slopes = [self._mean(_slope, design=self.design, by=by) for by in inputs]
            found[:, :, inputs] = self._estimates(slopes)
        for category in categories:
            base = self._probability(category.at_level(0))
            for level in range(1, len(category.levels)):
                change = self._probability(category.at_level(level)) - base
                found[:, :, [category.inputs[level - len(category.levels)]]] = self._estimates(
                    [change]
                )
        order = np.arange(count)
        for category in self.design.categories:  # Its levels come in their own order.
            order[np.sort(category.inputs)] = category.inputs
        order = order[is_shown[order]]
        return order, found[0][:, order], found[1][:, order]

    def _probability(self, *settings: Setting) -> Floats:
        return self._mean(_probability, design=self.design, settings=settings)

    def _mean(self, total: Callable[..., Floats], **arguments: object) -> Floats:
        centre = None if self.covariance is None else self.covariance.centre
        question = partial(total, fitted=self.fitted, centre=centre, **arguments)
        return np.asarray(self.data.total(question) / self.data.class_totals.sum())

    def _estimates(self, means: Sequence[Floats]) -> Estimates:
        """Each has a row for each class: the value, then its gradient by (terms, classes)."""
        stack = np.stack(means, axis=1)
        m, count, _ = stack.shape
        return self._with_errors(stack[:, :, 0], stack[:, :, 1:].reshape(m, count, -1, m))

    def _with_errors(self, values: Floats, gradients: Floats) -> Estimates:
        if self.covariance is None:
            return values, np.full(values.shape, np.nan)
        gradients = gradients[..., 1:]
        known, errors = self.covariance.determines(gradients), self.covariance.errors(gradients)
        return np.where(known, values, np.nan), np.where(known, errors, np.nan)

    def _slopes_by_features(self) -> Estimates:
        """All at once: s is a column of the weights, so a few products of matrices give them."""
        m, d = len(self.data.class_totals), self.data.n_features
        products = self._mean(_products)
        # Off the diagonal alone, which keeps the digits of p (1 - p) where p is nearly 1.
        products -= np.diag(np.diag(products))
        by_scores = np.diag(products.sum(axis=1)) - products
        gradients = np.empty(0)
        if self.covariance is not None:
            moments = self._mean(_moments).reshape(m, d, d + 1, m)  # of e[c, f] x[term] p[l]
            gradients = -moments - moments.transpose(3, 1, 2, 0)
            gradients[np.arange(m), :, :, np.arange(m)] += moments.sum(axis=3)
            gradients[:, np.arange(d), np.arange(d)] += by_scores[:, None]
        return self._with_errors(by_scores @ weights_by_class(self.fitted.coef), gradients)


def _probability(
    data: LocalData,
    fitted: Fitted,
    centre: Floats | None,
    design: Design,
    settings: Sequence[Setting],
) -> Floats:
    value, gradient = _zeros(data, centre)
    for rows in _blocks(data, centre):
        X, mass = design.features(data, rows, settings), data.targets.mass[rows]
        p = fitted.probabilities(data, rows, X)
        value += mass @ p
        if centre is not None:
            gradient += _by_parameters(-_pairs(mass[:, None] * p, p), terms(X, centre))
    return np.column_stack([value, gradient.reshape(len(value), -1)])


def _slope(
    data: LocalData, fitted: Fitted, centre: Floats | None, design: Design, by: int
) -> Floats:
    assert design.formula is not None
    (value, gradient), weights = _zeros(data, centre), weights_by_class(fitted.coef)
    for rows in _blocks(data, centre):
        mass = data.targets.mass[rows, None]
        moved, slopes = design.formula.slopes(design.inputs[rows], by)
        slopes = np.where(mass > 0, slopes, 0)
        if not np.isfinite(slopes).all():
            warn(f"The formula has no finite derivative by {design.names[by]!r} in some rows.")
            value += np.nan
            break
        p, s = fitted.probabilities(data, rows), slopes @ weights[:, moved].T
        e = mass * p * (s - np.einsum("nc,nc->n", p, s)[:, None])
        value += e.sum(axis=0)
        if centre is not None:
            gradient += _by_parameters(-_pairs(e, p) - _pairs(p, e), terms(data.X[rows], centre))
            gradient[:, moved] += _by_parameters(-_pairs(mass * p, p), slopes)
    return np.column_stack([value, gradient.reshape(len(value), -1)])


def _pairs(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("nc,nl->ncl", left, right))


def _by_parameters(by_scores: Floats, x: Floats) -> Floats:
    """The sum over rows of derivatives (c, l) by the scores, times x: shape (c, terms, l).

    The diagonal is not read. A shift of all the scores changes nothing, which gives it.
    """
    sums = np.tensordot(by_scores, x, (0, 0))
    own = np.arange(len(sums))
    sums[own, own] = 0
    sums[own, own] = -sums.sum(axis=1)
    return sums.transpose(0, 2, 1)


def _zeros(data: LocalData, centre: Floats | None) -> tuple[Floats, Floats]:
    m = data.targets.n_classes
    return np.zeros(m), np.zeros((m, 0 if centre is None else len(centre) + 1, m))


def _blocks(data: LocalData, centre: Floats | None) -> Iterator[slice]:
    m = data.targets.n_classes
    return data.row_blocks(
        m + data.entries // data.n_rows if centre is None else m * m + len(centre)
    )


def _products(data: LocalData, fitted: Fitted, centre: Floats | None) -> Floats:
    products = np.zeros(2 * (data.targets.n_classes,))
    for rows in _blocks(data, None):
        p = fitted.probabilities(data, rows)
        products += p.T @ (data.targets.mass[rows, None] * p)
    return products


def _moments(data: LocalData, fitted: Fitted, centre: Floats) -> Floats:
    weights, mass = weights_by_class(fitted.coef), data.targets.mass
    moments = np.zeros((weights.size, weights.size + len(weights)))
    for rows in data.row_blocks(weights.size):
        p = fitted.probabilities(data, rows)
        effects = weights - (p @ weights)[:, None]
        effects *= (mass[rows, None] * p)[:, :, None]
        moments += effects.reshape(len(p), -1).T @ outer_by_row(terms(data.X[rows], centre), p)
    return moments
