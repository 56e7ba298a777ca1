"""Decide from training data what each column is, and learn its encoding."""

import re
from collections import Counter
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from . import notation
from .cells import (
    cell_at,
    declared_order,
    distinct_names,
    moment_key,
    numbers,
    plain_numbers,
    spellings,
    stored_type,
)
from .columns import NO_VALUE, WORD, Category, Column, Number, Text, stray_error
from .data import Table, batches
from .index import index_columns
from .levels import by_frequency, count_levels, warn_of_lookalikes
from .messages import InputError, counted, flag, for_shell, quoted, some, warn

_SAFE_EXPONENT = 400  # Of two: numbers within it can be squared and summed as they are.
_ENOUGH_ROWS = 20  # With fewer, values that are all different mean nothing.
_FEW_DATES = 12  # As many as months, which do well as categories.
_FEW_LEVELS = 6  # Such as doses and placebo, which do well as categories whatever they hold.
_SAMPLE = 1000  # Different cells by which a column is judged.
_MOSTLY = 0.8  # Of them, which make a column one of dates, times or quantities despite the rest.
_IDENTIFIER_NAME = re.compile(r"(?i:(?:^|[\W_])(?:id|no|nr|key|index|row)\W*$)|[a-z]I[Dd]$")
_DATE = re.compile(
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](?:\d\d?|[A-Za-z]{3,9})[-/. ]\d\d(?:\d\d)?"
    r"|[A-Za-z]{3,9} \d\d?,? \d{4}|\d{4}[-/][01]\d)(?:,?[ T]\d.*)?"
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
    named: Container[str] = ()  # Asked for by name, and so used even if they are an index.
    intercept: bool = True  # Without one, nothing would stand for a level that was left out.
    baseline: Mapping[str, Any] = field(default_factory=dict)
    bounds: Any = None  # The estimator's.


class _Numeric(NamedTuple):
    """A column that holds numbers, before they are measured."""

    name: str
    values: NDArray[np.float64]
    forced: bool = False
    unit: Sequence[str] = ()
    is_time: bool = False


_Outcome = tuple[Column | None, Decision]


def plan_columns(table: Table, choices: Preparation) -> tuple[list[Column], list[Decision]]:
    names = [name for name in table.names if name != choices.target]
    index, outcomes = set(index_columns(table)), {}
    for batch in batches(names, len(table)):
        numeric = []
        for name in batch:
            found = _plan(table, name, choices, name in index)
            if isinstance(found, _Numeric):
                numeric.append(found)
            else:
                outcomes[name] = found
        for found in _numbers(table, numeric, choices) if numeric else ():
            outcomes[found[1].name] = found
    columns = [column for name in names if (column := outcomes[name][0]) is not None]
    decisions = [outcomes[name][1] for name in names]
    if not columns:
        reasons = [f"{quoted(decision.name)}: {decision.detail}" for decision in decisions]
        raise InputError(
            f"{table.file} has no usable column besides the target"
            + (f" ({some(reasons, quote=False)})." if reasons else ". Is --separator needed?")
        )
    return columns, decisions


def _unused(name: str, reason: str) -> _Outcome:
    return None, Decision(name, "unused", reason)


def _left_out(name: str, reason: str, *options: str) -> _Outcome:
    advice = " or ".join(flag(option, name) for option in options)
    warn(
        f"Column {quoted(name)} {reason}, so it is left out." + (advice and f" {advice} keeps it.")
    )
    return _unused(name, reason)


def _plan(table: Table, name: str, choices: Preparation, is_index: bool) -> _Outcome | _Numeric:
    if name not in choices.use:
        return _unused(name, "left out as asked")
    kind = choices.kinds.get(name)
    if kind is None and name not in choices.named:
        if is_index and count_levels(table, name):
            return _left_out(name, "is a row index", "--number", "--category")
        if stored_type(table, name).is_nested() or table.roles.get(name) == "nested":
            return _left_out(name, "holds lists or records")
    if kind is None and name in table.nominal:
        kind = "category"
    if kind is None and table.roles.get(name) == "text":
        kind = "text"
    if kind in (None, "number") and (numeric := _numeric(table, name, forced=bool(kind))):
        return numeric

    counts = count_levels(table, name)
    if not counts:
        return _unused(name, "no values")
    if kind is None:
        if reason := _reason_to_leave_out(counts):
            return _left_out(name, reason, "--category", "--text")
        kind = "text" if _is_text(counts) else "category"
    if kind == "text":
        return _text(table, name, len(table) - counts.total())
    return _category(table, name, choices)


