"""Applying a model to a file, a block of rows at a time. Nothing here imports scikit-learn."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._inference.scores import class_scores
from .._runtime.types import Floats
from .._storage import model_file
from .._tables.columns import Features, Gaps
from .._tables.data import Data, Matrix, ReadOptions, Table
from .._tables.encoders import MatrixEncoder, TableEncoder
from .._tables.messages import InputError
from .._tables.schema import Schema

_SCORES_AT_ONCE = 2**20  # Rows times classes.


class Predictor:
    """A model's weights, and what it knows about its files."""

    def __init__(self, fitted: Mapping[str, Any], schema: Schema) -> None:
        self.classes, self.schema = fitted["classes_"], schema
        self.labels = [str(label) for label in self.classes]
        self.width: int = fitted["n_features_in_"]
        self._coef, self._intercept = fitted["coef_"], fitted["intercept_"]
        self._link = fitted.get("_link")  # Of a LogisticRegression that had a `multi_class`.
        self._names = list(fitted.get("feature_names_in_", fitted.get("_columns", ())))
        if "feature_names_in_" not in fitted and self._names == list(
            map(str, range(len(self._names)))
        ):
            self._names = []  # pandas had only numbered them.

    @classmethod
    def load(cls, path: Path) -> "Predictor":
        content = model_file.read_model(path)
        try:
            schema = Schema.from_dict(content["reading"]) if "reading" in content else Schema()
            names = schema.feature_names()
            if names is not None and len(names) != content["state"]["n_features_in_"]:
                raise TypeError("the columns do not match the weights")
        except (LookupError, TypeError, AttributeError, OverflowError) as error:
            raise model_file.damaged(path, f"its columns cannot be read ({error!r})") from error
        return cls(content["state"], schema)

    @property
    def has_names(self) -> bool:
        return bool(self._names) or isinstance(self.schema.encoder, TableEncoder)

    @cached_property
    def table_encoder(self) -> TableEncoder:
        """A model that was not made from a table takes one of plain numbers."""
        encoder = self.schema.encoder
        if not isinstance(encoder, TableEncoder):
            names = self._names or [f"x{i}" for i in range(self.width)]
            encoder = TableEncoder.of_numbers(names, has_header=bool(self._names))
        return encoder.for_weights(np.ravel((self._coef != 0).sum(axis=0)) > 0)

    def read_options(self, options: ReadOptions) -> ReadOptions:
        options = self.schema.read_options(options)
        return self.table_encoder.read_options(options) if self._names else options

    def scores(self, features: Features) -> Iterator[tuple[slice, Floats]]:
        """Few enough rows at a time that their scores for all classes stay small."""
        dense = isinstance(features, np.ndarray)
        step = max(1, _SCORES_AT_ONCE // len(self.classes))
        for start in range(0, features.shape[0], step):
            rows = slice(start, start + step)
            # In the estimators' order, which decides how the product is rounded.
            block = np.ascontiguousarray(features[rows]) if dense else features[rows]
            with np.errstate(over="ignore", invalid="ignore"):
                scores = class_scores(block, self._coef, self._intercept)
            if not np.isfinite(scores).all():
                raise InputError("A row's values are so large that its scores overflow.")
            if self._link == "ovr":
                scores = -np.logaddexp(0, -scores)
            yield rows, 2 * scores if self._link == "mirrored" else scores


class Encoding:
    """Encodes the blocks of one file for a model, and keeps count of the gaps in them."""

    def __init__(self, model: Predictor, target: str | None, first_index: int | None) -> None:
        self.gaps = Gaps()
        self._model, self._target = model, target
        encoder = model.schema.encoder
        self._matrix = encoder if isinstance(encoder, MatrixEncoder) else None
        if first_index is not None:
            self._matrix = MatrixEncoder(model.width, first_index)

    def _table_encoder(self, table: Table) -> TableEncoder:
        if not self._model.has_names and self._model.width > len(table.names):
            raise InputError(
                f"{table.file} has {len(table.names):,} columns, but the model takes "
                f"{self._model.width:,} features."
            )
        return self._model.table_encoder

    def features(self, data: Data) -> Features:
        if isinstance(data, Table):
            return self._table_encoder(data).encode(data, self.gaps, self._target)
        if isinstance(self._model.schema.encoder, TableEncoder):
            raise InputError(
                f"{data.file} is a sparse matrix, but the model was fitted to a table."
            )
        self._matrix = self._matrix or MatrixEncoder.for_width(data, self._model.width)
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
