"""What a cell's text means: missing, a number or a name."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import TypeVar, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .data import ReadOptions, Table, TextFrame
from .messages import InputError, flag, for_shell, quoted

_Parsed = TypeVar("_Parsed")

_PARSED_CELLS = 2**23  # Parsed at once, and kept: a smaller table is parsed only once.
_NO_ROWS = np.empty(0, np.intp)
EMPTY = "(empty)"  # A declared level that has no text.
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d:\d\d)(?:\.([0-9]+))?(Z|[+-]\d\d:?\d\d)?")
TRUTH = {"false": "0", "true": "1"}
_SPREADSHEET_ERRORS = {
    *("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"),
    *("#spill!", "#calc!", "#field!", "#blocked!", "#connect!", "#busy!", "#unknown!"),
}
_MISSING_NAME = {"", "?", "na", "n/a", "nan", "null", "<na>", "\\n", *_SPREADSHEET_ERRORS}
# These could be a category's name, but not a number.
_MISSING_NUMBER = {*_MISSING_NAME, "none", "nil", "missing", "n.a.", ".", "-", "--", "\u2013", "—"}


def _number_pattern(decimal: str) -> str:
    group = "[. ']" if decimal == "," else "[, ']"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}"
    return rf"^[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:e[+-]?[0-9]+)?%?$"


_NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
_EITHER_NUMBER = re.compile("|".join(_NUMBER.values()))


def _once(parse: Callable[[Table, str], _Parsed]) -> Callable[[Table, str], _Parsed]:
    @functools.wraps(parse)
    def remembered(table: Table, name: str) -> _Parsed:
        if (parse, name) not in table.parsed:
            table.parsed[parse, name] = parse(table, name)
        return cast(_Parsed, table.parsed[parse, name])

    return remembered


def missing_spellings(options: ReadOptions, numeric: bool) -> set[str]:
    usual = _MISSING_NUMBER if numeric else _MISSING_NAME
    if not (options.missing or options.not_missing):
        return usual
    added = {spelling.strip().lower() for spelling in options.missing}
    return (usual | added) - {spelling.strip().lower() for spelling in options.not_missing}


def _missing_codes(table: Table) -> list[float]:
    """A code such as -999 is missing however it is formatted."""
    codes = []
    for spelling in table.options.missing:
        with suppress(ValueError):
            codes.append(float(spelling.replace(",", ".") if table.decimal == "," else spelling))
    return codes


def _without(values: NDArray[np.float64], codes: list[float]) -> NDArray[np.float64]:
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def clean(cell: str) -> str:
    """A name without padding, its accents composed."""
    return unicodedata.normalize("NFC", cell.strip("\0\ufeff\u200b").strip())


@functools.lru_cache(1024)  # Wide tables repeat the same few values.
def same_key(name: str) -> str:
    """Equal for names that surely mean the same, such as 1, +1 and 1.0."""
    if whole := re.fullmatch(r"\+?(-?[0-9]+)(?:[.,]00?)?", name):
        return whole[1]
    return name.lower() if name.lower() in ("true", "false") else moment_key(name)


def moment_key(name: str) -> str:
    """Equal for one instant, in any zone and unit, and for a day and its midnight."""
    if not (found := _MOMENT.fullmatch(name)):
        return name
    day, time, fraction, zone = found.groups("")
    if zone:
        with suppress(ValueError, OverflowError):
            day, time = str(datetime.fromisoformat(f"{day} {time}{zone}").astimezone(UTC)).split()
            time, zone = time.removesuffix("+00:00"), "Z"
    key = f"{day} {time}" + f".{fraction}".rstrip("0").removesuffix(".") + zone
    return key.removesuffix(" 00:00:00")


@functools.lru_cache(1024)
def alike_key(name: str) -> str:
    """Equal for names that differ as typing does: in letter case, spacing or a final stop."""
    plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return same_key(plain.removeprefix("'").removesuffix("."))


def is_number(cell: str) -> bool:
    """A quick look at one cell, by either decimal mark."""
    bare = cell.strip().strip("$€£¥() ").lower()
    return bool(_EITHER_NUMBER.match(bare))


def is_missing_number(cell: str) -> bool:
    return cell.strip().lower() in _MISSING_NUMBER


def _as_text(table: Table, column: pl.Series) -> pl.Series:
    if column.dtype == pl.Duration:
        column = _seconds(column)
    if not column.dtype.is_nested():
        with suppress(pl.exceptions.PolarsError):
            return column.cast(pl.String)
    raise InputError(
        f"{table.file}: column {quoted(column.name)} holds {column.dtype}, which is neither "
        f"numbers nor text. Leave it out with {flag('--drop', column.name)}."
    )


def _seconds(durations: pl.Series) -> pl.Series:
    return durations.dt.total_microseconds() / 1e6


@_once
def spellings(table: Table, name: str) -> tuple[list[str], NDArray[np.intp]]:
    """The different cells of a column of any type, as text, and each row's place among them."""
    if isinstance(table.frame, TextFrame):
        return table.frame.cells.distinct(table.frame.positions[name])
    cells = _as_text(table, table.frame[name]).fill_null("").to_list()
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    return list(places), np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))


