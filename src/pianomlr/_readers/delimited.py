"""CSV and its relatives: the header is found in Python, and compiled code cuts the rest."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice, takewhile

import polars as pl

from .._tables.cells import find_decimal, is_number
from .._tables.data import Dialect, ReadOptions, Table, TextFrame, column_names
from .._tables.messages import InputError, counted, quoted, some, warn
from .._validation.names import name_keys
from . import _delimited, limits
from .footnotes import count_footer, report_footnotes
from .layout import (
    SAMPLE_ROWS,
    Row,
    filled,
    find_layout,
    header_roles,
    report_blank_rows,
    report_layout,
)
from .syntax import (
    NO_SEPARATOR,
    Syntax,
    above_notes,
    find_syntax,
    is_aligned_by_tabs,
    is_plain_lines,
)
from .text import Lines

_SAMPLE_BYTES = 2**20
_DECIMAL_SAMPLE_CELLS = 20_000
_FOOTER_LINES = 1000  # Notes and blank rows, at most.
# A quoted cell, which stays; tabs at the end of a line; or a run, of which the first stays.
_TAB_RUN = re.compile(rb'((?<![^\t\n])"[^"\n]*")|\t[\t ]*+(?=\n)|(\t)(?: *\t)+')


@dataclass(frozen=True)
class _Head:
    names: list[str]
    has_header: bool
    roles: dict[str, str] = field(default_factory=dict)
    repeat: list[str] = field(default_factory=list)  # The header's cells, if no row could be so.


def read_delimited(lines: Lines, options: ReadOptions) -> Iterator[Table]:
    lines.skip(options.skip_lines or 0)
    separator = options.separator
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines.peek(), re.IGNORECASE):  # Excel's hint.
        separator = separator or declared[1]
        next(lines)
    while lines.peek().isspace():
        next(lines)
    if not (sample := _sample(lines)):
        raise InputError(f"{lines.file} is empty.")

    comments = 0
    if options.skip_lines is None and not options.legacy:
        comments = _count_comments(sample, separator, options)
    syntax = find_syntax(sample[comments:], separator, options)
    if _takes_whole_lines(sample[comments:], syntax, options):
        comments, syntax = 0, Syntax(NO_SEPARATOR, syntax.quote, enclosing=False)
        warn(f"{lines.file} has no header, so each line is read as {quoted(options.only_column)}.")
        head = _Head(["column1"], False, {"column1": "text"})
    else:
        lines.skip(comments)
        if is_aligned_by_tabs(sample[comments:], syntax):
            warn(f"{lines.file} has columns that are aligned with tabs, so a run of tabs is one.")
            lines.rewrite(partial(_TAB_RUN.sub, rb"\1\2"))
        if names := _commented_header(sample[:comments], _sample(lines), syntax, options):
            comments, head = comments - 1, _Head(column_names(names), True)
        else:
            head = _take_header(lines, _sample(lines), syntax, options)

    splitter = _Splitter(lines, syntax, head, options, comments)
    decimal = options.decimal
    for split in splitter.blocks():
        decimal = decimal or _shown_decimal(lines.file, split, syntax, len(head.names), options)
        settled = decimal or _usual_decimal(syntax, len(head.names), options.usual)
        yield Table(
            file=lines.file,
            lines=split.lines,
            frame=TextFrame(head.names, split.grid),
            options=options,
            has_header=head.has_header,
            decimal=settled or ("." if syntax.separator == "," else None),
            roles=head.roles,
            dialect=Dialect(lines.code_page, syntax.separator, options.quotes, settled),
        )
    splitter.report()


def _sample(lines: Lines) -> list[str]:
    return lines.ahead(5 * SAMPLE_ROWS, _SAMPLE_BYTES)


def _takes_whole_lines(sample: list[str], syntax: Syntax, options: ReadOptions) -> bool:
    if not options.only_text or options.separator or options.header:
        return False
    return is_plain_lines(sample, syntax, [options.only_column or "", *options.expected_names])


def _count_comments(sample: list[str], separator: str | None, options: ReadOptions) -> int:
    """Of the first lines that begin with #, the last may be the header, and any may be data."""
    count = len(list(takewhile(lambda line: line[0] == "#" or line.isspace(), sample)))
    if count in (0, len(sample)):
        return 0
    syntax = find_syntax(sample[count:], separator, options)
    rows = [row for row, _ in syntax.rows(sample[count:])]
    if not rows or find_layout(rows, replace(options, expect_header=False, header=None)).has_header:
        return count
    for at in reversed(range(count)):
        cells = [row for row, _ in syntax.rows([sample[at]])]
        if cells and len(cells[0]) != len(rows[0]):
            break
        if cells:
            count = at
            if sample[at].startswith("# "):
                break
    return count


