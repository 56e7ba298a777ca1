"""The kinds of column, each of which turns its cells into features."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .cells import EMPTY, TRUTH, Numbers, cell_at, distinct_names, numbers, spellings, stored_type
from .data import Table
from .levels import MISSING, UNSEEN, Levels, natural_order
from .messages import InputError, counted, flag, for_shell, quoted, some, warn
from .notation import quantities, times

Features: TypeAlias = Any  # Dense or CSR. SciPy is imported only for models that need it.

NO_VALUE = ""  # The level of a category's missing cells.
_MISSING_TITLE = "(missing)"
_FAR = 5  # Times the training range, by which a value lies outside it to draw a warning.
_TINY = 100  # Or times smaller than the least of values that kept well away from zero.
DENSE_WIDTH = 8  # Features from one column, beyond which nearly all of them are zero.
# Chinese and Japanese have no spaces, so each of their characters counts as a word.
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff"
# Python's \w leaves out the vowel signs of Indic and Thai scripts.
WORD = f"[{_UNSPACED}]|(?:[^\\W{_UNSPACED}]|[\u0900-\u0963\u0966-\u0eff])+"


@dataclass
class Gaps:
    """Counts, over all blocks of a file, of the cells that could not be used as they stood."""

    missing: Counter[str] = field(default_factory=Counter)
    unseen: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    far: Counter[str] = field(default_factory=Counter)
    far_examples: dict[str, str] = field(default_factory=dict)

    def __add__(self, other: "Gaps") -> "Gaps":
        return Gaps(
            self.missing + other.missing,
            self.unseen + other.unseen,
            self.examples | other.examples,
            self.far + other.far,
            self.far_examples | other.far_examples,
        )

    def report(self) -> None:
        if missing := [f"{quoted(name)} ({n:,})" for name, n in self.missing.items() if n]:
            warn(
                f"Filled in {counted(self.missing.total(), 'missing value')}: "
                f"{some(missing, 8, quote=False)}."
            )
        if unseen := [
            f"{quoted(name)} ({self.unseen[name]:,}, such as {quoted(example)})"
            for name, example in self.examples.items()
        ]:
            warn(
                f"Ignored {counted(self.unseen.total(), 'value')} that the model has not seen: "
                f"{some(unseen, 8, quote=False)}."
            )
        if far := [f"{quoted(name)} {example}" for name, example in self.far_examples.items()]:
            warn(
                f"{counted(self.far.total(), 'value lies', 'values lie')} far outside the training "
                f"range: {some(far, 3, quote=False)}. Check the units{for_shell(' and --decimal')}."
            )


@dataclass(frozen=True)
class Number:
    """One feature, (value - centre) / scale."""

    kind: ClassVar[str] = "number"
    name: str
    fill: float | None = None  # None if missing values cannot be filled in.
    centre: float = 0.0
    scale: float = 1.0
    forced: bool = False  # Whether a cell that is no number counts as missing.
    low: float | None = None  # The training range, if known.
    high: float | None = None
    unit: Sequence[str] = ()  # The prefix and the suffix, if the cells had any.
    is_time: bool = False

    def feature_names(self) -> list[str]:
        return [self.name]

    def read(self, table: Table, name: str) -> Numbers:
        if self.unit:
            return quantities(table, name, self.unit)
        if self.is_time and stored_type(table, name) != pl.Duration:
            return times(table, name)
        return numbers(table, name)

    def values(self, table: Table, name: str) -> NDArray[np.float64]:
        values, strays = self.read(table, name)
        if strays.size and not table.options.legacy:
            texts, places = spellings(table, name)
            truths = np.array([TRUTH.get(text.strip().lower(), "nan") for text in texts], float)
            if not np.isnan(found := truths[places[strays]]).any() and self._is_binary:
                values = values.copy()
                values[strays] = found
                return values
        if strays.size and not self.forced:
            raise stray_error(table, name, strays)
        return values

    @property
    def _is_binary(self) -> bool:
        return self.low is None or {self.low, self.high} <= {0, 1}

    def fill_gaps(self, values: NDArray[np.float64], table: Table, name: str, gaps: Gaps) -> None:
        missing = np.isnan(values).nonzero()[0]
        if self.fill is None:
            raise InputError(
                f"{table.where(missing[0])}: column {quoted(name)} has no value, and this "
                "model holds none to fill in."
            )
        gaps.missing[self.name] += missing.size
        values[missing] = self.fill

    def count_far(self, values: NDArray[np.float64], table: Table, gaps: Gaps) -> None:
        assert self.low is not None and self.high is not None
        span = self.high - self.low
        far = (values < self.low - _FAR * span) | (values > self.high + _FAR * span)
        if _FAR * self.low > span:
            far |= (values > 0) & (values < self.low / _TINY)
        if far.any():
            row = int(far.argmax())
            gaps.far[self.name] += int(far.sum())
            example = f"is {values[row]:g} in {table.where(row)}, for {self.low:g} to {self.high:g}"
            gaps.far_examples.setdefault(self.name, example)


def encode_numbers(
    columns: Sequence[Number], table: Table, names: Sequence[str], gaps: Gaps, out: Features
) -> None:
    """Each column goes into a row of `out`. They are done together, for the sake of wide tables."""
    for column, name, values in zip(columns, names, out, strict=True):
        values[:] = column.values(table, name)
    centre, scale, low, high = np.array(
        [(c.centre, c.scale, c.low, c.high) for c in columns], float
    ).T
    least, most = out.min(axis=1, initial=np.inf), out.max(axis=1, initial=-np.inf)
    for at in np.flatnonzero(np.isnan(least)).tolist():
        columns[at].fill_gaps(out[at], table, names[at], gaps)
        least[at], most[at] = out[at].min(), out[at].max()
    for at in np.flatnonzero((least < low) | (most > high)).tolist():
        columns[at].count_far(out[at], table, gaps)
    out -= centre[:, None]
    out /= scale[:, None]


def stray_error(table: Table, name: str, strays: NDArray[np.intp], more: str = "") -> InputError:
    cell = cell_at(table, name, strays[0])
    others = f" (nor {counted(strays.size - 1, 'other cell')})" if strays.size > 1 else ""
    decimal = ", --decimal to name the decimal mark" if {",", "."} & set(cell) else ""
    as_missing = f"give {flag('--missing', cell[:60])} to treat it as missing{decimal}"
    cure = for_shell(as_missing, "make it missing" + (", or give" if more else ""))
    is_first = strays.tolist() == [0] and table.has_header and len(table) > 1
    header = for_shell(" If that row is a second header, remove it.") if is_first else ""
    return InputError(
        f"{table.where(strays[0])}: {quoted(cell)} in the numeric column {quoted(name)} is not a "
        f"finite number{others}. Correct it, or {cure}{for_shell(more, more[1:])}.{header}"
    )


@dataclass(frozen=True)
class Category:
    """One indicator for each level.

    Missing is the level NO_VALUE. Without that, gaps get the first level, the most frequent.
    """

    kind: ClassVar[str] = "category"
    name: str
    levels: list[str]
    has_reference: bool  # Whether a level, the baseline, goes without an indicator.
    reference: int = 0  # Which one.
    declared: bool = False  # Whether the levels were, so that their spelling is believed.
    order: Sequence[str] = ()  # Those that occur, if their order was declared.

    def __post_init__(self) -> None:
        if not (0 <= self.reference < len(self.levels) and set(self.order) <= set(self.levels)):
            raise TypeError("a level is unknown")

    @cached_property
    def _known(self) -> Levels:
        return Levels(self.levels, self.declared)

    @property
    def baseline(self) -> str | None:
        return self.levels[self.reference] if self.has_reference else None

    def in_order(self) -> list[str]:
        """The levels as they were declared, or else sorted. Missing is last."""
        rest = set(self.levels) - {*self.order, NO_VALUE}
        return [*self.order, *natural_order(rest), *[NO_VALUE] * (NO_VALUE in self.levels)]

    def place_of(self, level: Any) -> int | None:
        """Among `levels`, of a value of any type that a user gives. None stands for missing."""
        text = _MISSING_TITLE if level is None else str(level) or EMPTY
        is_spelt = self.declared and isinstance(level, str)
        place = self._known.exact_code(text) if is_spelt else self._known.code(text)
        if place == UNSEEN and text == _MISSING_TITLE and NO_VALUE in self.levels:
            return self.levels.index(NO_VALUE)
        return None if place == UNSEEN else place

    @staticmethod
    def title(level: str) -> str:
        return level or _MISSING_TITLE

    def feature_name(self, level: str) -> str:
        return f"{self.name}={self.title(level)}"

    def feature_names(self) -> list[str]:
        return [self.feature_name(level) for level in self.levels if level != self.baseline]

    def encode(self, table: Table, name: str, gaps: Gaps) -> Features:
        codes, unseen = self._known.codes(table, name)
        if NO_VALUE in self.levels:
            codes[codes == MISSING] = self.levels.index(NO_VALUE)
        gaps.missing[self.name] += int(np.count_nonzero(codes == MISSING))
        if unseen:
            gaps.unseen[self.name] += int(np.sum(codes == UNSEEN))
            gaps.examples.setdefault(self.name, unseen[0])
        positions = np.where(codes == MISSING, 0, codes)
        if self.has_reference:
            is_after = positions > self.reference
            positions = np.where(positions == self.reference, -1, positions - is_after)
        width = len(self.levels) - self.has_reference
        if width <= DENSE_WIDTH:
            return (positions == np.arange(width)[:, None]).T
        import scipy.sparse as sp

        lit = positions >= 0
        parts = (np.ones(lit.sum()), positions[lit], np.append(0, np.cumsum(lit)))
        return sp.csr_array(parts, shape=(len(table), width))


@dataclass(frozen=True)
class Text:
    """TF-IDF of the words, each row scaled to unit length."""

    kind: ClassVar[str] = "text"
    name: str
    words: list[str]
    idf: NDArray[np.float64]

    def __post_init__(self) -> None:
        if np.shape(self.idf) != (len(self.words),):
            raise TypeError("the words do not match their weights")

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {word: position for position, word in enumerate(self.words)}

    def feature_names(self) -> list[str]:
        return [f"{self.name}:{word}" for word in self.words]

    def encode(self, table: Table, name: str, gaps: Gaps) -> Features:
        import scipy.sparse as sp

        texts, places = distinct_names(table, name)
        gaps.missing[self.name] += int(np.array([t is None for t in texts], bool)[places].sum())
        known, words_of = self._positions, re.compile(WORD).findall
        rows = [[known[w] for w in words_of((text or "").lower()) if w in known] for text in texts]
        indptr = np.cumsum([0, *map(len, rows)])
        parts = np.ones(indptr[-1]), np.fromiter(chain.from_iterable(rows), np.int64), indptr
        matrix = sp.csr_array(parts, shape=(len(rows), len(known)))
        matrix.sum_duplicates()
        matrix.data *= self.idf[matrix.indices]
        owners = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr))
        matrix.data /= np.sqrt(np.bincount(owners, matrix.data**2))[owners]
        return matrix[places]


Column = Number | Category | Text
KINDS: dict[str, type[Column]] = {kind.kind: kind for kind in (Number, Category, Text)}
