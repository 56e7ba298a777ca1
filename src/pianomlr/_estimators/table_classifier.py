"""The estimator that takes a table's columns as they are, through the command line's encoders."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.exceptions import NotFittedError

from .._inference.ranking import feature_sizes
from .._runtime.types import Floats
from .._storage.model_file import save_estimator
from .._storage.pickles import Upgraded
from .._storage.schema import FITTED, public_class
from .._tables.columns import KINDS, Category, Features, Gaps, Number
from .._tables.complete import blanks_for_fit, blanks_for_model, check_still_used
from .._tables.data import ReadOptions, Table
from .._tables.encoders import TableEncoder
from .._tables.formula.encoder import FormulaEncoder
from .._tables.frames import as_table, find_baselines, find_columns, has_numbered_columns
from .._tables.kinds import Decision, Preparation
from .._tables.messages import InputError, counted, quoted, worded_for_python
from .._tables.planning import choose_columns, plan_and_encode
from .._tables.schema import Schema
from .._validation.arguments import check_choice, check_flag
from .._validation.frames import warn_of_misalignment
from .._validation.inputs import as_sample_weight
from .._validation.targets import encode_targets, is_table
from .analysable import Analysable
from .analysis import Analysis
from .classifier import PianoClassifier
from .own_units import hand_on_weights, with_numbers
from .table_analysis import encoded, table_analysis
from .table_rows import only_complete
from .table_settings import encoded_settings

_CHOICES = (*KINDS, "drop")


class TableClassifier(Analysable, Upgraded, ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A classifier of data frames with numbers, categories, text, dates and missing values.

    It judges and encodes each column as `pianomlr fit` does, and `load` returns one for that
    command's models. The methods are the estimator's. As X they take a pandas, polars or Arrow
    table, matched by column name, or an array, matched by position. Summaries, margins and effects
    are in the columns' own units, and a category or a term is tested as a whole.

    Parameters
    ----------
    estimator : any of pianomlr's classifiers, optional
        A clone of it is fitted to the encoded features. By default `PianoClassifier()`.
        With `warm_start`, the clone starts from the last fit, whose features are matched by name.
        With `grouped`, a category is one group. `bounds` are in the columns' own units. As dicts,
        they, `penalty_factor` and `feature_groups` name columns or features; as arrays, they go by
        the features.
    number, category, text : columns, by name or by position from 0
        Of these kinds, whatever they look like. In `number`, other cells count as missing.
    drop : columns
        To leave out.
    standardize : bool
        Scale numbers to deviation 1, and centre them if there is an intercept.
    baseline : dict from columns to levels, optional
        The level of each category that gets no indicator, so that the others are compared with it.
        Otherwise one is left out only with an intercept, and of two levels or without a penalty:
        the commonest, or under a one-sided bound the first in the declared or sorted order.
        With a formula, it is always that first level.
    formula : str, optional
        A right-hand side, such as "age * sex + np.log(income)". Only its columns are used, and each
        term is one group. It may hold the transforms that the manual lists, and no other code.
    missing : {"fill", "drop"}
        Give a missing number the mean, and a category's gaps a level of their own; or fit and
        analyse only the rows that have a class and every column in use. Predicting always fills in.

    Attributes
    ----------
    classifier : the fitted estimator
    feature_names_in_ : the names of the encoded features, such as "soil=clay"

    All other attributes, such as `coef_`, are the fitted estimator's, and refer to those features.
    """

    __module__ = "pianomlr"

    _classifier: Any
    _schema: Schema
    _encoder: TableEncoder

    def __init__(
        self,
        estimator: Any = None,
        *,
        number: Any = (),
        category: Any = (),
        text: Any = (),
        drop: Any = (),
        standardize: bool = True,
        baseline: Any = None,
        formula: str | None = None,
        missing: str = "fill",
    ) -> None:
        self.estimator = estimator
        self.number = number
        self.category = category
        self.text = text
        self.drop = drop
        self.standardize = standardize
        self.baseline = baseline
        self.formula = formula
        self.missing = missing

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        """Learns the encoding, and passes the other arguments to the estimator.

        Weights, and counts as y, also count in the means and deviations of numbers.
        """
        check_flag("standardize", self.standardize)
        check_choice("missing", self.missing, ("fill", "drop"))
        classifier, target = self._new_classifier(), getattr(y, "name", None)
        rows = {"y": y} | _given(sample_weight=sample_weight, offset=offset, groups=groups)
        warn_of_misalignment(X, **rows)
        with worded_for_python():
            table = as_table(X, ReadOptions())
            choices, plan = self._plan(table, X, classifier), None
            if self.formula is not None:
                from .._tables.formula.planning import Plan  # Only a fit needs its imports.

                plan = Plan.of(
                    self.formula, table, choices, [target] if isinstance(target, str) else []
                )
                classifier.set_params(fit_intercept=plan.has_intercept)
            blanks, left_out = {}, None
            if self.missing == "drop":
                blanks = blanks_for_fit(table, plan.choices if plan else choices)
                table, rows, left_out = only_complete(table, blanks, rows)
                _check_folds(classifier, left_out)
            y, weight = rows.pop("y"), rows.get("sample_weight")
            if weight is not None or is_table(y):
                targets, _ = encode_targets(y, as_sample_weight(weight, len(table)))
                table = replace(table, weights=targets.mass)
            encoder, decisions, features = plan.encode(table) if plan else _encode(table, choices)
            encoder = replace(encoder, numbered=has_numbered_columns(X))
            check_still_used(blanks, encoder)
        if getattr(classifier, "warm_start", False) and self.__sklearn_is_fitted__():
            hand_on_weights(self._classifier, self._encoder, classifier, encoder)
        with encoded_settings(classifier, encoder, y):
            classifier.fit(features, y, **rows)
        if isinstance(target, str) and target not in table.names:
            encoder = replace(encoder, target=target or None)  # for `pianomlr evaluate`
        self._adopt(classifier, Schema(encoder, decisions, left_out=left_out))
        return self

    @property
    def classifier(self) -> Any:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit first.")
        return self._classifier

    def decision_function(self, X: Any, offset: Any = None) -> Floats:
        """Scores of shape (rows, classes); for two classes, the second's lead."""
        return np.asarray(self._apply("decision_function", X, offset=offset))

    def predict(self, X: Any, offset: Any = None) -> NDArray[Any]:
        """The likeliest class of each row."""
        return np.asarray(self._apply("predict", X, offset=offset))

    def predict_proba(self, X: Any, offset: Any = None) -> Floats:
        """Probabilities of shape (rows, classes), in the order of `classes_`."""
        return np.asarray(self._apply("predict_proba", X, offset=offset))

    def predict_log_proba(self, X: Any, offset: Any = None) -> Floats:
        """Their logarithms."""
        return np.asarray(self._apply("predict_log_proba", X, offset=offset))

    def predict_top_k(self, X: Any, k: int = 5, offset: Any = None) -> tuple[NDArray[Any], Floats]:
        """The `k` likeliest classes of each row, best first, and their probabilities."""
        labels, probabilities = self._apply("predict_top_k", X, k, offset=offset)
        return labels, probabilities

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows, or of their weight, whose class is predicted right."""
        warn_of_misalignment(X, y=y)
        return float(self._apply("score", X, y, sample_weight=sample_weight))

    def save(self, path: str | PathLike[str]) -> None:
        """Writes one file, without pickle, for `pianomlr.load` and for the command line."""
        classifier = self.classifier
        choices = self.get_params(deep=False)
        del choices["estimator"]
        choices |= {"estimator": None} if self.estimator is None else {}
        save_estimator(classifier, path, reading=self._schema.to_dict() | {"choices": choices})

    def set_params(self, **parameters: Any) -> Self:
        """Names such as `estimator__alpha` also reach the default estimator."""
        nested = any(name.startswith("estimator__") for name in parameters)
        if nested and parameters.get("estimator", self.estimator) is None:
            parameters["estimator"] = PianoClassifier()
        super().set_params(**parameters)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_classifier" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.categorical = True
        return tags

    def __getattr__(self, name: str) -> Any:
        if name == "classifier":  # The property has raised.
            return vars(TableClassifier)[name].fget(self)
        if name.startswith("_") or not name.endswith("_"):
            raise AttributeError(f"A TableClassifier has no {name!r}; its .classifier may.")
        classifier = self.classifier
        if name == "feature_names_in_":
            return np.array(self._encoder.feature_names, object)
        return getattr(classifier, name)

    def __getstate__(self) -> dict[str, Any]:
        """With the schema as a model file has it, so that a pickle names no private class."""
        state = {name: value for name, value in vars(self).items() if name != "_encoder"}
        return state | ({"_schema": self._schema.to_dict()} if "_schema" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_schema" in state:
            self._adopt(self._classifier, Schema.from_dict(state["_schema"]))

    @classmethod
    def _restore(cls, classifier: Any, reading: dict[str, Any]) -> Self:
        """From the parts of a model file."""
        model = cls(clone(classifier))
        model._adopt(classifier, Schema.from_dict(reading))
        choices = _choices_that_give(model._schema) | reading.get("choices", {})
        return model.set_params(**{k: v for k, v in choices.items() if k in vars(cls())})

    def _adopt(self, classifier: Any, schema: Schema) -> None:
        assert isinstance(schema.encoder, TableEncoder)
        if len(schema.encoder.feature_names) != classifier.n_features_in_:
            raise TypeError("the columns do not match the weights")
        encoder = schema.encoder.for_weights(feature_sizes(classifier.coef_) > 0)
        self._classifier, self._schema, self._encoder = classifier, schema, encoder

    def _new_classifier(self) -> Any:
        if self.estimator is None:
            return PianoClassifier()
        kind = public_class(type(self.estimator))
        if not (kind.__module__ == "pianomlr" and kind.__name__ in FITTED):
            raise ValueError(
                f"estimator must be an instance of one of pianomlr's {', '.join(FITTED)}, "
                f"not {self.estimator!r}."
            )
        return clone(self.estimator)

    def _plan(self, table: Table, X: Any, classifier: Any) -> Preparation:
        chosen = {name: find_columns(table, name, getattr(self, name), X) for name in _CHOICES}
        for name in table.names:
            if (twin := table.twin(name)) and not {name, twin} & {*chosen["drop"]}:
                raise InputError(f"X has several columns named {quoted(name)}. Rename them.")
        return choose_columns(
            table,
            None,
            chosen,
            self.standardize,
            _is_plain(classifier),
            intercept=bool(classifier.fit_intercept),
            baseline=find_baselines(table, self.baseline, X),
            bounds=getattr(classifier, "bounds", None),
        )

    def _apply(self, method: str, X: Any, *arguments: Any, **options: Any) -> Any:
        warn_of_misalignment(X, **options)
        apply = getattr(self.classifier, method)
        with worded_for_python():
            features = encoded(self._table(X), self._encoder)
        return apply(features, *arguments, **_given(**options))

    def _table(self, X: Any) -> Table:
        encoder = self._encoder
        table = as_table(X, self._schema.read_options(ReadOptions()), encoder)
        # Only a file had its target among its columns.
        by_position, width = not (table.has_header and encoder.has_header), len(encoder.others)
        if by_position and encoder.target_position < 0 and len(table.names) != width:
            raise InputError(
                f"X has {len(table.names)} features, but {type(self).__name__} is expecting "
                f"{width} features as input: without names, columns go by position."
            )
        return table

    def _analysis(self, X: Any, errors: str, feature_names: Any, **rows: Any) -> Analysis:
        if not hasattr(self.classifier, "_inference"):
            raise TypeError(
                f"{type(self.classifier).__name__} has no summaries or marginal effects; "
                "PianoClassifier and PianoClassifierCV do."
            )
        warn_of_misalignment(X, **rows)
        left_out, table = self._schema.left_out, None
        with worded_for_python():
            if X is not None:
                table = self._table(X)
            if table is not None and left_out is not None:
                blanks = blanks_for_model(table, replace(self._encoder, idle=frozenset()))
                table, rows, _ = only_complete(table, blanks, rows, told=left_out)
            notes = (
                (f"The fit left out {counted(left_out, 'incomplete row')}.",) if left_out else ()
            )
            rows |= {"errors": errors, "notes": notes}
            return table_analysis(self.classifier, self._encoder, table, feature_names, **rows)


def _encode(table: Table, choices: Preparation) -> tuple[TableEncoder, list[Decision], Features]:
    encoder, decisions, features = plan_and_encode(table, choices)
    if not choices.intercept:  # Centring would bring one in.
        encoder = with_numbers(encoder, centre=0.0)
        features = encoder.encode(table, Gaps())
    return encoder, decisions, features


def _check_folds(classifier: Any, left_out: int) -> None:
    folds = getattr(classifier, "cv", None)
    is_rule = isinstance(folds, Integral | None) or hasattr(folds, "split")
    if left_out and (not is_rule or hasattr(folds, "test_fold")):
        raise ValueError(
            "cv lists rows by position, and missing='drop' would shift them. Leave out the "
            "incomplete rows first, or give a splitter."
        )


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _is_plain(classifier: Any) -> bool:
    """Whether it has an intercept and no penalty, so that each category needs a reference."""
    settings = classifier.get_params()
    free = settings.get("alpha") == 0 or settings.get("C") == np.inf
    free = free or settings.get("penalty", "") is None
    selects = settings.get("max_nonzero") is not None or settings.get("l0_alpha")
    return bool(free and classifier.fit_intercept and not selects)


def _choices_that_give(schema: Schema) -> dict[str, Any]:
    """For a model of the command line, so that a clone encodes its table in the same way."""
    encoder = schema.encoder
    assert isinstance(encoder, TableEncoder)
    numbers = [column for column in encoder.columns if isinstance(column, Number)]
    kinds = {column.name: column.kind for column in encoder.columns}
    kinds |= {number.name: "" for number in numbers if not number.forced}
    choices: dict[str, Any] = {
        kind: tuple(
            name if encoder.has_header else position
            for position, name in enumerate(encoder.others)
            if kinds.get(name, "drop") == kind
        )
        for kind in _CHOICES
    }
    choices["missing"] = "fill" if schema.left_out is None else "drop"
    if isinstance(encoder, FormulaEncoder):
        categories = [column for column in encoder.columns if isinstance(column, Category)]
        choices["baseline"] = {
            column.name: column.baseline or None for column in categories
        } or None
        is_scaled = bool((encoder.scale != 1).any()) or not numbers
        return choices | {"formula": encoder.formula.text, "standardize": is_scaled}
    scaled = any((number.centre, number.scale) != (0, 1) for number in numbers)
    return choices | {"standardize": scaled or not numbers}
