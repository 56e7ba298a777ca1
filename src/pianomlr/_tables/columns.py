"""The kinds of column, each of which turns its cells into features."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.feature_extraction.text import TfidfVectorizer

from .cells import distinct_names, numbers
from .data import Table
from .levels import MISSING, UNSEEN, Levels
from .messages import InputError, counted, flag, quoted, some, warn

Features: TypeAlias = NDArray[np.float64] | sp.csr_array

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

    def __add__(self, other: "Gaps") -> "Gaps":
        examples = self.examples | other.examples
        return Gaps(self.missing + other.missing, self.unseen + other.unseen, examples)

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


@dataclass(frozen=True)
class Number:
    """One feature, (value - centre) / scale."""

    kind: ClassVar[str] = "number"
    name: str
    fill: float | None = None  # None if missing values cannot be filled in.
    centre: float = 0.0
    scale: float = 1.0
    forced: bool = False  # Whether a cell that is no number counts as missing.

    def feature_names(self) -> list[str]:
        return [self.name]

    def encode(self, table: Table, name: str, gaps: Gaps) -> Features:
        values, strays = numbers(table, name)
        if strays.size and not self.forced:
            raise stray_error(table, name, strays)
        missing = np.isnan(values).nonzero()[0]
        if missing.size:
            if self.fill is None:
                raise InputError(
                    f"{table.where(missing[0])}: column {quoted(name)} has no value, and this "
                    "model holds none to fill in."
                )
            gaps.missing[self.name] += missing.size
            values = np.nan_to_num(values, nan=self.fill)
        return ((values - self.centre) / self.scale)[:, None]


def stray_error(table: Table, name: str, strays: NDArray[np.intp], more: str = "") -> InputError:
    cell = str(table.frame[name][int(strays[0])]).strip()
    others = f" (nor {counted(strays.size - 1, 'other cell')})" if strays.size > 1 else ""
    decimal = ", --decimal to name the decimal mark" if {",", "."} & set(cell) else ""
    return InputError(
        f"{table.where(strays[0])}: {quoted(cell)} in the numeric column {quoted(name)} is not a "
        f"finite number{others}. Correct it, or give {flag('--missing', cell[:60])} to treat it as "
        f"missing{decimal}{more}."
    )


@dataclass(frozen=True)
class Category:
    """One indicator for each level. The first level, the most frequent, fills in gaps."""

    kind: ClassVar[str] = "category"
    name: str
    levels: list[str]
    has_reference: bool  # Whether the first level goes without an indicator.

    @cached_property
    def _known(self) -> Levels:
        return Levels(self.levels)

    def feature_names(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[self.has_reference :]]

    def encode(self, table: Table, name: str, gaps: Gaps) -> Features:
        codes, unseen = self._known.codes(table, name)
        gaps.missing[self.name] += int(np.count_nonzero(codes == MISSING))
        if unseen:
            gaps.unseen[self.name] += int(np.sum(codes == UNSEEN))
            gaps.examples.setdefault(self.name, unseen[0])
        positions = np.where(codes == MISSING, 0, codes) - self.has_reference
        width = len(self.levels) - self.has_reference
        if width <= DENSE_WIDTH:
            return (positions[:, None] == np.arange(width)).astype(np.float64)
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

    @cached_property
    def _vectorizer(self) -> Any:
        vectorizer = word_vectorizer(vocabulary=self.words)
        vectorizer.idf_ = self.idf
        return vectorizer

    def feature_names(self) -> list[str]:
        return [f"{self.name}:{word}" for word in self.words]

    def encode(self, table: Table, name: str, gaps: Gaps) -> Features:
        texts, places = distinct_names(table, name)
        gaps.missing[self.name] += int(np.array([text is None for text in texts])[places].sum())
        return sp.csr_array(self._vectorizer.transform([text or "" for text in texts]))[places]


def word_vectorizer(**settings: Any) -> Any:
    return TfidfVectorizer(token_pattern=WORD, **settings)


Column = Number | Category | Text
KINDS: dict[str, type[Column]] = {kind.kind: kind for kind in (Number, Category, Text)}
