"""Sets of weights, and vectors over them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._runtime.kernels import native
from .._runtime.types import Floats, Indices, Mask, Matrix

_BLOCK_WEIGHTS = 2**15  # 256 KiB, so that a few temporaries fit in cache


class Support:
    """The weights in play, each named by its key `feature * n_scores + score`, in key order.

    A vector over a support holds these weights, followed by one intercept per score. There is one
    score per class, except that two classes may share a single one.
    """

    def __init__(self, n_features: int, n_scores: int, keys: Indices | None = None) -> None:
        self.n_features, self.n_scores = n_features, n_scores
        self.n_weights = n_features * n_scores if keys is None else len(keys)
        self.size = self.n_weights + n_scores
        self.is_full = self.n_weights == n_features * n_scores
        self._keys = None if self.is_full else keys

    def __reduce__(self) -> tuple[Any, ...]:
        return Support, (self.n_features, self.n_scores, self._keys)

    @classmethod
    def of_features(cls, n_features: int, n_scores: int, features: Indices) -> Support:
        """All weights of the given features, which must increase."""
        keys = features[:, None] * n_scores + np.arange(n_scores)
        return cls(n_features, n_scores, keys.ravel())

    @property
    def keys(self) -> Indices:
        return np.arange(self.n_weights) if self._keys is None else self._keys

    @cached_property
    def feature(self) -> Indices:
        return self.keys // self.n_scores

    @cached_property
    def score(self) -> Indices:
        return self.keys - self.feature * self.n_scores

    @cached_property
    def counts(self) -> Indices:
        """The number of weights of each feature."""
        if self.is_full:
            return np.full(self.n_features, self.n_scores)
        return np.bincount(self.feature, minlength=self.n_features)

    @cached_property
    def native(self) -> native.Support:
        if self.is_full:
            return native.support(None, None, self.n_features, self.n_scores)
        start = np.concatenate([[0], self.counts.cumsum()])
        return native.support(start, self.score.astype(np.int32), self.n_features, self.n_scores)

    def per_feature(self, values: Floats) -> Floats:
        """Sums of one value per weight."""
        if self.is_full:
            return values.reshape(-1, self.n_scores) @ np.ones(self.n_scores)
        return np.bincount(self.feature, values, self.n_features).astype(np.float64, copy=False)

    def by_score(self) -> tuple[Indices, Indices]:
        """The weights' places in order of score, and where among those each score starts."""
        if self.is_full:
            order = np.arange(self.n_weights).reshape(-1, self.n_scores).T.ravel()
            return order, np.arange(self.n_scores + 1) * self.n_features
        order = self.score.argsort(kind="stable")
        return order, self.score[order].searchsorted(np.arange(self.n_scores + 1))

    def feature_blocks(self) -> Iterator[slice]:
        """For NumPy's work on all the weights, whose temporaries then stay in cache."""
        height = max(1, _BLOCK_WEIGHTS // self.n_scores)
        return (slice(first, first + height) for first in range(0, self.n_features, height))

    def holds(self, keys: Indices) -> bool:
        if self.is_full:
            return True
        position = self.keys.searchsorted(keys)
        return bool((position < self.n_weights).all() and (self.keys[position] == keys).all())

    def places_in(self, keys: Indices) -> Indices:
        """Where increasing `keys` hold one of this support's."""
        own = self.keys[self.keys <= keys[-1]] if len(keys) else keys
        places = keys.searchsorted(own)
        return places.compress(keys[places] == own)

    def compact(self) -> tuple[Indices, Support]:
        """The features in play, and the same support over those columns alone."""
        features = np.flatnonzero(self.counts)
        renumbered = np.arange(len(features)).repeat(self.counts[features])
        return features, Support(
            len(features), self.n_scores, renumbered * self.n_scores + self.score
        )

    def transfer(self, vectors: Floats, source: Support) -> Floats:
        """Vectors over `source` (the last axis) as vectors over this support, filled with zeros."""
        n = source.n_weights
        if source is self or (self.is_full and source.is_full):
            return vectors.copy()
        result = np.zeros((*vectors.shape[:-1], self.size))
        result[..., self.n_weights :] = vectors[..., n:]
        if self.is_full:
            result[..., source.keys] = vectors[..., :n]
        elif source.is_full:
            result[..., : self.n_weights] = vectors[..., self.keys]
        elif n:
            position = np.minimum(source.keys.searchsorted(self.keys), n - 1)
            shared = np.flatnonzero(source.keys[position] == self.keys)
            result[..., shared] = vectors[..., position[shared]]
        return result


@dataclass(frozen=True)
class Weights:
    """Weights and intercepts; the weights outside the support are zero."""

    support: Support
    values: Floats

    @classmethod
    def empty(cls, n_features: int, intercepts: Floats) -> Weights:
        return cls(Support(n_features, len(intercepts), np.empty(0, np.int64)), intercepts.copy())

    @classmethod
    def from_coef(cls, coef: Matrix, intercepts: Floats) -> Weights:
        """From a dense or sparse matrix of shape (scores, features)."""
        n_scores, n_features = coef.shape
        if not sparse.issparse(coef):
            return cls(Support(n_features, n_scores), np.concatenate([coef.T.ravel(), intercepts]))
        entries = sparse.csr_array(coef.T).sorted_indices().tocoo()
        keys = entries.row.astype(np.int64) * n_scores + entries.col
        return cls(Support(n_features, n_scores, keys), np.concatenate([entries.data, intercepts]))

    @property
    def intercepts(self) -> Floats:
        return self.values[self.support.n_weights :]

    def on(self, support: Support) -> Floats:
        return support.transfer(self.values, self.support)

    def keep(self, kept: Mask) -> Weights:
        """Only the weights marked in `kept`."""
        old, position = self.support, np.flatnonzero(kept)
        keys = position if old.is_full else old.keys[position]
        values = np.concatenate([self.values[position], self.intercepts])
        return Weights(Support(old.n_features, old.n_scores, keys), values)

    def widened(self, features: Indices, n_features: int) -> Weights:
        """As weights of a problem of which these were the increasing `features`."""
        m = self.support.n_scores
        keys = features[self.support.feature] * m + self.support.score
        return Weights(Support(n_features, m, keys), self.values)

    def beside(self, support: Support) -> Weights:
        """From the columns of `support.compact()` back to all of them."""
        return self.widened(np.flatnonzero(support.counts), support.n_features)

    def nonzero(self) -> Weights:
        return self.keep(self.values[: self.support.n_weights] != 0)

    def dense_coef(self, dtype: Any = np.float64) -> Floats:
        """Shape (scores, features); a view if the support is full and the type is float64."""
        support, values = self.support, self.values[: self.support.n_weights]
        if support.is_full:
            table = values.astype(dtype, copy=False)
        else:
            table = np.zeros(support.n_features * support.n_scores, dtype)
            table[support.keys] = values
        return table.reshape(support.n_features, support.n_scores).T

    def compact_coef(self) -> Matrix:
        """Dense if the support is full, else CSR."""
        return self.dense_coef() if self.support.is_full else self.sparse_coef()

    def sparse_coef(self) -> Matrix:
        """CSR of shape (scores, features), without stored zeros."""
        kept = self.nonzero()
        support, (order, start) = kept.support, kept.support.by_score()
        index = np.int32 if max(support.n_features, support.n_weights) < 2**31 else np.int64
        table = kept.values[order], support.feature[order].astype(index), start.astype(index)
        return sparse.csr_array(table, shape=(support.n_scores, support.n_features))
