"""Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from .._tables.data import BLOCK_CELLS, ReadOptions, Table, column_names, numbered
from .._tables.messages import InputError
from . import limits
from .source import Source


def read_parquet(source: Source, options: ReadOptions) -> Iterator[Table]:
    with _readable(source.name):
        scan = pl.scan_parquet(source.seekable())
        stored = scan.collect_schema().names()
        limits.check_count(source.name, len(stored), "columns", limits.MAX_COLUMNS)
        n_rows = scan.select(pl.len()).collect().item()
        limits.check_count(source.name, n_rows * len(stored), "cells", limits.MAX_CELLS)

        # Each slice decodes whole row groups, so small slices would decode them many times.
        step = max(BLOCK_CELLS // max(1, len(stored)), 2**15)
        for start in range(0, n_rows, step):
            frame = scan.slice(start, step).collect()
            frame.columns = column_names(stored)
            kinds = frame.schema.items()
            yield Table(
                file=source.name,
                lines=numbered(frame.height, start + 1),
                unit="row",
                frame=frame,
                options=options,
                nominal=frozenset(
                    name for name, kind in kinds if kind in (pl.Categorical, pl.Enum)
                ),
            )


def parquet_shape(file: str) -> tuple[int, int]:
    with _readable(file):
        scan = pl.scan_parquet(file, glob=False)
        return scan.select(pl.len()).collect().item(), len(scan.collect_schema())


@contextmanager
def _readable(file: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{file} is not a readable Parquet file ({reason}).") from error