def cell_at(table: Table, name: str, row: int) -> str:
    texts, places = spellings(table, name)
    return texts[int(places[row])].strip()


@_once
def distinct_names(table: Table, name: str) -> tuple[list[str | None], NDArray[np.intp]]:
    """A column's `spellings`, cleaned and with None for missing."""
    texts, places = spellings(table, name)
    missing = missing_spellings(table.options, numeric=False)
    if table.marks_missing and not table.options.legacy:
        missing = {spelling.strip().lower() for spelling in table.options.missing}
    if stored_type(table, name).is_float():  # A stored -1 is spelt -1.0.
        missing = missing | set(map(str, _missing_codes(table)))
    names = map(clean, _as_levels(texts, stored_type(table, name)))
    return [None if name.lower() in missing or not name else name for name in names], places


@_once
def declared_names(table: Table, name: str) -> tuple[list[str | None], NDArray[np.intp]]:
    """Like `distinct_names`, but each is taken as it is spelt, and only a null is missing."""
    if not is_stored_text(table, name):
        return distinct_names(table, name)
    texts, places = spellings(table, name)
    names = [text or None for text in texts]
    if isinstance(table.frame, pl.DataFrame) and "" in texts:
        empty = (table.frame[name].cast(pl.String) == "").fill_null(False).to_numpy()
        if empty.any():
            names, places = [*names, EMPTY], np.where(empty, len(names), places)
    missing = {spelling.strip().lower() for spelling in table.options.missing}
    return [None if one and one.strip().lower() in missing else one for one in names], places


def declared_order(table: Table, name: str) -> list[str]:
    """The levels as `declared_names` has them, if the format gives them an order."""
    if (levels := table.orders.get(name)) is None:
        return []
    texts = _as_text(table, levels).drop_nulls().to_list()
    return [text or EMPTY for text in _as_levels(texts, levels.dtype)]


def _as_levels(texts: list[str], dtype: pl.DataType) -> list[str]:
    """Each library has its own unit of time, and pandas has no type for dates."""
    if dtype != pl.Datetime:
        return texts
    cells = (
        pl.Series(texts, dtype=pl.String)
        .str.replace(r"(\.\d{3})($|[+-])", "${1}000${2}")
        .str.replace(r"(\.\d{6})000", "${1}")
        .str.replace(r"\.0{6}([+-])", "${1}")
    )
    days = cells.str.strip_suffix(" 00:00:00.000000")
    return (cells if days.str.contains(" ").any() else days).to_list()


def is_stored_text(table: Table, name: str) -> bool:
    return stored_type(table, name) in (pl.String, pl.Categorical, pl.Enum)


def stored_type(table: Table, name: str) -> pl.DataType:
    return pl.String() if isinstance(table.frame, TextFrame) else table.frame[name].dtype


def _bare(cells: pl.Series) -> pl.Series:
    """Cells in lower case, without the currency signs and special characters of formats."""
    return (
        cells.str.normalize("NFKC")
        .str.strip_chars()
        .str.to_lowercase()
        .str.replace_many(["\u2212", "\u2019", " %", "\0"], ["-", "'", "%", ""])
        .str.replace(r" ?\p{Sc} ?([0-9.,(-])| ?\p{Sc}$", "${1}")
        .str.replace(r"^\(([0-9].*)\)$|^([0-9][0-9.,' ]*)-$", "-${1}${2}")
    )


def _parse(bare: pl.Series, decimal: str) -> NDArray[np.float64]:
    digits = bare.str.replace_all(rf"[^0-9e+{decimal}-]", "").str.replace(",", ".", literal=True)
    values = digits.cast(pl.Float64, strict=False).to_numpy()
    values = np.where(bare.str.ends_with("%").to_numpy(), values / 100, values)
    return np.where(bare.str.contains(_NUMBER[decimal]).to_numpy(), values, np.nan)


