"""Whether unpenalised weights separate some classes, so that no optimum exists.

They do if and only if some direction lowers no margin (the lead of a row's own class over another)
and raises at least one, and no bound stands in its way. Only a direction that has been checked on
every row is reported.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._data import LocalData, Support, Weights
from ..._objective.problem import Problem
from ..._runtime.types import Floats, Indices, Matrix
from .iteration import Newton

_TIE = 1e-11  # of the terms in a margin: a smaller one is rounding error
_CLEAR = 1e3  # times that, for a margin that has clearly risen
_SATURATED = 1e-9  # a probability whose fall a Newton step may fail to notice
_FLAT = 1e5  # a change of score that only a direction without curvature allows the probe
_PROBE_TOLERANCE = 1e-12  # of its squared residual
_MOST_WEIGHTS = 1500  # in a linear program
_ROUNDS = 50  # of adding constraints; a few are usual


class Margins(NamedTuple):
    """The lowest few, each as a share of its terms, and the highest of all."""

    lowest: Floats
    rows: Matrix
    own: Indices
    other: Indices
    highest: float


class Separation:
    """Remembers that the linear program found none."""

    def __init__(self) -> None:
        self._is_excluded = False

    def find(self, newton: Newton, is_local: bool) -> Weights | None:
        """Near the optimum a step `is_local`, whereas separated scores run on for ever."""
        problem, weights = newton.problem, newton.weights
        free = problem.free[weights.support.feature]
        if self._is_excluded:
            return _if_separating(problem, weights.keep(free))
        suspect = Weights(weights.support, newton.step.values)
        if is_local:
            if newton.point.least_probability > _SATURATED or weights.support.size > _MOST_WEIGHTS:
                return None
            suspect = _probe(newton)
            if problem.moves(suspect).max(initial=0) < _FLAT:
                return None
        suspect = suspect.keep(free)
        if suspect.support.size <= _MOST_WEIGHTS:
            found = _by_linear_program(problem, suspect)
            self._is_excluded = found is None
            return found or _if_separating(problem, weights.keep(free))
        if found := _if_separating(problem, weights.keep(free)) or _if_separating(problem, suspect):
            return found
        moves = np.abs(suspect.values[: free.sum()]) * problem.reach[suspect.support.feature]
        most = np.sort(moves)[-_MOST_WEIGHTS:][0]
        return _by_linear_program(problem, suspect.keep(moves >= max(most, moves.max() / 100)))


def _total_margin(problem: Problem, support: Support) -> Floats:
    """The gradient of the sum of all margins, which every separating direction raises."""
    data = problem.data
    sums = np.vstack([data.class_sums(), data.class_totals[-data.n_scores :]])
    overall = np.append(data.summary.mean, 1) * data.class_totals.sum()
    slope = len(data.class_totals) * sums - overall[:, None]
    return Weights(problem.everything, slope.ravel()).on(support)


def _probe(newton: Newton) -> Weights:
    """The model's step if the loss were minus that sum. It is huge where no curvature is left."""
    point, support = newton.point, newton.weights.support
    step, slope = np.empty(support.size), -_total_margin(newton.problem, support)
    newton.model(single=False).solve(
        point.sample.weighted,
        np.zeros(support.size),
        slope,
        np.inf,
        _PROBE_TOLERANCE,
        np.inf,
        np.inf,
        step,
        None,
    )
    return Weights(support, step)


def _by_linear_program(problem: Problem, start: Weights) -> Weights | None:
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

    falls, rises = (np.append(side, np.full(m, np.inf))[used] for side in _room(problem, support))
    limits = np.column_stack([np.zeros(2 * len(cost)), np.append(rises, falls)])

    constraints, direction = sparse.csr_array((0, len(cost))), start
    for round_ in range(_ROUNDS):
        margins = _margins(problem, direction, max(2 * support.size, 500))
        if round_ and margins.lowest[0] >= -_TIE:
            return direction if _separates(margins) else None
        x = sparse.csr_array(margins.rows)[:, support.feature].toarray()
        x = (np.column_stack([x, np.ones((len(x), m))]) - origin) / unit
        named = score + (m == 1)  # a single score is class 1's
        x = (x * ((named == margins.own[:, None]) * 1 - (named == margins.other[:, None])))[:, used]
        x /= np.abs(x).max(axis=1, keepdims=True, initial=1e-300)
        constraints = sparse.vstack([constraints, sparse.csr_array(x)], format="csr")
        found = linprog(
            np.tile(cost, 2),
            sparse.hstack([-constraints, constraints]),
            np.zeros(constraints.shape[0]),
            np.append(total, -total)[None],
            [1.0],
            limits,
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-10},
        )
        if found.status != 0:
            return None
        values = np.zeros(support.size)
        values[used] = np.subtract(*found.x.reshape(2, -1))
        values *= (np.abs(values) > _TIE * np.abs(values).max()) / unit
        values[-m:] -= np.bincount(score, origin * values, m)
        if round_ and np.array_equal(values, direction.values):
            return None  # what fails is within the program's tolerance
        direction = Weights(support, values)
    return None


def _room(problem: Problem, support: Support) -> tuple[Floats, Floats]:
    """How far a direction may lower and raise each weight: not at all, or without end."""
    if problem.penalty.bounds is None:
        return (endless := np.full(support.n_weights, np.inf)), endless
    low, high = problem.penalty.bounds.cone().over(support)
    return -low, high


def _if_separating(problem: Problem, direction: Weights) -> Weights | None:
    support, (falls, rises) = direction.support, _room(problem, direction.support)
    weights = direction.values[: support.n_weights].clip(-falls, rises)
    direction = Weights(support, np.append(weights, direction.intercepts))
    return direction if _separates(_margins(problem, direction, 1)) else None


def _separates(margins: Margins) -> bool:
    return bool(margins.lowest[0] >= -_TIE and margins.highest > _CLEAR * _TIE)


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
        lowest = np.argsort(margins, axis=None)[: min(count, margins.size - len(row))]
        at, other = np.divmod(lowest, margins.shape[1])
        rows_of = sparse.csr_array(X[row[at]], dtype=np.float64)
        parts = [
            _merged([*parts, Margins(margins[at, other], rows_of, own[at], other, highest)], count)
        ]
    return parts
