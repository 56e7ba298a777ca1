"""What pandas and Arrow declare of a table's columns, which polars does not keep."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import polars as pl


class PandasNotes(NamedTuple):
    """From the metadata that pandas and Dask add to Arrow, Parquet and Feather."""

    index_columns: list[Any]
    categories: list[Any]

    @classmethod
    def parse(cls, text: str) -> "PandasNotes":
        """`text` holds their JSON somewhere, or does not."""
        columns = [one for one in _listed(text, "columns") if isinstance(one, dict)]
        categories = [one for one in columns if one.get("pandas_type") == "categorical"]
        names = [one.get("field_name", one.get("name")) for one in categories]
        return cls(_listed(text, "index_columns"), names)


def _listed(text: str, key: str) -> list[Any]:
    if found := re.search(rf'"{key}": *(?=\[)', text):
        with suppress(ValueError, RecursionError):
            return list(json.JSONDecoder().raw_decode(text, found.end())[0])
    return []


def is_dictionary(arrow_type: Any) -> bool:
    return hasattr(arrow_type, "index_type")


def from_arrow(array: Any) -> pl.Series:
    kind = array.type.value_type if is_dictionary(array.type) else array.type
    if (getattr(kind, "tz", None) or "").startswith(("+", "-")):  # polars lacks most offsets.
        import pyarrow as pa

        array = array.cast(kind).cast(pa.timestamp(kind.unit, "UTC"))
    if not getattr(kind, "extension_name", "").startswith("pandas."):
        return pl.Series(array)
    if is_dictionary(array.type):
        chunks = getattr(array, "chunks", [array])
        return pl.concat(from_arrow(c.dictionary).gather(pl.Series(c.indices)) for c in chunks)
    values = kind.to_pandas_dtype().__from_arrow__(array)  # Intervals and periods, by their names.
    return pl.Series([str(one) if one == one else None for one in values], dtype=pl.String)


def dictionary_levels(chunks: Iterable[Any]) -> pl.Series | None:
    """The values of an Arrow dictionary, in their declared order."""
    parts = [from_arrow(chunk.dictionary) for chunk in chunks]
    return pl.concat(parts).drop_nulls().unique(maintain_order=True) if parts else None


def is_category(dtype: pl.DataType) -> bool:
    return dtype in (pl.Categorical, pl.Enum)


def enum_levels(dtype: pl.DataType) -> pl.Series | None:
    return dtype.categories if isinstance(dtype, pl.Enum) else None
