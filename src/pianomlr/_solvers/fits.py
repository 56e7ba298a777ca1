"""A run of fits in a few arrays, since a path can afford little Python for each."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from .._data import Support, Weights
from .._runtime.types import Floats, Indices, Matrix
from .monitor import Solution
from .result import History, Status

_DENSE = 0.25  # the share of nonzero weights from which a dense product is the faster


@dataclass(frozen=True)
class Fits:
    """Fit i's nonzeros begin at `starts[i]`, and its part of `history` at `history_starts[i]`."""

    n_features: int
    starts: Indices
    keys: Indices  # as in a `Support`
    values: Floats
    intercepts: Floats  # of shape (fits, scores)
    objectives: Floats
    losses: Floats
    gaps: Floats
    statuses: list[Status]
    history_starts: Indices
    history: History
    held_out_losses: Floats  # their means; empty unless the solver was given such rows

    @classmethod
    def of(cls, fit: Solution, history: History, loss: float = np.nan) -> Fits:
        """A run of one."""
        weights = fit.weights.nonzero()
        support = weights.support
        return cls(
            support.n_features,
            np.array([0, support.n_weights]),
            support.keys,
            weights.values[: support.n_weights],
            weights.intercepts[None].copy(),
            np.array([fit.objective]),
            np.array([loss]),
            np.array([fit.gap]),
            [fit.status],
            np.array([0, len(history.objective)]),
            history,
            np.empty(0),
        )

    def __len__(self) -> int:
        return len(self.statuses)

    @property
    def n_scores(self) -> int:
        return int(self.intercepts.shape[1])

    def solution(self, fit: int) -> Solution:
        own = slice(*self.starts[fit : fit + 2].tolist())
        support = Support(self.n_features, self.n_scores, self.keys[own])
        weights = Weights(support, np.concatenate([self.values[own], self.intercepts[fit]]))
        return Solution(
            weights, float(self.objectives[fit]), float(self.gaps[fit]), self.statuses[fit]
        )

    def history_of(self, fit: int) -> History:
        own = slice(*self.history_starts[fit : fit + 2].tolist())
        return History(*(part[own].copy() for part in self.history))

    def stacked_coef(self) -> Matrix:
        """Dense or CSR, of shape (fits * scores, features): one fit's rows after another's."""
        shape = len(self) * self.n_scores, self.n_features
        if len(self.keys) < _DENSE * shape[0] * shape[1]:
            return sparse.csr_array(self._by_score(), shape)
        table, (feature, score) = np.zeros(shape), np.divmod(self.keys, self.n_scores)
        table[self._owners() * self.n_scores + score, feature] = self.values
        return table

    def coefs(self) -> list[Matrix]:
        """CSR arrays. SciPy's checks of a new one take longer than its fit, so they are copies."""
        (data, indices, ends), m = self._by_score(), self.n_scores
        indptrs = np.zeros((len(self), m + 1), np.int32)
        indptrs[:, 1:] = ends[1:].reshape(-1, m) - self.starts[:-1, None]
        empty, coefs = vars(sparse.csr_array((m, self.n_features))), []
        for (a, b), indptr in zip(pairwise(self.starts.tolist()), indptrs, strict=True):
            coefs.append(coef := object.__new__(sparse.csr_array))
            coef.__dict__ = dict(empty, data=data[a:b], indices=indices[a:b], indptr=indptr)
        return coefs

    def feature_counts(self) -> Indices:
        """How many features each fit uses."""
        return np.diff(self._feature_starts().searchsorted(self.starts))

    def feature_lengths(self) -> Matrix:
        """CSR, with a row for each fit: each feature's norm over the scores, or its one weight."""
        first, lengths = self._feature_starts(), self.values
        if self.n_scores > 1:
            lengths = np.sqrt(np.add.reduceat(lengths**2, first))
        parts = lengths, self.keys[first] // self.n_scores, first.searchsorted(self.starts)
        return sparse.csr_array(parts, (len(self), self.n_features))

    def _owners(self) -> Indices:
        """The fit of each nonzero."""
        return np.arange(len(self)).repeat(self.starts[1:] - self.starts[:-1])

    def _feature_starts(self) -> Indices:
        """The nonzeros that are the first of their feature in their fit."""
        cells = self._owners() * self.n_features + self.keys // self.n_scores
        return np.flatnonzero(cells != np.append(-1, cells[:-1]))

    def _by_score(self) -> tuple[Floats, Indices, Indices]:
        """The three arrays of `stacked_coef` as CSR."""
        (feature, score), height = np.divmod(self.keys, self.n_scores), self.intercepts.size
        row = self._owners() * self.n_scores + score
        order = row.astype(np.min_scalar_type(height)).argsort(kind="stable")  # short ones by radix
        ends = np.bincount(row + 1, minlength=height + 1).cumsum(dtype=np.int32)
        return self.values[order], feature[order].astype(np.int32), ends
