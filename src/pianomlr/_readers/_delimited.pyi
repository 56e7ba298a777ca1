from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .._tables.data import Cells

class Grid:
    """Implements `Cells`."""

    @staticmethod
    def of(cells: Sequence[str], width: int, /) -> Grid:
        """From cells in row order."""
    @staticmethod
    def stacked(grids: Sequence[Cells], /) -> Grid:
        """Narrower grids gain empty columns."""
    @property
    def nbytes(self) -> int: ...
    def __len__(self) -> int: ...
    def filter(self, keep: NDArray[np.bool_], /) -> Grid: ...
    def cell(self, row: int, column: int, /) -> str: ...
    def distinct(self, column: int, /) -> tuple[list[str], NDArray[np.int64]]: ...
    def marked(self, n_rows: int, /) -> list[str]:
        """The distinct short cells of the first rows that have a digit and a point or comma."""
    def numbers(
        self, out: NDArray[np.float64], first: int, mark: str, missing: list[str], threads: int
    ) -> list[bool]: ...

class Split:
    grid: Grid
    lines: NDArray[np.int64]  # On which each row starts.
    end: int  # The offset and the line at which it stopped.
    next_line: int
    # Why it stopped early. More text may resolve an open quote and a blank end.
    fault: Literal["", "width", "quote", "open quote", "blank end"]
    faulty_cells: list[str]
    # How often and on which line first: a row was skipped as "blank", "comment" or "header", or
    # kept though "empty"; there were "quoted lines", a "quoted separator" or a "quoted number".
    notes: dict[str, tuple[int, int]]

def split(
    text: bytes,  # Whole lines of UTF-8.
    start: int,
    line: int,
    width: int,
    separator: str,
    quote: str,  # Empty for none.
    enclosing: bool,  # Whether quotes can hold separators and line ends.
    lenient: bool,  # Whether "a"b is ab rather than itself.
    comments: bool,  # Whether "# " starts a comment even on a line of the table's width.
    keep_blank: bool,
    header: list[str],  # Rows equal to it are skipped.
    threads: int,
) -> Split: ...
