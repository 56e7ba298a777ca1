"""From a whole file and the user's choice of columns to features and labels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._display.metrics import Metrics
from .._estimators.file_model import FileModel
from .._tables.columns import KINDS, Features, Gaps
from .._tables.data import Matrix, Table
from .._tables.encoders import MatrixEncoder, TableEncoder
from .._tables.kinds import Decision
from .._tables.labels import select_rows, training_labels, without_total
from .._tables.messages import InputError, quoted, some, warn
from .._tables.planning import choose_columns, plan_and_encode
from .options import Columns
from .scoring import score_rows


@dataclass(frozen=True)
class Training:
    file: str
    features: Features
    labels: NDArray[Any]
    encoder: TableEncoder | MatrixEncoder
    decisions: list[Decision]

    @cached_property
    def classes(self) -> NDArray[Any]:
        return np.unique(np.asarray(self.labels))

    def metrics(self, model: FileModel) -> Metrics:
        """On the training rows."""
        metrics, truth = (
            Metrics(self.file, held_out=False),
            model.classes_.searchsorted(self.labels),
        )
        score_rows(model, self.features, truth, list(map(str, model.classes_)), metrics)
        return metrics


def from_table(table: Table, target: str | None, columns: Columns, full_rank: bool) -> Training:
    target = _target(table, target)
    chosen = {
        option: resolve(table, option, getattr(columns, option))
        for option in ("use", "drop", *KINDS)
    }
    choices = choose_columns(table, target, chosen, columns.standardize is not False, full_rank)
    table = without_total(table)
    confirmed = target in {*choices.kinds, *table.nominal}
    labelled, labels = training_labels(table, target, confirmed)
    encoder, decisions, features = plan_and_encode(select_rows(table, labelled), choices)
    return Training(table.file, features, labels, encoder, decisions)


def from_matrix(
    matrix: Matrix, target: str | None, columns: Columns, first_index: int | None
) -> Training:
    if target not in (None, "y"):
        warn(f"--target is not needed: {matrix.file} keeps its labels apart.")
    confirmed = columns.category == ["y"]
    if (
        columns.use
        or columns.drop
        or columns.number
        or columns.text
        or (columns.category and not confirmed)
    ):
        raise InputError(f"{matrix.file} is a sparse matrix, and has no columns to choose among.")
    labelled, labels = training_labels(matrix, "y", confirmed)
    matrix = select_rows(matrix, labelled)
    encoder = MatrixEncoder.for_training(matrix, first_index)
    return Training(matrix.file, encoder.encode(matrix, Gaps()), labels, encoder, [])


def _target(table: Table, asked: str | None) -> str:
    if asked is not None:
        return table.resolve(asked, "--target")
    if table.target is not None:
        return table.target
    if table.has_header:
        raise InputError(
            f"Name the column to predict with --target. {table.file} has {some(table.names, 15)}."
        )
    warn(f"The last column, {quoted(table.names[-1])}, is taken as the target. See --target.")
    return table.names[-1]


def resolve(table: Table, option: str, given: list[str] | None) -> list[str]:
    """Commas separate names, unless a column's own name has them."""
    return [
        table.resolve(name, f"--{option}")
        for text in given or ()
        for name in ([text] if table.find(text) else text.split(","))
    ]
