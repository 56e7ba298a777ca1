"""Dask arrays and data frames as blocks of rows."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._validation.inputs import is_dask
from .._validation.targets import as_label_array
from .cluster import Cluster, Remote, task
from .shuffles import require_one_order


def _is_frame(value: Any) -> bool:
    """Whether a Dask collection is a data frame or a series."""
    return hasattr(value, "to_dask_array")


def header(X: Any) -> Any:
    """No rows, but the columns of X: enough for scikit-learn's checks of their names and number."""
    if getattr(X, "ndim", None) != 2:
        raise ValueError("X must be a Dask array or data frame with two dimensions.")
    if _is_frame(X):
        import pandas as pd

        columns = pd.DataFrame(columns=X.columns)
    elif np.isnan(X.shape[1]):
        raise ValueError("X has an unknown number of columns; call X.compute_chunk_sizes() first.")
    else:
        columns = np.empty((0, X.shape[1]))
    if columns.shape[1] == 0:
        raise ValueError("X has no columns; it needs at least 1 feature.")
    return columns


def aligned_rows(cluster: Cluster, X: Any, **others: Any) -> list[tuple[Any, ...]]:
    """(height, first row, X, *others) for each chunk of X that has rows."""
    given = {"X": X, **others}
    require_one_order(given, frames_together=True)
    # Columns of one frame are computed together, as two shuffles need not agree on the row order.
    for frames in (True, False):
        names = [k for k, value in given.items() if is_dask(value) and _is_frame(value) == frames]
        given.update(zip(names, cluster.keep([given[name] for name in names]), strict=True))
    blocks = row_blocks(X := given.pop("X"))
    sizes = heights(X, blocks, cluster)
    if not sum(sizes):
        raise ValueError("X has no rows; it needs at least 1 sample.")
    cut = [cut_like(name, value, sizes, cluster) for name, value in given.items()]
    rows = zip(sizes, np.cumsum([0, *sizes[:-1]]).tolist(), blocks, *cut, strict=True)
    return [row for row in rows if row[0]]


def row_blocks(collection: Any) -> list[Remote]:
    """One task for each chunk of rows, with all its columns."""
    if _is_frame(collection):
        return list(collection.to_delayed())
    # Optimising would drop the references that keep a persisted array on the workers.
    grid = collection.to_delayed(optimize_graph=False).reshape(collection.numblocks[0], -1)
    if type(collection._meta).__module__.partition(".")[0] == "sparse":
        grid = [[task(_from_pydata, block) for block in row] for row in grid]
    return [row[0] if len(row) == 1 else task(partial(join, axis=1), *row) for row in grid]


def heights(collection: Any, blocks: Sequence[Remote], cluster: Cluster) -> list[int]:
    """The number of rows in each block; they are counted only if Dask does not know."""
    known = known_heights(collection)
    return cluster.gather([task(_height, b) for b in blocks]) if np.isnan(known).any() else known


def cut_like(name: str, value: Any, wanted: Sequence[int], cluster: Cluster) -> list[Any]:
    """An argument with one entry per row, in Dask or in memory, as blocks of `wanted` heights."""
    if is_dask(value) and value.ndim == 0:
        value = value.compute()
    if value is None or (not is_dask(value) and np.isscalar(value)):
        return [value] * len(wanted)
    if is_dask(value):
        blocks = row_blocks(value)
        found = heights(value, blocks, cluster)
    else:
        if sparse.issparse(value):
            value = value.tocsr()
        elif not getattr(value, "shape", ()):  # a table stays one, and keeps its names
            value = np.atleast_1d(as_label_array(value) if name == "y" else value)
        blocks, found = [value], [value.shape[0]]
    if sum(found) != sum(wanted):
        raise ValueError(
            f"X has {sum(wanted)} rows, but {name} has {sum(found)}: "
            "inconsistent numbers of samples."
        )
    if not is_dask(value):
        return [_rows(value, *bounds) for bounds in pairwise(np.cumsum([0, *wanted]))]
    if list(found) == list(wanted):
        return blocks
    starts, result = np.cumsum([0, *found]).tolist(), []
    for begin, end in pairwise(np.cumsum([0, *wanted]).tolist()):
        first = min(int(np.searchsorted(starts, begin, "right")), len(blocks)) - 1
        last = max(int(np.searchsorted(starts, end)), first + 1)
        pieces = [
            task(_rows, blocks[i], max(begin - starts[i], 0), end - starts[i])
            for i in range(first, last)
            if found[i] or i == first
        ]
        result.append(task(join, *pieces))
    return result


def join(*blocks: Any, axis: int = 0) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    if any(map(sparse.issparse, blocks)):
        stack = sparse.hstack if axis else sparse.vstack
        return stack([sparse.csr_array(block) for block in blocks], format="csr")
    if hasattr(blocks[0], "iloc"):
        import pandas as pd

        return pd.concat(blocks, axis=axis)
    return np.concatenate(blocks, axis=axis)


def known_heights(collection: Any) -> list[Any]:
    return (
        [np.nan] * collection.npartitions if _is_frame(collection) else list(collection.chunks[0])
    )


def _from_pydata(block: Any) -> Any:
    """A chunk of the `sparse` package, which is how Dask's manual makes sparse arrays."""
    if isinstance(block, np.ndarray) or sparse.issparse(block):
        return block
    if block.ndim != 2 or block.fill_value != 0:
        return block.todense()
    return sparse.csr_array(block.asformat("coo").to_scipy_sparse())


def _height(block: Any) -> int:
    return int(block.shape[0])


def _rows(block: Any, begin: int, end: int) -> Any:
    return getattr(block, "iloc", block)[begin:end]
