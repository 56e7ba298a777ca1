"""A margin is the lead of a row's own class over another. A direction separates if it lowers none
and raises some: this checks one, and finds one among a few weights (Konis 2007)."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._data import LocalData, Support, Weights
from ..._objective.problem import Problem
from ..._runtime.interrupts import check_in
from ..._runtime.types import Floats, Indices, Matrix
from ..monitor import Monitor

TIE = 1e-11  # of the terms in a margin: a smaller one is rounding error
_CLEAR = 1e3  # times that, for a margin that has clearly risen
_ROUNDS = 50  # of adding constraints; a few are usual
_MOST_SECONDS = 0.5  # for one of those, during which Ctrl-C has to wait


class Margins(NamedTuple):
    """The lowest few, each as a share of its terms, and the highest of all."""

    lowest: Floats
    rows: Matrix
    own: Indices
    other: Indices
    highest: float

    @property
    def separate(self) -> bool:
        return bool(self.lowest[0] >= -TIE and self.highest > _CLEAR * TIE)


def separates(problem: Problem, direction: Weights) -> bool:
    """Checked on every row."""
    return bool(np.isfinite(direction.values).all()) and _margins(problem, direction, 1).separate


def within_bounds(problem: Problem, direction: Weights) -> Weights:
    """Without the weights that would run into a bound."""
    support, bounds = direction.support, problem.penalty.bounds
    if bounds is None:
        return direction
    values = direction.values[: support.n_weights].clip(*bounds.cone().over(support))
    return Weights(support, np.append(values, direction.intercepts))


def by_linear_program(problem: Problem, start: Weights, monitor: Monitor) -> Weights | None:
    """The direction of least 1-norm over the start's support, adding constraints as they fail."""
    from scipy.optimize import linprog

    support, summary, m = start.support, problem.data.summary, start.support.n_scores
    # Columns are moved to touch zero, and scaled to 1. Zeros stay zeros, so that ties are exact.
    origin = np.clip(0, summary.low, summary.high) * problem.intercept
    feature = np.append(support.feature, np.full(m, support.n_features))
    score = np.append(support.score, np.arange(m))
    origin, unit = np.append(origin, 0)[feature], np.append(problem.reach, 1)[feature]
    total = _total_margin(problem, support)
    total = (total - origin * total[-m:][score]) / unit
    used = slice(support.n_weights + m * problem.intercept)
    if not total[used].any():
        return None
    total = total[used] / np.abs(total[used]).max()
    cost = np.where(feature == support.n_features, 1e-3, 1)[used]  # intercepts need no naming

    rises, falls = (
        np.abs(within_bounds(problem, Weights(support, np.full(support.size, end))).values[used])
        for end in (np.inf, -np.inf)
    )
    limits = np.column_stack([np.zeros(2 * len(cost)), np.append(rises, falls)])

    constraints, direction = sparse.csr_array((0, len(cost))), start
    for round_ in range(_ROUNDS):
        margins = _margins(problem, direction, max(2 * support.size, 500))
        if round_ and margins.lowest[0] >= -TIE:
            return direction if margins.separate else None
        x = sparse.csr_array(margins.rows)[:, support.feature].toarray()
        x = (np.column_stack([x, np.ones((len(x), m))]) - origin) / unit
        named = score + (m == 1)  # a single score is class 1's
        x = (x * ((named == margins.own[:, None]) * 1 - (named == margins.other[:, None])))[:, used]
        x /= np.abs(x).max(axis=1, keepdims=True, initial=1e-300)
        constraints = sparse.vstack([constraints, sparse.csr_array(x)], format="csr")
        check_in()
        seconds = min(max(monitor.seconds_left, 0), _MOST_SECONDS)
        found = linprog(
            np.tile(cost, 2),
            sparse.hstack([-constraints, constraints]),
            np.zeros(constraints.shape[0]),
            np.append(total, -total)[None],
            [1.0],
            limits,
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-10, "time_limit": seconds},
        )
        if found.status != 0:
            return None
        values = np.zeros(support.size)
        values[used] = np.subtract(*found.x.reshape(2, -1))
        values *= (np.abs(values) > TIE * np.abs(values).max()) / unit
        values[-m:] -= np.bincount(score, origin * values, m)
        if round_ and np.array_equal(values, direction.values):
            return None  # what fails is within the program's tolerance
        direction = Weights(support, values)
    return None


def _total_margin(problem: Problem, support: Support) -> Floats:
    """The gradient of the sum of all margins, which every separating direction raises."""
    data = problem.data
    sums = np.vstack([data.class_sums(), data.class_totals[-data.n_scores :]])
    overall = np.append(data.summary.mean, 1) * data.class_totals.sum()
    slope = len(data.class_totals) * sums - overall[:, None]
    return Weights(problem.everything, slope.ravel()).on(support)


def _margins(problem: Problem, direction: Weights, count: int) -> Margins:
    parts = problem.data.total(partial(_margins_by_block, direction=direction, count=count))
    return _merged(parts, count)


def _merged(parts: list[Margins], count: int) -> Margins:
    lowest, rows, own, other, highest = zip(*parts, strict=True)
    kept = np.argsort(values := np.concatenate(lowest), kind="stable")[:count]
    classes = np.concatenate(own)[kept], np.concatenate(other)[kept]
    return Margins(values[kept], sparse.vstack(rows, format="csr")[kept], *classes, max(highest))


def _margins_by_block(data: LocalData, direction: Weights, count: int) -> list[Margins]:
    coef, table = direction.dense_coef().T, data.targets.table
    parts: list[Margins] = []
    for rows in data.row_blocks(data.n_scores + data.entries // data.n_rows):
        X, (row, own) = data.X[rows], table[rows].nonzero()
        scores = X @ coef + direction.intercepts
        terms = abs(X) @ np.abs(coef) + np.abs(direction.intercepts)
        if data.n_scores == 1:
            scores, terms = (np.column_stack([np.zeros(len(a)), a]) for a in (scores, terms))
        margins = scores[row, own, None] - scores[row]
        margins /= terms[row, own, None] + terms[row] + 1e-300
        highest = float(margins.max(initial=0))
        margins[np.arange(len(row)), own] = np.inf
        wanted = min(count, margins.size - len(row))
        lowest = np.argpartition(margins, wanted, axis=None)[:wanted] if wanted else row
        at, other = np.divmod(lowest, margins.shape[1])
        rows_of = sparse.csr_array(X[row[at]], dtype=np.float64)
        parts = [
            _merged([*parts, Margins(margins[at, other], rows_of, own[at], other, highest)], count)
        ]
    return parts
