"""Accuracy and the like for `--cv`: each row is scored by a fit to the other folds."""

import warnings
from typing import Any

import numpy as np

from .._display.metrics import Metrics
from .._estimators.classifier import PianoClassifier
from .._estimators.table_settings import encoded_settings
from .._inference.scores import log_softmax
from .._runtime.types import Floats
from .._tables.schema import Schema
from .._tuning.splits import split_rows
from .applying import Predictor
from .training import Training


def out_of_fold(chosen: Any, train: Training) -> Metrics:
    """With the settings that the cross-validation `chosen` arrived at, on its own folds."""
    model, given = PianoClassifier(), chosen.get_params(deep=False)
    for name in model.get_params(deep=False):
        if name in given or hasattr(chosen, f"{name}_"):
            model.set_params(**{name: getattr(chosen, f"{name}_", given.get(name))})
    labels, truth = list(map(str, chosen.classes_)), chosen.classes_.searchsorted(train.labels)
    metrics = Metrics(train.file, held_out=True, folds=getattr(chosen.cv, "n_splits", chosen.cv))
    with warnings.catch_warnings(), encoded_settings(model, train.encoder):
        warnings.simplefilter("ignore")  # The cross-validation has given these warnings.
        for fitted, held in split_rows(chosen.cv, train.features, train.labels, False, {}):
            weights = None if train.weights is None else train.weights[fitted]
            seen = np.unique(truth[fitted if weights is None else fitted[weights > 0]])
            parts: Any = [(slice(None), np.zeros((len(held), 1)))]
            if len(seen) > 1:
                model.fit(train.features[fitted], truth[fitted], sample_weight=weights)
                parts = Predictor(vars(model), Schema()).scores(train.features[held])
            for rows, scores in parts:
                log_proba = _of_all_classes(scores, seen, len(labels), len(fitted))
                metrics.add(labels, truth[held[rows]], log_proba)
    return metrics


def _of_all_classes(scores: Floats, seen: Any, n_classes: int, n_rows: int) -> Floats:
    """As in cross-validation, a class that the fold never saw has the odds of half a row."""
    complete = np.full((len(scores), n_classes), -np.log(2 * max(n_rows, len(seen))))
    complete[:, seen] = log_softmax(scores)
    return log_softmax(complete)
