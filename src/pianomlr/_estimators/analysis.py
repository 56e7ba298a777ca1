"""A fitted model and the caller's rows, and what the methods of `Analysable` make of them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from .._data import Data, LocalData, Targets, Weights, local_data
from .._fitting.options import Options
from .._fitting.training_data import check_finite, training_data
from .._inference.covariance import Covariance
from .._inference.design import Design, Variable, indicators_among
from .._inference.information import Information
from .._inference.likelihood_ratio import Groups, likelihood_ratio_tests
from .._inference.marginal import OF_MARGINS, Averages
from .._inference.ranking import feature_namer
from .._inference.rows import Fitted
from .._inference.sampling import Sample, judge_weights
from .._inference.sandwich import clustered_meat, robust_meat
from .._inference.summary import (
    SURVEY_LIKE,
    Columns,
    ModelSummary,
    check_level,
    interval,
    misreads_weights,
)
from .._inference.wald import Inference, is_valid, wald, was_fitted_to
from .._objective.problem import Problem
from .._runtime.memory import require_memory
from .._runtime.threads import thread_count
from .._runtime.warn import warn
from .._validation.arguments import check_choice, check_flag
from .._validation.frames import warn_of_misalignment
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
    strata: Any = None
    feature_names: Any = None
    # A model of a table has more to say of its features than an estimator has.
    design: Design | None = None
    groups: Groups | None = None  # of features that are tested together
    terms: Groups = ()  # further names of several features
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.model._check_fitted()
        # A copy, because tests are computed later, perhaps after another fit.
        self._whole, self.model = copy(self.model), self.model._of_weighted_classes()
        check_choice("errors", self.errors, ("model", "robust", "survey"))
        asked = f"errors={self.errors!r}"
        if self.strata is not None and self.errors == "robust":
            raise ValueError("strata belongs to errors='survey', not to errors='robust'.")
        if self.errors == "model" and self.strata is not None:
            self.errors, asked = "survey", "strata"
        if self.errors == "model" and self.clusters is not None:
            self.errors, asked = "robust", "clusters"
        if self.errors != "model" and (self.X is None or self.y is None):
            raise ValueError(f"{asked} needs each row's residual: pass the X and y of the fit.")
        warn_of_misalignment(self.X, clusters=self.clusters, strata=self.strata)

    def summary(self, reference: Any, level: float, top: int) -> ModelSummary:
        inference = self.model._inference
        if self.X is not None and is_valid(inference):
            if self.errors != "model" or "withheld" in inference:
                inference = self._from_training_data()
            elif "root" not in inference:
                with suppress(ValueError):  # An old model's table needs no rows at all.
                    inference = self._from_training_data()
        tests: tuple[Any, ...] = ()
        if "withheld" not in inference:
            tests = None if self.X is None else self._tests, self._groups, self.terms
            if misreads_weights(inference):
                warn(SURVEY_LIKE)
        names = self.feature_names
        summary = ModelSummary(self.model, inference, reference, level, top, names, *tests)
        summary.notes[:0] = self.notes
        return summary

    def marginal_effects(self, level: float, discrete: bool | None) -> Columns:
        check_level(level)
        if discrete is not None:
            check_flag("discrete", discrete)
        averages = self._averages("marginal effects")
        design = averages.design
        if discrete is None:
            discrete = design.formula is not None
        categories = design.categories if discrete else ()
        if discrete and self.design is None:
            categories = indicators_among(self._data, design.names)
        inputs, effect, error = averages.effects(categories)
        return {
            "class": self.model.classes_.repeat(len(inputs)),
            "term": np.tile(np.array(design.names, object)[inputs], len(effect)),
            "effect": effect.ravel(),
            "std_error": error.ravel(),
            **interval(effect.ravel(), error.ravel(), level),
        }

    def margins(self, at: Any, level: float) -> Columns:
        check_level(level)
        grid = _as_grid(at)
        variables = [self._design.find(name) for name in grid]
        if len({variable.inputs[0] for variable in variables}) < len(variables):
            raise ValueError(f"at names one column twice, among {list(grid)}.")
        settings = [
            list(map(one.at, grid[name])) for name, one in zip(grid, variables, strict=True)
        ]
        points = list(product(*settings))
        probability, error = self._averages("margins").probabilities(points)
        if np.isnan(probability).any():
            warn("Some margins are NaN: the training data cannot determine a prediction there.")
        places = np.indices((len(probability), *map(len, settings))).reshape(1 + len(grid), -1)
        return {
            "class": self.model.classes_[places[0]],
            **{
                f"at_{name}" if name in OF_MARGINS else name: _as_column(values)[place]
                for (name, values), place in zip(grid.items(), places[1:], strict=True)
            },
            "probability": probability.ravel(),
            "std_error": error.ravel(),
            **interval(probability.ravel(), error.ravel(), level),
        }

    def _averages(self, what: str) -> Averages:
        model = self.model
        model._match_columns(self.X if hasattr(self.X, "shape") else as_matrix(self.X), reset=False)
        design, inference = self._design, self._with_covariance()
        if "withheld" in inference:
            warn(f"The {what} have no standard errors: {inference['withheld']}")
        elif misreads_weights(inference):
            warn(SURVEY_LIKE)
        fitted = Fitted(model.coef_, model.intercept_)
        return Averages(self._data, fitted, design, Covariance.of(inference))

    def _with_covariance(self) -> Inference:
        """An inference that has the whole covariance, or else is withheld."""
        stored: Inference = self.model._inference
        if not is_valid(stored) or (self.errors == "model" and Covariance.of(stored) is not None):
            return stored
        if self.y is not None:
            return self._from_training_data()
        if was_fitted_to(stored, self._data):  # The information does not depend on y.
            return self._information.covariance().entries() | judge_weights(self._data)
        return {
            "withheld": "the model does not hold its weights' covariance. Pass the X, y, "
            "sample_weight and offset that fit was given."
        }

    def _from_training_data(self) -> Inference:
        self._check_training_data()
        data, meat = self._data, None
        about = self.model._inference if "firth" in self.model._inference else {}
        about = {name: about[name] for name in ("firth", "shortfall") if name in about}
        if self.clusters is not None or self.errors == "survey":
            if not isinstance(data, LocalData):
                asked = "errors='survey'" if self.errors == "survey" else "clusters"
                raise ValueError(
                    f"{asked} needs X in memory, because a cluster's rows may lie on several "
                    "workers. Pass X.compute(), or use errors='robust' alone."
                )
            sample = Sample.of(data.targets.mass, self.clusters, self.strata)
            meat = clustered_meat(data, self._information, sample, self.errors == "survey")
            about |= self._described(*sample.counts)
        elif self.errors == "robust":
            meat, about["errors"] = robust_meat(data, self._information), "robust errors (HC0)"
        return wald(self._problem, self._information, meat) | about

    def _described(self, clusters: int, strata: int) -> Inference:
        freedom = {"design_df": clusters - strata}
        if self.errors == "robust":
            return freedom | {"errors": f"errors robust to {clusters:,} clusters"}
        units = f"{clusters:,} {'rows' if self.clusters is None else 'clusters'}"
        units += f" in {strata:,} strata" if strata > 1 else ""
        return freedom | {"errors": f"survey errors from {units}", "strata": strata}

    def _tests(self) -> Columns:
        self._check_training_data()
        return likelihood_ratio_tests(self._problem, self._weights, self._information, self._groups)

    def _check_training_data(self) -> None:
        if self.y is None:
            raise ValueError("This needs the y that fit was given, as well as its X.")
        model, data = self.model, self._problem.data
        loss = (
            -model._inference["log_likelihood"] if "firth" in model._inference else model.objective_
        )
        # Where columns nearly cancel, the scores are differences of numbers as large as this.
        largest = (abs(model.coef_) @ data.summary.extent).max()
        rounding = np.finfo(float).eps * largest * data.class_totals.sum()
        if not np.isclose(self._problem.value(self._weights), loss, _SAME_OBJECTIVE, rounding):
            raise ValueError(_OTHER_ROWS)

    @cached_property
    def _names(self) -> list[str]:
        d = self.model.n_features_in_
        return list(map(feature_namer(self.model, self.feature_names, d), range(d)))

    @cached_property
    def _groups(self) -> Groups:
        if self.groups is not None:
            return self.groups
        group, names = np.arange(len(self._names)), np.array(self._names, object)
        if (given := getattr(self.model, "feature_groups", None)) is not None:
            group, names = as_groups(given, Features.fitted(self.model), self._names)
        return list(zip(names, members(group), strict=True))

    @cached_property
    def _design(self) -> Design:
        if self.design is not None:
            design = self.design
            return design if design.formula is not None else replace(design, names=self._names)
        return Design(self._names, partial(_feature, Features.fitted(self.model), self._names))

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


def _feature(fitted: Features, names: list[str], name: Any) -> Variable:
    features = Features(fitted.count, names) if isinstance(name, str) else fitted
    [(_, place, _)] = features.matched("at", {name: None})
    return Variable(name, np.array([place]))


def _as_grid(at: Any) -> dict[Any, list[Any]]:
    if not isinstance(at, Mapping | None):
        raise ValueError(f"at must be a dict from columns to values, not a {type(at).__name__}.")
    grid = {name: _as_values(values) for name, values in (at or {}).items()}
    for name, values in grid.items():
        if not values:
            raise ValueError(f"at gives no value for {name!r}.")
    return grid


def _as_values(given: Any) -> list[Any]:
    given = given.to_pylist() if hasattr(given, "to_pylist") else given
    values = [given] if isinstance(given, str) or not np.iterable(given) else given
    return [one.item() if isinstance(one, np.number | np.str_) else one for one in values]


def _as_column(values: list[Any]) -> Any:
    """NumPy would turn numbers among texts into more texts."""
    are_texts = [isinstance(value, str) for value in values]
    return np.array(values, object if any(are_texts) and not all(are_texts) else None)
