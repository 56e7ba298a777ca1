"""The caller's arguments as data for the solvers, in memory or in Dask."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data import Data, local_data
from .._runtime.threads import thread_count
from .._runtime.types import Mask
from .._validation.classes import Classes
from .._validation.frames import column_names, column_title, feature_names, warn_of_misalignment
from .._validation.inputs import as_matrix, is_dask
from .._validation.targets import as_targets, warn_of_misreadings

_TINY = 10_000  # multiplications in a pass: asking the system for its threads takes longer


class Training(NamedTuple):
    """Checked data, with what its model must know of the arguments that it came from."""

    data: Data
    classes: Classes
    names: NDArray[Any] | None  # of the columns
    is_reweighted: bool  # by `class_weight`
    columns: list[Any] | None = None  # their names, also if those are not text

    @property
    def modelled(self) -> NDArray[Any]:
        """The labels of the data's classes."""
        return self.classes.labels[self.classes.modelled]

    @property
    def weighted(self) -> Mask | None:
        """The classes that have any weight, unless all have."""
        return None if self.classes.weighted.all() else self.classes.weighted


def training_set(X: Any, y: Any, *arguments: Any, **options: Any) -> Training:
    """`training_data` for a user's call to fit: with all the classes of y, and with warnings."""
    data, classes = _checked(X, y, *arguments, **options)
    warn_of_misreadings(y, classes)
    is_reweighted = options.get("class_weight") is not None
    return Training(data, classes, feature_names(X), is_reweighted, column_names(X))


def training_data(X: Any, y: Any, *arguments: Any, **options: Any) -> tuple[Data, NDArray[Any]]:
    """The checked data, and the labels of the classes that it models."""
    data, classes = _checked(X, y, *arguments, **options)
    return data, classes.labels[classes.modelled]


def _checked(
    X: Any,
    y: Any,
    sample_weight: Any = None,
    offset: Any = None,
    *,
    class_weight: Any = None,
    n_jobs: int | None = None,
    one_score: bool = True,
) -> tuple[Data, Classes]:
    """With `one_score`, two classes share one score."""
    data: Data
    if is_dask(X):
        from .._distributed.inputs import sharded_data

        data, classes = sharded_data(X, y, sample_weight, offset, class_weight, n_jobs, one_score)
    else:
        matrix = as_matrix(X)
        targets, classes = as_targets(y, matrix.shape[0], sample_weight, offset, class_weight)
        if one_score and targets.n_classes == 2:
            targets = targets.with_one_score()
        is_tiny = matrix.size * targets.n_classes < _TINY
        data = local_data(matrix, targets, 1 if is_tiny else thread_count(n_jobs))
    check_finite(data, X)
    warn_of_misalignment(X, y=y, sample_weight=sample_weight, offset=offset)
    return data, classes


def check_finite(data: Data, X: Any = None) -> None:
    """`X`, as the user gave it, has the names of the columns."""
    summary = data.summary
    if not (finite := np.isfinite(summary.mean + summary.variance)).all():
        title = column_title(X, int(finite.argmin()))
        raise ValueError(
            f"Input X contains NaN, infinity or a value too large to square, first in {title}."
        )
