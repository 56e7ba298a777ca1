"""A 64-bit digest that tells whether two sets of rows pose the same problem.

It is a sum over rows, modulo 2^64, so it does not depend on their order, on how they are split into
shards, or on whether X is dense, sparse or float32. It guards against mistakes, not forgery.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._data.interface import Data
from .._data.local import LocalData
from .._runtime.types import Matrix

_Words: TypeAlias = NDArray[Any]  # of uint64


def digest(data: Data) -> str:
    return f"{data.total(_sum_over_rows) % 2**64:016x}"


def _sum_over_rows(data: LocalData) -> int:
    targets, total = data.targets, 0
    parts = [part for part in (data.X, targets.table, targets.offset) if part is not None]
    keys = [_mixed(np.arange(1, part.shape[1] + 1, dtype=np.uint64)) | 1 for part in parts]
    for rows in data.row_blocks(sum(part.size for part in parts) // data.n_rows):
        words: Any = np.uint64(0)
        for part, own in zip(parts, keys, strict=True):
            words = _mixed(words + _row_words(part[rows], own))
        total += int(words.sum())
    return total


def _row_words(block: Matrix, keys: _Words) -> _Words:
    """Each row's values, as integers, times their columns' `keys`. Zeros add nothing."""
    values = block.data if sparse.issparse(block) else block
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)  # adding 0 clears the sign of -0
    bits ^= bits >> 32  # round numbers differ only in the high bits, which products push out
    if not sparse.issparse(block):
        return np.asarray(bits @ keys)
    running = np.concatenate([np.zeros(1, np.uint64), (bits * keys[block.indices]).cumsum()])
    return np.asarray(np.diff(running[block.indptr]))


def _mixed(words: _Words) -> _Words:
    """SplitMix64's finaliser: every bit of a word affects every bit of the result."""
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ (words >> 31))