def _commented_header(
    comments: list[str], sample: list[str], syntax: Syntax, options: ReadOptions
) -> list[str] | None:
    """NumPy writes the names in a comment, parted as the user typed them."""
    last = next((line for line in reversed(comments) if not line.isspace()), "").strip("# \t\n")
    rows = [row for row, _ in syntax.rows(above_notes(sample))]
    if not (last and rows) or options.header is False:
        return None
    if find_layout(rows, replace(options, expect_header=False, header=None)).has_header:
        return None
    expected = set(name_keys(options.expected_names))
    for names in (re.split(r"[,;]|\t+", last), syntax.cells(last), last.split()):
        is_named = options.header or not expected.isdisjoint(name_keys(names))
        if is_named and len(names) == max(filled(row)[-1] + 1 for row in rows):
            return names
    return None


def _take_header(lines: Lines, sample: list[str], syntax: Syntax, options: ReadOptions) -> _Head:
    """Advance `lines` to the first row of data."""
    if not options.legacy and re.match(r"# +[^\s,;|]", sample[0]):  # NumPy's way with a header.
        sample = [sample[0].lstrip("# "), *sample[1:]]
    if not (found := list(syntax.rows(above_notes(sample) if syntax.separator == " " else sample))):
        raise InputError(f"{lines.file} is empty.")
    rows, ends = [row for row, _ in found], [0, *(end for _, end in found)]
    if (options.header is not False or options.transpose) and _lacks_first_name(rows):
        rows[0] = ["", *rows[0]]
        options = replace(options, header=True) if options.transpose else options

    layout = find_layout(rows, options)
    report_layout(lines.file, rows, layout, options)
    first, *others = rows[layout.start :]
    lines.skip(ends[layout.first_data])
    # Separators at the end of every row make no column.
    width = len(first)
    if not first[-1].strip():
        width = min(width, max(filled(row)[-1] + 1 for row in (first, *others)))
    limits.check_count(lines.file, width, "columns", limits.MAX_COLUMNS)
    if not layout.has_header:
        return _Head(column_names([""] * (width if options.expect_header else len(first))), False)
    names, header = column_names(first[:width]), [cell.strip() for cell in first[:width]]
    repeat = [] if _could_be_data(header, others) else header
    return _Head(names, True, header_roles(first, names), repeat)


def _lacks_first_name(rows: list[list[str]]) -> bool:
    """R's write.table starts each row with its name, and has no cell for it in the header."""
    header, *others = rows
    if not others or any(len(row) != len(header) + 1 for row in others) or len(header) < 2:
        return False
    distinct = len({row[0] for row in others}) == len(others)
    named = len(filled(header)) == len(header) and not any(map(is_number, header))
    return distinct and named and any(row[-1].strip() for row in others)


def _could_be_data(header: list[str], rows: list[list[str]]) -> bool:
    """As in a basket, where the column milk holds milk or nothing."""

    def shares_a_cell(row: Row) -> bool:
        cells = [cell.strip('\ufeff" ') for cell in row[: len(header)]]
        return cells != header and any(a == b != "" for a, b in zip(cells, header, strict=False))

    if len(header) < 2 or all(is_number(cell) or not cell for cell in header):
        return True
    return any(shares_a_cell(row) for row in rows if not set(row).isdisjoint(header))


