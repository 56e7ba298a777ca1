"""A classifier together with the way from a user's file to its features."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .._inference.ranking import feature_sizes
from .._storage.model_file import StrPath, save_estimator
from .._tables.columns import Features, Gaps
from .._tables.data import ReadOptions, Table, column_names, numbered
from .._tables.encoders import MatrixEncoder, TableEncoder
from .._tables.kinds import Decision


@dataclass
class FileModel:
    """A fitted classifier that takes a table's columns as they are.

    The methods take a pandas or polars data frame, matched by column name, or an array, matched by
    position. Attributes such as `coef_` are the classifier's, and refer to the encoded features
    that `feature_names_in_` lists.
    """

    classifier: Any
    # None if the classifier was saved from Python.
    _encoder: TableEncoder | MatrixEncoder | None = field(default=None, repr=False)
    _decisions: list[Decision] = field(default_factory=list, repr=False)
    _missing: tuple[str, ...] = field(default=(), repr=False)
    _not_missing: tuple[str, ...] = field(default=(), repr=False)

    def predict(self, X: Any) -> Any:
        return self.classifier.predict(self._encoded(X))

    def predict_proba(self, X: Any) -> Any:
        return self.classifier.predict_proba(self._encoded(X))

    def predict_log_proba(self, X: Any) -> Any:
        return self.classifier.predict_log_proba(self._encoded(X))

    def decision_function(self, X: Any) -> Any:
        return self.classifier.decision_function(self._encoded(X))

    def predict_top_k(self, X: Any, k: int = 5) -> Any:
        return self.classifier.predict_top_k(self._encoded(X), k)

    def summary(self, X: Any = None, y: Any = None, **options: Any) -> Any:
        X = None if X is None else self._encoded(X)
        return self.classifier.summary(X, y, **{"feature_names": feature_names(self)} | options)

    def save(self, path: StrPath) -> None:
        reading: dict[str, Any] = {"missing": self._missing, "not_missing": self._not_missing}
        reading["decisions"] = [list(vars(decision).values()) for decision in self._decisions]
        if self._encoder is not None:
            key = "table" if isinstance(self._encoder, TableEncoder) else "matrix"
            reading[key] = self._encoder.to_dict()
        save_estimator(self.classifier, path, reading=reading)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not name.endswith("_"):
            raise AttributeError(f"A model of a table has no {name!r}; its .classifier may.")
        if name == "feature_names_in_" and isinstance(self._encoder, TableEncoder):
            return np.array(self._encoder.feature_names, object)
        return getattr(self.classifier, name)

    @classmethod
    def _restore(cls, classifier: Any, reading: dict[str, Any]) -> "FileModel":
        encoder: TableEncoder | MatrixEncoder | None = None
        if "table" in reading:
            encoder = TableEncoder.from_dict(reading["table"])
        elif "matrix" in reading:
            encoder = MatrixEncoder(**reading["matrix"])
        decisions = [Decision(*decision) for decision in reading["decisions"]]
        return cls(classifier, encoder, decisions, reading["missing"], reading["not_missing"])

    def _encoded(self, X: Any) -> Features:
        gaps = Gaps()
        table = _as_table(X, options_for(self, ReadOptions()))
        features = table_encoder(self).encode(table, gaps)
        gaps.report()
        return features


def table_encoder(model: FileModel) -> TableEncoder:
    return _all_columns(model).for_weights(feature_sizes(model.coef_) > 0)


def _all_columns(model: FileModel) -> TableEncoder:
    """A model that was not made from a table takes one of plain numbers."""
    if isinstance(model._encoder, TableEncoder):
        return model._encoder
    names = getattr(model.classifier, "feature_names_in_", None)
    if names is not None:
        return TableEncoder.of_numbers(list(names), has_header=True)
    return TableEncoder.of_numbers([f"x{i}" for i in range(model.n_features_in_)], has_header=False)


def feature_names(model: FileModel) -> Any:
    """A name or number for each feature, or None if the model knows none."""
    if isinstance(model._encoder, MatrixEncoder):
        return range(model._encoder.first_index, model._encoder.first_index + model._encoder.width)
    return getattr(model, "feature_names_in_", None)


def options_for(model: FileModel, options: ReadOptions) -> ReadOptions:
    """`options`, with what the model knows about its files."""
    names, has_header = list(getattr(model.classifier, "feature_names_in_", ())), True
    if isinstance(model._encoder, TableEncoder):
        names, has_header = model._encoder.others, model._encoder.has_header
        if len(model._encoder.columns) == 1:
            options = replace(options, only_column=model._encoder.columns[0].name)
    return replace(
        options,
        missing=model._missing + options.missing,
        not_missing=model._not_missing + options.not_missing,
        expected_names=tuple(names) if has_header else (),
        expect_header=has_header and bool(names),
    )


def _as_table(X: Any, options: ReadOptions) -> Table:
    has_header = hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns)
    if isinstance(X, pl.DataFrame):
        series = X.get_columns()
    elif hasattr(X, "iloc"):
        series = [_series(column.to_numpy()) for _, column in X.items()]
    else:
        array = X if isinstance(X, np.ndarray) else np.array(X, object)
        if array.ndim != 2:
            raise ValueError("X must be a data frame or a two-dimensional array.")
        series = [_series(column) for column in array.T]
    names = column_names(list(X.columns) if has_header else [""] * len(series))
    frame = pl.DataFrame(dict(zip(names, series, strict=True)))
    return Table(
        file="X",
        lines=numbered(frame.height, 0),
        unit="row",
        frame=frame,
        options=options,
        has_header=has_header,
    )


def _series(values: NDArray[Any]) -> pl.Series:
    if values.dtype.kind in "biuf":
        return pl.Series(values)
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)
