"""How a model's features follow from the columns that its user knows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .._data import Data, LocalData
from .._runtime.types import Floats, Indices, Matrix
from .._runtime.warn import warn

Setting = tuple[Indices, Floats]  # some inputs, and the values that every row is to have in them


@dataclass(frozen=True)
class Variable:
    """One of the user's columns. A number is one input, and a category has indicators."""

    name: Any
    inputs: Indices
    levels: Sequence[str] = ()  # the baseline first, which may lack an indicator
    position: Callable[[Any], int] | None = None  # of a value among them; it raises for a stray

    def at_level(self, position: int) -> Setting:
        lit = position - len(self.levels) + len(self.inputs)
        return self.inputs, (np.arange(len(self.inputs)) == lit).astype(float)

    def at(self, value: Any) -> Setting:
        if self.position is not None:
            return self.at_level(self.position(value))
        if not (isinstance(value, Real | np.bool_) and np.isfinite(float(value))):
            raise ValueError(f"at: {self.name!r} takes finite numbers, not {value!r}.")
        return self.inputs, np.array([float(value)])


class Formula(Protocol):
    @property
    def stepped(self) -> set[int]:
        """The inputs by which some feature has steps."""

    def features(self, inputs: Matrix) -> Matrix: ...

    def slopes(self, inputs: Matrix, by: int) -> tuple[Indices, Floats]:
        """The features that depend on one input, and each row's derivatives of them by it."""


@dataclass(frozen=True)
class Design:
    """The inputs are numbers and indicators. Without a `formula`, they are the features."""

    names: Sequence[str]  # of the inputs
    find: Callable[[Any], Variable]  # by its name; it raises for a stray
    categories: Sequence[Variable] = ()
    formula: Formula | None = None
    inputs: Matrix = None  # of all the rows, for the formula

    def features(self, data: LocalData, rows: slice, settings: Sequence[Setting]) -> Matrix:
        """Of these rows, were they as in `settings`."""
        inputs = (data.X if self.formula is None else self.inputs)[rows]
        for setting in settings:
            inputs = _with(setting, inputs)
        if self.formula is None:
            return inputs
        features = self.formula.features(inputs)
        if not np.isfinite(features.data if sparse.issparse(features) else features).all():
            where = [
                f"{self.names[at]} = {value:g}"
                for columns, values in settings
                for at, value in zip(columns, values, strict=True)
            ]
            raise ValueError(f"at: the formula has no finite value where {', '.join(where[:8])}.")
        return features


def indicators_among(data: Data, names: Sequence[str]) -> list[Variable]:
    """A matrix names no categories, so each of its columns of 0 and 1 counts as one."""
    low, high = data.summary.low, data.summary.high
    candidates = np.flatnonzero(np.isin(low, (0, 1)) & np.isin(high, (0, 1)))
    counts = data.total(partial(_coincidences, columns=candidates))
    binary = np.flatnonzero(counts[0] == 0)
    together, columns = counts[1:][np.ix_(binary, binary)], candidates[binary]
    occurs = np.diag(together) > 0
    if len(pairs := np.argwhere((together == 0) & occurs & occurs[:, None])):
        one, other = (names[at] for at in columns[pairs[0]])
        warn(
            f"{one!r} and {other!r} are never both 1, but each is changed alone here. If they are "
            "levels of one category, give that to a TableClassifier."
        )
    return [Variable(names[at], np.array([at]), ("0", "1")) for at in columns]


def _coincidences(data: LocalData, columns: Indices) -> Floats:
    """Row 0 counts each column's values other than 0 and 1. The rest is the columns' X'X."""
    counts = np.zeros((1 + len(columns), len(columns)))
    for rows in data.row_blocks(data.n_features):
        x = data.dense_rows(rows)[data.targets.mass[rows] > 0][:, columns]
        counts += np.vstack([(x % 1 > 0).sum(axis=0), x.T @ x])
    return counts


def _with(setting: Setting, rows: Matrix) -> Matrix:
    columns, values = setting
    if not sparse.issparse(rows):
        rows = np.array(rows, np.float64)
        rows[:, columns] = values
        return rows
    n, d = rows.shape
    rest = sparse.csr_array(
        (np.where(np.isin(rows.indices, columns), 0, rows.data), rows.indices, rows.indptr), (n, d)
    )
    row = sparse.csr_array((values, (0 * columns, columns)), (1, d))
    row.eliminate_zeros()
    return rest + row[np.zeros(n, np.intp)]
