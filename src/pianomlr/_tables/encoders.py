"""From the rows of a file to the matrix that a classifier takes."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._validation.names import doubled, name_key, name_keys
from .cells import is_number
from .columns import (
    DENSE_WIDTH,
    KINDS,
    Category,
    Column,
    Features,
    Gaps,
    Number,
    Text,
    encode_numbers,
)
from .data import Dialect, Matrix, ReadOptions, Table, batches
from .index import marked_index
from .messages import InputError, counted, for_shell, quoted, some, warn

# Saved only if they are set, so that a model which needs none opens in earlier releases too.
_IF_SET = ("reference", "declared", "order", "numbered")


@dataclass(frozen=True)
class TableEncoder:
    """The columns in use, and enough of the training file's shape to find them in another."""

    columns: list[Column]
    others: list[str]  # Every column but the target and an index, used or not, in order.
    has_header: bool
    target: str | None = None
    target_position: int = -1
    dialect: Dialect | None = field(default_factory=Dialect)  # None if release 0.1.0 read it.
    numbered: bool = False  # Whether x0, x1, ... were the columns 0, 1, ... of a pandas frame.
    # Columns whose weights are all zero. They are not read, so a file need not have them.
    idle: frozenset[str] = field(default=frozenset(), kw_only=True)

    @classmethod
    def of_numbers(cls, names: list[str], has_header: bool) -> "TableEncoder":
        return cls([Number(name) for name in names], names, has_header)

    @cached_property
    def feature_names(self) -> list[str]:
        return [name for column in self.columns for name in column.feature_names()]

    def standardisation(self) -> NDArray[np.float64]:
        """Each feature's centre, and its scale."""
        pairs = [(c.centre, c.scale) if isinstance(c, Number) else (0, 1) for c in self.columns]
        return np.array(pairs, float).repeat(self._widths, axis=0).T

    def for_weights(self, used: NDArray[np.bool_]) -> "TableEncoder":
        """An encoder that reads only the columns behind the `used` features."""
        starts = np.cumsum([0, *self._widths[:-1]])
        needed = np.logical_or.reduceat(used, starts)
        return replace(self, idle=frozenset(c.name for c in compress(self.columns, ~needed)))

    @cached_property
    def _widths(self) -> list[int]:
        return [len(column.feature_names()) for column in self.columns]

    @cached_property
    def _needed(self) -> list[Column]:
        return [column for column in self.columns if column.name not in self.idle]

    @cached_property
    def _sparse(self) -> bool:
        wide = len(self.feature_names) > DENSE_WIDTH * len(self.columns)
        return wide or any(isinstance(column, Text) for column in self.columns)

    def read_options(self, options: ReadOptions) -> ReadOptions:
        """The user's `options`, with what the training file showed."""
        only = self.columns[0] if len(self.columns) == 1 else None
        names = (
            [*self.others, self.target]
            if self.target and not is_number(self.target)
            else self.others
        )
        return replace(
            options,
            expected_names=tuple(names) if self.has_header else (),
            expect_header=self.has_header,
            only_column=None if only is None else only.name,
            only_text=isinstance(only, Text),
            usual=self.dialect or Dialect(),
            legacy=self.dialect is None,
        )

    def match(self, table: Table, target: str | None = None) -> tuple[list[str], str | None]:
        """What `table` calls each column that is needed, and its target if it has one."""
        target = table.resolve(target, "--target") if target else None
        if table.has_header:
            found = [self._find(table, column.name) for column in self._needed]
            absent = [c.name for c, name in zip(self._needed, found, strict=True) if name is None]
            if not absent:
                names = [name for name in found if name]
                return names, target or self._target_by_name(table)
            if self.has_header or (self.numbered and any(found)):
                raise InputError(
                    f"{table.file} lacks {counted(len(absent), 'column')} that the model needs: "
                    f"{some(absent)}. Its columns are {some(table.names, 15)}"
                    f"{for_shell('; if those are data, give --no-header')}."
                    + table.transposing_advice(absent)
                )
        return self._match_by_position(table, target or table.target)

    def _find(self, table: Table, name: str) -> str | None:
        """Another spelling will do, unless it could as well be of another training column."""
        found = table.find(name)
        if found is None or (found != name and name_key(name) in self._shared_keys):
            return None
        if (twin := table.twin(found)) and twin not in self.others:
            raise InputError(
                f"{table.file} has several columns named {quoted(found)}, so it is open which one "
                "the model needs. Rename or remove the others."
            )
        return found

    @cached_property
    def _shared_keys(self) -> set[str]:
        return set(doubled(name_keys([*self.others, *filter(None, [self.target])])))

    def _target_by_name(self, table: Table) -> str | None:
        if self.target is not None:
            return self._find(table, self.target)
        spare = set(table.names) - set(marked_index(table))
        spare -= {table.find(column.name) for column in self.columns}
        return spare.pop() if len(spare) == 1 else None

    def _match_by_position(self, table: Table, target: str | None) -> tuple[list[str], str | None]:
        if len(table.names) == len(self.columns) == 1 and table.roles == {table.names[0]: "text"}:
            return table.names[: len(self._needed)], None
        index = [] if self.dialect is None else marked_index(table)
        names = [name for name in table.names if name not in index]
        while len(names) > len(self.others) + 1 and table.frame[names[-1]].is_null().all():
            names.pop()  # Made by a separator at the end of every row.
        if target is None and len(names) == len(self.others) + 1:
            target = names[self.target_position]
        names = [name for name in names if name != target]
        if len(names) != len(self.others):
            nameless = "the model's columns have no names" if table.has_header else "no header"
            raise InputError(
                f"{table.file} has {counted(len(table.names), 'column')} and {nameless}, so it "
                f"needs {len(self.others):,} in the order of the training data, or one more with "
                f"the target.{table.transposing_advice(self.others)}"
            )
        if table.has_header or self.has_header:
            warn(f"{table.file}: columns are matched by position, for want of names on both sides.")
        named = dict(zip(self.others, names, strict=True))
        return [named[column.name] for column in self._needed], target

    def encode(self, table: Table, gaps: Gaps, target: str | None = None) -> Features:
        if self.dialect is None and not table.options.legacy:
            table = replace(table, options=replace(table.options, legacy=True))
        needed = (column.name for column in self._needed)
        names = dict(zip(needed, self.match(table, target)[0], strict=True))
        return (self._encode_sparse if self._sparse else self._encode_dense)(table, names, gaps)

    def _runs(self, n_rows: int) -> Iterator[tuple[Any, slice]]:
        """Batches of numbers and single other columns, each with the place of its features."""
        widths, start = iter(self._widths), 0
        for together, run in groupby(self.columns, self._is_read_number):
            columns = list(run)
            for batch in batches(columns, n_rows) if together else ([one] for one in columns):
                end = start + sum(next(widths) for _ in batch)
                yield batch, slice(start, end)
                start = end

    def _is_read_number(self, column: Column) -> bool:
        return isinstance(column, Number) and column.name not in self.idle

    def _encode_dense(self, table: Table, names: dict[str, str], gaps: Gaps) -> Features:
        features = np.zeros((len(table), sum(self._widths)), order="F")
        for run, place in self._runs(len(table)):
            if self._is_read_number(first := run[0]):
                found = [names[column.name] for column in run]
                encode_numbers(run, table, found, gaps, features[:, place].T)
            elif first.name in names:
                part = first.encode(table, names[first.name], gaps)
                features[:, place] = part if isinstance(part, np.ndarray) else part.toarray()
        return features

    def _encode_sparse(self, table: Table, names: dict[str, str], gaps: Gaps) -> Features:
        import scipy.sparse as sp

        blocks = []
        for run, place in self._runs(len(table)):
            part: Any = (len(table), place.stop - place.start)  # All zeros.
            if self._is_read_number(first := run[0]):
                part = np.empty(part, order="F")
                encode_numbers(run, table, [names[column.name] for column in run], gaps, part.T)
            elif first.name in names:
                part = first.encode(table, names[first.name], gaps)
            blocks.append(sp.csr_array(part, dtype=np.float64))
        return sp.hstack(blocks, format="csr")

    def to_dict(self) -> dict[str, Any]:
        columns = [{"kind": column.kind} | _fields(column) for column in self.columns]
        stored = _fields(self) | {"columns": columns}
        dialect = stored.pop("dialect")
        return stored if dialect is None else stored | {"dialect": vars(dialect)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "TableEncoder":
        columns = [
            KINDS[column["kind"]](**{key: column[key] for key in column if key != "kind"})
            for column in stored["columns"]
        ]
        dialect = Dialect(**stored["dialect"]) if "dialect" in stored else None
        rest: dict[str, Any] = stored | {"columns": columns, "dialect": dialect}
        return cls(**rest)


@dataclass(frozen=True)
class MatrixEncoder:
    """Lines up a file's feature indices with the model's."""

    width: int
    first_index: int  # What svmlight files call the model's first feature.

    @classmethod
    def for_training(cls, matrix: Matrix, first_index: int | None) -> "MatrixEncoder":
        """svmlight counts from 1, unless the file uses 0."""
        if matrix.first_index is not None:
            first = matrix.first_index if first_index is None else first_index
            return cls(matrix.values.shape[1], first)
        if first_index is None:
            first_index = int(matrix.values.indices.min(initial=1) > 0)
        if not matrix.values.nnz:
            raise InputError(f"{matrix.file} has labels but no features.")
        return cls(matrix.values.shape[1] - first_index, first_index)

    @classmethod
    def for_width(cls, matrix: Matrix, width: int) -> "MatrixEncoder":
        """For a model saved from Python, which does not know how files number its features."""
        indices = matrix.values.indices
        if matrix.first_index is not None or 0 in indices:
            return cls(width, 0)
        if indices.max(initial=0) == width:
            return cls(width, 1)
        raise InputError(
            f"{matrix.file} may count its features from 0 or from 1, and the model does not say. "
            "Give --first-index 0 or --first-index 1."
        )

    def encode(self, matrix: Matrix, gaps: Gaps) -> Features:
        import scipy.sparse as sp

        values = matrix.values
        if matrix.first_index is not None:
            if values.shape[1] != self.width:
                raise InputError(
                    f"{matrix.file} has {values.shape[1]:,} features and the model {self.width:,}."
                )
            return values
        indices = values.indices - self.first_index
        if indices.min(initial=0) < 0:
            row = int(np.searchsorted(values.indptr, indices.argmin(), "right")) - 1
            raise InputError(
                f"{matrix.where(row)}: index 0 occurs, but features are counted from 1. If this "
                "file counts from 0, give --first-index 0; if the training file did too, give "
                "that to fit."
            )
        shape = (len(matrix), max(self.width, values.shape[1]))
        shifted = sp.csr_array((values.data, indices, values.indptr), shape=shape)
        if beyond := int(np.sum(indices >= self.width)):
            gaps.unseen["index"] += beyond
            gaps.examples.setdefault("index", str(values.indices.max()))
        return shifted[:, : self.width] if shape[1] > self.width else shifted

    def to_dict(self) -> dict[str, Any]:
        return _fields(self)


def _fields(value: Number | Category | Text | TableEncoder | MatrixEncoder) -> dict[str, Any]:
    fields = {name: getattr(value, name) for name in value.__match_args__}
    return {name: held for name, held in fields.items() if name not in _IF_SET or held}
