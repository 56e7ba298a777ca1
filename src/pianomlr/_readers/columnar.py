"""Parquet and Feather, which is Arrow's file format."""

import base64
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import IO, Any

import polars as pl

from .._tables.data import BLOCK_CELLS, ReadOptions, Table, column_names, numbered
from .._tables.declared import (
    PandasNotes,
    dictionary_levels,
    enum_levels,
    from_arrow,
    is_category,
    is_dictionary,
)
from .._tables.messages import InputError
from . import limits
from .source import Source

# The columns that are Arrow dictionaries, with their levels if those are in a declared order.
_Dictionaries = dict[str, pl.Series | None]
# pyarrow's errors extend the built-in ones.
_FAULTS = (
    *(pl.exceptions.PolarsError, pl.exceptions.PanicException),
    *(OSError, ValueError, NotImplementedError),
)


def read_parquet(source: Source, options: ReadOptions) -> Iterator[Table]:
    with _readable(source.name, "Parquet"):
        notes = PandasNotes.parse(pl.read_parquet_metadata(source.seekable()).get("pandas", ""))
        scan = pl.scan_parquet(source.seekable())
        n_rows = _checked_rows(source.name, scan)
        declared = _parquet_dictionaries(source.seekable(), notes) if n_rows else {}
        yield from _tables(source.name, _slices(scan, n_rows), notes, declared, options)


def read_feather(source: Source, options: ReadOptions) -> Iterator[Table]:
    with _readable(source.name, "Feather"):
        notes = PandasNotes.parse(source.head.decode(errors="replace"))  # The schema is first.
        scan = pl.scan_ipc(source.seekable())
        n_rows = _checked_rows(source.name, scan)
        declared = _feather_dictionaries(source.seekable(), notes) if n_rows else {}
        # polars refuses the gaps in a category that came from pandas. Its own enums need no help.
        by_arrow = any(scan.collect_schema()[name] != pl.Enum for name in declared)
        frames = _feather_batches(source.seekable()) if by_arrow else _slices(scan, n_rows)
        yield from _tables(source.name, frames, notes, declared, options)


def _has_arrow() -> bool:
    """polars knows dictionaries only of text, and not their order. pyarrow tells the rest."""
    try:
        return bool(import_module("pyarrow.parquet"))
    except ImportError:
        return False


def _checked_rows(file: str, scan: pl.LazyFrame) -> int:
    width = len(scan.collect_schema())
    limits.check_count(file, width, "columns", limits.MAX_COLUMNS)
    n_rows: int = scan.select(pl.len()).collect().item()
    limits.check_count(file, n_rows * width, "cells", limits.MAX_CELLS)
    return n_rows


def _slices(scan: pl.LazyFrame, n_rows: int) -> Iterator[pl.DataFrame]:
    # Each slice decodes whole row groups, so small slices would decode them many times.
    step = max(BLOCK_CELLS // max(1, len(scan.collect_schema())), 2**15)
    return (scan.slice(start, step).collect() for start in range(0, n_rows, step))


def _feather_batches(file: IO[bytes]) -> Iterator[pl.DataFrame]:
    import pyarrow as pa

    feather = pa.ipc.open_file(file)
    for batch in map(feather.get_batch, range(feather.num_record_batches)):
        yield pl.DataFrame(dict(zip(batch.schema.names, map(from_arrow, batch), strict=True)))


def _parquet_dictionaries(file: IO[bytes], notes: PandasNotes) -> _Dictionaries:
    if not _has_arrow():
        return {}
    import pyarrow as pa
    import pyarrow.parquet as pq

    parquet = pq.ParquetFile(file)
    stored = (parquet.metadata.metadata or {}).get(b"ARROW:schema")
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored))) if stored else []
    found: _Dictionaries = {one.name: None for one in schema if is_dictionary(one.type)}
    # Parquet keeps the dictionary only of text, and has all of it in each group of rows.
    if names := _ordered(parquet.schema_arrow, notes):
        first = next(parquet.iter_batches(1, columns=names))
        found |= {name: dictionary_levels([first[name]]) for name in names}
    return found


def _feather_dictionaries(file: IO[bytes], notes: PandasNotes) -> _Dictionaries:
    if not _has_arrow():
        return {}
    import pyarrow as pa

    feather = pa.ipc.open_file(file)
    found: _Dictionaries = {one.name: None for one in feather.schema if is_dictionary(one.type)}
    if names := _ordered(feather.schema, notes):
        first = feather.get_batch(0)
        found |= {name: dictionary_levels([first[name]]) for name in names}
    return found


def _ordered(schema: Any, notes: PandasNotes) -> list[str]:
    fields = [one for one in schema if is_dictionary(one.type)]
    return [one.name for one in fields if one.type.ordered or one.name in notes.categories]


def _tables(
    file: str,
    frames: Iterator[pl.DataFrame],
    notes: PandasNotes,
    dictionaries: _Dictionaries,
    options: ReadOptions,
) -> Iterator[Table]:
    first_row = 1
    for frame in frames:
        orders: dict[str, pl.Series] = {}
        nominal, roles, names = set(), {}, column_names(frame.columns)
        for name, (stored, dtype) in zip(names, frame.schema.items(), strict=True):
            if stored in dictionaries or stored in notes.categories or is_category(dtype):
                nominal.add(name)
            for order in (dictionaries.get(stored), enum_levels(dtype)):
                orders |= {} if order is None else {name: order}
            if stored in notes.index_columns:
                roles[name] = "index"
        frame.columns = names
        yield Table(
            file=file,
            lines=numbered(frame.height, first_row),
            unit="row",
            frame=frame,
            options=options,
            nominal=frozenset(nominal),
            orders=orders,
            roles=roles,
        )
        first_row += frame.height


def parquet_shape(file: str) -> tuple[int, int]:
    with _readable(file, "Parquet"):
        scan = pl.scan_parquet(file, glob=False)
        return scan.select(pl.len()).collect().item(), len(scan.collect_schema())


@contextmanager
def _readable(file: str, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _FAULTS as error:
        reason = str(error).partition("\n")[0]
        advice = " With pyarrow installed, it may be." if "dictionary key" in reason else ""
        raise InputError(f"{file} is not a readable {kind} file ({reason}).{advice}") from error
