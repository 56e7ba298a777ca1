"""Parquet and Feather, which is Arrow's file format."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import polars as pl

from .._tables.data import BLOCK_CELLS, ReadOptions, Table, column_names, numbered
from .._tables.messages import InputError
from . import limits
from .source import Source

_PANDAS_INDEX = re.compile(r'"index_columns": *(?=\[)')


def read_parquet(source: Source, options: ReadOptions) -> Iterator[Table]:
    with _readable(source.name, "Parquet"):
        notes = pl.read_parquet_metadata(source.seekable()).get("pandas", "")
        yield from _tables(source.name, pl.scan_parquet(source.seekable()), notes, options)


def read_feather(source: Source, options: ReadOptions) -> Iterator[Table]:
    with _readable(source.name, "Feather"):
        notes = source.head.decode(errors="replace")  # The file begins with its schema.
        yield from _tables(source.name, pl.scan_ipc(source.seekable()), notes, options)


def _tables(file: str, scan: pl.LazyFrame, notes: str, options: ReadOptions) -> Iterator[Table]:
    schema = scan.collect_schema()
    limits.check_count(file, len(schema), "columns", limits.MAX_COLUMNS)
    n_rows = scan.select(pl.len()).collect().item()
    limits.check_count(file, n_rows * len(schema), "cells", limits.MAX_CELLS)
    names, index = dict(zip(column_names(schema.names()), schema, strict=True)), _index(notes)
    nominal = [name for name in names if schema[names[name]] in (pl.Categorical, pl.Enum)]
    roles = {name: "index" for name in names if names[name] in index}

    # Each slice decodes whole row groups, so small slices would decode them many times.
    step = max(BLOCK_CELLS // max(1, len(schema)), 2**15)
    for start in range(0, n_rows, step):
        frame = scan.slice(start, step).collect()
        frame.columns = list(names)
        yield Table(
            file=file,
            lines=numbered(frame.height, start + 1),
            unit="row",
            frame=frame,
            options=options,
            nominal=frozenset(nominal),
            roles=roles,
        )


def _index(notes: str) -> list[object]:
    """The columns in which pandas or Dask stored their index."""
    if found := _PANDAS_INDEX.search(notes):
        with suppress(ValueError, RecursionError):
            return list(json.JSONDecoder().raw_decode(notes, found.end())[0])
    return []


def parquet_shape(file: str) -> tuple[int, int]:
    with _readable(file, "Parquet"):
        scan = pl.scan_parquet(file, glob=False)
        return scan.select(pl.len()).collect().item(), len(scan.collect_schema())


@contextmanager
def _readable(file: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{file} is not a readable {kind} file ({reason}).") from error
