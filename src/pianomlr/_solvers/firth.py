"""Firth's fit, which adds half the log determinant of the information to the log-likelihood.

That takes the leading term out of the estimates' bias (Firth, 1993), and keeps them finite where
classes are separable (Heinze and Schemper, 2002; Bull, Mak and Greenwood, 2002).

Fisher scoring leaves out the penalty's curvature, which matters most where the fit is needed. So
the method is limited-memory BFGS, with the inverse information as each step's first guess.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from .._data import LocalData, Weights
from .._objective.fisher import Basis, information
from .._objective.problem import Problem
from .._runtime.interrupts import check_in
from .._runtime.threads import one_blas_thread
from .._runtime.types import Floats
from .monitor import Monitor, Solution
from .result import Status

MOST_PARAMETERS = 2_000  # each step inverts a matrix of this order
MOST_WORK = 1e11  # rows times the square of the parameters: some seconds a step

_MEMORY = 20  # steps
_SUFFICIENT = 1e-4  # of the decrease that the slope promises: Armijo's rule
_HALVINGS = 40
_ROUNDING = 1e-14  # relative, of the objective


class _Point(NamedTuple):
    parameters: Floats  # (columns of the basis, classes - 1), flat
    value: float
    gradient: Floats
    inverse: Floats  # of the information


def solve_firth(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    """Ends when a step promises no more than `tol`, in units of log-likelihood."""
    _check_size(problem)
    with one_blas_thread():
        return monitor.watch(lambda: _descend(_Objective(problem), start, monitor), None)


def _descend(objective: _Objective, start: Weights, monitor: Monitor) -> Solution:
    # A warm start may be a separated fit, which is far worse than none.
    starts = np.unique([objective.null, objective.parameters(start)], axis=0)
    point = min(map(objective.at, starts), key=lambda point: point.value)
    monitor.begin(point.value, objective.weights(point.parameters))
    status = None
    memory: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
    while np.isfinite(point.value):
        step = _step(point, memory)
        left = max(point.gradient @ point.inverse @ point.gradient, -point.gradient @ step) / 2
        if status := Status.CONVERGED if left <= monitor.goal else monitor.limit():
            break
        last, point = point, _search(objective, point, step)
        if point is last:
            break
        moved, turned = point.parameters - last.parameters, point.gradient - last.gradient
        if moved @ turned > 0:
            memory.append((moved, turned))
        else:  # The objective need not be convex.
            memory.clear()
        monitor.record(point.value, objective.weights(point.parameters), float(left))
    return Solution(
        objective.weights(point.parameters), point.value, np.nan, status or Status.STALLED
    )


def _check_size(problem: Problem) -> None:
    data = problem.data
    if not isinstance(data, LocalData):
        raise ValueError("firth=True needs X in memory: pass X.compute().")
    size = (data.n_features + problem.intercept) * (len(data.class_totals) - 1)
    if size > MOST_PARAMETERS or float(data.n_rows) * size**2 > MOST_WORK:
        raise ValueError(
            f"firth=True is limited to {MOST_PARAMETERS:,} parameters, and to {MOST_WORK:.0e} for "
            f"the rows times their square. This fit has {size:,} parameters and {data.n_rows:,} "
            "rows. A ridge (alpha > 0, without firth) is finite under separation too, at any size."
        )


def _step(point: _Point, memory: Sequence[tuple[Floats, Floats]]) -> Floats:
    """The two loops of limited-memory BFGS (Nocedal, 1980)."""
    step, shares = -point.gradient, []
    for moved, turned in reversed(memory):
        shares.append(moved @ step / (moved @ turned))
        step = step - shares[-1] * turned
    step = point.inverse @ step
    for (moved, turned), share in zip(memory, reversed(shares), strict=True):
        step = step + (share - turned @ step / (moved @ turned)) * moved
    return step


def _search(objective: _Objective, point: _Point, step: Floats) -> _Point:
    """Halves the step until it gains enough. If none does, returns the same point."""
    slack = _ROUNDING * abs(point.value)
    for _ in range(_HALVINGS):
        trial = objective.at(point.parameters + step)
        if trial.value <= point.value + _SUFFICIENT * (point.gradient @ step) + slack:
            return trial
        step = step / 2
    return point


class _Objective:
    """The loss, less half the log determinant of the information about the columns' own weights."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.data, LocalData)
        self.data, self.basis = problem.data, Basis.of(problem)
        self.shape = self.basis.rank, self.data.targets.n_classes - 1
        self.size = self.shape[0] * self.shape[1]
        self.blocks = list(self.data.row_blocks(self.size + self.data.n_features))
        self.null = self.parameters(problem.null_weights())

    def at(self, parameters: Floats) -> _Point:
        targets, loss = self.data.targets, 0.0
        fisher, gradient = np.zeros((self.size, self.size)), np.zeros(self.shape)
        for rows in self.blocks:
            z, log_p = self._rows(rows, parameters)
            p, mass, counts = np.exp(log_p), targets.mass[rows], targets.table[rows].toarray()
            loss -= np.vdot(counts, log_p)
            gradient += z.T @ (mass[:, None] * p - counts)[:, 1:]
            fisher += information(z, p, mass)
        try:
            half_log_determinant = np.log(np.diag(np.linalg.cholesky(fisher))).sum()
            inverse = np.asarray(np.linalg.inv(fisher), float)
        except np.linalg.LinAlgError:  # So far out that some probabilities have vanished.
            return _Point(parameters, np.inf, gradient.ravel(), fisher)
        for rows in self.blocks:
            z, log_p = self._rows(rows, parameters)
            slopes = _slopes_of_log_determinant(z, np.exp(log_p), inverse)
            gradient -= z.T @ (targets.mass[rows, None] * slopes) / 2
        penalty = half_log_determinant + self.shape[1] * self.basis.log_volume
        return _Point(parameters, float(loss - penalty), gradient.ravel(), inverse)

    def weights(self, parameters: Floats) -> Weights:
        by_term = self.basis.vectors @ parameters.reshape(self.shape)
        if self.data.n_scores > 1:
            by_term = np.pad(by_term, ((0, 0), (1, 0)))
            by_term -= by_term.mean(axis=1, keepdims=True)
        return Weights.from_coef(by_term[:-1].T, by_term[-1] - self.basis.centre @ by_term[:-1])

    def parameters(self, weights: Weights) -> Floats:
        """The basis is orthonormal, so they are the scores' projections on it."""
        coef, projections = weights.dense_coef(), np.zeros(self.shape)
        for rows in self.blocks:
            scores = self.data.dense_rows(rows) @ coef.T + weights.intercepts
            leads = scores if scores.shape[1] == 1 else scores[:, 1:] - scores[:, :1]
            z = self.basis.rows(self.data, rows)
            projections += z.T @ (self.data.targets.mass[rows, None] * leads)
        return projections.ravel()

    def _rows(self, rows: slice, parameters: Floats) -> tuple[Floats, Floats]:
        """In the basis, and their log probabilities."""
        check_in()
        z, offset = self.basis.rows(self.data, rows), self.data.targets.offset
        scores = np.column_stack([np.zeros(len(z)), z @ parameters.reshape(self.shape)])
        if offset is not None:
            scores[:, -offset.shape[1] :] += offset[rows]
        return z, log_softmax(scores, axis=1)


def _slopes_of_log_determinant(z: Floats, p: Floats, inverse: Floats) -> Floats:
    """By each row's scores, for a unit of its weight.

    With V the covariance of a row's scores, they are the derivatives of tr(V (diag(p) - p p')).
    """
    (n, width), p = z.shape, p[:, 1:]
    k = p.shape[1]
    halfway = (z @ inverse.reshape(width, k * width * k)).reshape(n, k, width, k)
    V = np.einsum("natb,nt->nab", halfway, z, optimize=True)
    by_probability = np.einsum("naa->na", V) - 2 * np.einsum("nab,nb->na", V, p)
    return np.asarray(p * (by_probability - (p * by_probability).sum(axis=1, keepdims=True)))
