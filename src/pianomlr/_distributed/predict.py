"""Predictions for rows in Dask, which stay lazy, and their accuracy."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from .._validation.inputs import as_matrix, is_dask
from .cluster import Cluster, Remote, task
from .rows import aligned_rows, cut_like, heights, known_heights, row_blocks
from .shuffles import require_one_order


def lazy_scores(model: Any, X: Any, offset: Any, finish: Callable[[Any], Any]) -> Any:
    """`model._map_scores` as a Dask array with X's chunks of rows."""
    require_one_order({"X": X, "offset": offset}, frames_together=False)
    blocks, sizes, cluster = row_blocks(X), known_heights(X), Cluster(1)
    unknown = is_dask(offset) and offset.ndim and np.isnan(known_heights(offset)).all()
    if unknown and np.isnan(sizes).all() and len(known_heights(offset)) == len(blocks):
        offsets = row_blocks(offset)  # cut from the same table, as each task will check
    else:
        sizes = sizes if offset is None else heights(X, blocks, cluster)
        offsets = cut_like("offset", offset, sizes, cluster)
    shared, nothing = _frozen(model), finish(np.zeros((1, len(model.classes_))))[:0]
    predict = partial(_predict, finish=finish, nothing=nothing)
    parts = [
        da.from_delayed(task(predict, shared, block, own), (size, *nothing.shape[1:]), meta=nothing)
        for block, own, size in zip(blocks, offsets, sizes, strict=True)
    ]
    return da.concatenate(parts)


def accuracy(model: Any, X: Any, y: Any, sample_weight: Any) -> float:
    model._check_fitted()
    model._match_columns(X, reset=False)
    cluster, shared = Cluster(model.n_jobs), _frozen(model)
    rows = aligned_rows(cluster, X, y=y, sample_weight=sample_weight)
    right, total = cluster.reduce(np.add, [task(_hits, shared, *row[2:]) for row in rows])
    if total == 0:
        raise ValueError("sample_weight is zero in every row; at least one weight must be nonzero.")
    return float(right / total)


def _frozen(model: Any) -> Remote:
    """The model as it is now, which a later fit will not change. Names are checked beforehand."""
    frozen = copy(model)
    vars(frozen).pop("feature_names_in_", None)
    vars(frozen).pop("_columns", None)
    return task(partial(_itself, frozen))


def _itself(value: Any) -> Any:
    return value


def _hits(model: Any, X: Any, y: Any, weight: Any) -> tuple[float, float]:
    if weight is not None and not np.sum(weight):
        return 0.0, 0.0
    return model._count_hits(as_matrix(X), y, weight)  # type: ignore[no-any-return]


def _predict(model: Any, X: Any, offset: Any, finish: Callable[[Any], Any], nothing: Any) -> Any:
    return model._map_scores(as_matrix(X), offset, finish) if X.shape[0] else nothing
