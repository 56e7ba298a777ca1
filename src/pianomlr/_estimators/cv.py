"""The estimator that chooses its penalty by cross-validation."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._compat.onnx import offer_to_skl2onnx
from .._data import Data, LocalData, Weights
from .._fitting.fit import fit, require_dense_coef
from .._fitting.options import Options
from .._fitting.relaxation import as_relaxes
from .._fitting.tracer import warn_of_unconverged
from .._fitting.training_data import Training, training_set
from .._inference.ranking import feature_lengths, path_lines
from .._runtime.types import Indices, Matrix
from .._solvers.progress import progress_bar
from .._validation.arguments import check_flag
from .._validation.frames import as_frame, feature_names
from .._validation.inputs import as_sample_weight, is_dask
from .._validation.targets import is_table
from .classifier import PianoClassifier
from .linear_model import LinearModel
from .tuning.folds import Folds, Rows
from .tuning.routing import is_routing, routed, router_of
from .tuning.scorers import LOG_LOSS, Scoring, as_scorer, takes_weights
from .tuning.selection import Choice, Search, Tracks
from .tuning.splits import split_rows
from .tuning.sweeps import Sweep, plan_sweeps, untried

if TYPE_CHECKING:
    from .tuning.sharded_folds import ShardedFolds

_REFIT_TOL = 1e-8


@offer_to_skl2onnx
class PianoClassifierCV(LinearModel):
    """`PianoClassifier` with its penalty chosen by cross-validation, then refitted to all rows.

    Each fold follows a warm-started `path`. The arguments not described here are
    `PianoClassifier`'s; `max_time` applies to each path, and to the refit. The default solver
    refits to a `tol` of 1e-8 or less.

    Parameters
    ----------
    alphas : int or sequence of float, optional
        As in `path`: a count spaces that many down from the least alpha that gives all zeros.
        The default starts with 30 of them, and goes on until the held-out score has turned; with
        `max_nonzeros` it is only alpha=1. A grid of your own warns if its best is at an end.
    l1_ratios : float or sequence of float, optional
        By default 1 (lasso), or with `max_nonzeros` 0 (ridge).
    max_nonzeros : int or sequence of int, optional
        Sizes to try at every alpha and ratio. A count k stands for 1 to k.
    relaxes : float or sequence of float, optional
        Values of `relax` to try with every candidate, such as (0, 0.25, 0.5, 0.75, 1).
    alpha_min_ratio : float, optional
        The last alpha of a count over its first, as in `path`.
    cv : int, splitter, or iterable of (train, test) indices
        A count gives stratified folds in the order of the rows, which keep any `groups` whole.
    scoring : str, callable or None
        One of scikit-learn's scorers; None is accuracy. Higher is better, and of equal scores, the
        one with the lower log loss.
    one_se : bool
        Choose the simplest model on the best one's path that is within a standard error of it.
    n_jobs : int, optional
        Threads in all, shared among the folds that run at once.

    Attributes
    ----------
    alpha_, l1_ratio_, relax_, max_nonzero_ : the choice; the last is None without `max_nonzeros`
    best_index_, best_score_ : the choice's row of `cv_results_`, and its mean score
    cv_results_ : dict of arrays with one entry per candidate
        `param_alpha`, `param_l1_ratio`, `param_max_nonzero` (with `max_nonzeros`),
        `param_relax` (with `relaxes`),
        `split0_test_score`, ..., `mean_test_score`, `std_test_score`, `sem_test_score` (the
        standard error of the mean), `rank_test_score` and `mean_n_features`.

    The attributes of `PianoClassifier` describe the refit.
    """

    __module__ = "pianomlr"

    alpha_: float
    l1_ratio_: float
    relax_: float
    max_nonzero_: int | None
    best_index_: int
    best_score_: float
    cv_results_: dict[str, NDArray[Any]]

    def __init__(
        self,
        alphas: Any = None,
        *,
        l1_ratios: Any = None,
        max_nonzeros: Any = None,
        relaxes: Any = None,
        alpha_min_ratio: float | None = None,
        cv: Any = 5,
        scoring: Any = LOG_LOSS,
        one_se: bool = False,
        grouped: bool = False,
        penalty_factor: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        class_weight: Any = None,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 10_000,
        max_time: float | None = None,
        sparse_coef: bool = False,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
        prove: bool = False,
        bounds: Any = None,
        feature_groups: Any = None,
    ) -> None:
        self.alphas = alphas
        self.l1_ratios = l1_ratios
        self.max_nonzeros = max_nonzeros
        self.relaxes = relaxes
        self.alpha_min_ratio = alpha_min_ratio
        self.cv = cv
        self.scoring = scoring
        self.one_se = one_se
        self.grouped = grouped
        self.penalty_factor = penalty_factor
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.class_weight = class_weight
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.max_time = max_time
        self.sparse_coef = sparse_coef
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.prove = prove
        self.bounds = bounds
        self.feature_groups = feature_groups

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        groups: Any = None,
        **metadata: Any,
    ) -> Self:
        """Takes `PianoClassifier.fit`'s arguments, and `groups` of shape (rows,) for the splitter.

        Sample weights count in the held-out scores too; `class_weight` does not. With
        scikit-learn's metadata routing, the splitter and the scorer get what they request.
        """
        check_flag("one_se", self.one_se)
        options = Options.picked_from({**vars(self)})
        # One draw for all, or folds on threads would race for a shared generator.
        options = replace(options, random_state=options.monitor().seed, verbose=0)
        folds: Folds | ShardedFolds
        if is_dask(X):
            from .tuning.sharded_folds import sharded_folds

            data, classes, folds = sharded_folds(
                self, X, y, sample_weight, offset, groups, metadata
            )
            training = Training(data, classes, feature_names(X), self.class_weight is not None)
        else:
            training = training_set(
                X, y, sample_weight, offset, class_weight=self.class_weight, n_jobs=self.n_jobs
            )
            data = training.data
            assert isinstance(data, LocalData)
            folds = self._folds(X, data.X, y, sample_weight, offset, groups, metadata)
        options = options.matched(vars(self), training)
        require_dense_coef(options.problem(data))
        sweeps = plan_sweeps(
            data, options, self.alphas, self.alpha_min_ratio, self.l1_ratios, self.max_nonzeros
        )
        if self.relaxes is not None:
            relaxes = as_relaxes(self.relaxes)
            sweeps = [replace(sweep, relax=relax) for sweep in sweeps for relax in relaxes]
        with _progress(folds, self.verbose) as follow:
            search = Search(sweeps, len(folds.splits), follow)
        warn_of_unconverged(search.statuses)
        results, choice = search.results(), search.choice(self.one_se)
        if advice := untried(choice.sweep, data, choice.best_point, self.alphas):
            warnings.warn(f"A better model may lie beyond the candidates. {advice}", stacklevel=2)

        chosen = choice.sweep.candidate(choice.point)
        start, lines = _trace(choice, data)
        problem, monitor = chosen.problem(data), chosen.monitor()
        if self.solver == "auto":
            # The refit is a small part of the work, and the only part whose weights are read.
            monitor.tol = min(monitor.tol, _REFIT_TOL)
        # A convex fit starts afresh, so that its history is that of a whole fit.
        if problem.penalty.is_convex and start.support.n_weights:
            start = problem.null_weights()
        record = fit(training, chosen, monitor, start, relax=choice.sweep.relax, is_selected=True)
        scoring = self.scoring or "accuracy"
        fitted = record.attributes() | {
            "alpha_": float(chosen.alpha),
            "l1_ratio_": float(chosen.l1_ratio),
            "relax_": choice.sweep.relax or 0.0,
            "max_nonzero_": chosen.max_nonzero,
            "best_index_": choice.row,
            "best_score_": float(results["mean_test_score"][choice.row]),
            "cv_results_": results,
            "_scoring": scoring if isinstance(scoring, str) else "score",
            "_path": lines,
        }
        self._adopt(X, fitted)
        return self

    def _chosen_options(self) -> dict[str, Any]:
        if not hasattr(self, "alpha_"):
            ratios = float(self.max_nonzeros is None) if self.l1_ratios is None else self.l1_ratios
            return {"l1_ratio": np.max(ratios), "max_nonzero": self.max_nonzeros}
        return {"alpha": self.alpha_, "l1_ratio": self.l1_ratio_, "max_nonzero": self.max_nonzero_}

    def get_metadata_routing(self) -> Any:
        """What `fit` takes itself, and what it passes on to `cv` and `scoring`."""
        return router_of(self, super().get_metadata_routing())

    def _folds(
        self,
        X: Any,
        matrix: Matrix,
        y: Any,
        sample_weight: Any,
        offset: Any,
        groups: Any,
        metadata: dict[str, Any],
    ) -> Folds:
        for_splitter, for_scorer = routed(
            self, metadata, sample_weight=sample_weight, groups=groups
        )
        if groups is not None:
            for_splitter.setdefault("groups", groups)
        rows, counted = Rows.of(matrix, y, sample_weight, offset), is_table(y)
        labels = np.ravel(rows.table.argmax(axis=1) if counted else np.asarray(y))
        splits = split_rows(
            self.cv, matrix if as_frame(X) is None else X, labels, counted, for_splitter
        )
        shared = PianoClassifier().get_params().keys() & vars(self).keys()
        template = PianoClassifier(**{name: getattr(self, name) for name in shared})
        template._match_columns(X, reset=True)
        scoring, scored_rows = self._scoring_of(X, y, sample_weight, rows, for_scorer)
        return Folds(rows, splits, template, scoring, scored_rows)

    def _scoring_of(
        self, X: Any, y: Any, sample_weight: Any, rows: Rows, requested: dict[str, Any]
    ) -> tuple[Scoring | None, Indices]:
        """Scorers take labels, so a table's row comes once for each class that it counts."""
        scorer, every_row = as_scorer(self.scoring), np.arange(rows.X.shape[0])
        if self.scoring == LOG_LOSS:
            return None, every_row
        weight = as_sample_weight(sample_weight, len(every_row))
        if is_routing() and hasattr(self.scoring, "get_metadata_routing"):
            weight = as_sample_weight(requested.pop("sample_weight", None), len(every_row))
        elif is_routing() and not takes_weights(scorer):
            weight = np.ones(len(every_row))
        scoring, scored = (
            Scoring(scorer, X.tocsr() if sparse.issparse(X) else X, y, requested),
            every_row,
        )
        if is_table(y):
            counts = Rows.of(rows.X, y, weight, None).table.tocoo()
            scored, weight = counts.row, counts.data
            scoring = replace(scoring.take(scored), y=rows.classes[counts.col])
        elif not takes_weights(scorer):
            scored = np.flatnonzero(weight)
            scoring, weight = scoring.take(scored), weight[scored]
        if (weight != 1).any():
            scoring.metadata["sample_weight"] = weight
        return scoring, scored


@contextmanager
def _progress(
    folds: Folds | ShardedFolds, verbose: int
) -> Iterator[Callable[[list[Sweep], Tracks], None]]:
    """`folds.follow`, with a bar that grows with the sweeps."""
    if not verbose:
        yield lambda sweeps, tracks: folds.follow(sweeps, tracks, lambda: None)
        return

    def follow(sweeps: list[Sweep], tracks: Tracks) -> None:
        bar.total = len(tracks) * sum(len(sweep.values) for sweep in sweeps)
        folds.follow(sweeps, tracks, bar.update)

    with progress_bar(desc="Cross-validating", unit=" fits") as bar:
        yield follow


def _trace(choice: Choice, data: Data) -> tuple[Weights, dict[str, Any]]:
    """The sweep on all rows: the chosen point's weights, and the lines for `plot_path`."""
    sweep, lengths = choice.sweep, []
    for point, found in sweep.fits(sweep.tracer(data)):
        lengths.append(feature_lengths(found.weights.compact_coef()))
        if point == choice.point:
            weights = Weights(found.weights.support, found.weights.values.copy())
    lines = path_lines(lengths, choice.point)
    return weights, lines | {"varies": sweep.varies, "values": sweep.values}
