"""Calling scikit-learn's scorers, and users' own, on held-out rows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.metrics import check_scoring, get_scorer, get_scorer_names

from .._runtime.types import Indices
from .._validation.frames import take_rows
from .._validation.inputs import shape_of

LOG_LOSS, ACCURACY = "neg_log_loss", "accuracy"  # which the folds compute themselves
_MADE_SCORER = type(get_scorer(ACCURACY))  # what `make_scorer` returns
_NEEDS_WEIGHTS = "scoring must accept sample_weight when there are sample weights or y is a table."


def as_scorer(scoring: Any) -> Callable[..., float]:
    if callable(scoring) or (isinstance(scoring, str) and scoring in get_scorer_names()):
        return check_scoring(scoring=scoring)  # type: ignore[no-any-return]
    raise ValueError(
        "scoring must be one of sklearn.metrics.get_scorer_names(), such as 'accuracy', or a "
        f"function of (estimator, X, y), not {scoring!r}."
    )


@dataclass(frozen=True)
class Scoring:
    """A scorer, with the rows and the metadata to call it on, as the user gave them.

    With `second_is_positive`, a metric of two classes takes the second as the positive one, even
    where the first is called 1.
    """

    scorer: Callable[..., float]
    X: Any
    y: Any
    metadata: dict[str, Any]
    second_is_positive: bool = False

    def take(self, rows: Indices) -> Scoring:
        n = shape_of(self.y)[0]
        metadata = {
            name: take_rows(value, rows) if _has_rows(value, n) else value
            for name, value in self.metadata.items()
        }
        X, y = take_rows(self.X, rows), take_rows(self.y, rows)
        return Scoring(self.scorer, X, y, metadata, self.second_is_positive)

    def __call__(self, model: Any) -> float:
        if not isinstance(self.scorer, _MADE_SCORER):
            return self._plainly(model)
        # A metric guesses the classes from the held-out labels. Where it cannot, it is told.
        ways = [self._plainly, self._with_labels]
        if len(model.classes_) == 2:
            # The Brier score alone guesses wrongly, in a fold that holds only the label 1.
            first = self.second_is_positive or "brier_score" in repr(self.scorer)
            ways.insert(0 if first and "pos_label" not in repr(self.scorer) else 2, self._as_bits)
        try:
            return ways[0](model)
        except ValueError:
            for way in ways[1:]:
                with suppress(ValueError, TypeError):
                    return way(model)
            raise

    def _plainly(self, model: Any) -> float:
        return self._score(model, self.y)

    def _with_labels(self, model: Any) -> float:
        with config_context(enable_metadata_routing=True):  # or scorers pass nothing on
            return self._score(model, self.y, labels=model.classes_)

    def _as_bits(self, model: Any) -> float:
        twin = copy(model)
        twin.classes_ = np.arange(2)
        return self._score(twin, (np.ravel(self.y) == model.classes_[1]).astype(int))

    def _score(self, model: Any, y: Any, **told: Any) -> float:
        try:
            return float(self.scorer(model, self.X, y, **self.metadata, **told))
        except TypeError as error:
            if "unexpected keyword argument 'sample_weight'" in str(error):
                raise ValueError(_NEEDS_WEIGHTS) from None
            raise


def needs_only_predictions(scorer: Callable[..., float]) -> bool:
    return isinstance(scorer, _MADE_SCORER)


def takes_weights(scorer: Callable[..., float]) -> bool:
    parameters = signature(scorer).parameters
    return "sample_weight" in parameters or any(
        parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()
    )


def _has_rows(value: Any, n_rows: int) -> bool:
    if isinstance(value, list | tuple):  # which may be ragged
        return len(value) == n_rows
    return shape_of(value)[:1] == (n_rows,)
