"""The estimator that chooses its penalty by cross-validation."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.model_selection import StratifiedGroupKFold, check_cv

from .._data import Data, Weights
from .._inference.ranking import feature_lengths, path_lines
from .._inference.wald import SELECTED
from .._runtime.concurrent import run_together
from .._runtime.memory import require_memory
from .._runtime.threads import one_blas_thread, thread_count
from .._runtime.types import Floats, Indices
from .._solvers.monitor import Solution
from .._solvers.registry import run
from .._solvers.result import Status
from .._validation.arguments import check_flag, check_number
from .._validation.inputs import as_matrix, is_dask
from .classifier import fitted_attributes, require_dense_coef
from .folds import LOG_LOSS, Fold, Rows, as_scorer, by_position
from .linear_model import LinearModel
from .options import Options
from .outcome import warn_unless_converged
from .tracer import Tracer, as_sizes, warn_of_unconverged
from .training_data import training_data

_DEFAULT_ALPHAS = 30
_REFIT_TOL = 1e-8


@dataclass(frozen=True)
class _Sweep:
    """One path of candidates, the simplest first."""

    options: Options
    varies: str  # "alpha" or "max_nonzero"
    values: NDArray[Any]

    def fits(self, data: Data) -> Iterator[tuple[int, Solution]]:
        tracer = Tracer(data, replace(self.options, sparse_coef=True))
        along = tracer.along_alphas if self.varies == "alpha" else tracer.along_sizes
        return along(self.values)

    def candidate(self, point: int) -> Options:
        return replace(self.options, **{self.varies: self.values[point].item()})


class _Trial(NamedTuple):
    """What one fold found. The arrays are (sweeps, points)."""

    scores: Floats
    n_features: Floats
    statuses: list[Status]


class PianoClassifierCV(LinearModel):
    """`PianoClassifier` with its penalty chosen by cross-validation, then refitted to all rows.

    Each fold follows a warm-started `path`. The arguments not described here are
    `PianoClassifier`'s; `max_time` applies to each path, and to the refit. The default solver
    refits to a `tol` of 1e-8 or less.

    Parameters
    ----------
    alphas : int or sequence of float, optional
        As in `path`: a count spaces that many down from the least alpha that gives all zeros.
        By default 30 of them, or with `max_nonzeros` only alpha=1.
    l1_ratios : float or sequence of float, optional
        By default 1 (lasso), or with `max_nonzeros` 0 (ridge).
    max_nonzeros : int or sequence of int, optional
        Sizes to try at every alpha and ratio. A count k stands for 1 to k.
    alpha_min_ratio : float, optional
        The last alpha of a count over its first, as in `path`.
    cv : int, splitter, or iterable of (train, test) indices
        A count gives stratified folds in the order of the rows, which keep any `groups` whole.
    scoring : str or callable
        One of scikit-learn's scorers. Higher is better.
    one_se : bool
        Choose the simplest model on the best one's path that is within a standard error of it.
    n_jobs : int, optional
        Threads in all, shared among the folds that run at once.

    Attributes
    ----------
    alpha_, l1_ratio_, max_nonzero_ : the choice; the last is None without `max_nonzeros`
    best_index_, best_score_ : the choice's row of `cv_results_`, and its mean score
    cv_results_ : dict of arrays with one entry per candidate
        `param_alpha`, `param_l1_ratio`, `param_max_nonzero` (with `max_nonzeros`),
        `split0_test_score`, ..., `mean_test_score`, `std_test_score`, `sem_test_score` (the
        standard error of the mean), `rank_test_score` and `mean_n_features`.

    The attributes of `PianoClassifier` describe the refit.
    """

    __module__ = "pianomlr"

    alpha_: float
    l1_ratio_: float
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
    ) -> None:
        self.alphas = alphas
        self.l1_ratios = l1_ratios
        self.max_nonzeros = max_nonzeros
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

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        """Takes `PianoClassifier.fit`'s arguments, and `groups` of shape (rows,) for the splitter.

        Sample weights count in the held-out scores too; `class_weight` does not.
        """
        check_flag("one_se", self.one_se)
        options, scorer = Options.picked_from({**vars(self)}), as_scorer(self.scoring)
        # One draw for all, or folds on threads would race for a shared generator.
        options = replace(options, random_state=options.monitor().seed, verbose=0)
        if is_dask(X):
            raise ValueError(
                "PianoClassifierCV copies each fold of X into memory, so it takes no Dask data. "
                "Pass X.compute() or a sample of it, and give the alpha_ found to PianoClassifier."
            )
        matrix = as_matrix(X)
        data, classes = training_data(
            matrix, y, sample_weight, offset, class_weight=self.class_weight, n_jobs=self.n_jobs
        )
        require_dense_coef(options.problem(data))
        rows = Rows.of(matrix, y, sample_weight, offset, classes)
        splits, sweeps = self._splits(X, y, groups, rows), self._sweeps(data, options)

        trials = self._try_folds(rows, splits, sweeps, scorer)
        warn_of_unconverged([status for trial in trials for status in trial.statuses])
        results = _results(sweeps, trials)
        sweep, point = _choose(results, len(sweeps), self.one_se)
        index = sweep * len(sweeps[0].values) + point

        chosen = sweeps[sweep].candidate(point)
        start, lines = _trace(sweeps[sweep], data, point)
        problem, monitor = chosen.problem(data), chosen.monitor()
        if self.solver == "auto":
            # The refit is a small part of the work, and the only part whose weights are read.
            monitor.tol = min(monitor.tol, _REFIT_TOL)
        # A convex fit starts afresh, so that its history is that of a whole fit.
        if problem.penalty.is_convex and start.support.n_weights:
            start = problem.null_weights()
        solution = run(self.solver, problem, start, monitor)
        warn_unless_converged(solution)
        fitted = fitted_attributes(problem, solution, monitor, classes, self.standardize) | {
            "alpha_": float(chosen.alpha),
            "l1_ratio_": float(chosen.l1_ratio),
            "max_nonzero_": chosen.max_nonzero,
            "best_index_": index,
            "best_score_": float(results["mean_test_score"][index]),
            "cv_results_": results,
            "_scoring": self.scoring if isinstance(self.scoring, str) else "score",
            "_path": lines,
            "_inference": {"withheld": SELECTED},
        }
        self._adopt(X, fitted)
        return self

    def _sweeps(self, data: Data, options: Options) -> list[_Sweep]:
        by_size = self.max_nonzeros is not None
        alphas = self.alphas
        if alphas is None:
            alphas = [1.0] if by_size else _DEFAULT_ALPHAS
        sweeps = []
        for ratio in _as_ratios(float(not by_size) if self.l1_ratios is None else self.l1_ratios):
            mixed = replace(options, l1_ratio=ratio)
            tracer = Tracer(data, replace(mixed, sparse_coef=True))
            grid = -np.sort(-tracer.grid(alphas, self.alpha_min_ratio))
            if by_size:
                sizes = np.sort(as_sizes(self.max_nonzeros))
                sweeps += [_Sweep(replace(mixed, alpha=a), "max_nonzero", sizes) for a in grid]
            else:
                sweeps.append(_Sweep(mixed, "alpha", grid))
        return sweeps

    def _splits(self, X: Any, y: Any, groups: Any, rows: Rows) -> list[tuple[Indices, Indices]]:
        n = rows.X.shape[0]
        if groups is not None and np.shape(groups) != (n,):
            raise ValueError(f"groups has shape {np.shape(groups)}, but X has {n} rows.")
        if isinstance(self.cv, Integral) and self.cv < 2:
            raise ValueError(f"cv must be at least 2 folds, not {self.cv!r}.")
        given = y if sparse.issparse(y) else np.asarray(y)
        is_table = given.ndim == 2 and given.shape[1] > 1
        labels = rows.table.argmax(axis=1) if is_table else given.ravel()
        splitter = check_cv(self.cv, labels, classifier=True)
        if groups is not None and (self.cv is None or isinstance(self.cv, Integral)):
            splitter = StratifiedGroupKFold(splitter.n_splits)
        splits = [
            (_positions(train, n), _positions(test, n))
            for train, test in splitter.split(
                X if hasattr(X, "columns") else rows.X, labels, groups
            )
        ]
        if not splits:
            raise ValueError("cv gave no folds. A generator of splits serves only one fit.")
        return splits

    def _try_folds(
        self, rows: Rows, splits: list[tuple[Indices, Indices]], sweeps: list[_Sweep], scorer: Any
    ) -> list[_Trial]:
        """Folds run on threads, which the kernels allow, and divide the thread budget."""
        threads = thread_count(self.n_jobs)
        workers, shape = min(threads, len(splits)), (len(sweeps), len(sweeps[0].values))
        require_memory(
            workers * rows.X.size * (rows.X.dtype.itemsize + 4.0 * sparse.issparse(rows.X)),
            f"Copying X for {workers} folds at once",
            "Lower n_jobs, or cross-validate on a sample of the rows.",
        )
        class_weight = by_position(self.class_weight, rows)

        def attempt(train: Indices, test: Indices) -> _Trial:
            fold = Fold(rows.take(train), rows.take(test), class_weight, scorer, threads // workers)
            if fold.data is None:
                return _Trial(np.full(shape, fold.score(None)), np.zeros(shape), [])
            trial = _Trial(np.empty(shape), np.empty(shape), [])
            for number, sweep in enumerate(sweeps):
                for point, fit in sweep.fits(fold.data):
                    trial.scores[number, point] = fold.score(fit.weights)
                    trial.n_features[number, point] = _features_in_use(fit.weights)
                    trial.statuses.append(fit.status)
                    advance()
            return trial

        total = len(splits) * shape[0] * shape[1]
        with _progress(total, self.verbose) as advance, one_blas_thread():
            return run_together([partial(attempt, *split) for split in splits], workers)


@contextmanager
def _progress(total: int, verbose: int) -> Iterator[Callable[[], object]]:
    if not verbose:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="Cross-validating", unit=" fits") as bar:
        yield bar.update


def _positions(rows: Any, n_rows: int) -> Indices:
    try:
        return np.arange(n_rows)[np.asarray(rows) if len(rows) else slice(0)]
    except IndexError as error:
        raise ValueError(f"cv gave rows that X does not have: {error}") from None


def _as_ratios(l1_ratios: Any) -> list[float]:
    ratios = [l1_ratios] if isinstance(l1_ratios, Real | str) else list(l1_ratios)
    if not ratios:
        raise ValueError("l1_ratios is empty; give at least one ratio.")
    for ratio in ratios:
        check_number("Each of l1_ratios", ratio, most=1)
    return [float(ratio) for ratio in ratios]


def _features_in_use(weights: Weights) -> int:
    support = weights.support
    return int(np.count_nonzero(support.per_feature(np.abs(weights.values[: support.n_weights]))))


def _results(sweeps: list[_Sweep], trials: list[_Trial]) -> dict[str, NDArray[Any]]:
    scores = np.array([trial.scores.ravel() for trial in trials])
    usable = scores[np.isfinite(scores).any(axis=1)]
    if not (len(usable) and np.isfinite(usable).all(axis=0).any()):
        raise ValueError("No candidate has a finite score in the folds; try another scoring or cv.")
    if len(usable) < len(scores):
        warnings.warn(
            f"{len(scores) - len(usable)} of {len(scores)} folds have no finite score, and are "
            "left out of the means.",
            stacklevel=3,
        )
    with np.errstate(invalid="ignore"):
        mean, deviation = usable.mean(axis=0), usable.std(axis=0)
    losses = np.where(np.isfinite(mean), -mean, np.inf)
    candidates = [sweep.candidate(i) for sweep in sweeps for i in range(len(sweep.values))]
    return {
        **{
            f"param_{name}": np.array([getattr(candidate, name) for candidate in candidates])
            for name in dict.fromkeys(("alpha", "l1_ratio", sweeps[0].varies))
        },
        **{f"split{number}_test_score": row for number, row in enumerate(scores)},
        "mean_test_score": mean,
        "std_test_score": deviation,
        "sem_test_score": deviation / np.sqrt(max(len(usable) - 1, 1)),
        "rank_test_score": 1 + np.sort(losses).searchsorted(losses),
        "mean_n_features": np.mean([trial.n_features.ravel() for trial in trials], axis=0),
    }


def _choose(results: dict[str, NDArray[Any]], n_sweeps: int, one_se: bool) -> tuple[int, int]:
    """The sweep and the point on it. Ties go to the simpler model."""
    best, means = int(results["rank_test_score"].argmin()), results["mean_test_score"]
    enough = means[best] - one_se * results["sem_test_score"][best]
    sweep = best // (len(means) // n_sweeps)
    good = np.isfinite(means) & (means >= enough)
    return sweep, int(good.reshape(n_sweeps, -1)[sweep].argmax())


def _trace(sweep: _Sweep, data: Data, chosen: int) -> tuple[Weights, dict[str, Any]]:
    """The sweep on all rows: the chosen point's weights, and the lines for `plot_path`."""
    lengths: list[Any] = [None] * len(sweep.values)
    for point, fit in sweep.fits(data):
        lengths[point] = feature_lengths(fit.weights.compact_coef())
        if point == chosen:
            weights = Weights(fit.weights.support, fit.weights.values.copy())
    return weights, path_lines(lengths, chosen) | {"varies": sweep.varies, "values": sweep.values}
