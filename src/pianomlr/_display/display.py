"""Content that the terminal and the HTML page both show."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Section:
    """A titled table of plain text. Without headers, each row is a name and its value."""

    title: str
    rows: Sequence[Sequence[str]]
    headers: Sequence[str] = ()
    align: str = ""  # "<" or ">" for each column; left where it runs out.
    note: str = ""

    def is_numeric(self, column: int) -> bool:
        return self.align[column : column + 1] == ">"
