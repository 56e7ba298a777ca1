"""Where the table is in a grid of cells, and whether it has a header."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, count, filterfalse, islice

from .._tables.cells import is_missing_number, is_number, same_key
from .._tables.data import ReadOptions
from .._tables.messages import counted, quoted, some, warn
from .._tables.notation import is_quantity, is_time
from .._validation.names import name_keys

SAMPLE_ROWS = 200
_MAX_TITLE_ROWS = 50
_COLUMNS_LOOKED_AT = 100
_VALUES_LOOKED_AT = 50  # In each of them.
_MORE_HEADERS = 3  # Such as a question, a unit and a type.
_IMPORT_ID = re.compile(r"""\s*\{\s*["']+ImportId["']""")
_ANSWER_KINDS = ("Response", "Open-Ended Response")  # In SurveyMonkey's second row.

Row = Sequence[str]


@dataclass(frozen=True)
class Layout:
    start: int  # The row of the header, or else the first row of data.
    has_header: bool
    recognised: int = 0  # How many of the expected names the header holds.
    more_headers: int = 0  # The rows of units, questions or ids that follow the header.

    @property
    def first_data(self) -> int:
        return self.start + self.has_header + self.more_headers


def filled(row: Row) -> list[int]:
    return list(compress(count(), map(str.strip, row)))


def find_layout(rows: Sequence[Row], options: ReadOptions) -> Layout:
    """Judge from the first rows, of which none is blank."""
    if options.header is not False and (layout := _above_import_ids(rows, options)):
        return layout
    layout = _find_start(rows, options)
    while layout.has_header and not options.transpose and layout.more_headers < _MORE_HEADERS:
        below = rows[layout.first_data :]
        if not (_is_units(below) or _is_questions(below)):
            break
        layout = replace(layout, more_headers=layout.more_headers + 1)
    return layout


def _above_import_ids(rows: Sequence[Row], options: ReadOptions) -> Layout | None:
    """Qualtrics writes a row of names, one of questions and one of import ids."""
    for at, row in enumerate(rows[1:_MAX_TITLE_ROWS], 1):
        if 2 * sum(bool(_IMPORT_ID.match(cell)) for cell in row) > len(filled(row)):
            has_both = at > 1 and 2 * len(filled(rows[at - 2])) > len(filled(row))
            start = at - 1 - has_both
            recognised = _expected_names_in(rows[start:at], options.expected_names)[0]
            return Layout(start, True, recognised, at - start)
    return None


def _find_start(rows: Sequence[Row], options: ReadOptions) -> Layout:
    candidates = rows[: _MAX_TITLE_ROWS if options.skip_lines is None else 1]
    width = max(len(filled(row)) for row in rows[len(rows) // 2 :])
    wide = [i for i, row in enumerate(candidates) if 2 * _breadth(row) > width]

    if options.expected_names and wide and options.header is not False:
        matches = _expected_names_in(rows, options.expected_names)
        best = max(wide, key=lambda i: (matches[i], len(filled(rows[i]))))
        # A name that recurs is a value, such as a class given as the target by mistake.
        recurs = any(
            matches[i] >= matches[best] and rows[i] != rows[best]
            for i in range(best + 1, len(rows))
        )
        if matches[best] and not (recurs or _is_row_of_classes(rows, best)):
            return Layout(best, True, matches[best])

    start = wide[0] if wide else 0
    if (has_header := options.header) is None:
        has_header = _is_header(rows[start], rows[start + 1 :], options.expect_header)
    if not has_header:  # A short row with numbers in it is data with gaps, and no title.
        while start and len(rows[start - 1]) == len(rows[start]):
            if not any(map(is_number, rows[start - 1])):
                break
            start -= 1
    return Layout(start, has_header)


def _is_row_of_classes(rows: Sequence[Row], at: int) -> bool:
    """With features in rows, the target's has a few values again and again, below full rows."""
    cells = list(filter(None, rows[at][1:]))
    if at < 2 or len(filled(rows[at - 1])) <= len(cells):
        return False
    return 2 * len(set(cells)) <= len(cells) and _is_numeric(list(rows[at - 1]))


def _breadth(row: Row) -> int:
    """The cells that it fills. A header may leave the first ones empty, above a row index."""
    places = filled(row)
    unbroken_to_the_end = places[0] <= len(places) == len(row) - places[0]
    return len(row) if unbroken_to_the_end else len(places)


def _expected_names_in(rows: Sequence[Row], names: Sequence[str]) -> list[int]:
    """How many each row holds. Numbers count only in the first, if it has all or little else."""
    numeric = set(filter(is_number, names))
    keys = set(name_keys([name for name in names if name not in numeric]))
    matches = [len(keys.intersection(name_keys(row))) if keys else 0 for row in rows]
    cells = [same_key(cell.strip()) for cell in rows[0] if cell.strip()]
    found = len(set(map(same_key, numeric)).intersection(cells))
    if found + matches[0] == len(cells) or found == len(numeric):
        matches[0] += found
    return matches


def header_roles(header: Row, names: Sequence[str]) -> dict[str, str]:
    """pandas and R leave the first cells of the header empty, above their row index."""
    return dict.fromkeys(names[: filled(header)[0]], "index")


def _is_header(row: Row, below: Sequence[Row], expected: bool) -> bool:
    names = [cell.strip() for cell in row if cell.strip()]
    if len(names) > 2 and names == [str(position) for position in range(len(names))]:
        return True  # What pandas writes for unnamed columns.
    if not below:
        return expected and not any(map(is_number, row))

    # Where files were joined, the header comes again.
    below = [
        other for other in below if [other[0].lstrip("\ufeff"), *other[1:]] != list(row)
    ] or below
    for_header = against = 0
    positions = filled(row)
    for position in {*positions[:_COLUMNS_LOOKED_AT], positions[-1]}:
        cell = row[position].strip()
        column = _column(below, position)
        if _is_numeric(column):
            like_rest = is_number(cell) or (is_measure(cell) and not any(map(is_number, column)))
            against += like_rest
            for_header += not like_rest and not is_missing_number(cell)
        elif cell in column:
            against += 1
    return for_header > against if for_header or against else expected


def _is_units(rows: Sequence[Row]) -> bool:
    """Whether the first of `rows` has words, or only dashes, where the others have numbers."""
    if len(rows) < 3 or any(map(is_measure, rows[0])):
        return False
    cells = {at: rows[0][at].strip() for at in filled(rows[0])[:_COLUMNS_LOOKED_AT]}
    over_numbers = [cell for at, cell in cells.items() if _is_numeric(_column(rows[1:], at))]
    words = [cell for cell in over_numbers if not is_missing_number(cell)]
    if set(cells.values()) <= {"-", *words}:  # Nothing that a row of data would have.
        return len(over_numbers) >= 2
    return len(words) >= 2


def _is_questions(rows: Sequence[Row]) -> bool:
    """Whether the first of `rows` asks what the others answer."""
    if len(rows) < 3:
        return False
    cells = {at: rows[0][at].strip() for at in filled(rows[0])[:_COLUMNS_LOOKED_AT]}
    pairs = [(cell, list(filter(None, _column(rows[1:], at)))) for at, cell in cells.items()]
    if sum(cell in _ANSWER_KINDS and cell not in column for cell, column in pairs) > 1:
        return True
    if any(is_measure(cell) or cell in column for cell, column in pairs):
        return False
    return sum(_asks(cell, column) for cell, column in pairs if column) > 1


def _asks(cell: str, answers: list[str]) -> bool:
    if cell.endswith(("?", ":")) and len(cell) > 1:
        return not any(answer.endswith(cell[-1]) for answer in answers)
    if _is_numeric(answers):
        return not is_missing_number(cell) and " " in cell
    are_few = 2 * len(set(answers)) <= len(answers)
    return are_few and len(cell.split()) > 1 + max(len(answer.split()) for answer in answers)


def _column(rows: Sequence[Row], position: int) -> list[str]:
    return [row[position].strip() for row in rows if position < len(row)]


def is_measure(cell: str) -> bool:
    return is_number(cell) or is_quantity(cell) or is_time(cell)


def _is_numeric(column: list[str]) -> bool:
    values = list(islice(filterfalse(is_missing_number, column), _VALUES_LOOKED_AT))
    return 2 * sum(map(is_measure, values)) > len(values)


def report_layout(file: str, rows: Sequence[Row], layout: Layout, options: ReadOptions) -> None:
    def text(row: Row) -> str:
        return ", ".join(row[position].strip() for position in filled(row))

    if title := [text(row) for row in rows[: layout.start]]:
        warn(
            f"{file}: skipped {some(title, 3)} above the table. "
            "If the table starts elsewhere, give --skip-lines."
        )
    if more := [text(row) for row in rows[layout.start + 1 : layout.first_data]]:
        kind = "a row of units or questions" if len(more) == 1 else f"{len(more)} more header rows"
        warn(f"{file}: skipped {some(more)} below the header, as {kind}.")
    if not layout.has_header and options.header is None and options.expect_header:
        warn(
            f"{file} seems to have no header, so {quoted(text(rows[layout.start]))} is data and "
            "the columns are column1, column2 and so on. Otherwise give --header."
        )


def report_blank_rows(file: str, count: int, first: str, kept: bool) -> None:
    if kept:
        warn(f"{file} has {counted(count, 'row')} without any value (first at {first}).")
    else:
        warn(f"{file}: skipped {counted(count, 'blank row')} (first at {first}).")
