"""Columns of small whole numbers, with their equal entries merged.

A weight's surrogate sums q_j exp(d x_j t) over the rows. Rows with the same x_j share the
exponential, so a column of a few levels needs only the total of q at each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._data import LocalData, SparseData
from ..._runtime.kernels import native
from ..._runtime.types import Floats, Matrix

_ENTRIES_PER_LEVEL = 8  # with fewer, adding up q costs as much as the exponentials that it saves
_FEWEST_TERMS = 50_000  # entries times scores; a smaller step takes less time than finding levels
_MOST_ENTRIES = 2**24  # finding the levels takes 24 bytes for each
_LARGEST = 2.0**31  # far below where adding a level's number would round
_EXP_RANGE = 600.0  # exp of anything within this, and sums of those, keep all their digits


class Levels(NamedTuple):
    columns: native.Matrix  # X' with a place for each level of each column, and not for each row
    members: Matrix  # (levels, rows): which rows have the level

    def merged(self, log_q: Floats) -> tuple[native.Matrix, Floats] | None:
        """The kernel's X' and log q, given log q by row. None if q exists only as a logarithm."""
        if max(log_q.max(), -log_q.min()) > _EXP_RANGE:
            return None
        with np.errstate(divide="ignore"):  # a level that no row has
            return self.columns, np.ascontiguousarray(np.log(self.members @ np.exp(log_q)).T)


def find_levels(data: LocalData) -> Levels | None:
    """None unless X holds whole numbers alone, in few enough levels to gain from merging."""
    if data.entries * data.n_scores < _FEWEST_TERMS or data.entries > _MOST_ENTRIES:
        return None
    X, low, (n, d) = data.X, data.summary.low, data.X.shape
    sizes, entries = data.summary.high - low + 1, X.data if data.is_sparse else X
    if _ENTRIES_PER_LEVEL * sizes.sum() > data.entries or np.any(low % 1):
        return None
    if data.summary.extent.max() > _LARGEST or (np.rint(entries) != entries).any():
        return None
    starts = np.append(0, np.cumsum(sizes)).astype(np.int64)
    count, shift = int(starts[-1]), starts[:-1] - low  # a level's number is its value plus this
    if data.is_sparse:
        numbers, rows = entries + shift[X.indices], X.indptr
    else:
        numbers, rows = entries + shift, d * np.arange(n + 1)
    members = np.ones(data.entries), numbers.astype(np.int64).ravel(), rows
    values = np.arange(count) - np.repeat(shift, np.diff(starts))
    columns = sparse.csr_array((values, np.arange(count), starts), shape=(d, count))
    columns.eliminate_zeros()
    return Levels(SparseData.view(columns), sparse.csr_array(members, shape=(n, count)).T)
