"""The problems that scikit-learn would solve for some rows, and its layout of their weights."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_consistent_length, column_or_1d

from ..._data import Data, Targets, Weights, local_data
from ..._fitting.rows import Rows
from ..._fitting.training_data import check_finite
from ..._fitting.warm_start import Layout
from ..._runtime.types import Floats, Matrix
from ..._validation.classes import class_factors, weigh_classes
from ..._validation.frames import feature_names
from ..._validation.inputs import as_matrix, as_sample_weight, is_dask
from ..._validation.targets import as_label_array, encode_targets, with_traces
from ..._validation.tensors import is_narrow
from ..releases import RELEASE, UNSET, is_mark
from .arguments import Link, link_of, options_of

Fit = tuple[Floats, Floats]  # `coef_` and `intercept_`


class Task:
    """One problem, or with one-vs-rest one for each class: an entry of `parts` each."""

    def __init__(self, model: Any, X: Any, y: Any, sample_weight: Any) -> None:
        if y is None:
            raise ValueError("Fitting requires y to be passed, but the target y is None.")
        self._given, self.X = X, as_matrix(X.compute() if is_dask(X) else X)
        self.dtype = np.dtype(np.float64) if is_narrow(X) else self.X.dtype  # scikit-learn's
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
        scaling = getattr(model, "intercept_scaling", UNSET)
        self._scaling = (1.0 if is_mark(scaling) else float(scaling)) if is_column else None
        self._columns = _beside(self.X, self._scaling) if self._scaling else self.X
        self.options = options_of(model, self.has_intercept and not is_column)
        self.parts = self._parts(model, targets)

    def rows(self, part: Targets) -> Rows:
        return Rows(self._columns, part, np.arange(part.n_classes))

    def data(self, rows: Rows, threads: int) -> Data:
        """A class that the rows lack keeps its score, as in scikit-learn."""
        targets = rows.targets
        if not targets.class_totals.any():
            raise ValueError("cv gave a fold whose training rows are empty or have no weight.")
        targets = with_traces(targets, targets.class_totals == 0)
        if targets.n_classes == 2 and self.link is not Link.MIRRORED:
            targets = targets.with_one_score()
        data = local_data(rows.X, targets, threads)
        check_finite(data, self._given)
        return data

    def laid_out(self, weights: Weights, dtype: Any = np.float64) -> Fit:
        """The weights lie by feature, as sparse rows need them, and may be a view."""
        coef, intercept = weights.dense_coef(dtype), weights.intercepts
        intercept = (intercept - (intercept.mean() if len(intercept) > 1 else 0)).astype(dtype)
        if self._scaling:
            coef, intercept = coef[:, :-1], coef[:, -1] * self._scaling
        if self.link is Link.MIRRORED:
            return np.diff(coef, axis=0) / 2, np.diff(intercept) / 2
        return coef, intercept

    def weights(self, coef: Matrix, intercept: Floats) -> Weights:
        """The inverse of `laid_out`, which also takes sparse weights."""
        if self.link is Link.MIRRORED:
            signs = sparse.csr_array([[-1.0], [1.0]])
            coef, intercept = signs @ coef, signs @ intercept
        if self._scaling:
            coef = _beside(coef, intercept / self._scaling)
        return Weights.from_coef(coef, intercept * self.options.fit_intercept)

    def attributes(self, fits: list[Fit]) -> dict[str, Any]:
        """From a fit of each part."""
        coefs, intercepts = zip(*fits, strict=True)
        return {
            "coef_": np.asfortranarray(coefs[0] if len(fits) == 1 else np.vstack(coefs)),
            "intercept_": np.concatenate(intercepts),
            "classes_": self.classes,
            "_link": self.link.value,
        }

    @property
    def layout(self) -> Layout:
        return Layout(self.classes, self.X.shape[1], feature_names(self._given))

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
        self.row_weights = weighted.count  # with the classes' factors
        weigh_classes(None, self.classes, weighted.class_totals)
        if self.link is not Link.ONE_VS_REST:
            return [weighted]
        parts, is_single = [], "cv" not in model._installed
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


def _beside(X: Matrix, values: float | Floats) -> Matrix:
    column = np.full(X.shape[0], values, X.dtype)[:, None]
    if sparse.issparse(X):
        return sparse.hstack([X, sparse.csr_array(column)], format="csr")
    return np.hstack([X, column])
