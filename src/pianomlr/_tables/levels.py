"""The distinct values of a column of names, be they categories or classes."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from .cells import alike_key, distinct_names, same_key
from .data import Table
from .messages import quoted, some, warn

MISSING, UNSEEN = -1, -2


def count_levels(table: Table, name: str) -> Counter[str]:
    """How often each value occurs, under its most usual spelling."""
    spellings, places = distinct_names(table, name)
    groups: dict[str, dict[str, int]] = {}
    for spelling, count in zip(spellings, np.bincount(places).tolist(), strict=True):
        if spelling is not None:
            group = groups.setdefault(same_key(spelling), {})
            group[spelling] = group.get(spelling, 0) + count
    return Counter({by_frequency(group)[0]: sum(group.values()) for group in groups.values()})


def by_frequency(counts: Mapping[str, int]) -> list[str]:
    """Ties go by name, so that the order of the rows does not matter."""
    return sorted(counts, key=lambda level: (-counts[level], level))


def warn_of_lookalikes(name: str, levels: Sequence[str]) -> None:
    """They are not merged, for "Aa" and "AA" may well differ."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        groups.setdefault(alike_key(level), []).append(level)
    if alike := [" / ".join(map(quoted, group)) for group in groups.values() if len(group) > 1]:
        warn(
            f"Column {quoted(name)} has values that differ only in letter case, spacing or a full "
            f"stop, and they count as different: {some(alike, 3, quote=False)}."
        )


class Levels:
    """Finds the known value that a spelling stands for."""

    def __init__(self, levels: Sequence[str]) -> None:
        self._same = {same_key(level): code for code, level in enumerate(levels)}
        self._same |= {level: code for code, level in enumerate(levels)}
        self._alike: dict[str, int] = {}
        for code, key in enumerate(map(alike_key, levels)):
            self._alike[key] = UNSEEN if key in self._alike else code

    def _code(self, spelling: str | None) -> int:
        if spelling is None:
            return MISSING
        for key in (spelling, same_key(spelling)):
            if key in self._same:
                return self._same[key]
        return self._alike.get(alike_key(spelling), UNSEEN)

    def codes(self, table: Table, name: str) -> tuple[NDArray[np.intp], list[str]]:
        """Each row's position among the levels, or MISSING or UNSEEN; and the unseen values."""
        spellings, places = distinct_names(table, name)
        codes = [self._code(spelling) for spelling in spellings]
        unseen = [str(s) for s, code in zip(spellings, codes, strict=True) if code == UNSEEN]
        return np.array(codes, np.intp)[places], unseen
