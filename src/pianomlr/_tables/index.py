"""The row numbers and row names that pandas, R and Dask write beside a table."""

import re

import numpy as np

from .cells import plain_numbers
from .data import Table

_ALWAYS = re.compile(
    r"Unnamed: 0(?:\.\d+)*|__index_level_\d+__|__null_dask_index__|[Rr]ow\.?names|\.\.\.1"
)
# What an index is called once it was read back or reset. A feature may be called so too.
_PERHAPS = re.compile(r"index|level_0|X(?:\.\d+)?")
_FIRST_COLUMNS = 3
_ENOUGH_ROWS = 10


def marked_index(table: Table) -> list[str]:
    """The columns that the format or their names show to be an index."""
    return [
        name for name in table.names if table.roles.get(name) == "index" or _ALWAYS.fullmatch(name)
    ]


def index_columns(table: Table) -> list[str]:
    first = table.names[:_FIRST_COLUMNS]
    return marked_index(table) + [n for n in first if _PERHAPS.fullmatch(n) and _counts(table, n)]


def _counts(table: Table, name: str) -> bool:
    if len(table) < _ENOUGH_ROWS or not (found := plain_numbers(table, name)):
        return False
    values = np.sort(found[0])
    steps = np.diff(values)
    if name.startswith("X"):  # R counts from 1; rows without a label may have left gaps.
        return bool(values[0] >= 1 and np.all(steps >= 1) and np.mean(steps == 1) > 0.5)
    return bool(np.all(steps > 0) and not np.any(values % 1))
