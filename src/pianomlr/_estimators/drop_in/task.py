"""The problems that scikit-learn would solve for some rows, and its layout of their weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_consistent_length, column_or_1d

from ..._data import Data, Targets, Weights, local_data
from ..._runtime.types import Floats, Indices, Matrix
from ..._validation.classes import class_factors, weigh_classes
from ..._validation.frames import feature_names
from ..._validation.inputs import as_matrix, as_sample_weight, is_dask
from ..._validation.targets import as_label_array, encode_targets, with_traces
from ..training_data import check_finite
from .arguments import RELEASE, Link, link_of, options_of


class Task:
    """One problem, or with one-vs-rest one for each class: an entry of `parts` each.

    Weights are laid out as (scores, features), followed by a column of any intercepts.
    """

    def __init__(self, model: Any, X: Any, y: Any, sample_weight: Any) -> None:
        if y is None:
            raise ValueError("Fitting requires y to be passed, but the target y is None.")
        self._given, self.X = X, as_matrix(X.compute() if is_dask(X) else X)
        self.y = as_label_array(y)
        if self.y.ndim != 1:
            self.y = column_or_1d(self.y, warn=True)
        if len(self.y) != self.X.shape[0]:
            check_consistent_length(self.X, self.y)  # raises what callers may be looking for
        targets, self.classes = encode_targets(
            self.y, as_sample_weight(sample_weight, self.X.shape[0])
        )
        self.link, self.has_intercept = link_of(model, len(self.classes)), model.fit_intercept
        # liblinear's intercept is the weight of one more column, and is penalised like the rest.
        is_column = model.solver == "liblinear" and self.has_intercept
        self._scaling = float(model.intercept_scaling) if is_column else None
        self._columns = _beside(self.X, self._scaling) if self._scaling else self.X
        self.options = options_of(model, self.has_intercept and not is_column)
        self.parts = self._parts(model, targets)

    def data(self, part: Targets, threads: int, rows: Indices | None = None) -> Data:
        """A class that the rows lack keeps its score, as in scikit-learn."""
        X, targets = (
            (self._columns, part) if rows is None else (self._columns[rows], part.take(rows))
        )
        if not targets.class_totals.any():
            raise ValueError("cv gave a fold whose training rows are empty or have no weight.")
        targets = with_traces(targets, targets.class_totals == 0)
        if targets.n_classes == 2 and self.link is not Link.MIRRORED:
            targets = targets.with_one_score()
        data = local_data(X, targets, threads)
        check_finite(data, self._given)
        return data

    def laid_out(self, weights: Weights) -> Floats:
        table, intercepts = weights.dense_coef(), weights.intercepts
        if self.options.fit_intercept:
            centre = intercepts.mean() if len(intercepts) > 1 else 0
            table = np.column_stack([table, intercepts - centre])
        table = np.diff(table, axis=0) / 2 if self.link is Link.MIRRORED else np.array(table)
        if self._scaling:
            table[:, -1] *= self._scaling
        return table

    def weights(self, table: Floats) -> Weights:
        """The inverse of `laid_out`."""
        table = np.vstack([-table, table]) if self.link is Link.MIRRORED else table.copy()
        if self.options.fit_intercept:
            return Weights.from_coef(table[:, :-1], table[:, -1])
        if self._scaling:
            table[:, -1] /= self._scaling
        return Weights.from_coef(table, np.zeros(len(table)))

    def attributes(self, table: Floats, dtype: Any = np.float64) -> dict[str, Any]:
        d = self.X.shape[1]
        intercept = table[:, d] if self.has_intercept else np.zeros(len(table))
        return {
            "coef_": np.array(table[:, :d], dtype, order="C"),
            "intercept_": intercept.astype(dtype),
            "classes_": self.classes,
            "_link": self.link.value,
        }

    def names(self) -> tuple[NDArray[Any], NDArray[Any] | None]:
        """Of a part's classes and columns, for messages."""
        is_one = self.link is Link.ONE_VS_REST
        classes = np.array(["the rest", "one"]) if is_one else self.classes
        columns = feature_names(self._given)
        if columns is not None and self._scaling:
            columns = np.append(columns, "intercept")
        return classes, columns

    def _parts(self, model: Any, targets: Targets) -> list[Targets]:
        weight, class_weight = targets.count, model.class_weight
        factors = _factors(class_weight, self.classes, targets)
        weighted = replace(targets, count=weight * factors[targets.label])
        weigh_classes(None, self.classes, weighted.class_totals)
        if self.link is not Link.ONE_VS_REST:
            return [weighted]
        parts, is_single = [], hasattr(model, "C")
        for position in range(len(self.classes)):
            is_own = targets.label == position
            part = Targets.from_labels(is_own, weight, 2)
            if is_single and model.solver == "liblinear":  # which leaves the rest unweighted
                count = np.where(is_own, weighted.count, weight)
            elif is_single and class_weight == "balanced":  # the class against the rest
                count = weight * _factors(class_weight, np.arange(2), part)[part.label]
            else:
                count = weighted.count
            parts.append(replace(part, count=count))
        return parts


def _factors(class_weight: Any, classes: NDArray[Any], targets: Targets) -> Floats:
    if class_weight is None:
        return np.ones(len(classes))
    # Before 1.7, "balanced" goes by the number of rows, whatever their weights.
    totals = targets.class_totals if RELEASE >= (1, 7) else np.bincount(targets.label).astype(float)
    return class_factors(class_weight, classes, totals)


def _beside(X: Matrix, constant: float) -> Matrix:
    column = np.full((X.shape[0], 1), constant, X.dtype)
    if sparse.issparse(X):
        return sparse.hstack([X, sparse.csr_array(column)], format="csr")
    return np.hstack([X, column])
