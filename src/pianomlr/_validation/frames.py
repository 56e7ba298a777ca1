"""Data frames and series of any library that narwhals knows: pandas, polars, Arrow and more."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from .._runtime.types import Indices


def as_frame(value: Any) -> nw.DataFrame[Any] | None:
    """None for anything but a data frame in memory."""
    wrapped = _wrapped(value)
    return wrapped if isinstance(wrapped, nw.DataFrame) else None


def take_rows(value: Any, rows: Indices) -> Any:
    """These rows, in the kind of container that `value` is."""
    if isinstance(value, list | tuple):
        return [value[row] for row in rows]
    if sparse.issparse(value):
        return value.tocsr()[rows]
    wrapped = _wrapped(value)
    return np.asarray(value)[rows] if wrapped is None else wrapped[rows].to_native()


def _wrapped(value: Any) -> nw.DataFrame[Any] | nw.Series[Any] | None:
    if value is None or isinstance(value, np.ndarray):  # spares the commonest inputs the search
        return None
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None
