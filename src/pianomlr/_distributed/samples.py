"""The sampled rows of a Newton step, on their way from the shards to this process."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._data.interface import Sample
from .._data.local import DenseData, LocalData, SparseData
from .._runtime.types import Floats, Indices, Matrix

_MOST_NOISE = 0.25  # fits take up to three times the steps there, and ten times at twice that
_FILL = 0.8  # of the room, which a thinned sample aims at: the next may be a little larger
_BLOCK_VALUES = 2**12  # rounded at once. Dask has its workers map fresh pages for larger arrays


class Part(NamedTuple):
    """A shard's `Sample`, with a copy of its rows."""

    X: Matrix
    entries: Indices  # of each row
    score: NDArray[np.int32]
    weight: Floats
    expected: Floats


def part_within(
    allowance: float, data: LocalData, sample: Sample, single: bool
) -> tuple[int, Part | None]:
    """On a worker: the part's bytes, and the part unless they exceed the `allowance`."""
    X, dtype = data.X, np.dtype(np.float32 if single else data.X.dtype)
    entries = np.diff(sample.start), sample.score, sample.weight, sample.expected
    size = sum(array.nbytes for array in entries)
    if data.is_sparse:
        values = int(np.diff(X.indptr)[sample.row].sum())
        size += values * (dtype.itemsize + X.indices.itemsize) + len(sample.row) * X.indptr.itemsize
    else:
        size += len(sample.row) * data.n_features * dtype.itemsize
    return size, Part(_copied(X, sample.row, dtype), *entries) if size <= allowance else None


def _copied(X: Matrix, rows: Indices, dtype: np.dtype[Any]) -> Matrix:
    if sparse.issparse(X) or X.dtype == dtype:
        return X[rows].astype(dtype, copy=False)
    copy, height = np.empty((len(rows), X.shape[1]), dtype), 1 + _BLOCK_VALUES // X.shape[1]
    for first in range(0, len(rows), height):
        copy[first : first + height] = X[rows[first : first + height]]
    return copy


def joined(parts: Sequence[Part]) -> Sample:
    rows, entries, *rest = zip(*parts, strict=True)
    if sparse.issparse(rows[0]):
        matrix = SparseData.view(sparse.vstack(rows, format="csr"))
    else:
        matrix = DenseData.view(np.concatenate(rows))
    start = np.concatenate([[0], *entries]).cumsum()
    return Sample(matrix, np.arange(len(start) - 1), start, *map(np.concatenate, rest))


class Quota:
    """Keeps the parts of each sample within `room` bytes together.

    A sample shrinks at most as its noise grows, so `least_noise` is the least that may fit.
    """

    def __init__(self, room: float, n_shards: int) -> None:
        self._room, self.least_noise = room, 0.0
        self.allowances = np.full(n_shards, room / n_shards)

    def learn(self, sizes: Sequence[int], noise: float) -> None:
        """From the bytes that the shards drew at this `noise`, whether or not they sent them."""
        total = max(sum(sizes), 1)
        if total > self._room and noise >= _MOST_NOISE:
            raise MemoryError(
                f"A step of this fit must bring {total / 2**30:,.2f} GiB of sampled rows from Dask "
                f"to this process, which has room for {self._room / 2**30:,.2f} GiB: a quarter of "
                "its available memory, shared among any folds. Fit from a machine with more "
                "memory, or with fewer weights in play: fewer columns, or a stronger penalty."
            )
        self.least_noise = min(noise * total / (_FILL * self._room), _MOST_NOISE)
        foreseen = np.array(sizes) * min(1, self._room / total)
        self.allowances = foreseen + max(self._room - total, 0) / len(sizes)
