"""A fitted model and the caller's rows: what `summary` and `marginal_effects` make of them."""

from __future__ import annotations

import warnings
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._data import Data, Targets, Weights, local_data
from .._fitting.options import Options
from .._fitting.training_data import check_finite, training_data
from .._inference.information import Information
from .._inference.likelihood_ratio import Groups, likelihood_ratio_tests
from .._inference.marginal import average_effects, effect_errors
from .._inference.ranking import feature_namer
from .._inference.sandwich import clustered_meat, robust_meat
from .._inference.summary import Columns, ModelSummary, check_level, interval
from .._inference.wald import Inference, is_valid, wald, was_fitted_to
from .._objective.problem import Problem
from .._runtime.memory import require_memory
from .._runtime.threads import thread_count
from .._runtime.types import Floats
from .._validation.arguments import check_choice
from .._validation.inputs import as_matrix, as_sample_weight, is_dask
from .._validation.per_feature import Features, as_groups, members
from .._validation.targets import as_offset

_MATRICES_HELD = 8  # at once, each of the size of the covariance
_SAME_OBJECTIVE = 1e-8  # relative; sums of the same rows in another order differ by less
_OTHER_ROWS = "This needs the X, y, sample_weight and offset that fit was given; these differ."


@dataclass
class Analysis:
    """The rows are not looked at until something needs them."""

    model: Any
    X: Any = None
    y: Any = None
    sample_weight: Any = None
    offset: Any = None
    errors: str = "model"
    clusters: Any = None
    feature_names: Any = None
    groups: Groups | None = None  # of features that are tested together; else the model's own

    def __post_init__(self) -> None:
        self.model._check_fitted()
        # A copy, because tests are computed later, perhaps after another fit.
        self._whole, self.model = copy(self.model), self.model._of_weighted_classes()
        check_choice("errors", self.errors, ("model", "robust"))
        if self._is_robust and (self.X is None or self.y is None):
            asked = "errors='robust'" if self.clusters is None else "clusters"
            raise ValueError(f"{asked} needs each row's residual: pass the X and y of the fit.")

    def summary(self, reference: Any, level: float, top: int) -> ModelSummary:
        inference = self.model._inference
        if self.X is not None and is_valid(inference):
            if self._is_robust or "withheld" in inference:
                inference = self._from_training_data()
            elif "joint" not in inference:
                with suppress(ValueError):  # An old model's table needs no rows at all.
                    inference = self._from_training_data()
        test = None if self.X is None or "withheld" in inference else self._tests
        return ModelSummary(self.model, inference, reference, level, top, self.feature_names, test)

    def marginal_effects(self, level: float) -> Columns:
        check_level(level)
        model, d = self.model, self.model.n_features_in_
        name = feature_namer(model, self.feature_names, d)
        model._match_columns(self.X if hasattr(self.X, "shape") else as_matrix(self.X), reset=False)
        effect, slopes = average_effects(self._data, model.coef_, model.intercept_)
        spread = self._spread_of_weights()
        if isinstance(spread, str):
            warnings.warn(f"The marginal effects have no standard errors: {spread}", stacklevel=3)
            error = np.full(effect.shape, np.nan)
        else:
            joint, centre = spread["joint"], spread["centre"]
            error = effect_errors(self._data, model.coef_, model.intercept_, slopes, joint, centre)
            unknown = ~spread["estimable"][:d]
            effect[:, unknown] = error[:, unknown] = np.nan
        return {
            "class": model.classes_.repeat(d),
            "term": np.tile(np.array(list(map(name, range(d))), dtype=object), len(effect)),
            "effect": effect.ravel(),
            "std_error": error.ravel(),
            **interval(effect.ravel(), error.ravel(), level),
        }

    def _spread_of_weights(self) -> Inference | str:
        """An inference with the joint covariance, or the reason why there is none."""
        stored: Inference = self.model._inference
        if not is_valid(stored):
            return str(stored["withheld"])
        if "joint" in stored and not self._is_robust:
            return stored
        if self.y is not None:
            return self._from_training_data()
        if was_fitted_to(stored, self._data):  # The information does not depend on y.
            found = self._information
            joint = found.covariance()
            return {"joint": joint, "centre": found.centre, "estimable": found.estimable}
        return (
            "the model does not hold its weights' covariance. Pass the X, y, sample_weight and "
            "offset that fit was given."
        )

    def _from_training_data(self) -> Inference:
        self._check_training_data()
        problem, model = self._problem, self.model
        fit = problem.data, model.coef_, model.intercept_, problem.centre
        meat: Floats | None = None
        about: Inference = {}
        if self.clusters is not None:
            meat, count = clustered_meat(*fit, self.clusters)
            about = {"errors": f"errors robust to {count:,} clusters", "clusters": count}
        elif self._is_robust:
            meat, about = robust_meat(*fit), {"errors": "robust errors (HC0)"}
        return wald(problem, self._information, meat) | about

    def _tests(self) -> Columns:
        self._check_training_data()
        d = self.model.n_features_in_
        name = feature_namer(self.model, self.feature_names, d)
        groups = self.groups
        if groups is None:
            given, own = self.model.feature_groups, list(map(name, range(d)))
            features = Features.fitted(self.model)
            group, names = np.arange(d), np.array(own, object)
            if given is not None:
                group, names = as_groups(given, features, own)
            groups = list(zip(names, members(group), strict=True))
        return likelihood_ratio_tests(self._problem, self._weights, self._information, groups)

    def _check_training_data(self) -> None:
        if self.y is None:
            raise ValueError("This needs the y that fit was given, as well as its X.")
        value = self._problem.value(self._weights)
        if not np.isclose(value, self.model.objective_, rtol=_SAME_OBJECTIVE, atol=0):
            raise ValueError(_OTHER_ROWS)

    @property
    def _is_robust(self) -> bool:
        return self.errors == "robust" or self.clusters is not None

    @cached_property
    def _weights(self) -> Weights:
        return Weights.from_coef(self.model.coef_, self.model.intercept_)

    @cached_property
    def _problem(self) -> Problem:
        options = Options(alpha=0, fit_intercept=self.model._inference["intercept"])
        problem = options.problem(self._data)
        size = problem.everything.size
        task = f"The covariance of {size:,} parameters"
        require_memory(8.0 * _MATRICES_HELD * size**2, task, "Use fewer features.")
        return problem

    @cached_property
    def _information(self) -> Information:
        return Information.at(self._problem, self._weights)

    @cached_property
    def _data(self) -> Data:
        model, X, y = self.model, self.X, self.y
        if y is None and not is_dask(X):
            return self._unlabelled()
        if y is None:
            # Only each row's total is read.
            y = self._whole.predict_proba(X, self.offset) * np.isin(
                self._whole.classes_, model.classes_
            )
        data, classes = training_data(X, y, self.sample_weight, self.offset, n_jobs=model.n_jobs)
        same = self.y is None or np.array_equal(classes, model.classes_)
        if not (same and (data.n_scores, data.n_features) == model.coef_.shape):
            raise ValueError(_OTHER_ROWS)
        return data

    def _unlabelled(self) -> Data:
        """The rows with their weights and offsets, all in the first class."""
        X = as_matrix(self.X)
        n, m = X.shape[0], len(self.model.classes_)
        weight = as_sample_weight(self.sample_weight, n)
        targets = Targets.from_labels(np.zeros(n, np.int64), weight, m)
        if self.offset is not None:
            classes = self._whole.classes_
            offset = as_offset(self.offset, n, classes).compress(
                np.isin(classes, self.model.classes_), 1
            )
            targets = replace(targets, offset=offset)
        targets = targets.with_one_score() if m == 2 else targets
        data = local_data(X, targets, thread_count(self.model.n_jobs))
        check_finite(data)
        return data
