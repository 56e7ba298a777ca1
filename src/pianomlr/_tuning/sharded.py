"""Folds of Dask data: all are fitted at once, and scored where the rows lie."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import check_cv

from .._distributed.cluster import Cluster
from .._distributed.folds import ShardedRows, ShardedSplit
from .._distributed.inputs import sharded_rows
from .._distributed.lockstep import in_lockstep
from .._distributed.sharded import Shard
from .._distributed.shuffles import require_one_order
from .._fitting.rows import Rows
from .._fitting.training_data import Training
from .._inference.scores import log_softmax, softmax
from .._runtime.types import Floats, Indices, Matrix
from .._runtime.warn import warn
from .._solvers.fits import Fits
from .._validation.classes import Classes, weigh_classes
from .._validation.inputs import is_dask
from .._validation.targets import warn_of_misreadings
from .folds import Fold, Folds, Question
from .held_out import Models, Seen
from .routing import is_routing
from .scorers import Scoring, as_scorer, needs_only_predictions
from .search import RunScorer
from .splits import split_rows

_Result = TypeVar("_Result")
_FOLDS_AT_ONCE = 10  # each holds a solver's vectors here, and its rows' weights on the workers


@dataclass(frozen=True)
class ShardedFolds(Folds):
    rows: ShardedRows
    splits: list[ShardedSplit]
    n_features: int
    class_weight: Any

    def _run(self, task: Callable[[Fold], _Result]) -> list[_Result]:
        def attempt(number: int, cluster: Cluster) -> _Result:
            return task(self._fold(number, self.rows.on(cluster)))

        fits, results = [partial(attempt, number) for number in range(len(self.splits))], []
        for first in range(0, len(fits), _FOLDS_AT_ONCE):
            results += in_lockstep(self.rows.cluster, fits[first : first + _FOLDS_AT_ONCE])
        return results

    def _fold(self, number: int, rows: ShardedRows) -> Fold:
        def ask(question: Question) -> list[Any]:
            return rows.ask(test, partial(_about_shard, question, rows.labels))

        train, test = self.splits[number]
        seen, factors = Seen.of(rows.labels, rows.totals(train), self.class_weight)
        classes = Classes(rows.labels, seen.mask)
        data = rows.data(train, factors, classes) if seen.mask.sum() > 1 else None
        return Fold(number, self.n_features, seen, data, ask)


def _about_shard(question: Question, labels: NDArray[Any], shard: Shard, taken: Indices) -> Any:
    return question(Rows(shard.X, shard.targets, labels), taken)


def sharded_folds(
    model: Any, X: Any, y: Any, weight: Any, offset: Any, for_splitter: dict[str, Any]
) -> tuple[Training, ShardedFolds]:
    """All rows and the folds, of a `PianoClassifierCV`."""
    require_one_order({"X": X, "groups": for_splitter.get("groups")}, frames_together=False)
    rows = sharded_rows(X, y, weight, offset, model.n_jobs)
    factors, classes = weigh_classes(model.class_weight, rows.labels, rows.totals())
    training = Training.of(X, rows.data(None, factors, classes), classes, model.class_weight)
    warn_of_misreadings(y, classes)
    splits = _splits(model.cv, rows, for_splitter)
    return training, ShardedFolds(rows, splits, training.data.n_features, model.class_weight)


def _splits(cv: Any, rows: ShardedRows, metadata: dict[str, Any]) -> list[ShardedSplit]:
    sizes = rows.row_counts.sum(axis=0)
    count = check_cv().n_splits if cv is None else cv
    if isinstance(count, Integral) and 2 <= int(count) <= sizes.max() and not metadata:
        if not rows.is_table and sizes.min() < count:
            warn(
                f"The least populated class in y has only {sizes.min()} members, so some of the "
                f"{count} folds hold out none of it."
            )
        return rows.stratified(int(count))
    listed = not (isinstance(count, Integral) or hasattr(cv, "split"))
    labels = np.zeros(sizes.sum(), np.int8) if listed else rows.row_classes()
    if rows.is_table and not listed:  # numbered as in memory
        labels = rows.labels.argsort().argsort()[labels]
    elif not listed:
        labels = rows.labels[labels]
    metadata = {name: np.asarray(v) if is_dask(v) else v for name, v in metadata.items()}
    return rows.placed(split_rows(cv, np.empty((len(labels), 0)), labels, rows.is_table, metadata))


def sharded_scorer(scoring: Any, is_weighted: bool, requested: dict[str, Any]) -> RunScorer:
    """For a scorer that needs only predictions. The held-out scores come here, and X does not."""
    if not needs_only_predictions(scorer := as_scorer(scoring)):
        raise ValueError(
            "With Dask data, scoring must be the name of a scorer or come from make_scorer: "
            "any other function would need the held-out rows of X in memory."
        )
    wanted = {"sample_weight"} if is_weighted else set()
    if is_routing() and scoring is scorer and requested.keys() != wanted:
        raise ValueError("With Dask data, a scorer must request sample_weight and nothing else.")

    def score_run(fold: Fold, fits: Fits, *_: object) -> list[float]:
        answers = fold.ask(partial(_scores_and_counts, Models.of(fits, fold.seen)))
        scores, tables = zip(*(block for shard in answers for block in shard), strict=True)
        counts, labels = sparse.vstack(tables, format="coo"), fold.seen.labels
        counts.eliminate_zeros()
        weights = {"sample_weight": counts.data} if (counts.data != 1).any() else {}
        order, y = labels.argsort(), labels[counts.col]
        return [
            Scoring(scorer, own[order].T[counts.row], y, weights)(_Echo(labels[order]))
            for own in np.concatenate(scores, axis=2)
        ]

    return score_run


def _scores_and_counts(models: Models, rows: Rows, taken: Indices) -> list[tuple[Floats, Matrix]]:
    return [(scores, block.targets.table) for block, scores in models.scores(rows, taken)]


class _Echo(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A scorer asks a model about X. It gets the scores as X, and this model to repeat them."""

    def __init__(self, classes_: NDArray[Any]) -> None:
        self.classes_ = classes_

    def decision_function(self, scores: Floats) -> Floats:
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores

    def predict(self, scores: Floats) -> NDArray[Any]:
        return np.asarray(self.classes_[scores.argmax(axis=1)])

    def predict_proba(self, scores: Floats) -> Floats:
        return softmax(scores)

    def predict_log_proba(self, scores: Floats) -> Floats:
        return log_softmax(scores)
