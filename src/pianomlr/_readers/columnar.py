"""Parquet and Feather, which is Arrow's file format."""

import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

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
from .arrow_schema import feather_dictionaries, feather_footer, parquet_dictionaries
from .source import Source

# The levels of each column that has a declared order, or None where they cannot be read.
_Orders = dict[str, pl.Series | None]
# pyarrow's errors extend the built-in ones.
_FAULTS = (
    *(pl.exceptions.PolarsError, pl.exceptions.PanicException),
    *(OSError, ValueError, NotImplementedError, struct.error),
)


def read_parquet(source: Source, options: ReadOptions) -> Iterator[Table]:
    with _readable(source.name, "Parquet"):
        metadata = pl.read_parquet_metadata(source.seekable())
        notes = PandasNotes.parse(metadata.get("pandas", ""))
        scan = pl.scan_parquet(source.seekable())
        n_rows = _checked_rows(source.name, scan)
        declared = parquet_dictionaries(metadata.get("ARROW:schema", ""))
        orders = _ordered(declared, notes)
        if orders and n_rows and _has_arrow():
            import pyarrow.parquet as pq

            # Each group of rows has the whole dictionary, though only of text.
            batches = pq.ParquetFile(source.seekable()).iter_batches(1, columns=list(orders))
            orders = _levels(next(batches), orders)
        yield from _tables(source.name, _slices(scan, n_rows), notes, declared, orders, options)


def read_feather(source: Source, options: ReadOptions) -> Iterator[Table]:
    with _readable(source.name, "Feather"):
        scan = pl.scan_ipc(source.seekable())
        n_rows, footer = _checked_rows(source.name, scan), feather_footer(source.seekable())
        notes = PandasNotes.parse(footer.decode(errors="replace"))
        declared = feather_dictionaries(footer)
        orders, frames = _ordered(declared, notes), _slices(scan, n_rows)
        # polars refuses the gaps in a category that came from pandas. Its own enums need no help.
        needs_arrow = any(scan.collect_schema()[name] != pl.Enum for name in declared)
        if needs_arrow and n_rows and _has_arrow():
            import pyarrow as pa

            feather = pa.ipc.open_file(source.seekable())
            orders = _levels(feather.get_batch(0), orders)
            frames = map(_from_batch, map(feather.get_batch, range(feather.num_record_batches)))
        yield from _tables(source.name, frames, notes, declared, orders, options)


def _has_arrow() -> bool:
    """polars does not keep the order of a dictionary."""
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


def _from_batch(batch: Any) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(batch.schema.names, map(from_arrow, batch), strict=True)))


def _ordered(dictionaries: Mapping[str, bool], notes: PandasNotes) -> _Orders:
    return {name: None for name, flag in dictionaries.items() if flag or name in notes.categories}


def _levels(batch: Any, orders: _Orders) -> _Orders:
    kept = (one.name for one in batch.schema if one.name in orders and is_dictionary(one.type))
    return orders | {name: dictionary_levels([batch[name]]) for name in kept}


def _tables(
    file: str,
    frames: Iterator[pl.DataFrame],
    notes: PandasNotes,
    dictionaries: Mapping[str, bool],
    stored_orders: _Orders,
    options: ReadOptions,
) -> Iterator[Table]:
    first_row = 1
    for frame in frames:
        orders: _Orders = {}
        nominal, roles, names = set(), {}, column_names(frame.columns)
        for name, (stored, dtype) in zip(names, frame.schema.items(), strict=True):
            if stored in dictionaries or stored in notes.categories or is_category(dtype):
                nominal.add(name)
            if dtype == pl.Enum or stored in stored_orders:
                orders[name] = enum_levels(dtype) if dtype == pl.Enum else stored_orders[stored]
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