def find_decimal(cells: Sequence[str] | pl.Series) -> str | None:
    """The decimal mark that the cells show, or None if each could be read both ways."""
    if not len(cells):
        return None
    bare = _bare(pl.Series(cells, dtype=pl.String).unique())
    point, comma = (bare.str.contains(_NUMBER[decimal]).sum() for decimal in ".,")
    return None if point == comma else "." if point > comma else ","


Numbers = tuple[NDArray[np.float64], NDArray[np.intp]]


def numbers(table: Table, name: str) -> Numbers:
    """A column as numbers, and the rows that are neither numbers nor missing. Both give NaN."""
    return plain_numbers(table, name) or _formatted_numbers(table, name)


def plain_numbers(table: Table, name: str) -> Numbers | None:
    """`numbers` of a column that is stored as such, or whose text needs no interpreting."""
    if isinstance(table.frame, TextFrame):
        values = _parsed_in_bulk(table, table.frame, table.frame.positions[name])
        return None if values is None else (values, _NO_ROWS)
    column = table.frame[name]
    if column.dtype == pl.Duration:
        column = _seconds(column)
    if not (column.dtype.is_numeric() or column.dtype == pl.Boolean):
        return None
    return with_strays(_without(column.cast(pl.Float64).to_numpy(), _missing_codes(table)))


def _parsed_in_bulk(table: Table, frame: TextFrame, position: int) -> NDArray[np.float64] | None:
    """Text lies row by row, so a column's neighbours are parsed with it."""
    width = max(1, _PARSED_CELLS // max(1, len(table)))
    first = position - position % width
    if table.parsed.get(_parsed_in_bulk, (None,))[0] != first:
        table.parsed.pop(_parsed_in_bulk, None)
        values = np.empty((min(width, len(frame.columns) - first), len(table)))
        missing = list(missing_spellings(table.options, numeric=True))
        plain = frame.cells.numbers(
            values, first, table.decimal or "", missing, pl.thread_pool_size()
        )
        table.parsed[_parsed_in_bulk] = first, _without(values, _missing_codes(table)), plain
    _, values, plain = table.parsed[_parsed_in_bulk]
    return values[position - first] if plain[position - first] else None


@_once
def _formatted_numbers(table: Table, name: str) -> Numbers:
    texts, places = spellings(table, name)
    return with_strays(read_numbers(table, name, texts)[places])


def with_strays(values: NDArray[np.float64]) -> Numbers:
    """Infinity stands for what is no finite number."""
    strays = np.isinf(values).nonzero()[0]
    return (np.where(np.isinf(values), np.nan, values) if strays.size else values), strays


def read_numbers(table: Table, name: str, texts: list[str]) -> NDArray[np.float64]:
    """For each of a column's `spellings`, or what is left of it without a unit: its value.

    NaN where it is missing, and infinity where it is no number.
    """
    cells, codes = pl.Series(texts, dtype=pl.String), _missing_codes(table)
    plain = cells.cast(pl.Float64 if table.decimal == "." else pl.Int64, strict=False)
    values = plain.cast(pl.Float64).to_numpy(writable=True)
    values = _without(values, list(filter(math.isinf, codes)))
    others = np.flatnonzero((plain.is_null() & (cells != "")).to_numpy())
    if others.size:
        bare = _bare(cells.gather(others))
        has_points = table.decimal == "." and np.any(np.nan_to_num(values, posinf=0, neginf=0) % 1)
        # A column's own evidence counts before the rest of the file's.
        decimal = table.options.decimal or ("." if has_points else find_decimal(bare))
        decimal = decimal or table.dialect.decimal or table.decimal
        if decimal is None:
            _refuse_ambiguous(table, name, others[abs(_parse(bare, ".") - _parse(bare, ",")) > 0])
        parsed = _parse(bare, decimal or ".")
        missing = bare.is_in(list(missing_spellings(table.options, numeric=True))).to_numpy()
        values[others] = np.where(missing, np.nan, np.where(np.isnan(parsed), np.inf, parsed))
    return _without(values, list(filter(math.isfinite, codes)))


def _refuse_ambiguous(table: Table, name: str, ambiguous: NDArray[np.intp]) -> None:
    if ambiguous.size:
        row = int(np.argmax(spellings(table, name)[1] == ambiguous[0]))
        raise InputError(
            f"{table.where(row)}: {quoted(cell_at(table, name, row))} in column {quoted(name)} may "
            "have a decimal mark or a thousands separator. "
            + for_shell(
                "Give --decimal . or --decimal , to say which mark the file uses.",
                "Convert the column to numbers.",
            )
        )
