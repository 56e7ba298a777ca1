"""The caller's arguments as data for the solvers, in memory or in Dask."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._data import Data
from .._runtime.types import Mask
from .._validation.classes import Classes, weigh_classes
from .._validation.frames import column_names, column_title, feature_names, warn_of_misalignment
from .._validation.inputs import is_dask
from .._validation.targets import warn_of_misreadings
from .rows import Rows


class Training(NamedTuple):
    """Checked data, with what its model must know of the arguments that it came from."""

    data: Data
    classes: Classes
    names: NDArray[Any] | None  # of the columns, if they are all text
    columns: list[Any] | None  # their names, of any type
    is_reweighted: bool  # by `class_weight`
    rows: Rows | None  # unless they are in Dask

    @classmethod
    def of(
        cls, X: Any, data: Data, classes: Classes, class_weight: Any, rows: Rows | None = None
    ) -> Self:
        check_finite(data, X)
        return cls(data, classes, feature_names(X), column_names(X), class_weight is not None, rows)

    @property
    def modelled(self) -> NDArray[Any]:
        """The labels of the data's classes."""
        return self.classes.labels[self.classes.modelled]

    @property
    def weighted(self) -> Mask | None:
        """The classes that have any weight, unless all have."""
        return None if self.classes.weighted.all() else self.classes.weighted


def training_set(
    X: Any,
    y: Any,
    sample_weight: Any = None,
    offset: Any = None,
    *,
    class_weight: Any = None,
    n_jobs: int | None = None,
    one_score: bool = True,
    is_fit: bool = True,
) -> Training:
    """With `one_score`, two classes share one score. A fit warns if y may be misread."""
    data: Data
    rows = None
    if is_dask(X):
        from .._distributed.inputs import sharded_data

        data, classes = sharded_data(X, y, sample_weight, offset, class_weight, n_jobs, one_score)
    else:
        rows = Rows.of(X, y, sample_weight, offset)
        factors, classes = weigh_classes(class_weight, rows.labels, rows.targets.class_totals)
        data = rows.data(factors, classes, n_jobs, one_score)
    training = Training.of(X, data, classes, class_weight, rows)
    warn_of_misalignment(X, y=y, sample_weight=sample_weight, offset=offset)
    if is_fit:
        warn_of_misreadings(y, classes)
    return training


def training_data(X: Any, y: Any, *arguments: Any, **options: Any) -> tuple[Data, NDArray[Any]]:
    """The checked data, and the labels of the classes that it models."""
    training = training_set(X, y, *arguments, **options, is_fit=False)
    return training.data, training.modelled


def check_finite(data: Data, X: Any = None) -> None:
    """`X`, as the user gave it, has the names of the columns."""
    summary = data.summary
    if not (finite := np.isfinite(summary.mean + summary.variance)).all():
        title = column_title(X, int(finite.argmin()))
        raise ValueError(
            f"Input X contains NaN, infinity or a value too large to square, first in {title}."
        )
