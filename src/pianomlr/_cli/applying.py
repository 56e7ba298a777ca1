"""Applying a model to a file, a block of rows at a time."""

from collections.abc import Iterator

from .._estimators.file_model import FileModel, table_encoder
from .._tables.columns import Features, Gaps
from .._tables.data import Data, Matrix, Table
from .._tables.encoders import MatrixEncoder, TableEncoder
from .._tables.messages import InputError

_SCORES_AT_ONCE = 2**22  # Rows times classes.


class Encoding:
    """Encodes the blocks of one file for a model, and keeps count of the gaps in them."""

    def __init__(self, model: FileModel, target: str | None, first_index: int | None) -> None:
        self.gaps = Gaps()
        self._model, self._target = model, target
        self._table: TableEncoder | None = None
        self._matrix = model._encoder if isinstance(model._encoder, MatrixEncoder) else None
        if first_index is not None:
            self._matrix = MatrixEncoder(model.n_features_in_, first_index)

    def _table_encoder(self, table: Table) -> TableEncoder:
        named = hasattr(self._model, "feature_names_in_")
        if not named and self._model.n_features_in_ > len(table.names):
            raise InputError(
                f"{table.file} has {len(table.names):,} columns, but the model takes "
                f"{self._model.n_features_in_:,} features."
            )
        self._table = self._table or table_encoder(self._model)
        return self._table

    def features(self, data: Data) -> Features:
        if isinstance(data, Table):
            return self._table_encoder(data).encode(data, self.gaps, self._target)
        if isinstance(self._model._encoder, TableEncoder):
            raise InputError(
                f"{data.file} is a sparse matrix, but the model was fitted to a table."
            )
        self._matrix = self._matrix or MatrixEncoder.for_width(data, self._model.n_features_in_)
        return self._matrix.encode(data, self.gaps)

    def target(self, data: Data) -> str:
        if isinstance(data, Matrix):
            return "y"
        encoder = self._table_encoder(data)
        _, target = encoder.match(data, self._target)
        if target is None:
            called = f" '{encoder.target}'" if encoder.target else ""
            raise InputError(
                f"{data.file} has no column{called} with the true classes. Name it with --target."
            )
        return target


def row_slices(n_rows: int, n_classes: int) -> Iterator[slice]:
    """Few enough rows at a time that their scores for all classes stay small."""
    step = max(1, _SCORES_AT_ONCE // n_classes)
    return (slice(start, start + step) for start in range(0, n_rows, step))
