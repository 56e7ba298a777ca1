"""Tables with a row for each feature and a column for each sample, as genes are published."""

import re
from dataclasses import replace

import numpy as np

from .._tables.cells import is_number, spellings
from .._tables.data import Data, Table, TextFrame, batches, column_names, numbered
from .._tables.messages import InputError
from . import limits
from ._delimited import Grid


def transposed(table: Data, header: bool | None) -> Table:
    """The first column holds the names. With a `header`, the first row names the samples."""
    if not isinstance(table, Table):
        raise InputError(f"--transpose needs a table, and {table.file} is a sparse matrix.")
    limits.check_count(table.file, len(table), "rows to transpose", limits.MAX_COLUMNS)
    # pandas stores its index last.
    first, *samples = sorted(table.names, key=lambda name: table.roles.get(name) != "index")
    if not samples:
        raise InputError(f"--transpose: {table.file} has one column. Is --separator needed?")

    def cells(name: str) -> list[str]:
        texts, places = spellings(table, name)
        table.parsed.clear()  # Or it would keep every cell.
        return [*[name] * table.has_header, *np.array(texts, object)[places].tolist()]

    corner, *rest = cells(first)
    names = column_names([corner.strip() or "sample", *rest])
    grids = [
        Grid.of([cell for name in batch for cell in cells(name)], len(names))
        for batch in batches(samples, len(names))
    ]
    frame = TextFrame(names, Grid.stacked(grids))
    if header is None:
        header = table.has_header or not corner.strip() or _are_names(frame[names[0]].to_list())
    return replace(
        table,
        frame=frame,
        lines=numbered(len(samples), 2),
        unit="column",
        has_header=True,
        roles={names[0]: "index"} if header else {},
        target=None,
        weights=None,
        nominal=frozenset(),
        orders={},
    )


def _are_names(cells: list[str | None]) -> bool:
    """Classes recur, and measurements have fractions."""
    texts = [cell.strip() for cell in cells if cell]
    are_measures = all(map(is_number, texts)) and any(re.search("[.,]", text) for text in texts)
    return len(set(texts)) == len(cells) and not are_measures