def _numeric(table: Table, name: str, forced: bool) -> _Numeric | None:
    if plain := plain_numbers(table, name):
        is_numeric = forced or not plain[1].size or _is_numeric(table, name, *plain)
        is_time = stored_type(table, name) == pl.Duration
        return _Numeric(name, plain[0], forced, is_time=is_time) if is_numeric else None
    if not forced and not re.search(r"\d", "".join(spellings(table, name)[0])):
        return None
    texts = notation.present(table, name)
    if texts and notation.are_times(texts):
        warn(
            f"Column {quoted(name)} holds times, such as {quoted(texts[0])}, which are read as "
            f"numbers of seconds. {flag('--category', name)} makes categories of them."
        )
        return _Numeric(name, notation.times(table, name)[0], forced, is_time=True)

    values, strays = numbers(table, name)
    if strays.size and texts and (quantity := _quantity(table, name, texts, forced)):
        return quantity
    code = next(filter(notation.is_code, texts), None)
    if code and not forced and not np.any(np.nan_to_num(values) % 1):
        warn(
            f"Column {quoted(name)} has leading zeros, as in {quoted(code)}, so it holds codes. "
            f"{flag('--number', name)} reads them as numbers."
        )
        return None
    is_numeric = forced or _is_numeric(table, name, values, strays)
    return _Numeric(name, values, forced) if is_numeric else None


def _quantity(table: Table, name: str, texts: list[str], forced: bool) -> _Numeric | None:
    if not (unit := notation.shared_unit(texts)):
        if len(texts) > _FEW_LEVELS and _mostly(notation.is_quantity, texts):
            warn(
                f"Column {quoted(name)} has numbers whose units are not all the same "
                f"({some(texts, 3)}), so it is not read as numbers. Write them in one unit."
            )
        return None
    values, strays = notation.quantities(table, name, unit)
    is_named = unit[0] and not notation.is_currency(unit[0])
    if strays.size and not forced:
        # A stray word stops the command, as it does among plain numbers, unless it may be a level.
        if not is_named and len(texts) > _FEW_LEVELS:
            _is_numeric(table, name, values, strays)
        return None
    if is_named and not forced:
        if _is_identifier(name, values, np.nanmax(values) - np.nanmin(values)):
            return None
        warn(
            f"Column {quoted(name)} is read as the numbers after {quoted(unit[0])}. "
            f"If they are only names, give {flag('--category', name)}."
        )
    return _Numeric(name, values, forced, unit)


def _mostly(test: Callable[[str], Any], texts: Sequence[str]) -> bool:
    sample = texts[:_SAMPLE]
    return sum(bool(test(text)) for text in sample) >= _MOSTLY * len(sample)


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
            f"as {quoted(cell_at(table, name, strays[0]))} ({table.where(strays[0])}), so it is "
            f"not read as numbers. {number} treats the others as missing."
        )
    return False


class _Measures(NamedTuple):
    low: float
    high: float
    mean: float
    deviation: float  # After the gaps are filled with the mean.
    missing: int


def _measure(columns: Sequence[NDArray[np.float64]]) -> list[_Measures]:
    """All at once, for the sake of wide tables."""
    values = np.stack(columns)
    n, missing = values.shape[1], np.zeros(len(values), int)
    low, high = values.min(axis=1), values.max(axis=1)
    gaps: Any = []
    if np.isnan(low).any():
        gaps = np.isnan(values)
        missing = np.count_nonzero(gaps, axis=1)
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    # Scaling by a power of two is exact, and keeps the squares from overflowing.
    size = np.ldexp(1.0, np.clip(np.frexp(np.maximum(-low, high))[1], -1000, 1000))
    size[abs(np.log2(size)) < _SAFE_EXPONENT] = 1
    if (size != 1).any():
        values /= size[:, None]
    values[gaps] = 0
    mean = values.sum(axis=1) / np.maximum(n - missing, 1)
    values -= mean[:, None]
    values[gaps] = 0
    deviation = np.sqrt(np.einsum("ij,ij->i", values, values) / n) * size
    mean, deviation = np.where(low == high, [low, 0 * low], [mean * size, deviation])
    found = low, high, mean, deviation, missing
    return list(map(_Measures, *(part.tolist() for part in found)))


def _reweighed(measures: _Measures, values: NDArray[np.float64], weights: Any) -> _Measures:
    """With the mean and the deviation of the rows, were they repeated as their weights say."""
    known = ~np.isnan(values) & (weights > 0)
    if not known.any():
        return measures
    least, span = values[known].min(), np.ptp(values[known]) or 1.0
    shares = (values[known] - least) / span
    mean = np.average(shares, weights=weights[known])
    deviation = np.sqrt(weights[known] @ (shares - mean) ** 2 / weights.sum())
    return measures._replace(mean=float(least + span * mean), deviation=float(span * deviation))


def _numbers(table: Table, columns: list[_Numeric], choices: Preparation) -> list[_Outcome]:
    measures = _measure([column.values for column in columns])
    if table.weights is not None:
        pairs = zip(measures, columns, strict=True)
        measures = [_reweighed(found, column.values, table.weights) for found, column in pairs]
    return [_number(table, *each, choices) for each in zip(columns, measures, strict=True)]


