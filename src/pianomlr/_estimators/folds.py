"""One fold of a cross-validation: its training data, and the score of a fit on its other rows."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import logsumexp
from sklearn.metrics import get_scorer, get_scorer_names

from .._data import Data, Weights
from .._runtime.types import Floats, Indices, Mask, Matrix
from .._validation.inputs import as_targets, class_factors
from .linear_model import LinearModel
from .training_data import training_data

LOG_LOSS = "neg_log_loss"
_BLOCK_VALUES = 2**19  # of the log probabilities held at once


@dataclass(frozen=True)
class Rows:
    """Checked rows. `table` is CSR (rows, classes): counts times sample weights."""

    X: Matrix
    table: Matrix
    offset: Floats | None
    classes: NDArray[Any]

    @classmethod
    def of(cls, X: Matrix, y: Any, sample_weight: Any, offset: Any, classes: NDArray[Any]) -> Rows:
        targets, seen = as_targets(y, X.shape[0], sample_weight, offset, class_weight=None)
        kept = np.flatnonzero(np.isin(seen, classes))  # class_weight may leave some out
        kept = kept[seen[kept].argsort()]  # scikit-learn's metrics take classes to be sorted
        table = targets.table[:, kept]
        table.eliminate_zeros()
        offset = None if targets.offset is None else targets.offset[:, kept]
        return cls(X, table, offset, seen[kept])

    def take(self, rows: Indices | slice) -> Rows:
        offset = None if self.offset is None else self.offset[rows]
        return Rows(self.X[rows], self.table[rows], offset, self.classes)

    @cached_property
    def totals(self) -> Floats:
        return np.asarray(self.table.sum(axis=0))


class FoldModel(LinearModel):
    """What a scorer sees: a fold's fit, with every class of the whole data.

    A class that the fold never saw has the same small probability in every row and every
    candidate, so it keeps the scores finite and favours no candidate.
    """

    _unseen: Mask
    _log_share: float
    _offset: Floats | None  # of the held-out rows, since scorers cannot pass one

    def _map_scores(self, X: Any, offset: Any, finish: Callable[[Floats], Any]) -> NDArray[Any]:
        def completed(scores: Floats) -> Any:
            if self._unseen.any():
                seen = logsumexp(scores[:, ~self._unseen], axis=1, keepdims=True)
                scores[:, self._unseen] = seen + self._log_share
            return finish(scores)

        return super()._map_scores(X, self._offset if offset is None else offset, completed)


class Fold:
    """`data` is None if the training rows hold a single class, which leaves nothing to fit."""

    def __init__(
        self, train: Rows, test: Rows, class_weight: Any, scorer: Any, threads: int
    ) -> None:
        self._test, self._seen = test, np.flatnonzero(train.totals)
        if not len(self._seen):
            raise ValueError("cv gave a fold whose training rows are empty or have no weight.")
        # The odds of half an observation, and too low ever to be the likeliest class.
        self._log_share = -np.log(2 * max(train.totals.sum(), len(self._seen)))
        self._scorer = scorer if test.totals.all() else _with_labels(scorer, test.classes)
        self.data: Data | None = None
        if len(self._seen) > 1:
            self.data, _ = training_data(
                train.X, train.table, None, train.offset, class_weight=class_weight, n_jobs=threads
            )

    def score(self, weights: Weights | None) -> float:
        """NaN if the held-out rows have no weight."""
        if not self._test.totals.any():
            return np.nan
        model = self._model(weights)
        if self._scorer is None:
            return -_log_loss(model, self._test)
        rows, labels, keywords = self._labelled
        model._offset = rows.offset
        return float(self._scorer(model, rows.X, labels, **keywords))

    @cached_property
    def _labelled(self) -> tuple[Rows, NDArray[Any], dict[str, Any]]:
        """The held-out rows as scorers take them: once for each class that they count."""
        test, entries = self._test, self._test.table.tocoo()
        one_each = np.array_equal(entries.row, np.arange(test.X.shape[0]))
        keywords = {} if (entries.data == 1).all() else {"sample_weight": entries.data}
        if keywords and not _takes(getattr(self._scorer, "_score_func", self._scorer), *keywords):
            raise ValueError(
                "scoring must accept sample_weight when there are sample weights or y is a table."
            )
        return test if one_each else test.take(entries.row), test.classes[entries.col], keywords

    def _model(self, weights: Weights | None) -> FoldModel:
        classes, d = self._test.classes, self._test.X.shape[1]
        n_scores = 1 if len(classes) == 2 else len(classes)
        weights = weights or Weights.empty(d, np.zeros(n_scores))
        coef, intercept = weights.compact_coef(), weights.intercepts
        if (k := len(intercept)) < n_scores:
            # Of two classes seen, the second has the one score.
            spread = sparse.csr_array((np.ones(k), (self._seen[-k:], np.arange(k))), (n_scores, k))
            coef, intercept = spread @ coef, spread @ intercept
        model = FoldModel()
        model.coef_, model.intercept_, model.classes_ = coef, intercept, classes
        model.n_features_in_, model._offset, model._log_share = d, None, self._log_share
        model._unseen = ~np.isin(np.arange(len(classes)), self._seen)
        return model


def by_position(class_weight: Any, rows: Rows) -> Any:
    """`class_weight` for folds, whose classes are the columns of a table."""
    if not isinstance(class_weight, dict):
        return class_weight
    known = {label: class_weight.get(label, 1) for label in rows.classes.tolist()}
    return dict(enumerate(class_factors(known, rows.classes, rows.totals)))


def as_scorer(scoring: Any) -> Any:
    """None stands for the log loss, which is computed here in blocks of rows."""
    if callable(scoring) or (isinstance(scoring, str) and scoring in get_scorer_names()):
        if getattr(scoring, "__module__", "").startswith("sklearn.metrics.") and not hasattr(
            scoring, "_score_func"
        ):
            raise ValueError("scoring is a metric; wrap it in sklearn.metrics.make_scorer.")
        return None if scoring == LOG_LOSS else get_scorer(scoring)
    raise ValueError(
        "scoring must be one of sklearn.metrics.get_scorer_names(), such as 'accuracy', or a "
        f"function of (estimator, X, y), not {scoring!r}."
    )


def _log_loss(model: FoldModel, rows: Rows) -> float:
    n, height = rows.X.shape[0], max(1, _BLOCK_VALUES // len(rows.classes))
    loss = 0.0
    for first in range(0, n, height):
        block = rows if n <= height else rows.take(slice(first, first + height))
        counts = block.table.tocoo()
        loss -= counts.data @ model.predict_log_proba(block.X, block.offset)[counts.coords]
    return float(loss / rows.totals.sum())


def _with_labels(scorer: Any, classes: NDArray[Any]) -> Any:
    """Metrics of probabilities must be told of the classes that the held-out rows lack.

    scikit-learn has no public way to do so; other scorers are left as they are.
    """
    if getattr(scorer, "_response_method", "predict") == "predict":
        return scorer
    if "labels" not in signature(scorer._score_func).parameters:
        return scorer
    told = copy(scorer)
    told._kwargs = {"labels": classes, **scorer._kwargs}
    return told


def _takes(function: Any, name: str) -> bool:
    parameters = signature(function).parameters
    return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())
