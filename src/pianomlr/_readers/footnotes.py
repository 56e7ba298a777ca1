"""The notes that people write below a table."""

import re
from collections.abc import Iterable, Sequence

from .._tables.cells import is_missing_number, is_number
from .._tables.messages import some, warn
from .layout import Row, filled, is_measure

_MARKED = re.compile(r"\W*(?:notes?|sources?) ?[:.]|[*†‡]+ ?\w", re.IGNORECASE)
_PROSE_WORDS = 3  # On average, in a column of free text.


def count_footer(last_rows: Iterable[Row], sample: Sequence[Row]) -> tuple[int, list[str]]:
    """How many rows at the end are blank or notes, and those notes.

    `last_rows` run upwards from the end, and `sample` has the table's first rows.
    """
    table = [row for row in sample if len(filled(row)) > 1]
    count = 0
    notes: list[str] = []
    pending: list[str] = []  # They are notes if a blank row is above them, or they say so.
    for size, row in enumerate(last_rows if len(table) > 1 else (), 1):
        if not (places := filled(row)):
            count, notes, pending = size, pending + notes, []
        elif len(places) == 1 and _is_note(row[places[0]].strip(), places[0], table):
            pending.insert(0, row[places[0]].strip())
        elif pending and _MARKED.match(pending[0]):
            return size - 1, pending + notes
        else:
            return count, notes
    return 0, []


def _is_note(cell: str, position: int, table: Sequence[Row]) -> bool:
    """Rather than the one value of a row with gaps."""
    column = [row[position].strip() for row in table[1:] if position < len(row)]
    if is_number(cell) or is_missing_number(cell) or cell in column:
        return False
    # "1 Provisional" reads as a number with a unit, which is a value only among others.
    if is_measure(cell) and any(is_measure(one) and not is_number(one) for one in column):
        return False
    is_prose = sum(len(other.split()) for other in column) >= _PROSE_WORDS * len(column) > 0
    return not is_prose or bool(_MARKED.match(cell))


def report_footnotes(file: str, notes: Sequence[str]) -> None:
    warn(f"{file}: skipped {some(notes, 3)} below the table, as a note.")
