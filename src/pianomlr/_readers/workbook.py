"""Excel workbooks."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from zipfile import ZipFile

import fastexcel
import numpy as np
import polars as pl
from numpy.typing import NDArray

from .._tables.data import ReadOptions, Table, column_names, name_key
from .._tables.messages import InputError, counted, quoted, some, warn
from . import limits
from .layout import (
    SAMPLE_ROWS,
    Layout,
    find_layout,
    report_layout,
)
from .source import CHUNK_BYTES, Source


@dataclass(frozen=True)
class _Sheet:
    """The rows and columns that hold anything, as text."""

    name: str
    cells: pl.DataFrame
    rows: NDArray[np.int64]
    sample: list[list[str]]
    layout: Layout


def read_workbook(source: Source, archive: ZipFile, options: ReadOptions) -> Iterator[Table]:
    for member in archive.namelist():
        if member.lower().endswith(".xml"):
            cells = _extent(archive, member)
            limits.check_count(source.name, cells, "cells in a sheet", limits.MAX_SHEET_CELLS)
    try:
        book = fastexcel.read_excel(source.seekable().read())
        sheet = _choose_sheet(source.name, book, options)
        table = _table(source.name, sheet, options)
        yield replace(table, frame=_with_exact_numbers(book, sheet, table))
    except fastexcel.FastExcelError as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{source.name} is not a readable workbook ({reason}).") from error


def _extent(archive: ZipFile, member: str) -> int:
    """Rows times columns up to the farthest cell, which is what the reader will allocate."""
    rows = columns = 0
    with archive.open(member) as file:
        tail = b""
        while chunk := file.read(CHUNK_BYTES):
            text, tail = tail + chunk, chunk[-32:]
            places = re.findall(rb"""\sr=["']([A-Za-z]{1,7})([0-9]{1,10})["']""", text)
            for letters in {letters.upper() for letters, _ in places}:
                number = sum(26**i * (letter - 64) for i, letter in enumerate(letters[::-1]))
                columns = max(columns, number)
            rows = max([rows, *map(int, {digits for _, digits in places})])
    return rows * columns


def _choose_sheet(file: str, book: fastexcel.ExcelReader, options: ReadOptions) -> _Sheet:
    """The sheet asked for, else the first with the expected names, else the largest."""
    names = book.sheet_names
    if options.sheet is not None:
        names = [name for name in names if name_key(name) == name_key(options.sheet)]
        if not names:
            raise InputError(
                f"--sheet: {file} has no sheet {quoted(options.sheet)}, "
                f"only {some(book.sheet_names, 15)}."
            )
    sheets = [sheet for name in names if (sheet := _load(book, name, options))]
    if not sheets:
        raise InputError(f"{file} is empty.")
    best = max(
        sheets,
        key=lambda sheet: (
            sheet.layout.recognised,
            0 if sheet.layout.recognised else sheet.cells.height * sheet.cells.width,
        ),
    )
    if len(sheets) > 1:
        others = [sheet.name for sheet in sheets if sheet is not best]
        warn(f"{file}: read sheet {quoted(best.name)}, not {some(others)}. --sheet picks another.")
    return best


def _grid(book: fastexcel.ExcelReader, name: str, dtype: fastexcel.DType) -> pl.DataFrame:
    return pl.DataFrame(book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype))


def _load(book: fastexcel.ExcelReader, name: str, options: ReadOptions) -> _Sheet | None:
    skip = options.skip_lines or 0
    cells = _grid(book, name, "string").slice(skip)
    if cells.is_empty():
        return None
    used = cells.select(pl.all().str.contains(r"\S").fill_null(False)).to_numpy()
    if not used.any():
        return None
    rows, columns = np.flatnonzero(used.any(axis=1)), np.flatnonzero(used.any(axis=0))
    cells = cells[rows, columns.tolist()]
    sample = [[cell or "" for cell in row] for row in cells.head(SAMPLE_ROWS).rows()]
    return _Sheet(name, cells, rows + skip + 1, sample, find_layout(sample, options))


def _table(file: str, sheet: _Sheet, options: ReadOptions) -> Table:
    start, has_header = sheet.layout.start, sheet.layout.has_header
    report_layout(file, sheet.sample, sheet.layout, options)
    if blank := int(sheet.rows[-1] - sheet.rows[start] + 1) - len(sheet.rows[start:]):
        warn(f"{file}: skipped {counted(blank, 'blank row')}.")
    names = column_names(sheet.sample[start] if has_header else [""] * sheet.cells.width)
    frame = sheet.cells.slice(sheet.layout.first_data)
    frame.columns = names
    return Table(
        file=file,
        lines=sheet.rows[sheet.layout.first_data :],
        unit="row",
        frame=frame,
        options=options,
        has_header=has_header,
    )


def _with_exact_numbers(book: fastexcel.ExcelReader, sheet: _Sheet, table: Table) -> pl.DataFrame:
    """fastexcel rounds a number to nine decimals when it makes text of it: restore the rest."""
    exact = _grid(book, sheet.name, "float")[table.lines - 1]
    columns = []
    for text, name in zip(table.frame.get_columns(), sheet.cells.columns, strict=True):
        rounded = (text.cast(pl.Float64, strict=False) != exact[name]).fill_null(False)
        columns.append(text.zip_with(~rounded, exact[name].cast(pl.String)))
    return pl.DataFrame(columns)
