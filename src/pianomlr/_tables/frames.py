"""A data frame or an array from Python, as the table that a reader would make of a file."""

from numbers import Integral
from typing import Any

import numpy as np
import polars as pl

from .._validation.inputs import is_dask
from .._validation.tensors import from_tensor, refuse_annotated
from .data import ReadOptions, Table, column_names, numbered
from .messages import InputError, quoted, some


def as_table(X: Any, options: ReadOptions) -> Table:
    labels, columns = _columns(X)
    if not columns:
        raise ValueError(
            f"X has 0 feature(s) (shape=({len(X)}, 0)) while a minimum of 1 is required."
        )
    if not len(columns[0]):
        raise ValueError("X has no rows; it needs at least 1 sample.")
    has_header = all(isinstance(label, str) for label in labels)
    names = column_names(labels if has_header else [f"x{i}" for i in range(len(columns))])
    frame = pl.DataFrame(dict(zip(names, map(_days_as_dates, columns), strict=True)))
    nominal = [name for name, kind in frame.schema.items() if kind in (pl.Categorical, pl.Enum)]
    if hasattr(X, "iloc"):
        nominal = [name for name, kind in zip(names, X.dtypes, strict=True) if kind == "category"]
    return Table(
        file="X",
        lines=numbered(frame.height, 0),
        unit="row",
        frame=frame,
        options=options,
        has_header=has_header,
        nominal=frozenset(nominal),
    )


def find_columns(table: Table, argument: str, given: Any) -> list[str]:
    """The table's own names for one or more names, or positions from 0."""
    try:
        wanted = [given] if isinstance(given, str | Integral) else list(given)
    except TypeError:
        raise ValueError(f"{argument} must list columns, not {given!r}.") from None
    found = []
    for one in wanted:
        name = table.find(one) if isinstance(one, str) else None
        if isinstance(one, Integral) and not isinstance(one, bool):
            count = len(table.names)
            name = table.names[int(one)] if -count <= int(one) < count else None
        if name is None:
            raise InputError(
                f"{argument}: X has no column {quoted(one)}. Give positions from 0, or names "
                f"among {some(table.names, 15)}."
            )
        found.append(name)
    return found


def _columns(X: Any) -> tuple[list[Any], list[pl.Series]]:
    if is_dask(X) or isinstance(X, pl.LazyFrame):
        call = "compute" if is_dask(X) else "collect"
        raise ValueError(f"X is lazy, but this needs it in memory: pass X.{call}().")
    refuse_annotated(X)
    X = from_tensor("X", X)
    if hasattr(X, "toarray"):
        raise TypeError("X is sparse, so it needs no encoding: give it to the estimator itself.")
    if getattr(X, "ndim", 2) == 2 and hasattr(X, "iloc"):
        return list(X.columns), [_from_pandas(column) for _, column in X.items()]
    if hasattr(X, "schema") and hasattr(X, "columns"):  # polars or Arrow
        frame = pl.DataFrame(X)
        return list(frame.columns), frame.get_columns()
    array = X if isinstance(X, np.ndarray) else np.array(X, object)
    if array.ndim != 2:
        raise ValueError("X must be a data frame or a two-dimensional array. Reshape your data.")
    columns = [_series(np.asarray(column), np.ma.getmaskarray(column)) for column in array.T]
    return list(range(len(columns))), columns


def _from_pandas(column: Any) -> pl.Series:
    """Column by column, which needs no pyarrow and allows cells of mixed types."""
    return _series(column.to_numpy(), column.isna().to_numpy())


def _series(values: Any, missing: Any) -> pl.Series:
    kind = values.dtype.kind
    if kind == "c":
        raise ValueError("Complex data not supported in X.")
    if kind in "biufmM":
        unit = {"m": "m8[us]", "M": "M8[us]", "f": np.float64 if values.itemsize != 4 else None}
        series = pl.Series(values.astype(unit.get(kind) or values.dtype, copy=False))
        return series.clone().scatter(np.flatnonzero(missing), None) if missing.any() else series
    cells = [None if gap else cell for cell, gap in zip(values.tolist(), missing, strict=True)]
    types = set(map(type, cells)) - {type(None)}
    if types and types <= {bool, np.bool_}:
        return pl.Series([cell if cell is None else bool(cell) for cell in cells])
    if types & {list, dict, np.ndarray}:
        return pl.Series([None] * len(cells), dtype=pl.List(pl.String))  # which no model reads
    return pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)


def _days_as_dates(column: pl.Series) -> pl.Series:
    """pandas has no type for dates, and each library has its own unit of time."""
    if not isinstance(column.dtype, pl.Datetime) or column.dtype.time_zone:
        return column
    days = column.dt.date()
    return days if (days.cast(column.dtype) == column).all() else column
