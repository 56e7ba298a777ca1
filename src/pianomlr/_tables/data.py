"""What readers are told, and what they return."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .._validation.names import name_key, name_keys
from .messages import InputError, for_shell, quoted, some

_Item = TypeVar("_Item")

BLOCK_CELLS = 2**21  # Rows times columns in a block from a reader that counts in rows.
TRANSPOSE_ADVICE = " If each row is a feature and each column a sample, give --transpose."
_BATCH_CELLS = 2**17  # Of the columns that are worked on together: they stay in the cache.


@dataclass(frozen=True)
class Dialect:
    """How a file is written, as far as it or the user has shown."""

    encoding: str | None = None
    separator: str | None = None
    quotes: bool | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class ReadOptions:
    """The user's word on what would otherwise be detected, which None leaves to detection."""

    encoding: str | None = None
    separator: str | None = None
    quotes: bool | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_lines: int | None = None
    sheet: str | None = None
    transpose: bool = False
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    # Not the user's: names that identify the header, and the guess when nothing else does.
    expected_names: tuple[str, ...] = ()
    expect_header: bool = True
    only_column: str | None = None  # If this is the whole first line, the others are whole cells.
    only_text: bool = False  # Whether that column is free text, which needs no header.
    usual: Dialect = Dialect()  # The training file's, which settles what this one leaves open.
    keep_blank: bool = False  # Whether a row of empty cells is a row, as it is when predicting.
    legacy: bool = False  # Whether cells mean what they did when release 0.1.0 fitted the model.


