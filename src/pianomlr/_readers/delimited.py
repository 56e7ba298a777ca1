"""CSV and its relatives.

polars splits blocks in which every line is a regular record. The standard library's reader, which
is slower but counts lines and fields, takes the others, and very wide tables.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .._tables.cells import find_decimal
from .._tables.data import BLOCK_CELLS, ReadOptions, Table, column_names, name_key, numbered
from .._tables.messages import InputError, counted, quoted, some, warn
from . import limits
from .layout import SAMPLE_ROWS, filled, find_layout, report_layout
from .text import Lines

_SAMPLE_CHARACTERS = 2**20
_DECIMAL_SAMPLE_CELLS = 20_000
_TOO_WIDE_FOR_POLARS = 4000  # It pays for every column again with each megabyte.
_NO_SEPARATOR = "\x01"

Block = tuple[pl.DataFrame, NDArray[np.int64]]
csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_BYTES))


def read_delimited(lines: Lines, options: ReadOptions) -> Iterator[Table]:
    for _ in islice(lines, options.skip_lines or 0):
        pass
    separator = options.separator
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines.peek(0), re.IGNORECASE):  # Excel's hint.
        separator = separator or declared[1]
        next(lines)
    while lines.peek(0).isspace():
        next(lines)
    if options.only_column and name_key(lines.peek(0).strip('"\n')) == name_key(
        options.only_column
    ):
        separator = separator or _NO_SEPARATOR
    sample = list(islice(io.StringIO(lines.peek(_SAMPLE_CHARACTERS)), 5 * SAMPLE_ROWS))
    separator = separator or _find_separator(sample)
    names, has_header = _take_header(lines, sample, separator, options)

    splitter = _Splitter(lines, separator, names)
    decimal = options.decimal or ("." if separator == "," else None)
    for frame, numbers in splitter.blocks():
        if decimal is None:
            head = frame.head(max(1, _DECIMAL_SAMPLE_CELLS // frame.width))
            decimal = find_decimal(head.get_columns())
        yield Table(
            file=lines.file,
            lines=numbers,
            frame=frame,
            options=options,
            has_header=has_header,
            decimal=decimal,
        )
    if 0 < splitter.first_blank < splitter.last_row:  # Those at the end displace no row.
        warn(
            f"{lines.file}: skipped {counted(splitter.blank, 'blank row')} "
            f"(first at line {splitter.first_blank})."
        )


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_separator(sample: list[str]) -> str:
    """The one that cuts most rows into the same number of fields."""
    lines = [line.strip(" \n") + "\n" for line in sample]

    def regularity(separator: str) -> float:
        if not any(separator in line for line in lines):
            return 0
        rows = islice(_reader(lines, separator), SAMPLE_ROWS)
        widths = Counter(len(row) for row in rows if any(map(str.strip, row)))
        most = max((count for width, count in widths.items() if width > 1), default=0)
        return most / max(1, widths.total())

    # Commas come last, as they lose a tie with semicolons by being decimal marks.
    scores = {separator: regularity(separator) for separator in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    if scores[best] < 0.5 and len(sample) > 2 and regularity(" ") == 1:
        return " "
    return best if scores[best] >= 0.25 else ","


def _take_header(
    lines: Lines, sample: list[str], separator: str, options: ReadOptions
) -> tuple[list[str], bool]:
    """Advance `lines` to the first row of data."""
    reader = _reader(sample, separator)
    rows, ends = [], [0]  # How many lines the first 0, 1, 2, ... rows take.
    for row in islice(reader, SAMPLE_ROWS):
        if any(map(str.strip, row)):
            rows.append(row)
            ends.append(reader.line_num)
    if not rows:
        raise InputError(f"{lines.file} is empty.")

    layout = find_layout(rows, options)
    report_layout(lines.file, rows, layout, options)
    first, *others = rows[layout.start :]
    for _ in islice(lines, ends[layout.first_data]):
        pass
    # Separators at the end of every row make no column.
    width = max(filled(row)[-1] + 1 for row in (first, *others))
    width = min(width, len(first))
    limits.check_count(lines.file, width, "columns", limits.MAX_COLUMNS)
    if layout.has_header:
        return column_names(first[:width]), True
    return column_names([""] * (width if options.expect_header else len(first))), False


class _Splitter:
    """Cuts the rest of a file into frames of text, with the line on which each row starts."""

    def __init__(self, lines: Lines, separator: str, names: list[str]) -> None:
        self.lines, self.separator, self.names = lines, separator, names
        self.schema = dict.fromkeys(names, pl.String)
        self.blank = self.first_blank = self.last_row = 0

    def blocks(self) -> Iterator[Block]:
        while text := self.lines.peek():
            if len(self.names) >= _TOO_WIDE_FOR_POLARS:
                block = self._irregular(max(1, BLOCK_CELLS // len(self.names)))
            elif self._is_regular(text):
                block = self._regular(text)
            else:
                block = self._irregular(text.count("\n"))
            if block[0].height:
                self.last_row = block[1][-1]
                yield block

    def _is_regular(self, text: str) -> bool:
        if self.separator == " " or not self.separator.isascii() or text[0] == "\ufeff":
            return False
        sep = rf"\x{ord(self.separator):02x}"
        rows = pl.Series(text.split("\n")[:-1])
        if rows.str.contains(rf'^[\s"{sep}]*$').any():
            return False
        field = rf'(?:"(?:[^"]|"")*"|[^"{sep}]*)'
        if '"' in text and not rows.str.contains(rf"^{field}(?:{sep}{field})*$").all():
            return False
        return bool(np.all(_fields_per_line(text, self.separator) == len(self.names)))

    def _regular(self, text: str) -> Block:
        first = self.lines.taken + 1
        # The leading line keeps polars from taking the first cell for a compressed file's mark.
        content = (self.separator.join(["x"] * len(self.names)) + "\n" + text).encode()
        self.lines.take_block()
        frame = pl.read_csv(content, has_header=False, separator=self.separator, schema=self.schema)
        return frame.slice(1), numbered(frame.height - 1, first)

    def _irregular(self, n_lines: int) -> Block:
        width, last = len(self.names), self.lines.taken + n_lines
        record: list[str] = []

        def recorded() -> Iterator[str]:
            for line in self.lines:
                record.append(line)
                yield line

        reader = _reader(recorded(), self.separator)
        cells: list[str] = []
        numbers = []
        while self.lines.taken < last and self.lines.peek(0):
            line = self.lines.taken + 1
            record.clear()
            try:
                row = next(reader)
                if len(record) > 1 or (row and row[-1].endswith("\n")):
                    next(_reader(record, self.separator, strict=True))
            except csv.Error as error:
                raise InputError(
                    f"{self.lines.file}, line {line}: a quotation mark opens a cell and is not "
                    'properly closed. Inside a quoted cell, write it twice ("").'
                ) from error
            if not any(map(str.strip, row)):
                self.blank += 1
                self.first_blank = self.first_blank or line
                continue
            if len(row) < width or any(map(str.strip, row[width:])):
                raise self._wrong_width(line, row)
            cells += row[:width]
            numbers.append(line)
        return frame_of(cells, self.names), np.array(numbers, np.int64)

    def _wrong_width(self, line: int, row: list[str]) -> InputError:
        return InputError(
            f"{self.lines.file}, line {line}: {counted(len(row), 'field')} ({some(row, 3)}) where "
            f"the table has {len(self.names):,}. Correct or remove the line, quote cells that "
            f"contain {quoted(self.separator)}, or give --separator or --skip-lines."
        )


def _fields_per_line(text: str, separator: str) -> NDArray[np.intp]:
    """For lines whose quotation marks pair up."""
    data = np.frombuffer(text.encode(), np.uint8)
    cuts, quotes, ends = (np.flatnonzero(data == ord(mark)) for mark in (separator, '"', "\n"))
    opening, closing = np.searchsorted(cuts, quotes).reshape(-1, 2).T
    quoted_cuts = np.append(0, np.cumsum(closing - opening))
    cuts_so_far = np.searchsorted(cuts, ends) - quoted_cuts[np.searchsorted(quotes, ends) // 2]
    return np.asarray(np.diff(cuts_so_far, prepend=0) + 1, np.intp)


def frame_of(cells: list[str], names: list[str]) -> pl.DataFrame:
    """A frame from its cells in row order, with null for the empty ones."""
    if not cells:
        return pl.DataFrame(schema=dict.fromkeys(names, pl.String))
    rows = pl.Series(cells, dtype=pl.String).replace("", None).reshape((-1, len(names)))
    # The names come last, as polars takes some for patterns.
    frame = rows.arr.to_struct(list(map(str, range(len(names))))).struct.unnest()
    frame.columns = names
    return frame
