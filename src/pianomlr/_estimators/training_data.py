"""The caller's arguments as data for the solvers, in memory or in Dask."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data import Data, local_data
from .._runtime.threads import thread_count
from .._validation.inputs import as_matrix, as_targets, is_dask


def training_data(
    X: Any,
    y: Any,
    sample_weight: Any = None,
    offset: Any = None,
    *,
    class_weight: Any = None,
    n_jobs: int | None = None,
    one_score: bool = True,
) -> tuple[Data, NDArray[Any]]:
    """The checked data and its classes. With `one_score`, two classes share one score."""
    data: Data
    threads = thread_count(n_jobs)
    if is_dask(X):
        from .._distributed.inputs import sharded_data

        data, classes = sharded_data(X, y, sample_weight, offset, class_weight, threads, one_score)
    else:
        X = as_matrix(X)
        targets, classes = as_targets(y, X.shape[0], sample_weight, offset, class_weight)
        if one_score and len(classes) == 2:
            targets = targets.with_one_score()
        data = local_data(X, targets, threads)
    check_finite(data)
    return data, classes


def check_finite(data: Data) -> None:
    summary = data.summary
    if (bad := ~np.isfinite(summary.mean + summary.variance)).any():
        column = int(bad.argmax())
        raise ValueError(
            f"X contains NaN, infinity or a value too large to square, first in column {column}."
        )
