"""Folds of Dask data: all are fitted at once, and scored where the rows lie."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.model_selection import check_cv

from ..._data import Data
from ..._distributed.cluster import Cluster
from ..._distributed.folds import ShardedRows, ShardedSplit
from ..._distributed.inputs import sharded_rows
from ..._distributed.lockstep import in_lockstep
from ..._distributed.sharded import Shard
from ..._distributed.shuffles import require_one_order
from ..._fitting.training_data import check_finite
from ..._runtime.threads import one_blas_thread
from ..._runtime.types import Floats, Indices, Matrix
from ..._solvers.monitor import Monitor, Solution
from ..._validation.classes import Classes, class_factors, weigh_classes
from ..._validation.inputs import is_dask
from ..._validation.targets import warn_of_misreadings
from ..classifier import PianoClassifier
from .folds import BaseFold, FoldModel, Rows, log_loss
from .routing import is_routing, routed
from .scorers import LOG_LOSS, Scoring, as_scorer, needs_only_predictions
from .selection import Tracks
from .splits import split_rows
from .sweeps import Sweep

_FOLDS_AT_ONCE = 10  # each holds a solver's vectors here, and its rows' weights on the workers
_BLOCK_VALUES = 2**21  # of the held-out rows of X that a worker copies at once


def sharded_folds(
    search: Any, X: Any, y: Any, weight: Any, offset: Any, groups: Any, metadata: dict[str, Any]
) -> tuple[Data, Classes, ShardedFolds]:
    """All rows, their classes, and the folds, for the `PianoClassifierCV` that is `search`."""
    for_splitter, for_scorer = routed(search, metadata, sample_weight=weight, groups=groups)
    if groups is not None:
        for_splitter.setdefault("groups", groups)
    scorer = _scorer(search.scoring, weight is not None, for_scorer)
    require_one_order({"X": X, "groups": for_splitter.get("groups")}, frames_together=False)
    rows = sharded_rows(X, y, weight, offset, search.n_jobs)
    factors, classes = weigh_classes(search.class_weight, rows.labels, rows.totals())
    data = rows.data(None, factors, classes)
    check_finite(data, X)
    warn_of_misreadings(y, classes)
    splits = _splits(search.cv, rows, for_splitter)
    return data, classes, ShardedFolds(rows, splits, data.n_features, search.class_weight, scorer)


def _scorer(scoring: Any, is_weighted: bool, requested: dict[str, Any]) -> Any:
    if scoring == LOG_LOSS:
        return None
    if not needs_only_predictions(scorer := as_scorer(scoring)):
        raise ValueError(
            "With Dask data, scoring must be the name of a scorer or come from make_scorer: "
            "any other function would need the held-out rows of X in memory."
        )
    wanted = {"sample_weight"} if is_weighted else set()
    if is_routing() and scoring is scorer and requested.keys() != wanted:
        raise ValueError("With Dask data, a scorer must request sample_weight and nothing else.")
    return scorer


def _splits(cv: Any, rows: ShardedRows, metadata: dict[str, Any]) -> list[ShardedSplit]:
    sizes = rows.row_counts.sum(axis=0)
    count = check_cv().n_splits if cv is None else cv
    if isinstance(count, Integral) and 2 <= int(count) <= sizes.max() and not metadata:
        if not rows.is_table and sizes.min() < count:
            warnings.warn(
                f"The least populated class in y has only {sizes.min()} members, so some of the "
                f"{count} folds hold out none of it.",
                stacklevel=4,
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


@dataclass(frozen=True)
class ShardedFolds:
    """`scorer` is None for the log loss."""

    rows: ShardedRows
    splits: list[ShardedSplit]
    n_features: int
    class_weight: Any
    scorer: Any

    def follow(self, sweeps: list[Sweep], tracks: Tracks, advance: Callable[[], object]) -> None:
        """Brings every track to the end of its sweep."""
        config = get_config()

        def attempt(number: int, cluster: Cluster) -> None:
            with config_context(**config):  # scikit-learn keeps its settings by thread
                fold = ShardedFold(self, self.splits[number], cluster)
                fold.catch_up(sweeps, tracks[number], advance)

        fits = [partial(attempt, number) for number in range(len(self.splits))]
        with one_blas_thread():
            for first in range(0, len(fits), _FOLDS_AT_ONCE):
                in_lockstep(self.rows.cluster, fits[first : first + _FOLDS_AT_ONCE])


class ShardedFold(BaseFold):
    def __init__(self, folds: ShardedFolds, split: ShardedSplit, cluster: Cluster) -> None:
        self._rows, self._test, self._scorer = folds.rows.on(cluster), split.test, folds.scorer
        labels, totals = self._rows.labels, self._rows.totals(split.train)
        given = folds.class_weight
        factors = None if given is None else class_factors(given, labels, totals)
        super().__init__(labels, folds.n_features, totals, 1 if factors is None else factors)
        self._test_weight = self._rows.totals(split.test).sum()
        if np.count_nonzero(~self._unseen) > 1:
            self.data = self._rows.data(split.train, factors, Classes(labels, ~self._unseen))

    def _judge(
        self, sweep: Sweep, point: int, fit: Solution, monitor: Monitor
    ) -> tuple[float, float]:
        if not self._test_weight:
            return np.nan, np.nan
        question = partial(_held_out, self._model(fit.weights), self._scorer is not None)
        blocks = [block for shard in self._rows.ask(self._test, question) for block in shard]
        losses, scores, tables = zip(*blocks, strict=True)
        loss = sum(losses) / self._test_weight
        if self._scorer is None:
            return -loss, loss
        return self._score(np.vstack(scores), sparse.vstack(tables, format="coo")), loss

    def _score(self, scores: Floats, counts: Matrix) -> float:
        """A scorer asks a model about X. It gets the scores as X, and a model that repeats them."""
        order, m = self._classes.argsort(), len(self._classes)
        echo = PianoClassifier()
        echo.coef_ = np.array([[-1.0, 1.0]]) if m == 2 else sparse.csr_array(sparse.identity(m))
        echo.intercept_, echo.n_features_in_ = np.zeros(echo.coef_.shape[0]), m
        echo.classes_ = self._classes[order]
        weights = {"sample_weight": counts.data} if (counts.data != 1).any() else {}
        X, y = scores[counts.row][:, order], self._classes[counts.col]
        return Scoring(self._scorer, X, y, weights)(echo)


def _held_out(
    model: FoldModel, with_scores: bool, shard: Shard, taken: Indices
) -> list[tuple[float, Floats | None, Matrix | None]]:
    """On a worker: for each block of rows its summed loss, and any scores and counts asked for."""
    every = Rows(shard.X, shard.targets.table, shard.targets.offset, model.classes_)
    height, blocks = max(1, _BLOCK_VALUES * shard.X.shape[0] // max(shard.X.size, 1)), []
    for first in range(0, len(taken), height):
        rows = every.take(taken[first : first + height])
        rows.table.eliminate_zeros()
        if weight := rows.totals.sum():
            scores = model._map_scores(rows.X, rows.offset, np.asarray) if with_scores else None
            blocks.append(
                (weight * log_loss(model, rows), scores, rows.table if with_scores else None)
            )
    return blocks
