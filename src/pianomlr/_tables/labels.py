"""The target column: which rows have a class, and whether its values are classes at all."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .cells import cell_at, is_number, same_key, stored_type
from .data import TRANSPOSE_ADVICE, Data, Matrix, Table
from .levels import MISSING, Levels, count_levels, warn_of_lookalikes
from .messages import InputError, counted, flag, quoted, some, warn

_Data = TypeVar("_Data", Table, Matrix)

_FEW_CLASSES = 20
_TOTAL = re.compile(r"\s*(?:(?:grand )?totals?|sum|summe|gesamt)\s*:?\s*", re.IGNORECASE)


def label_table(data: Data, target: str) -> Table:
    """The labels of either kind of data, as the column `target` of a table."""
    if isinstance(data, Table):
        return data
    if data.labels is None or data.labels.null_count() == len(data):
        raise InputError(f"{data.file} has no labels.")
    frame = pl.DataFrame({target: data.labels})
    return Table(
        file=data.file, lines=data.lines, unit=data.unit, frame=frame, options=data.options
    )


def select_rows(data: _Data, keep: NDArray[np.bool_]) -> _Data:
    if keep.all():
        return data
    kept: dict[str, Any] = {"lines": data.lines[keep]}
    if data.weights is not None:
        kept["weights"] = data.weights[keep]
    if isinstance(data, Table):
        kept["frame"] = data.frame.filter(keep)
    else:
        kept["values"] = data.values[keep]
        kept["labels"] = None if data.labels is None else data.labels.filter(keep)
    return replace(data, **kept)


def without_total(data: Table) -> Table:
    """Spreadsheets often end in a row of sums, which is no example."""
    if len(data) < 3:
        return data
    for name, cell in zip(data.names[:3], data.frame.row(-1), strict=False):
        if (
            isinstance(cell, str)
            and _TOTAL.fullmatch(cell)
            and (data.frame[name] == cell).sum() == 1
        ):
            warn(f"{data.where(-1)}: left out the last row, {quoted(cell)}, as a row of sums.")
            return select_rows(data, np.arange(len(data)) < len(data) - 1)
    return data


def report_unlabelled(labels: Table, name: str, missing: NDArray[np.bool_]) -> None:
    if missing.any():
        first = int(missing.argmax())
        cell = cell_at(labels, name, first)
        advice = f" If {quoted(cell)} is a class, give {flag('--not-missing', cell)}."
        warn(
            f"Left out {counted(int(missing.sum()), 'row')} with no value of {quoted(name)} "
            f"(first: {labels.where(first)}).{advice if cell else ''}"
        )


def training_labels(
    data: Data, target: str, confirmed: bool
) -> tuple[NDArray[np.bool_], NDArray[Any]]:
    """Which rows have a label, and their labels: integers if all are, else text."""
    table = label_table(data, target)
    counts = count_levels(table, target)
    if len(counts) < 2:
        found = f"only the class {some(list(counts))}" if counts else "no values"
        raise InputError(f"The target {quoted(target)} has {found}; a model needs two classes.")
    if not confirmed:
        _question(table, target, counts)
    names = list(counts)
    warn_of_lookalikes(target, names)
    if rare := [name for name in names if counts[name] == 1]:
        warn(f"{counted(len(rare), 'class has', 'classes have')} a single row: {some(rare)}.")

    codes, _ = Levels(names, target in table.nominal).codes(table, target)
    report_unlabelled(table, target, codes == MISSING)
    # Numbers that the format stores as floats are classes 1 and 2, not "1.0" and "2.0".
    plain = list(map(same_key, names)) if stored_type(table, target).is_float() else names
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in plain):
        classes = np.array(list(map(int, plain)))
    else:
        classes = np.array(names, object)
    return codes != MISSING, classes[codes[codes != MISSING]]


def _question(table: Table, target: str, counts: Counter[str]) -> None:
    numeric = [name for name in counts if is_number(name)]
    n_classes, n_rows = len(counts), counts.total()
    is_numeric = len(numeric) >= 0.9 * n_classes
    fractional = is_numeric and any(re.search(r"[.,][0-9]", same_key(name)) for name in numeric)
    mostly_distinct = 2 * n_classes > n_rows

    found = f"The target {quoted(target)} has {n_classes:,} different values in {n_rows:,} rows"
    advice = (
        "pianomlr predicts classes: choose another target or group the values. "
        f"If each really is a class, give {flag('--category', target)}."
    )
    looks = "continuous" if is_numeric else "like an identifier or free text"
    # With features in rows, their names lie below the target's, and its classes make the header.
    are_names = target == table.names[0] and len(table.names) > 2 and not is_numeric
    if are_names and mostly_distinct and not table.options.transpose:
        advice += TRANSPOSE_ADVICE
        if any(map(table.twin, table.names)):
            raise InputError(f"{found} and looks {looks}. {advice}")
    if (
        (fractional or mostly_distinct)
        if n_classes > _FEW_CLASSES
        else (fractional and mostly_distinct)
    ):
        raise InputError(f"{found} and looks {looks}. {advice}")
    if is_numeric and n_classes > _FEW_CLASSES and 10 * n_classes > n_rows:
        warn(f"{found} and may be continuous. {advice}")
    elif fractional:
        warn(f"{found}, some of them fractions, and may be continuous. {advice}")
