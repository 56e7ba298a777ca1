"""Data frames and series of any library that narwhals knows: pandas, polars, Arrow and more."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._runtime.types import Indices, Matrix
from .._runtime.warn import warn
from .names import columns_title, is_numbered
from .tensors import from_tensor, is_tensor


def as_frame(value: Any) -> nw.DataFrame[Any] | None:
    """None for anything but a data frame in memory."""
    wrapped = _wrapped(value)
    return wrapped if isinstance(wrapped, nw.DataFrame) else None


def column_names(value: Any) -> list[Any] | None:
    """Of a data frame, also in Dask. Those of pandas need not be text."""
    wrapped = _wrapped(value)
    return list(wrapped.columns) if isinstance(wrapped, nw.DataFrame | nw.LazyFrame) else None


def feature_names(X: Any) -> NDArray[Any] | None:
    """As scikit-learn has them: only if all are text."""
    names = column_names(X) or []
    are_text = [isinstance(name, str) for name in names]
    if any(are_text) and not all(are_text):
        raise TypeError(
            f"X has columns named by text and others, such as {names[are_text.index(False)]!r}. "
            "Make all the feature names text, with X.columns = X.columns.astype(str)."
        )
    return np.array(names, dtype=object) if any(are_text) else None


def column_title(value: Any, column: int) -> str:
    return columns_title([column], column_names(value))


def warn_of_misalignment(X: Any, **others: Any) -> None:
    """Rows are paired by position, though a user of pandas may expect its index to pair them."""
    if (index := _index(X)) is None:
        return
    for name, value in others.items():
        other = _index(value)
        if other is None or len(other) != len(index) or other.equals(index):
            continue
        shared = other.isin(index) if other.nlevels == index.nlevels else np.zeros(1, bool)
        if shared.all() and index.isin(other).all():
            found = f"The index of {name} is that of X in another order"
        # An index that was reset says nothing, nor does one with other labels altogether.
        elif shared.any() and not (is_numbered(index) or is_numbered(other)):
            found = f"The index of {name} differs from that of X"
        else:
            continue
        warn(
            f"{found}, and rows are paired by position. To pair them by index, give "
            f"{name}.loc[X.index]; if the positions are right, give {name}.to_numpy()."
        )


def _index(value: Any) -> Any:
    has_one = nw.dependencies.is_pandas_dataframe(value) or nw.dependencies.is_pandas_series(value)
    return value.index if has_one else None


def refuse_lazy(name: str, value: Any) -> None:
    if isinstance(_wrapped(value), nw.LazyFrame):
        raise ValueError(f"{name} is a lazy data frame; collect it first.")


def first_null(value: Any) -> int | None:
    """The row of a series' first missing value, which a conversion to NumPy might hide."""
    series = _wrapped(value)
    if isinstance(series, nw.DataFrame) and len(series.columns) == 1:
        series = series[:, 0]
    if isinstance(series, nw.Series) and series.null_count():
        return int(series.is_null().to_numpy().argmax())
    return None


def first_incomplete(value: Any) -> str | None:
    """The title of a frame's first column with a missing value."""
    frame = as_frame(value)
    columns = () if frame is None else frame.iter_columns()
    return next((column_title(value, i) for i, one in enumerate(columns) if one.null_count()), None)


def first_unnumeric(value: Any) -> str | None:
    """The title of a frame's first column that does not convert to numbers."""
    if (frame := as_frame(value)) is not None:
        for position, column in enumerate(frame.iter_columns()):
            if column.dtype.is_temporal():
                return column_title(value, position)
            try:
                column.drop_nulls().to_numpy().astype(np.float64)
            except (TypeError, ValueError):
                return column_title(value, position)
    return None


def sparse_columns(X: Any) -> Matrix | None:
    """A pandas frame with any sparse column as a sparse matrix; None for anything else."""
    if not nw.dependencies.is_pandas_dataframe(X):
        return None
    kind = nw.dependencies.get_pandas().SparseDtype
    if not any(isinstance(dtype, kind) and dtype.fill_value == 0 for dtype in X.dtypes):
        return None
    rows, values = [], []
    for _, column in X.items():
        if isinstance(column.dtype, kind) and column.dtype.fill_value == 0:
            rows.append(column.array.sp_index.to_int_index().indices)
            values.append(column.array.sp_values.astype(np.float64))
        else:
            dense = column.astype(np.float64).to_numpy()
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
    start = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array((np.concatenate(values), np.concatenate(rows), start), shape=X.shape)


def take_rows(value: Any, rows: Indices) -> Any:
    """These rows, in the kind of container that `value` is, or else in an array."""
    if isinstance(value, list | tuple):
        return [value[row] for row in rows]
    if sparse.issparse(value):
        return value.tocsr()[rows]
    if is_tensor(value):
        return from_tensor("X", value[rows])
    wrapped = _wrapped(value)
    return np.asarray(value)[rows] if wrapped is None else wrapped[rows].to_native()


def _wrapped(value: Any) -> Any:
    if value is None or isinstance(value, np.ndarray):  # spares the commonest inputs the search
        return None
    if hasattr(value, "to_dask_array"):  # narwhals is dropping Dask: its empty frame has the schema
        return nw.from_native(value._meta).lazy() if value.ndim == 2 else None
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.LazyFrame | nw.Series) else None
