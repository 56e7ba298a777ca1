"""For `missing="drop"`: the complete rows of a table, and of the arguments that go with it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._inference.sampling import as_labels
from .._runtime.types import Indices
from .._tables.complete import Blanks, complete_rows, report_left_out
from .._tables.data import Table
from .._tables.labels import select_rows
from .._validation.targets import is_table


class Complete(NamedTuple):
    table: Table
    arguments: dict[str, Any]
    left_out: int


def only_complete(
    table: Table, blanks: Blanks, arguments: dict[str, Any], told: int = 0
) -> Complete:
    """A row without its class in `y` is not complete either.

    It warns, unless as many rows are left out as the fit has `told` of.
    """
    by_row = {name: value for name, value in arguments.items() if _length(value) is not None}
    for name, value in by_row.items():
        if _length(value) != len(table):
            raise ValueError(f"{name} has {_length(value):,} rows, but X has {len(table):,}.")
    if "y" in by_row and not is_table(by_row["y"]):
        unlabelled = as_labels(by_row["y"])[1].ravel()
        blanks = blanks | ({"y": unlabelled | blanks.get("y", False)} if unlabelled.any() else {})
    complete = complete_rows(table, blanks)
    if complete.all():
        return Complete(table, arguments, 0)
    if (count := int(np.sum(~complete))) != told:
        report_left_out(complete, blanks)
    kept = {name: _taken(value, np.flatnonzero(complete)) for name, value in by_row.items()}
    return Complete(select_rows(table, complete), arguments | kept, count)


def _length(value: Any) -> int | None:
    if getattr(value, "shape", None):
        return int(value.shape[0])
    is_one = isinstance(value, str | np.ndarray) or not hasattr(value, "__len__")
    return None if is_one else len(value)


def _taken(value: Any, rows: Indices) -> Any:
    """Of the same type, which may hold the classes' names and order."""
    if sparse.issparse(value):
        return value.tocsr()[rows]
    if isinstance(value, list | tuple | range):
        return [value[row] for row in rows]
    if type(value).__module__.startswith("pyarrow"):
        return value.take(rows)
    return getattr(value, "iloc", value)[rows]