def _shown_decimal(
    file: str, split: _delimited.Split, syntax: Syntax, width: int, options: ReadOptions
) -> str | None:
    """The mark that this block of the file shows, if any."""
    commas = syntax.separator == ","
    if commas and options.legacy:
        return None
    if commas and "quoted number" not in split.notes and options.usual.decimal != ",":
        return None
    shown = find_decimal(split.grid.marked(max(1, _DECIMAL_SAMPLE_CELLS // width)))
    if shown is None and not options.legacy:
        shown = find_decimal(split.grid.marked(len(split.grid)))
    if commas and shown == "," and options.usual.decimal != ",":
        warn(f"{file} shows decimal commas, and is read so throughout. Otherwise give --decimal .")
    return shown


def _usual_decimal(syntax: Syntax, width: int, usual: Dialect) -> str | None:
    """The training file's, unless this one has changed to commas between its cells."""
    changed = syntax.separator == "," != usual.separator and width > 1
    return None if changed else usual.decimal


class _Splitter:
    """Cuts the rest of a file into grids, and keeps count of what is no row."""

    def __init__(
        self, lines: Lines, syntax: Syntax, head: _Head, options: ReadOptions, comments: int
    ) -> None:
        self._lines, self._syntax, self._head, self._options = lines, syntax, head, options
        self._has_comments = comments > 0
        self._counts = Counter({"comment": comments})
        self._first = {"comment": 1} if comments else {}
        self._last_row = 0
        self._sample = [head.names, *(row for row, _ in syntax.rows(_sample(lines)))]
        self._footnotes: list[str] = []

    def blocks(self) -> Iterator[_delimited.Split]:
        lines = self._lines
        while lines.remain() and self._drop_footnotes():
            split = self._split(self._syntax.enclosing)
            if split.fault == "open quote" and self._extended(split):
                continue
            split = self._without_stray_quotes(split) or split
            for note, (count, first) in split.notes.items():
                self._counts[note] += count
                self._first.setdefault(note, first)
            lines.position, lines.taken = split.end, split.next_line - 1
            if split.fault not in ("", "blank end"):
                raise self._error(split)
            if len(split.grid):
                self._last_row = int(split.lines[-1])
                yield split
            if split.fault and not self._extended(split):
                if lines.extend():
                    raise InputError(f"{lines.file}, line {split.next_line}: too many blank lines.")
                return

    def _drop_footnotes(self) -> bool:
        """Only the end of the file has them, so this reads on to see. Returns if text is left."""
        lines = self._lines
        while len(self._head.names) > 1:
            # The header stands for the rows of earlier blocks.
            last = chain(map(self._as_last_row, lines.upwards()), [self._head.names])
            count, notes = count_footer(islice(last, _FOOTER_LINES), self._sample)
            if not (count and lines.extend()):
                if notes:
                    lines.drop_last(count)
                    self._footnotes = notes
                break
        return lines.position < len(lines.block)

    def _as_last_row(self, line: str) -> Row:
        """A note that was typed into the file is one cell, whatever separators its words have."""
        syntax, width = self._syntax, len(self._head.names)
        if line.startswith("#") or (syntax.quote and line.count(syntax.quote) % 2):
            return self._head.names  # Like a comment, part of a quoted cell is no note.
        cells = syntax.cells(line)
        if len(cells) == width or len(filled(cells)) < 2 or is_number(cells[0]):
            return cells
        is_tight = syntax.separator != " " and re.search(rf"{re.escape(syntax.separator)}\S", line)
        return cells if is_tight or " " not in line else [line]

    def _split(self, enclosing: bool) -> _delimited.Split:
        width = len(self._head.names)
        return _delimited.split(
            self._lines.block,
            self._lines.position,
            self._lines.taken + 1,
            width,
            self._syntax.separator,
            self._syntax.quote,
            enclosing,
            lenient=self._options.legacy,
            comments=self._has_comments and width > 1,
            keep_blank=self._options.keep_blank,
            header=self._head.repeat,
            threads=pl.thread_pool_size(),
        )

    def _extended(self, split: _delimited.Split) -> bool:
        """Whether more text could be added, within the limit on one row."""
        return len(self._lines.block) - split.end <= limits.MAX_LINE_BYTES and self._lines.extend()

    def _without_stray_quotes(self, split: _delimited.Split) -> _delimited.Split | None:
        """The block line by line, if quotes joined lines that are rows as they stand."""
        broken = "quote" in split.fault
        joined = "quoted lines" in split.notes and len(self._head.names) > 1
        needed = self._counts["quoted separator"] or self._counts["quoted lines"]
        if not (broken or joined) or needed or self._options.quotes:
            return None
        literal = self._split(enclosing=False)
        if literal.fault == "width" or "comment" in literal.notes.keys() - split.notes.keys():
            return None
        self._first.setdefault("stray", split.notes.get("quoted lines", (0, split.next_line))[1])
        return literal

    def _error(self, split: _delimited.Split) -> InputError:
        where, row = f"{self._lines.file}, line {split.next_line}", split.faulty_cells
        if split.fault != "width":
            return InputError(
                f"{where}: a quotation mark opens a cell and is not properly closed. Inside a "
                'quoted cell, write it twice (""). If the file does not quote, give --no-quotes.'
            )
        advice = (
            f"Correct or remove the line, quote cells that contain {quoted(self._syntax.separator)}"
            ", or give --separator, --skip-lines or --no-quotes."
        )
        width = len(self._head.names)
        if self._syntax.separator == "\t" and len(filled(row)) <= width < len(row):
            advice = "If the columns are aligned with tabs, leave only one between cells."
        return InputError(
            f"{where}: {counted(len(row), 'field')} ({some(row, 3)}) where the table has "
            f"{width:,}. {advice}"
        )

    def report(self) -> None:
        file, counts, first = self._lines.file, self._counts, self._first
        if counts["blank"] and first["blank"] < self._last_row:  # Those at the end displace none.
            report_blank_rows(file, counts["blank"], f"line {first['blank']}", kept=False)
        if self._footnotes:
            report_footnotes(file, self._footnotes)
        if counts["empty"]:
            report_blank_rows(file, counts["empty"], f"line {first['empty']}", kept=True)
        for note, noun in (("comment", "comment line"), ("header", "repeated header")):
            if counts[note]:
                warn(
                    f"{file}: skipped {counted(counts[note], noun)} (first at line {first[note]})."
                )
        if "stray" in first or not (self._syntax.enclosing or "text" in self._head.roles.values()):
            where = f" (first at line {first['stray']})" if "stray" in first else ""
            warn(
                f"{file} has quotation marks that do not pair up within a line{where}. Every line "
                "is a whole row, so they are read as text. Otherwise give --quotes."
            )
        elif counts["quoted lines"] and len(self._head.names) == 1:
            warn(
                f"{file}, line {first['quoted lines']}: a quoted cell runs over several lines. "
                "If each line is a row, give --no-quotes."
            )
