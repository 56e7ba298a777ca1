"""Folds in memory: each copies its rows, fits the candidates, and scores them on the rest."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import logsumexp
from sklearn import config_context, get_config

from ..._data import Data, Weights
from ..._fitting.options import Options
from ..._fitting.relaxation import Relaxation
from ..._fitting.training_data import training_data
from ..._inference.wald import SELECTED
from ..._runtime.concurrent import run_together
from ..._runtime.memory import require_memory
from ..._runtime.threads import one_blas_thread, thread_count
from ..._runtime.types import Floats, Indices, Mask, Matrix
from ..._solvers.monitor import Monitor, Solution
from ..._solvers.result import Status
from ..._validation.classes import class_factors
from ..._validation.inputs import as_sample_weight
from ..._validation.targets import as_offset, encode_targets
from ..classifier import PianoClassifier
from .scorers import Scoring
from .selection import Track, Tracks
from .splits import Split
from .sweeps import Sweep

_BLOCK_VALUES = 2**19  # of the log probabilities held at once
_FEW_ROWS = 600  # with fewer, a fit's time is Python's, and folds side by side only fight for it


@dataclass(frozen=True)
class Rows:
    """Checked rows. `table` is CSR (rows, classes): counts times sample weights."""

    X: Matrix
    table: Matrix
    offset: Floats | None
    classes: NDArray[Any]

    @classmethod
    def of(cls, X: Matrix, y: Any, sample_weight: Any, offset: Any) -> Rows:
        n = X.shape[0]
        targets, classes = encode_targets(y, as_sample_weight(sample_weight, n))
        order = classes.argsort()  # scikit-learn's metrics take classes to be sorted
        table = targets.table[:, order]
        table.eliminate_zeros()
        offset = None if offset is None else as_offset(offset, n, classes)[:, order]
        return cls(X, table, offset, classes[order])

    def take(self, rows: Indices | slice) -> Rows:
        offset = None if self.offset is None else self.offset[rows]
        return Rows(self.X[rows], self.table[rows], offset, self.classes)

    @cached_property
    def totals(self) -> Floats:
        return np.asarray(self.table.sum(axis=0))


@dataclass(frozen=True)
class Folds:
    """`scoring` is None for the log loss. It has a row for each of `scored_rows`, which increase.

    `template` has the parameters and the feature names that the models shown to scorers share.
    """

    rows: Rows
    splits: list[Split]
    template: PianoClassifier
    scoring: Scoring | None
    scored_rows: Indices

    def follow(self, sweeps: list[Sweep], tracks: Tracks, advance: Callable[[], object]) -> None:
        """Brings every track to the end of its sweep."""

        def attempt(number: int, threads: int) -> None:
            Fold(self, *self.splits[number], threads).catch_up(sweeps, tracks[number], advance)

        each_fold(attempt, len(self.splits), self.rows.X, self.template.n_jobs)


def each_fold(task: Callable[[int, int], Any], n_folds: int, X: Matrix, n_jobs: Any) -> list[Any]:
    """`task(fold, threads)` on threads, which the kernels allow. They divide the thread budget."""
    threads, config = thread_count(n_jobs), get_config()
    workers = min(threads, n_folds) if X.shape[0] >= _FEW_ROWS else 1
    require_memory(
        workers * X.size * (X.dtype.itemsize + 4.0 * sparse.issparse(X)),
        f"Copying X for {workers} folds at once",
        "Lower n_jobs, or cross-validate on a sample of the rows.",
    )

    def configured(number: int) -> Any:
        with config_context(**config):  # scikit-learn keeps its settings by thread
            return task(number, threads // workers)

    with one_blas_thread():
        return run_together([partial(configured, number) for number in range(n_folds)], workers)


class FoldModel(PianoClassifier):
    """A fold's fit, with every class of the whole data and the offsets of the held-out rows.

    A class that the fold never saw has the same small probability in every row and every
    candidate, so it keeps the scores finite and favours no candidate.
    """

    _unseen: Mask
    _log_share: float
    _offset: Floats | None  # since scorers cannot pass one

    def _map_scores(self, X: Any, offset: Any, finish: Callable[[Floats], Any]) -> NDArray[Any]:
        def completed(scores: Floats) -> Any:
            if self._unseen.any():
                seen = logsumexp(scores[:, ~self._unseen], axis=1, keepdims=True)
                scores[:, self._unseen] = seen + self._log_share
            return finish(scores)

        return super()._map_scores(X, self._offset if offset is None else offset, completed)


class BaseFold(ABC):
    """`data` is None if the training rows hold a single class, which leaves nothing to fit."""

    def __init__(
        self, classes: NDArray[Any], n_features: int, totals: Floats, factors: Any
    ) -> None:
        """`totals` are the weights of the classes in the training rows, before their `factors`."""
        self._classes, self._n_features, self._unseen = classes, n_features, totals * factors == 0
        if self._unseen.all():
            raise ValueError("cv gave a fold whose training rows are empty or have no weight.")
        # The odds of half an observation, and too low ever to be the likeliest class.
        self._log_share = -np.log(2 * max(totals.sum(), np.count_nonzero(~self._unseen)))
        self.data: Data | None = None

    def catch_up(
        self, sweeps: list[Sweep], tracks: list[Track], advance: Callable[[], Any]
    ) -> None:
        """Brings this fold's tracks to the ends of their sweeps."""
        pairs = zip(sweeps, tracks, strict=True)
        behind = [pair for pair in pairs if len(pair[1].scores) < len(pair[0].values)]
        for _, alike in groupby(behind, key=lambda pair: id(pair[0].options)):
            for _ in self.follow(list(alike)):
                advance()

    def follow(self, alike: list[tuple[Sweep, Track]]) -> Iterator[None]:
        """Adds the candidates that the tracks lack, and yields after each.

        The sweeps differ only in `relax`, so they share each fit and its refit.
        """
        began, options = time.perf_counter(), alike[0][0].options
        options = options.among(self._classes[~self._unseen])
        alike = [(replace(sweep, options=options), track) for sweep, track in alike]
        for point, fit, monitor in self._fits(*alike[0]):
            relaxation = self.data and Relaxation(
                self.data, alike[0][0].candidate(point), fit, monitor
            )
            for sweep, track in alike:
                blend = relaxation.at(sweep.relax) if relaxation else fit
                score, loss = self._judge(sweep, point, blend, monitor)
                track.scores.append(score)
                track.losses.append(loss)
                track.n_features.append(_features_in_use(fit.weights))
                # Late on a path most refits separate the classes, and their scores show it.
                separated = blend.status is Status.NO_OPTIMUM
                track.statuses.append(fit.status if separated else blend.status)
                yield
        for sweep, track in alike:
            track.last_fit = None if sweep.last_onset is None else fit
            track.seconds += time.perf_counter() - began

    def _fits(self, sweep: Sweep, track: Track) -> Iterator[tuple[int, Solution, Monitor]]:
        first = len(track.scores)
        if self.data is None:
            weights = Weights.empty(self._n_features, np.zeros(1))
            nothing = Solution(weights, 0.0, 0.0, Status.CONVERGED)
            return ((point, nothing, Monitor()) for point in range(first, len(sweep.values)))
        tracer = sweep.tracer(self.data, track.seconds)
        fits = sweep.fits(tracer, first, track.last_fit)
        return ((point, fit, tracer.monitor) for point, fit in fits)

    @abstractmethod
    def _judge(
        self, sweep: Sweep, point: int, fit: Solution, monitor: Monitor
    ) -> tuple[float, float]:
        """The score and the log loss; NaN if the held-out rows have no weight."""

    def _model(self, weights: Weights) -> FoldModel:
        classes, seen = self._classes, np.flatnonzero(~self._unseen)
        n_scores = 1 if len(classes) == 2 else len(classes)
        coef, intercept = weights.compact_coef(), weights.intercepts
        if (k := len(intercept)) < n_scores:
            # Of two classes seen, the second has the one score.
            spread = sparse.csr_array((np.ones(k), (seen[-k:], np.arange(k))), (n_scores, k))
            coef, intercept = spread @ coef, spread @ intercept
        model = FoldModel()
        model.coef_, model.intercept_, model.classes_ = coef, intercept, classes
        model.n_features_in_, model._offset = coef.shape[1], None
        model._unseen, model._log_share = self._unseen, self._log_share
        return model


