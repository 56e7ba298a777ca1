"""The distinct values of a column of names, be they categories or classes."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from .cells import (
    TRUTH,
    alike_key,
    clean,
    declared_names,
    distinct_names,
    is_stored_text,
    moment_key,
    same_key,
    spellings,
)
from .data import ReadOptions, Table
from .messages import quoted, some, warn

MISSING, UNSEEN = -1, -2
# A long integer that went through a float, as those of pandas did for models of 0.1.0.
_ROUNDED = re.compile(r"-?(?:[0-9]{16}\.0|[0-9](?:\.[0-9]+)?e\+?1[6-9])")


def count_levels(table: Table, name: str) -> Counter[str]:
    """How often each value occurs, under its most usual spelling unless it is declared."""
    is_declared = name in table.nominal
    names, places = (declared_names if is_declared else distinct_names)(table, name)
    groups: dict[str, dict[str, int]] = {}
    for spelling, count in zip(names, np.bincount(places).tolist(), strict=True):
        if spelling is not None:
            group = groups.setdefault(spelling if is_declared else same_key(spelling), {})
            group[spelling] = group.get(spelling, 0) + count
    return Counter({by_frequency(group)[0]: sum(group.values()) for group in groups.values()})


def natural_order(levels: Iterable[str]) -> list[str]:
    """By value if all are numbers, and else by name."""
    names = sorted(levels, key=lambda level: (level.casefold(), level))
    with suppress(ValueError):
        return sorted(names, key=float)
    return names


def by_frequency(counts: Mapping[str, int]) -> list[str]:
    """Ties go by name, so that the order of the rows does not matter."""
    return sorted(counts, key=lambda level: (-counts[level], level))


def warn_of_lookalikes(name: str, levels: Sequence[str]) -> None:
    """They are not merged, for "Aa" and "AA" may well differ."""
    groups: dict[str, list[str]] = {}
    for level in {same_key(level): level for level in levels}.values():  # 1.0 is no typing of 1.
        groups.setdefault(alike_key(level), []).append(level)
    if alike := [" / ".join(map(quoted, group)) for group in groups.values() if len(group) > 1]:
        warn(
            f"Column {quoted(name)} has values that differ only in letter case, spacing or a full "
            f"stop, and they count as different: {some(alike, 3, quote=False)}."
        )


def _loose_key(name: str) -> str:
    """Also equal for what programs turn into each other: True and 1, or 007 and 7."""
    key = alike_key(name)
    return key.lstrip("0") or "0" if key.isdecimal() else TRUTH.get(key, key)


class Levels:
    """Finds the known value that a spelling stands for."""

    def __init__(self, levels: Sequence[str], declared: bool = False) -> None:
        self._declared = declared
        self._exact = {moment_key(level): code for code, level in enumerate(levels)}
        self._exact |= {level: code for code, level in enumerate(levels)}
        self._same = {same_key(level): code for code, level in enumerate(levels)} | self._exact
        self._alike = _unambiguous(map(alike_key, levels))
        self._loose = _unambiguous(map(_loose_key, levels))
        self._rounded = {
            float(level): code for code, level in enumerate(levels) if _ROUNDED.fullmatch(level)
        }

    def code(self, spelling: str, legacy: bool = False) -> int:
        for key in (spelling, same_key(spelling)):
            if key in self._same:
                return self._same[key]
        if legacy or alike_key(spelling) in self._alike:
            return self._alike.get(alike_key(spelling), UNSEEN)
        if re.fullmatch(r"-?[0-9]{16,20}", spelling) and float(spelling) in self._rounded:
            return self._rounded[float(spelling)]
        return self._loose.get(_loose_key(spelling), UNSEEN)

    def exact_code(self, spelling: str) -> int:
        return self._exact.get(spelling, self._exact.get(moment_key(spelling), UNSEEN))

    def _code_of_missing(self, text: str, options: ReadOptions) -> int:
        """NA is no gap where it is a known value, unless the user says so."""
        text = clean(text)
        if not text or text.lower() in (spelling.strip().lower() for spelling in options.missing):
            return MISSING
        return self._same.get(text, MISSING)

    def codes(self, table: Table, name: str) -> tuple[NDArray[np.intp], list[str]]:
        """Each row's position among the levels, or MISSING or UNSEEN; and the unseen values.

        Declared levels are found as they are spelt. Among declared text, they are found only so.
        """
        (names, places), options = distinct_names(table, name), table.options
        codes = [
            self.code(found, options.legacy) if found else self._code_of_missing(text, options)
            for found, text in zip(names, spellings(table, name)[0], strict=True)
        ]
        if self._declared and is_stored_text(table, name):
            spelt, places = declared_names(table, name)
            exact = [self.exact_code(text) if text else MISSING for text in spelt]
            if name in table.nominal:
                names, codes = spelt, exact
            else:  # `spelt` may have one more, the empty text.
                pairs = zip_longest(exact, codes, fillvalue=MISSING)
                codes = [code if code >= 0 else guess for code, guess in pairs]
        unseen = [str(found) for found, code in zip(names, codes, strict=False) if code == UNSEEN]
        return np.array(codes, np.intp)[places], unseen


def _unambiguous(keys: Iterable[str]) -> dict[str, int]:
    codes: dict[str, int] = {}
    for code, key in enumerate(keys):
        codes[key] = UNSEEN if key in codes else code
    return codes