def column_names(header: Sequence[str]) -> list[str]:
    """Trimmed, distinct names. A column that has none is named after its position."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        name = unicodedata.normalize("NFC", cell.strip()) or f"column{position}"
        while name in names:
            name = f"{name} (column {position})"
        names[name] = None
    return list(names)


def batches(columns: Sequence[_Item], n_rows: int) -> Iterator[Sequence[_Item]]:
    step = max(1, _BATCH_CELLS // max(1, n_rows))
    return (columns[start : start + step] for start in range(0, len(columns), step))


class Cells(Protocol):
    """A grid of text, held compactly. The readers have the compiled one."""

    @property
    def nbytes(self) -> int: ...

    def __len__(self) -> int: ...

    def filter(self, keep: NDArray[np.bool_], /) -> "Cells": ...

    def cell(self, row: int, column: int, /) -> str: ...

    def distinct(self, column: int, /) -> tuple[list[str], NDArray[np.int64]]:
        """A column's different cells, and each row's place among them."""

    def numbers(
        self, out: NDArray[np.float64], first: int, mark: str, missing: list[str], threads: int
    ) -> list[bool]:
        """Parse the columns from `first` into the rows of `out`, with NaN for missing.

        Only those are done that hold nothing but plain numbers with this decimal mark and gaps.
        Returns whether each is. `missing` is in lower case.
        """


@dataclass(frozen=True)
class TextFrame:
    """Named columns of text. It has the few members of a polars frame that a table needs."""

    columns: list[str]
    cells: Cells

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.columns)}

    def __getitem__(self, name: str) -> pl.Series:
        texts, places = self.cells.distinct(self.positions[name])
        return pl.Series(name, [text or None for text in texts], pl.String).gather(places)

    def filter(self, keep: NDArray[np.bool_]) -> "TextFrame":
        return replace(self, cells=self.cells.filter(keep))

    def row(self, index: int) -> tuple[str | None, ...]:
        index %= len(self.cells)
        return tuple(self.cells.cell(index, at) or None for at in range(len(self.columns)))

    def rows(self) -> list[tuple[str | None, ...]]:
        return list(map(self.row, range(len(self.cells))))

    def estimated_size(self) -> int:
        return self.cells.nbytes


@dataclass(frozen=True, kw_only=True)
class Rows:
    """Some rows of a file, each knowing where it came from."""

    file: str
    lines: NDArray[np.int64]
    options: ReadOptions
    unit: str = "line"
    weights: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        return f"{self.file}, {self.unit} {self.lines[row]}"


@dataclass(frozen=True, kw_only=True)
class Table(Rows):
    """Columns of text as it was written, or of the types that the format records."""

    frame: pl.DataFrame | TextFrame
    has_header: bool = True
    decimal: str | None = "."  # None when the file does not show which mark it uses.
    target: str | None = None  # The column that the format sets aside for labels.
    nominal: frozenset[str] = frozenset()  # Columns that the format declares as categories.
    # Their levels, if it gives them an order; None where that could not be read.
    orders: Mapping[str, pl.Series | None] = field(default_factory=dict)
    roles: Mapping[str, str] = field(default_factory=dict)  # Or as "text", "index" or "nested".
    marks_missing: bool = False  # Whether the format does, so that NA is a name like any other.
    dialect: Dialect = Dialect()

    @cached_property
    def names(self) -> list[str]:
        return self.frame.columns

    @cached_property
    def parsed(self) -> dict[object, Any]:
        """Room for what was made of the cells: training first judges a column, then encodes it."""
        return {}

    @cached_property
    def _exact_names(self) -> frozenset[str]:
        return frozenset(self.names)

    @cached_property
    def _names_by_key(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name, key in zip(self.names, name_keys(self.names), strict=True):
            groups.setdefault(key, []).append(name)
        return groups

    def find(self, name: str) -> str | None:
        """The column of that name, whatever its letter case and spaces."""
        if name in self._exact_names:
            return name
        alike = self._names_by_key.get(name_key(name), [])
        if len(alike) > 1:
            raise InputError(f"{quoted(name)} could be any of {some(alike)} in {self.file}.")
        return alike[0] if alike else None

    def twin(self, name: str) -> str | None:
        """What `column_names` made of a second column of that name."""
        return self._twins.get(name)

    @cached_property
    def _twins(self) -> dict[str, str]:
        marked = ((name, f" (column {place})") for place, name in enumerate(self.names, 1))
        twins = {name.removesuffix(mark): name for name, mark in marked if name.endswith(mark)}
        return {name: twins[name] for name in twins.keys() & self._exact_names}

    def transposing_advice(self, absent: Sequence[str]) -> str:
        """If the first column holds any of the names that the header lacks."""
        first = self.frame[self.names[0]]
        if first.dtype != pl.String or self.options.transpose:
            return ""
        counts = Counter(name_keys(first.drop_nulls().to_list()))
        return for_shell(TRANSPOSE_ADVICE) if 1 in map(counts.get, name_keys(absent)) else ""

    def resolve(self, name: str, option: str) -> str:
        """The column that a user means by a name, or by a position from 1 (-1 is the last)."""
        position = int(name) if re.fullmatch(r"-?\d+", name) else 0
        # Hyphens do not matter in a name, so -1 would find a column called 1.
        if (position >= 0 or name in self.names) and (found := self.find(name)):
            if self.twin(found):
                raise InputError(
                    f"{option}: {self.file} has several columns named {quoted(found)}. Give the "
                    f"position of one, such as {self.names.index(found) + 1}."
                )
            return found
        if 0 < abs(position) <= len(self.names):
            return self.names[position - 1 if position > 0 else position]
        advice = "" if self.has_header else " No header was found: if it has one, give --header."
        if len(self.names) == 1:
            advice = " If it has more, give --separator."
        advice = self.transposing_advice([name]) or advice
        raise InputError(
            f"{option}: {self.file} has no column {quoted(name)}. "
            f"Its columns are {some(self.names, 15)}.{advice}"
        )


@dataclass(frozen=True, kw_only=True)
class Matrix(Rows):
    """Sparse numeric rows, with columns numbered as in the file."""

    values: Any  # A CSR array. SciPy is imported only for files that need it.
    labels: pl.Series | None
    first_index: int | None  # None where the format allows both 0 and 1.


Data = Table | Matrix


def numbered(n_rows: int, first: int = 1) -> NDArray[np.int64]:
    return np.arange(first, first + n_rows, dtype=np.int64)