class Fold(BaseFold):
    """Copies of its rows, in memory."""

    def __init__(self, folds: Folds, train: Indices, test: Indices, threads: int) -> None:
        rows, self._template = folds.rows.take(train), folds.template
        class_weight = _by_position(self._template.class_weight, folds.rows)
        factors = (
            1 if class_weight is None else class_factors(class_weight, _places(rows), rows.totals)
        )
        super().__init__(rows.classes, rows.X.shape[1], rows.totals, factors)
        self._test = folds.rows.take(test)
        if np.count_nonzero(~self._unseen) > 1:
            self.data, _ = training_data(
                rows.X, rows.table, None, rows.offset, class_weight=class_weight, n_jobs=threads
            )
        self._scoring, self._scored_offset = folds.scoring, None
        if folds.scoring is not None:
            scored = _entries_of(folds.scored_rows, test)
            self._scoring = folds.scoring.take(scored)
            if folds.rows.offset is not None:
                self._scored_offset = folds.rows.offset[folds.scored_rows[scored]]

    def _judge(
        self, sweep: Sweep, point: int, fit: Solution, monitor: Monitor
    ) -> tuple[float, float]:
        if not self._test.totals.any():
            return np.nan, np.nan
        model = self._model(fit.weights)
        loss = log_loss(model, self._test)
        if self._scoring is None:
            return -loss, loss
        shown = self._shown(model, sweep.candidate(point), fit, monitor)
        shown.relax = sweep.relax or 0.0
        return self._scoring(shown), loss

    def _shown(
        self, model: FoldModel, candidate: Options, fit: Solution, monitor: Monitor
    ) -> PianoClassifier:
        """The model as a scorer would get it from `GridSearchCV`."""
        is_plain = self._scored_offset is None and not self._unseen.any()
        shown: PianoClassifier = PianoClassifier() if is_plain else FoldModel()
        coef = sparse.csr_array(model.coef_) if candidate.sparse_coef else model.coef_
        if sparse.issparse(coef) and not candidate.sparse_coef:
            coef = coef.toarray()
        varied = {name: getattr(candidate, name) for name in ("alpha", "l1_ratio", "max_nonzero")}
        shown.__dict__.update(
            vars(model) | vars(self._template) | varied,
            coef_=coef.copy(),  # the path goes on from these weights
            intercept_=model.intercept_ - (model.intercept_.mean() if coef.shape[0] > 1 else 0),
            n_iter_=max(monitor.iterations, 0),
            objective_=float(fit.objective),
            dual_gap_=float(fit.gap),
            converged_=fit.status is Status.CONVERGED,
            history_=monitor.history,
            _offset=self._scored_offset,
            _deviations=None,
            _weighted=None,
            _inference={"withheld": SELECTED},
        )
        return shown


