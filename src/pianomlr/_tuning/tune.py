"""`PianoClassifierCV.fit`: from its arguments through the folds to its choice and the refit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._data import Data, Weights
from .._fitting.fit import fit, require_dense_coef
from .._fitting.options import Options
from .._fitting.outcome import warn_of_unconverged
from .._fitting.tracer import Tracer
from .._fitting.training_data import Training, training_set
from .._inference.ranking import path_lines
from .._runtime.types import Floats, Indices
from .._runtime.warn import warn
from .._solvers.fits import Fits
from .._validation.frames import warn_of_misalignment
from .._validation.inputs import is_dask
from .folds import Fold, Folds
from .held_out import Models
from .local import LocalFolds
from .routing import Routes
from .scorers import ACCURACY, LOG_LOSS, Scoring, as_scorer
from .search import Choice, RunScorer, Search
from .shown import Show, local_scorer
from .sweeps import Sweep, plan_sweeps, untried

_REFIT_TOL = 1e-8  # the refit is a small part of the work, and the only one whose weights are read
_OWN_SCORERS: dict[str, RunScorer | None] = {
    LOG_LOSS: None,
    ACCURACY: lambda fold, fits, _: fold.accuracy(fits).tolist(),
}


def tune(
    model: Any, show: Show, X: Any, y: Any, weight: Any, offset: Any, routes: Routes
) -> dict[str, Any]:
    """The model's fitted attributes, from the arguments of its `fit`."""
    options, scoring = _options(model), ACCURACY if model.scoring is None else model.scoring
    training, folds, scorer = _folds(model, scoring, show, X, y, weight, offset, routes)
    data, options = training.data, options.matched(vars(model), training)
    require_dense_coef(options.problem(data))

    search = Search(folds, plan_sweeps(model, data, options), scorer, model.verbose)
    warn_of_unconverged(search.statuses)
    results, choice = search.results(), search.choice(model.one_se)
    if advice := untried(choice.sweep, data, choice.best_point, model.alphas):
        warn(f"A better model may lie beyond the candidates. {advice}")

    sweep, (start, lines) = choice.sweep, _retraced(choice, data)
    chosen = sweep.candidate(choice.point)
    monitor = chosen.monitor()
    if chosen.solver == "auto":
        monitor.tol = min(monitor.tol, _REFIT_TOL)
    record = fit(training, chosen, monitor, start, relax=sweep.relax, is_selected=True)
    return record.attributes() | {
        "alpha_": float(chosen.alpha),
        "l1_ratio_": float(chosen.l1_ratio),
        "relax_": sweep.relax or 0.0,
        "max_nonzero_": chosen.max_nonzero,
        "best_index_": choice.row,
        "best_score_": float(results["mean_test_score"][choice.row]),
        "cv_results_": results,
        "_scoring": scoring if isinstance(scoring, str) else "score",
        "_path": lines | {"varies": sweep.varies, "values": sweep.values},
    }


def out_of_fold_scores(model: Any, X: Any, y: Any, weight: Any) -> Iterator[tuple[Indices, Floats]]:
    """Under a fitted model's choice: blocks of held-out rows' classes, and their scores."""
    training = training_set(X, y, weight, class_weight=model.class_weight, n_jobs=model.n_jobs)
    folds = LocalFolds.of(model, training, X, y, {})
    options = replace(_options(model).matched(vars(model), training), **model._chosen_options())
    varies = "alpha" if options.max_nonzero is None else "max_nonzero"
    sweep = Sweep(options, varies, np.array([getattr(options, varies)]))

    def fitted(fold: Fold) -> Models:
        [fits] = fold.follow(sweep)
        [blend] = fold.relaxed(fits.solution(0), options, [model.relax_])
        return Models.of(Fits.of(blend, fits.history), fold.seen)

    for models, (_, test) in zip(folds.each(fitted), folds.splits, strict=True):
        for block, [scores] in models.scores(folds.rows, test):
            yield block.targets.label.astype(np.int64), scores.T


def _options(model: Any) -> Options:
    options = Options.picked_from(vars(model))
    # One draw for all, or folds on threads would race for a shared generator.
    return replace(options, random_state=options.monitor().seed, verbose=0)


def _folds(
    model: Any, scoring: Any, show: Show, X: Any, y: Any, weight: Any, offset: Any, routes: Routes
) -> tuple[Training, Folds, RunScorer | None]:
    for_splitter, for_scorer = routes
    warn_of_misalignment(X, **for_splitter)
    is_own = isinstance(scoring, str) and scoring in _OWN_SCORERS
    scorer = _OWN_SCORERS[scoring] if is_own else None
    if is_dask(X):
        from .sharded import sharded_folds, sharded_scorer

        if not is_own:
            scorer = sharded_scorer(scoring, weight is not None, for_scorer)
        return *sharded_folds(model, X, y, weight, offset, for_splitter), scorer
    training = training_set(
        X, y, weight, offset, class_weight=model.class_weight, n_jobs=model.n_jobs
    )
    folds = LocalFolds.of(model, training, X, y, for_splitter)
    if not is_own:
        every = Scoring(as_scorer(scoring), X.tocsr() if sparse.issparse(X) else X, y, for_scorer)
        scorer = local_scorer(model, show, folds, every, weight)
    return training, folds, scorer


def _retraced(choice: Choice, data: Data) -> tuple[Weights | None, dict[str, Any]]:
    """The sweep on all rows: a start for the refit, and the lines for `plot_path`.

    A convex refit starts afresh, to be the very fit of a `PianoClassifier`, unless the sweep has
    shown it to be all zeros. So a lone fold's sweep will do, where another would double the work.
    """
    sweep, is_convex = choice.sweep, choice.sweep.varies == "alpha"
    if is_convex and choice.lengths:
        return None, path_lines(choice.lengths, choice.point)
    done, lengths = 0, []
    for fits in sweep.fits(Tracer(data, sweep.options)):
        lengths.append(fits.feature_lengths())
        if done <= choice.point < done + len(fits):
            start = fits.solution(choice.point - done).weights
        done += len(fits)
    is_afresh = is_convex and start.support.n_weights > 0
    return None if is_afresh else start, path_lines(lengths, choice.point)
