"""A data frame or an array from Python, as the table that a reader would make of a file."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from .._validation.inputs import is_dask
from .._validation.names import doubled, is_numbered, name_text
from .._validation.tensors import from_tensor, refuse_annotated
from .data import ReadOptions, Table, column_names, numbered
from .declared import (
    PandasNotes,
    dictionary_levels,
    enum_levels,
    from_arrow,
    is_category,
    is_dictionary,
)
from .encoders import TableEncoder
from .messages import InputError, quoted, some


class _Column(NamedTuple):
    cells: pl.Series
    is_category: bool = False
    order: pl.Series | None = None
    is_index: bool = False


def as_table(X: Any, options: ReadOptions, encoder: TableEncoder | None = None) -> Table:
    """For a fit, or with the `encoder` of one."""
    labels, columns = _columns(X)
    if not columns:
        raise ValueError(
            f"X has 0 feature(s) (shape=({len(X)}, 0)) while a minimum of 1 is required."
        )
    if not len(columns[0].cells):
        raise ValueError("X has no rows; it needs at least 1 sample.")
    header = None if labels is None else _header(labels, encoder)
    names = column_names(header or [f"x{i}" for i in range(len(columns))])
    named = dict(zip(names, columns, strict=True))
    return Table(
        file="X",
        lines=numbered(len(columns[0].cells), 0),
        unit="row",
        frame=pl.DataFrame({name: column.cells for name, column in named.items()}),
        options=options,
        has_header=header is not None,
        nominal=frozenset(name for name in names if named[name].is_category),
        orders={name: order for name in names if (order := named[name].order) is not None},
        roles={name: "index" for name in names if named[name].is_index},
    )


def has_numbered_columns(X: Any) -> bool:
    return hasattr(X, "iloc") and is_numbered(X.columns)


def _header(labels: list[Any], encoder: TableEncoder | None) -> list[str] | None:
    """Names of any type count. But 0, 1, 2, ... do only where the other side has such names too."""
    texts = list(map(name_text, labels))
    if encoder and encoder.numbered and all(map(str.isdecimal, texts)) and not is_numbered(labels):
        return [f"x{text}" for text in texts]
    if all(isinstance(label, str) for label in labels):
        return texts
    if encoder is None:
        return None if is_numbered(labels) else texts
    has_all = {column.name for column in encoder.columns} <= set(texts)
    return texts if encoder.has_header and (has_all or not is_numbered(labels)) else None


def find_columns(table: Table, argument: str, given: Any, X: Any) -> list[str]:
    """The table's own names for one or more of the names of X, or positions from 0."""
    labels = list(X.columns) if hasattr(X, "iloc") else []
    is_one = isinstance(given, str | Integral) or (isinstance(given, tuple) and given in labels)
    try:
        wanted = [given] if is_one else list(given)
    except TypeError:
        raise ValueError(f"{argument} must list columns, not {given!r}.") from None
    return [_find_column(table, argument, one, labels) for one in wanted]


def find_baselines(table: Table, baseline: Any, X: Any) -> dict[str, Any]:
    if baseline is None:
        return {}
    if not isinstance(baseline, Mapping):
        raise ValueError(f"baseline must be a dict from columns to levels, not {baseline!r}.")
    names = find_columns(table, "baseline", list(baseline), X)
    if twice := doubled(names):
        raise InputError(f"baseline names column {quoted(twice[0])} twice.")
    return dict(zip(names, baseline.values(), strict=True))


def _find_column(table: Table, argument: str, given: Any, labels: list[Any]) -> str:
    count, is_whole = len(table.names), isinstance(given, Integral)
    name = table.find(name_text(given)) if not is_whole or given in labels else None
    if is_whole and not isinstance(given, bool) and -count <= given < count:
        if name not in (None, table.names[given]):
            raise InputError(
                f"{argument}: {given} is the name of one column and the position of another. "
                f"Give the name as text: {name!r} or {table.names[given]!r}."
            )
        name = table.names[given]
    if name is None:
        raise InputError(
            f"{argument}: X has no column {quoted(given)}. Give positions from 0, or names "
            f"among {some(table.names, 15)}."
        )
    return name


def _columns(X: Any) -> tuple[list[Any] | None, list[_Column]]:
    if is_dask(X) or isinstance(X, pl.LazyFrame):
        call = "compute" if is_dask(X) else "collect"
        raise ValueError(f"X is lazy, but this needs it in memory: pass X.{call}().")
    refuse_annotated(X)
    X = from_tensor("X", X)
    if hasattr(X, "toarray"):
        raise TypeError("X is sparse, so it needs no encoding: give it to the estimator itself.")
    if getattr(X, "ndim", 2) == 2 and hasattr(X, "iloc"):
        return list(X.columns), [_from_pandas(column) for _, column in X.items()]
    if hasattr(X, "column_names") and hasattr(X, "schema"):
        notes = PandasNotes.parse((X.schema.metadata or {}).get(b"pandas", b"").decode())
        pairs = zip(X.columns, X.column_names, strict=True)
        return X.column_names, [
            _from_arrow(array, name in notes.categories)._replace(
                is_index=name in notes.index_columns
            )
            for array, name in pairs
        ]
    if hasattr(X, "schema") and hasattr(X, "columns"):
        frame = pl.DataFrame(X)
        return list(frame.columns), list(map(_from_polars, frame.get_columns()))
    array = X if isinstance(X, np.ndarray) else np.array(X, object)
    if array.ndim != 2:
        raise ValueError("X must be a data frame or a two-dimensional array. Reshape your data.")
    return None, [_Column(_series(np.asarray(one), np.ma.getmaskarray(one))) for one in array.T]


def _from_polars(cells: pl.Series) -> _Column:
    return _Column(cells, is_category(cells.dtype), enum_levels(cells.dtype))


def _from_arrow(array: Any, was_category: bool = False) -> _Column:
    """The order of a dictionary is that of first appearance, unless it is ordered or of pandas."""
    if not is_dictionary(array.type):
        return _Column(from_arrow(array), was_category)
    is_ordered = was_category or array.type.ordered
    order = dictionary_levels(getattr(array, "chunks", [array])) if is_ordered else None
    return _Column(from_arrow(array), True, order)


def _from_pandas(column: Any) -> _Column:
    """Column by column, which needs no pyarrow and allows cells of mixed types."""
    missing = np.asarray(column.isna())
    if column.dtype == "category":
        levels, codes = _from_pandas(column.cat.categories).cells, column.cat.codes.to_numpy()
        if levels.dtype == pl.String and (twice := doubled(levels)):
            raise InputError(f"Column {quoted(column.name)} has two levels spelt {twice[0]!r}.")
        return _Column(levels.gather(_series(codes, missing)), True, levels)
    if is_dictionary(getattr(column.dtype, "pyarrow_dtype", None)):
        return _from_arrow(column.array.__arrow_array__())
    plain = getattr(column.dtype, "numpy_dtype", None)
    if plain is not None and plain.kind in "iu":  # With a gap, pandas would make them floats.
        return _Column(_series(column.to_numpy(plain, na_value=0), missing))
    return _Column(_series(column.to_numpy(), missing))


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
