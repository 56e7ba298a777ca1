"""What a cell's text means: missing, a number or a name."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar, cast

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .data import BLOCK_CELLS, ReadOptions, Table
from .messages import InputError, quoted

_Parsed = TypeVar("_Parsed")

_WIDE = 100  # columns
_SPREADSHEET_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"}
_MISSING_NAME = {"", "?", "na", "n/a", "nan", "null", "<na>", "\\n", *_SPREADSHEET_ERRORS}
# These could be a category's name, but not a number.
_MISSING_NUMBER = {*_MISSING_NAME, "none", "nil", "missing", "n.a.", ".", "-", "--", "\u2013", "—"}


def _number_pattern(decimal: str) -> str:
    group = "[. ']" if decimal == "," else "[, ']"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}"
    return rf"^[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:e[+-]?[0-9]+)?%?$"


_NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}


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


def _missing_codes(options: ReadOptions) -> list[float]:
    """A code such as -999 is missing however it is formatted."""
    codes = []
    for spelling in options.missing:
        with suppress(ValueError):
            codes.append(float(spelling))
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
    return name.lower() if name.lower() in ("true", "false") else name


@functools.lru_cache(1024)
def alike_key(name: str) -> str:
    """Equal for names that differ as typing does: in letter case, spacing or a final stop."""
    plain = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return same_key(plain.removeprefix("'").removesuffix("."))


def is_number(cell: str) -> bool:
    """A quick look at one cell, by either decimal mark."""
    bare = cell.strip().strip("$€£¥() ").lower()
    return any(re.match(pattern, bare) for pattern in _NUMBER.values())


def is_missing_number(cell: str) -> bool:
    return cell.strip().lower() in _MISSING_NUMBER


def as_text(table: Table, name: str) -> pl.Series:
    """A column of any type as text."""
    column = table.frame.get_column(name)
    if column.dtype == pl.String:
        return column
    if not column.dtype.is_nested():
        with suppress(pl.exceptions.PolarsError):
            return column.cast(pl.String)
    raise InputError(
        f"{table.file}: column {quoted(name)} holds {column.dtype}, which is neither numbers "
        "nor text. Leave it out with --drop."
    )


@_once
def distinct_names(table: Table, name: str) -> tuple[list[str | None], NDArray[np.intp]]:
    """A column's spellings, cleaned and with None for missing, and each row's place among them."""
    cells = as_text(table, name).to_list()
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    missing = missing_spellings(table.options, numeric=False)
    if table.frame.get_column(name).dtype.is_float():  # A stored -1 is spelt -1.0.
        missing = missing | set(map(str, _missing_codes(table.options)))
    names = (clean(cell or "") for cell in places)
    return (
        [None if name.lower() in missing or not name else name for name in names],
        np.fromiter(map(places.__getitem__, cells), np.intp, len(cells)),
    )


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


def find_decimal(columns: Iterable[pl.Series]) -> str | None:
    """The decimal mark that the cells show, or None if each could be read both ways."""
    bare = _bare(pl.concat(columns).drop_nulls().unique())
    point, comma = (bare.str.contains(_NUMBER[decimal]).sum() for decimal in ".,")
    return None if point == comma else "." if point > comma else ","


@_once
def numbers(table: Table, name: str) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """A column as numbers, and the rows that are neither numbers nor missing. Both give NaN."""
    codes = _missing_codes(table.options)
    finite = list(filter(math.isfinite, codes))  # In text, infinity also marks what is no number.
    if name in (simple := _simple_columns(table)):
        values = _without(simple[name], finite)
    elif (column := table.frame[name]).dtype.is_numeric() or column.dtype == pl.Boolean:
        values = _without(column.cast(pl.Float64).to_numpy(), codes)
    else:
        values = _without(_read_numbers(table, as_text(table, name)), finite)
    strays = np.isinf(values).nonzero()[0]
    return (np.where(np.isinf(values), np.nan, values) if strays.size else values), strays


def _simple_columns(table: Table) -> dict[str, NDArray[np.float64]]:
    """Those of a wide table's columns of text that hold only simple numbers and gaps.

    They are parsed many at a time, since a call to polars costs as much as a thousand cells.
    """
    if _simple_columns not in table.parsed:
        found = table.parsed[_simple_columns] = {}
        if len(table.names) >= _WIDE and len(table):
            texts = [column for column in table.frame.get_columns() if column.dtype == pl.String]
            step = max(1, BLOCK_CELLS // len(table))
            for start in range(0, len(texts), step):
                columns = texts[start : start + step]
                rows = _simple_numbers(table, pl.concat(columns)).reshape(len(columns), -1)
                for at in np.flatnonzero(~np.isinf(rows).any(axis=1)):
                    found[columns[at].name] = rows[at]
    return cast("dict[str, NDArray[np.float64]]", table.parsed[_simple_columns])


def _simple_numbers(table: Table, cells: pl.Series) -> NDArray[np.float64]:
    """NaN where a cell is missing, and infinity where it takes its column to tell its meaning."""
    values, rows = _plain_numbers(table, cells)
    others = cells.gather(rows)
    values[rows] = np.inf
    if table.decimal == "," and table.options.decimal != ".":
        simple = others.str.contains(r"^[+-]?[0-9]+,[0-9]+(?:[eE][+-]?[0-9]+)?$")
        points = others.filter(simple).str.replace(",", ".", literal=True)
        values[rows[simple.to_numpy()]] = points.cast(pl.Float64).to_numpy()
    missing = list(missing_spellings(table.options, numeric=True))
    values[rows[others.str.to_lowercase().is_in(missing).to_numpy()]] = np.nan
    return values


def _plain_numbers(table: Table, cells: pl.Series) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """The cells that need no interpreting, and the rows of the others that are not empty."""
    plain = cells.cast(pl.Float64 if table.decimal == "." else pl.Int64, strict=False)
    values = plain.cast(pl.Float64).to_numpy(writable=True)
    values = _without(values, list(filter(math.isinf, _missing_codes(table.options))))
    if plain.null_count() == cells.null_count():
        return values, np.empty(0, np.intp)
    return values, np.flatnonzero((plain.is_null() & cells.is_not_null()).to_numpy())


def _read_numbers(table: Table, cells: pl.Series) -> NDArray[np.float64]:
    """NaN where a cell is missing and infinity where it is no number."""
    values, rows = _plain_numbers(table, cells)
    if not rows.size:
        return values

    # Only cells that are not plain numbers take the slow way, each spelling once.
    spellings = cells.gather(rows).unique(maintain_order=True)
    bare = _bare(spellings)
    points_seen = table.decimal == "." and bool(
        np.any(np.nan_to_num(values, posinf=0, neginf=0) % 1)
    )
    decimal = table.options.decimal or ("." if points_seen else _column_decimal(table, bare))
    if decimal is None:
        both = np.flatnonzero(np.abs(_parse(bare, ".") - _parse(bare, ",")) > 0)
        if both.size:
            spelling = spellings[int(both[0])]
            raise InputError(
                f"{table.where(int((cells == spelling).arg_true()[0]))}: {quoted(spelling)} in "
                f"column {quoted(cells.name)} may have a decimal mark or a thousands separator. "
                "Give --decimal . or --decimal , to say which mark the file uses."
            )
    parsed = _parse(bare, decimal or ".")
    missing = bare.is_in(list(missing_spellings(table.options, numeric=True))).to_numpy()
    parsed = np.where(missing, np.nan, np.where(np.isnan(parsed), np.inf, parsed))
    values[rows] = cells.gather(rows).replace_strict(spellings, pl.Series(parsed)).to_numpy()
    return values


def _column_decimal(table: Table, bare: pl.Series) -> str | None:
    """A column's own evidence counts before the rest of the file's."""
    return find_decimal([bare]) or table.decimal