def _number(table: Table, column: _Numeric, measures: _Measures, choices: Preparation) -> _Outcome:
    name, values, forced, unit, is_time = column
    low, high, mean, deviation, missing = measures
    if missing == values.size:
        return _unused(name, "no numbers" if forced else "no values")
    if low == high and missing and not forced:  # A tick or a blank: the mean would erase it.
        return _category(table, name, choices)
    if not (forced or is_time or unit) and _is_identifier(name, values, high - low):
        warn(
            f"Column {quoted(name)} looks like an identifier, which says nothing about new rows. "
            f"{flag('--drop', name)} leaves it out."
        )
    detail = f"always {low:g}" if low == high else f"{low:g} to {high:g}"
    detail += " seconds" if is_time else f" ({' '.join(unit).strip()})" if unit else ""
    detail += ", standardised" if choices.standardize and low < high else ""
    detail += f"; missing becomes the mean, {mean:g}" if missing else ""
    centre, scale = (mean, deviation or 1.0) if choices.standardize else (0.0, 1.0)
    number = Number(name, mean, centre, scale, forced, low, high, unit, is_time)
    return number, Decision(name, "number", detail, missing)


def _is_identifier(name: str, values: NDArray[np.float64], span: float) -> bool:
    """Whole numbers, nearly all different, that count up or are named like one."""
    if span < 0.9 * _ENOUGH_ROWS or values[0] % 1 > 0:  # Spares most columns a pass.
        return False
    values = values[~np.isnan(values)]
    n = values.size
    if n < _ENOUGH_ROWS or span < 0.9 * n or np.any(values % 1):
        return False
    counts_up = span < 1.5 * n or bool(np.all(np.diff(values) > 0))
    return (counts_up or bool(_IDENTIFIER_NAME.search(name))) and np.unique(values).size >= 0.95 * n


def _reason_to_leave_out(counts: Counter[str]) -> str | None:
    if len(counts) > _FEW_DATES and _mostly(_DATE.fullmatch, list(counts)):
        return "holds dates"
    if len(counts) > 1 and _mostly(notation.is_time, list(counts)):
        return "holds times in more than one form"
    if len(counts) >= max(_ENOUGH_ROWS, 0.95 * counts.total()) and not _is_text(counts):
        return "looks like an identifier"
    return None


def _is_text(counts: Counter[str]) -> bool:
    """Several words a cell, and too many different cells for categories."""
    sample = list(counts)[:_SAMPLE]
    words = [
        len(cell.split()) if cell.isascii() else len(re.findall(WORD, cell)) for cell in sample
    ]
    if len(counts) > 100 and np.mean(words) >= 5:
        return True
    return bool(np.mean(words) >= 2.5) and len(counts) > max(5, counts.total() / 3)


def _category(table: Table, name: str, choices: Preparation) -> _Outcome:
    counts = count_levels(table, name)
    values, missing = by_frequency(counts), len(table) - counts.total()
    if len(values) == 1 and not missing and choices.intercept:
        return _unused(name, f"always {quoted(values[0])}")
    warn_of_lookalikes(name, values)
    if missing and name not in table.nominal:
        _warn_of_two_gaps(table, name)
    levels = [*values, NO_VALUE] if missing else values
    levels = levels[::-1] if len(values) == 1 else levels  # A tick is compared with a blank.
    has_reference = choices.intercept and (choices.full_rank or len(levels) == 2)
    spelt = {moment_key(value): value for value in values}
    order = [spelt[key] for key in map(moment_key, declared_order(table, name)) if key in spelt]
    category = Category(name, levels, has_reference, 0, name in table.nominal, order or ())
    return category, Decision(name, "category", describe(category), missing)


def describe(category: Category) -> str:
    values, baseline = [level for level in category.levels if level], category.baseline
    if len(values) == 1 and baseline == NO_VALUE:
        return f"{quoted(values[0])} against missing"
    detail = f"{counted(len(values), 'value')}, one-hot: {some(values, 3)}"
    detail += "" if baseline is None else f"; against {quoted(category.title(baseline))}"
    return detail + ("; missing is one more" if NO_VALUE in category.levels else "")


def _warn_of_two_gaps(table: Table, name: str) -> None:
    """Where gaps have a mark of their own, the text NA may well be a value."""
    if isinstance(table.frame, pl.DataFrame) and table.frame[name].has_nulls():
        pairs = zip(spellings(table, name)[0], distinct_names(table, name)[0], strict=True)
        taken = [text for text, found in pairs if found is None and text.strip()]
        if taken and stored_type(table, name) == pl.String and not table.options.missing:
            cure = for_shell(f"give {flag('--not-missing', taken[0])}", "make it categorical")
            warn(
                f"Column {quoted(name)} has nulls, and {some(taken)} counts as missing too. "
                f"If that is a value, {cure}."
            )


def _text(table: Table, name: str, missing: int) -> _Outcome:
    from sklearn.feature_extraction.text import TfidfVectorizer  # Predicting does without.

    texts, places = distinct_names(table, name)
    try:
        # In a large table, words seen once are most of the words and little of the signal.
        vectorizer = TfidfVectorizer(token_pattern=WORD, min_df=2 if len(table) >= 1000 else 1)
        vectorizer.fit(texts[place] or "" for place in places)
    except ValueError:
        return _unused(name, "no words that recur")
    words = vectorizer.get_feature_names_out().tolist()
    detail = f"TF-IDF of {counted(len(words), 'word')}"
    return Text(name, words, vectorizer.idf_), Decision(name, "text", detail, missing)
