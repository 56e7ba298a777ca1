"""Decide from training data what each column is, and learn its encoding."""

import math
import re
from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .cells import distinct_names, numbers
from .columns import (
    WORD,
    Category,
    Column,
    Number,
    Text,
    stray_error,
    word_vectorizer,
)
from .data import Table
from .levels import by_frequency, count_levels, warn_of_lookalikes
from .messages import InputError, counted, flag, quoted, some, warn

_ENOUGH_ROWS = 20  # With fewer, values that are all different mean nothing.
_IDENTIFIER_NAME = re.compile(r"(?i:(?:^|[\W_])(?:id|no|nr|key|index|row)\W*$)|[a-z]I[Dd]$")
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]\d\d(?:\d\d)?"
    r"|[A-Za-z]{3,9} \d\d?,? \d{4})(?:[ T]\d.*)?"
)


@dataclass(frozen=True)
class Decision:
    """What became of one column, in words for the user."""

    name: str
    kind: str
    detail: str
    missing: int = 0


@dataclass(frozen=True)
class Preparation:
    """The user's choices, by the names that the table has."""

    target: str | None  # None if the labels are not in the table.
    use: Container[str]
    kinds: Mapping[str, str]
    standardize: bool = True
    full_rank: bool = False  # Without a penalty, every category needs a reference level.


_Outcome = tuple[Column | None, Decision]


def plan_columns(table: Table, choices: Preparation) -> tuple[list[Column], list[Decision]]:
    columns, decisions = [], []
    for name in table.names:
        if name == choices.target:
            continue
        column, decision = (
            _plan(table, name, choices)
            if name in choices.use
            else _unused(name, "left out as asked")
        )
        decisions.append(decision)
        if column is not None:
            columns.append(column)
    if not columns:
        reasons = [f"{quoted(decision.name)}: {decision.detail}" for decision in decisions]
        raise InputError(
            f"{table.file} has no usable column besides the target"
            + (f" ({some(reasons, quote=False)})." if reasons else ". Is --separator needed?")
        )
    return columns, decisions


def _unused(name: str, reason: str) -> _Outcome:
    return None, Decision(name, "unused", reason)


def _plan(table: Table, name: str, choices: Preparation) -> _Outcome:
    kind = choices.kinds.get(name, "category" if name in table.nominal else None)
    if kind in (None, "number"):
        values, strays = numbers(table, name)
        if kind or _is_numeric(table, name, values, strays):
            return _number(name, values, choices.standardize, forced=bool(kind))

    counts = count_levels(table, name)
    if not counts:
        return _unused(name, "no values")
    if kind is None:
        if reason := _reason_to_leave_out(counts):
            warn(
                f"Column {quoted(name)} {reason}, so it is left out. "
                f"{flag('--category', name)} or {flag('--text', name)} keeps it."
            )
            return _unused(name, reason)
        kind = "text" if _is_text(counts) else "category"
    missing = len(table) - counts.total()
    if kind == "text":
        return _text(table, name, missing)
    return _category(name, counts, missing, choices.full_rank)


def _is_numeric(
    table: Table, name: str, values: NDArray[np.float64], strays: NDArray[np.intp]
) -> bool:
    n_numbers = int(np.count_nonzero(~np.isnan(values)))
    if not strays.size:
        return bool(n_numbers)
    number, category = flag("--number", name), flag("--category", name)
    if n_numbers >= 4 * strays.size or strays.size <= min(2, n_numbers):
        more = f", {number} to treat all such cells so, or {category} if the values are categories"
        raise stray_error(table, name, strays, more)
    if 3 * n_numbers >= strays.size:
        warn(
            f"Column {quoted(name)} mixes {counted(n_numbers, 'number')} with other values, such "
            f"as {quoted(table.frame[name][int(strays[0])])} ({table.where(strays[0])}), so it is "
            f"not read as numbers. {number} treats the others as missing."
        )
    return False


def _number(name: str, values: NDArray[np.float64], standardize: bool, forced: bool) -> _Outcome:
    known = values[~np.isnan(values)]
    if not known.size:
        return _unused(name, "no numbers")
    low, high, missing = float(known.min()), float(known.max()), values.size - known.size
    size = max(-low, high) or 1.0  # Keeps the squares from overflowing.
    scaled = known / size
    mean = low if low == high else float(scaled.sum()) / known.size * size
    # The deviation is that of the column after its gaps are filled with the mean.
    deviation = math.sqrt(np.square(scaled - mean / size).sum() / values.size) * size
    if not forced and _is_identifier(name, known, high - low):
        warn(
            f"Column {quoted(name)} looks like an identifier, which says nothing about new rows. "
            f"{flag('--drop', name)} leaves it out."
        )
    detail = f"always {low:g}" if low == high else f"{low:g} to {high:g}"
    detail += ", standardised" if standardize and low < high else ""
    detail += f"; missing becomes the mean, {mean:g}" if missing else ""
    centre, scale = (mean, deviation or 1.0) if standardize else (0.0, 1.0)
    return Number(name, mean, centre, scale, forced), Decision(name, "number", detail, missing)


def _is_identifier(name: str, values: NDArray[np.float64], span: float) -> bool:
    """Whole numbers, nearly all different, that count up or are named like one."""
    n = values.size
    if n < _ENOUGH_ROWS or span < 0.9 * n or np.any(values % 1):
        return False
    counts_up = span < 1.5 * n or bool(np.all(np.diff(values) > 0))
    return (counts_up or bool(_IDENTIFIER_NAME.search(name))) and np.unique(values).size >= 0.95 * n


def _reason_to_leave_out(counts: Counter[str]) -> str | None:
    sample = list(counts)[:1000]
    if len(counts) > 12 and all(map(_DATE.fullmatch, sample)):
        return "holds dates"
    if len(counts) >= max(_ENOUGH_ROWS, 0.95 * counts.total()) and not _is_text(counts):
        return "looks like an identifier"
    return None


def _is_text(counts: Counter[str]) -> bool:
    """Several words a cell, and too many different cells for categories."""
    sample = list(counts)[:1000]
    words = [
        len(cell.split()) if cell.isascii() else len(re.findall(WORD, cell)) for cell in sample
    ]
    if len(counts) > 100 and np.mean(words) >= 5:
        return True
    return bool(np.mean(words) >= 2.5) and len(counts) > max(5, counts.total() / 3)


def _category(name: str, counts: Counter[str], missing: int, full_rank: bool) -> _Outcome:
    levels = by_frequency(counts)
    if len(levels) == 1:
        return _unused(name, f"always {quoted(levels[0])}")
    warn_of_lookalikes(name, levels)
    has_reference = full_rank or len(levels) == 2
    detail = f"{len(levels):,} values, one-hot: {some(levels, 3)}"
    detail += f"; against {quoted(levels[0])}" if has_reference else ""
    detail += f"; missing becomes {quoted(levels[0])}" if missing else ""
    return Category(name, levels, has_reference), Decision(name, "category", detail, missing)


def _text(table: Table, name: str, missing: int) -> _Outcome:
    texts, places = distinct_names(table, name)
    try:
        # In a large table, words seen once are most of the words and little of the signal.
        vectorizer = word_vectorizer(min_df=2 if len(table) >= 1000 else 1)
        vectorizer.fit(texts[place] or "" for place in places)
    except ValueError:
        return _unused(name, "no words that recur")
    words = vectorizer.get_feature_names_out().tolist()
    detail = f"TF-IDF of {counted(len(words), 'word')}"
    return Text(name, words, vectorizer.idf_), Decision(name, "text", detail, missing)
