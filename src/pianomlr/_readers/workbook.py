"""Excel workbooks."""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from zipfile import ZipFile

import fastexcel
import numpy as np
import polars as pl
from numpy.typing import NDArray

from .._tables.cells import find_decimal
from .._tables.data import Dialect, ReadOptions, Table, TextFrame, column_names
from .._tables.messages import InputError, quoted, some, warn
from .._validation.names import name_key
from . import limits
from ._delimited import Grid
from .footnotes import count_footer, report_footnotes
from .layout import (
    SAMPLE_ROWS,
    Layout,
    find_layout,
    header_roles,
    report_blank_rows,
    report_layout,
)
from .source import CHUNK_BYTES, Source

# The place of a cell that is not closed at once, and so may hold a value.
_FILLED = re.compile(rb"""\sr=["']([A-Za-z]{1,7})([0-9]{1,10})["'][^<>]{0,200}+(?<!/)>(?!</)""")
_LONGEST_TAG = 300
# fastexcel refuses a sheet with an error value that is newer than Excel 2007.
_NEW_ERROR = re.compile(
    rb"""(\st=["']e["'][^<>]*+>(?:<(?:\w+:)?f\b[^<>]*+>(?:[^<]*+</(?:\w+:)?f>)?)?<(?:\w+:)?v>)"""
    rb"#(?!N/A<|DIV/0!<|VALUE!<|REF!<|NAME\?<|NUM!<|NULL!<)[^<]*+"
)


@dataclass(frozen=True)
class _Sheet:
    """The columns that hold anything, as text, and the numbers of the rows that do."""

    name: str
    cells: pl.DataFrame
    rows: NDArray[np.int64]
    sample: list[list[str]]
    layout: Layout
    visible: bool
    footnotes: list[str]


def read_workbook(source: Source, archive: ZipFile, options: ReadOptions) -> Iterator[Table]:
    for member in archive.namelist():
        if member.lower().endswith(".xml"):
            cells = _extent(archive, member)
            limits.check_count(source.name, cells, "cells in a sheet", limits.MAX_SHEET_CELLS)
    try:
        book = fastexcel.read_excel(_with_known_errors(source, archive))
        yield _table(source.name, book, _choose_sheet(source.name, book, options), options)
    except fastexcel.FastExcelError as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{source.name} is not a readable workbook ({reason}).") from error


def _extent(archive: ZipFile, member: str) -> int:
    """Rows times columns up to the farthest value, which is what the reader will allocate."""
    rows = columns = 0
    with archive.open(member) as file:
        tail = b""
        while chunk := file.read(CHUNK_BYTES):
            text, tail = tail + chunk, chunk[-_LONGEST_TAG:]
            places = _FILLED.findall(text)
            for letters in {letters.upper() for letters, _ in places}:
                number = sum(26**i * (letter - 64) for i, letter in enumerate(letters[::-1]))
                columns = max(columns, number)
            rows = max([rows, *map(int, {digits for _, digits in places})])
    return rows * columns


def _with_known_errors(source: Source, archive: ZipFile) -> bytes:
    """The workbook, with #N/A in place of #SPILL! and the like."""
    sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
    if not any(_NEW_ERROR.search(archive.read(name)) for name in sheets):
        return source.seekable().read()
    mended = io.BytesIO()
    with ZipFile(mended, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, _NEW_ERROR.sub(rb"\1#N/A", archive.read(name)))
    return mended.getvalue()


def _choose_sheet(file: str, book: fastexcel.ExcelReader, options: ReadOptions) -> _Sheet:
    """The one asked for, else a visible one: the first with the expected names, or the largest."""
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
            sheet.visible,
            sheet.layout.recognised,
            sheet.name == options.usual.sheet,
            0 if sheet.layout.recognised else sheet.cells.height * sheet.cells.width,
        ),
    )
    if len(sheets) > 1:
        others = [sheet.name for sheet in sheets if sheet is not best]
        warn(f"{file}: read sheet {quoted(best.name)}, not {some(others)}. --sheet picks another.")
    return best


def _open(book: fastexcel.ExcelReader, name: str, dtype: fastexcel.DType) -> fastexcel.ExcelSheet:
    return book.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype)


def _load(book: fastexcel.ExcelReader, name: str, options: ReadOptions) -> _Sheet | None:
    skip, sheet = options.skip_lines or 0, _open(book, name, "string")
    cells = pl.DataFrame(sheet).slice(skip)
    if cells.is_empty():
        return None
    used = cells.select(pl.all().str.contains(r"\S").fill_null(False)).to_numpy()
    if not used.any():
        return None
    rows = np.flatnonzero(used.any(axis=1))
    upwards = _texts(cells, range(rows[-1], -1, -1))
    count, notes = count_footer(upwards, list(_texts(cells, rows[:SAMPLE_ROWS])))
    rows = rows[rows <= rows[-1] - count]
    cells = cells[:, np.flatnonzero(used[rows].any(axis=0)).tolist()]
    sample = list(_texts(cells, rows[:SAMPLE_ROWS]))
    layout, visible = find_layout(sample, options), sheet.visible == "visible"
    return _Sheet(name, cells, rows + skip + 1, sample, layout, visible, notes)


def _texts(cells: pl.DataFrame, rows: Iterable[int]) -> Iterator[list[str]]:
    return ([cell or "" for cell in cells.row(row)] for row in rows)


def _table(file: str, book: fastexcel.ExcelReader, sheet: _Sheet, options: ReadOptions) -> Table:
    layout, header = sheet.layout, sheet.sample[sheet.layout.start]
    report_layout(file, sheet.sample, layout, options)
    if sheet.footnotes:
        report_footnotes(file, sheet.footnotes)
    rows = sheet.rows[layout.first_data :]
    if len(rows):
        first = sheet.rows[layout.first_data - 1] + 1 if layout.has_header else rows[0]
        every = np.arange(first, rows[-1] + 1)
        if len(blank := np.setdiff1d(every, rows)):
            report_blank_rows(file, len(blank), f"row {blank[0]}", options.keep_blank)
        rows = every if options.keep_blank else rows
    names = column_names(header if layout.has_header else [""] * len(header))
    grid = Grid.of(_exact_cells(book, sheet, rows, options.skip_lines or 0), len(names))
    # A stored number is spelt with a point, so only text with commas can show the user's mark.
    with_commas = [] if options.legacy else [c for c in grid.marked(len(grid)) if "," in c]
    return Table(
        file=file,
        lines=rows,
        unit="row",
        frame=TextFrame(names, grid),
        options=options,
        has_header=layout.has_header,
        roles=header_roles(header, names) if layout.has_header else {},
        dialect=Dialect(decimal=find_decimal(with_commas), sheet=sheet.name),
    )


def _exact_cells(
    book: fastexcel.ExcelReader, sheet: _Sheet, rows: NDArray[np.int64], skipped: int
) -> list[str]:
    """In row order. fastexcel rounds a number to nine decimals as text: this restores the rest."""
    exact = pl.DataFrame(_open(book, sheet.name, "float"))[rows - 1]
    columns = []
    for text in sheet.cells[rows - 1 - skipped].get_columns():
        rounded = (text.cast(pl.Float64, strict=False) != exact[text.name]).fill_null(False)
        columns.append(text.zip_with(~rounded, exact[text.name].cast(pl.String)).fill_null(""))
    return [cell for row in pl.DataFrame(columns).iter_rows() for cell in row]
