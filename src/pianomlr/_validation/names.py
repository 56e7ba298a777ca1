"""What makes two names the same, and what messages call a column. This file imports little."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any

_FILLERS = re.compile(r"[\s_.-]+")
# Not fillers: the mark in 1.5 or Q1_1, the sign in t_-1 or CD4-, and the point in .5.
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_.-]+(?=\d)")
_SIGN = re.compile(r"-(?:(?<![^\W_]-)(?=\.?\d)|(?=\0|\Z))")
_POINT = re.compile(r"\.(?<![^\W_]\.)(?=\d)")
_MOST_NAMED = 8

Titles = Callable[[Sequence[int]], str]
_TITLES: ContextVar[Titles | None] = ContextVar("titles", default=None)


def name_text(label: Any) -> str:
    """A name of any type as text. Arrow spells those of pandas in the same way."""
    return str(tuple(map(str, label))) if isinstance(label, tuple) else str(label)


def name_key(name: str) -> str:
    """What two spellings of one column's name have in common."""
    name = unicodedata.normalize("NFKC", name).casefold()
    name = _POINT.sub("\1", _SIGN.sub("\u2212", name))
    return _FILLERS.sub("", _BETWEEN_DIGITS.sub("\1", name))


def name_keys(names: Sequence[str]) -> list[str]:
    """`name_key` of each, in one pass unless a name holds a NUL."""
    keys = name_key("\0".join(names)).split("\0")
    return keys if len(keys) == len(names) else list(map(name_key, names))


def is_numbered(labels: Iterable[Any]) -> bool:
    """Whether they are 0, 1, 2, ..., as pandas calls what nobody has named."""
    return all(isinstance(label, Integral) and label == at for at, label in enumerate(labels))


def doubled(names: Iterable[Any]) -> list[Any]:
    return [name for name, count in Counter(names).items() if count > 1]


def difference(given: Sequence[str], wanted: Sequence[str]) -> str:
    """How the columns of X differ from those of the fit."""
    if missing := set(wanted) - set(given):
        return f"X lacks the column {min(missing)!r}"
    if unseen := set(given) - set(wanted):
        return f"X has the unknown column {min(unseen)!r}"
    found, place = next(pair for pair in zip(given, wanted, strict=True) if pair[0] != pair[1])
    return f"their order differs: X has the column {found!r} in place of {place!r}"


def listed(noun: str, plural: str, values: Sequence[Any]) -> str:
    shown = ", ".join(map(repr, values[:_MOST_NAMED]))
    more = f" and {len(values) - _MOST_NAMED:,} more" if len(values) > _MOST_NAMED else ""
    return f"{noun if len(values) == 1 else plural} {shown}{more}"


def columns_title(columns: Sequence[int], names: Sequence[Any] | None) -> str:
    """Such as "columns 'rain', 'ph'", from positions in a matrix that may have no `names`."""
    if names is None and (titles := _TITLES.get()):
        return titles(columns)
    return listed("column", "columns", [at if names is None else names[at] for at in columns])


@contextmanager
def titled(titles: Titles | None) -> Iterator[None]:
    """Meanwhile, messages about a matrix without names speak of the table that it encodes."""
    token = _TITLES.set(titles)
    try:
        yield
    finally:
        _TITLES.reset(token)
