"""Runs of fits in a few arrays, since a path can afford little Python for each."""

from __future__ import annotations

from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._data import Support, Weights
from .._runtime.types import Floats, Indices, Matrix
from .monitor import Solution
from .result import History, Status


class Trace(NamedTuple):
    """Fits as `Path` shows them. `history` is one fit's after another's, each of its `length`."""

    coefs: list[Matrix]
    intercepts: Floats
    objectives: Floats
    gaps: Floats
    statuses: list[Status]
    lengths: Indices
    history: History

    @classmethod
    def of(cls, fit: Solution, history: History) -> Trace:
        coef, intercepts = fit.weights.sparse_coef(), fit.weights.intercepts[None].copy()
        objective, gap = np.array([[fit.objective], [fit.gap]])
        return cls(
            [coef],
            intercepts,
            objective,
            gap,
            [fit.status],
            np.array([len(history.objective)]),
            history,
        )

    @classmethod
    def joined(cls, parts: list[Trace]) -> Trace:
        if len(parts) == 1:
            return parts[0]
        coefs, intercepts, objectives, gaps, statuses, lengths, histories = zip(*parts, strict=True)
        return cls(
            [*chain(*coefs)],
            np.concatenate(intercepts),
            np.concatenate(objectives),
            np.concatenate(gaps),
            [*chain(*statuses)],
            np.concatenate(lengths),
            History(*np.hstack(histories)),
        )


class Fits(NamedTuple):
    """The factored solver's. Fit i's nonzeros begin at `starts[i]`, and its history likewise."""

    n_features: int
    n_scores: int
    starts: Indices
    keys: Indices
    values: Floats
    intercepts: Floats  # one fit's after another's
    objectives: Floats
    gaps: Floats  # NaN for a last fit that is not proven
    history_starts: Indices
    history: Floats
    seconds: Floats

    @classmethod
    def none(cls, n_features: int, n_scores: int) -> Fits:
        zero, empty = np.zeros(1, np.int64), np.empty(0)
        return cls(
            n_features, n_scores, zero, zero[:0], empty, empty, empty, empty, zero, empty, empty
        )

    @property
    def n_proven(self) -> int:
        return int(np.count_nonzero(self.gaps >= 0))

    def solution(self, point: int) -> Solution:
        own, m = slice(*self.starts[point : point + 2].tolist()), self.n_scores
        values = np.concatenate([self.values[own], self.intercepts[point * m : (point + 1) * m]])
        weights, gap = (
            Weights(Support(self.n_features, m, self.keys[own]), values),
            self.gaps[point],
        )
        status = Status.CONVERGED if gap >= 0 else Status.STALLED
        return Solution(weights, float(self.objectives[point]), float(gap), status)

    def history_of(self, point: int) -> History:
        own = slice(*self.history_starts[point : point + 2].tolist())
        return History(self.history[own], self.seconds[own])

    def trace(self) -> Trace:
        """Of those that are proven."""
        count, starts = self.n_proven, self.history_starts[: self.n_proven + 1]
        return Trace(
            self._coefs()[:count],
            self.intercepts.reshape(-1, self.n_scores)[:count],
            self.objectives[:count],
            self.gaps[:count],
            [Status.CONVERGED] * count,
            starts[1:] - starts[:-1],
            History(self.history[: starts[-1]], self.seconds[: starts[-1]]),
        )

    def _coefs(self) -> list[Matrix]:
        """CSR arrays. SciPy's checks of a new one take longer than its fit, so they are copies."""
        count, m = len(self.gaps), self.n_scores
        feature, score = np.divmod(self.keys, m)
        row = np.arange(count).repeat(np.diff(self.starts)) * (m + 1) + score + 1
        order = row.argsort(kind="stable")
        data, indices = self.values[order], feature[order].astype(np.int32)
        sizes = np.bincount(row, minlength=count * (m + 1)).reshape(count, m + 1)
        empty, coefs = vars(sparse.csr_array((m, self.n_features))), []
        spans = pairwise(self.starts.tolist())
        for (a, b), indptr in zip(spans, sizes.cumsum(axis=1, dtype=np.int32), strict=True):
            coefs.append(coef := object.__new__(sparse.csr_array))
            coef.__dict__ = dict(empty, data=data[a:b], indices=indices[a:b], indptr=indptr)
        return coefs
