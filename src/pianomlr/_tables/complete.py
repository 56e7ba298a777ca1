"""Complete cases: the rows that have a value in every column that a model uses."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from .cells import distinct_names
from .columns import Category, Column, Number
from .data import Table
from .encoders import TableEncoder
from .kinds import Preparation, plan_columns
from .levels import MISSING, Levels
from .messages import InputError, InputWarning, counted, flag, quoted, some, warn

Blanks = dict[str, NDArray[np.bool_]]  # The rows without a value, of each column that has any.


def blanks_for_fit(table: Table, choices: Preparation) -> Blanks:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # The complete rows are planned again.
        columns = plan_columns(table, choices)[0]
    return _blanks(table, columns, [column.name for column in columns])


def blanks_for_model(table: Table, encoder: TableEncoder) -> Blanks:
    return _blanks(table, encoder.columns, encoder.match(table)[0])


def complete_rows(table: Table, blanks: Mapping[str, NDArray[np.bool_]]) -> NDArray[np.bool_]:
    complete: NDArray[np.bool_] = ~np.any([np.zeros(len(table), bool), *blanks.values()], axis=0)
    if not complete.any():
        raise InputError(f"{table.file} has no complete row. It lacks values of {_listed(blanks)}.")
    return complete


def report_left_out(complete: NDArray[np.bool_], blanks: Blanks) -> None:
    warn(
        f"Left out {np.sum(~complete):,} of {counted(len(complete), 'row')}, for missing values of "
        f"{_listed(blanks)}."
    )


def check_still_used(names: Iterable[str], encoder: TableEncoder) -> None:
    """A column that says nothing about the complete rows must not decide which they are."""
    for name in {*names} & {*encoder.others} - {column.name for column in encoder.columns}:
        raise InputError(
            f"Column {quoted(name)} is of no use in the complete rows, yet its gaps leave others "
            f"out. Give {flag('--drop', name)}."
        )


def _blanks(table: Table, columns: Iterable[Column], names: Iterable[str]) -> Blanks:
    found = {
        one.name: _is_blank(table, one, name) for one, name in zip(columns, names, strict=True)
    }
    return {name: rows for name, rows in found.items() if rows.any()}


def _is_blank(table: Table, column: Column, name: str) -> NDArray[np.bool_]:
    if isinstance(column, Number):
        return np.isnan(column.values(table, name))
    if isinstance(column, Category):
        return np.equal(Levels(column.levels, column.declared).codes(table, name)[0], MISSING)
    texts, places = distinct_names(table, name)
    return np.array([text is None for text in texts], bool)[places]


def _listed(blanks: Mapping[str, NDArray[np.bool_]]) -> str:
    return some([f"{quoted(name)} ({rows.sum():,})" for name, rows in blanks.items()], 8, False)
