"""Accuracy and the like for `--cv`: each row is scored by a fit to the other folds."""

import warnings
from typing import Any

from .._display.metrics import Metrics
from .._estimators.table_settings import encoded_settings
from .._inference.scores import log_softmax
from .._tuning.tune import out_of_fold_scores
from .training import Training


def out_of_fold(chosen: Any, train: Training) -> Metrics:
    """With the settings that the cross-validation `chosen` arrived at, on its own folds."""
    labels = list(map(str, chosen.classes_))
    metrics = Metrics(train.file, held_out=True, folds=getattr(chosen.cv, "n_splits", chosen.cv))
    with warnings.catch_warnings(), encoded_settings(chosen, train.encoder):
        warnings.simplefilter("ignore")  # The cross-validation has given these warnings.
        for truth, scores in out_of_fold_scores(
            chosen, train.features, train.labels, train.weights
        ):
            metrics.add(labels, truth, log_softmax(scores))
    return metrics