def _places(rows: Rows) -> Indices:
    return np.arange(len(rows.classes))


def _by_position(class_weight: Any, rows: Rows) -> Any:
    """`class_weight` for folds, whose classes are the columns of a table."""
    if not isinstance(class_weight, dict):
        return class_weight
    return dict(enumerate(class_factors(class_weight, rows.classes, rows.totals)))


def _entries_of(ordered: Indices, wanted: Indices) -> Indices:
    """Every place in `ordered` of each of `wanted`, in turn."""
    first, end = ordered.searchsorted(wanted), ordered.searchsorted(wanted, "right")
    counts = end - first
    return np.asarray(np.arange(counts.sum()) + (end - counts.cumsum()).repeat(counts))


def _features_in_use(weights: Weights) -> int:
    support = weights.support
    return int(np.count_nonzero(support.per_feature(np.abs(weights.values[: support.n_weights]))))


def log_loss(model: FoldModel, rows: Rows) -> float:
    n, height = rows.X.shape[0], max(1, _BLOCK_VALUES // len(rows.classes))
    loss = 0.0
    for first in range(0, n, height):
        block = rows if n <= height else rows.take(slice(first, first + height))
        table = block.table
        row = np.arange(table.shape[0]).repeat(np.diff(table.indptr))
        loss -= table.data @ model.predict_log_proba(block.X, block.offset)[row, table.indices]
    return float(loss / rows.totals.sum())
