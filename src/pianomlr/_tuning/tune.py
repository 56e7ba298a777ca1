"""`PianoClassifierCV.fit`: from its arguments through the folds to its choice and the refit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from scipy import sparse

from .._data import Data, Weights
from .._fitting.fit import fit, require_dense_coef
from .._fitting.options import Options
from .._fitting.outcome import warn_of_unconverged
from .._fitting.tracer import Tracer
from .._fitting.training_data import Training, training_set
from .._inference.ranking import path_lines
from .._runtime.types import Matrix
from .._runtime.warn import warn
from .._validation.inputs import is_dask
from .folds import Folds
from .judges import Show, local_judge
from .local import LocalFolds
from .routing import routed
from .scorers import ACCURACY, LOG_LOSS, Scoring, as_scorer
from .search import Choice, Judge, Search
from .sweeps import plan_sweeps, untried

_REFIT_TOL = 1e-8  # the refit is a small part of the work, and the only one whose weights are read
_OWN_JUDGES: dict[str, Judge | None] = {
    LOG_LOSS: None,
    ACCURACY: lambda fold, fits, _: fold.accuracy(fits).tolist(),
}


class Given(NamedTuple):
    """The arguments of `fit`."""

    X: Any
    y: Any
    sample_weight: Any
    offset: Any
    groups: Any
    metadata: dict[str, Any]


def tune(model: Any, given: Given, show: Show) -> dict[str, Any]:
    """The model's fitted attributes."""
    options = Options.picked_from(vars(model))
    # One draw for all, or folds on threads would race for a shared generator.
    options = replace(options, random_state=options.monitor().seed, verbose=0)
    scoring = ACCURACY if model.scoring is None else model.scoring
    training, folds, judge = _folds(model, given, scoring, show)
    data, options = training.data, options.matched(vars(model), training)
    require_dense_coef(options.problem(data))

    search = Search(folds, plan_sweeps(model, data, options), judge, model.verbose)
    warn_of_unconverged(search.statuses)
    results, choice = search.results(), search.choice(model.one_se)
    if advice := untried(choice.sweep, data, choice.best_point, model.alphas):
        warn(f"A better model may lie beyond the candidates. {advice}")

    sweep, (start, lengths) = choice.sweep, _retraced(choice, data)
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
        "_path": path_lines(lengths, choice.point)
        | {"varies": sweep.varies, "values": sweep.values},
    }


def _folds(
    model: Any, given: Given, scoring: Any, show: Show
) -> tuple[Training, Folds, Judge | None]:
    X, y, weight, offset, groups, metadata = given
    for_splitter, for_scorer = routed(model, metadata, sample_weight=weight, groups=groups)
    if groups is not None:
        for_splitter.setdefault("groups", groups)
    is_own = isinstance(scoring, str) and scoring in _OWN_JUDGES
    judge = _OWN_JUDGES[scoring] if is_own else None
    if is_dask(X):
        from .sharded import sharded_folds, sharded_judge

        if not is_own:
            judge = sharded_judge(scoring, weight is not None, for_scorer)
        return *sharded_folds(model, X, y, weight, offset, for_splitter), judge
    training = training_set(
        X, y, weight, offset, class_weight=model.class_weight, n_jobs=model.n_jobs
    )
    assert training.rows is not None
    folds = LocalFolds.of(model, training.rows, X, y, for_splitter)
    if not is_own:
        every = Scoring(as_scorer(scoring), X.tocsr() if sparse.issparse(X) else X, y, for_scorer)
        judge = local_judge(model, show, folds, every, weight)
    return training, folds, judge


def _retraced(choice: Choice, data: Data) -> tuple[Weights | None, list[Matrix]]:
    """The sweep on all rows: a start for the refit, and the features' lengths for `plot_path`.

    A convex refit starts afresh, so that it is the very fit of a `PianoClassifier`, unless the
    sweep has its exact zeros. So it can do without the sweep where that would double the work.
    """
    sweep, is_convex = choice.sweep, choice.sweep.varies == "alpha"
    if is_convex and choice.lengths:
        return None, choice.lengths
    done, lengths = 0, []
    for fits in sweep.fits(Tracer(data, sweep.options)):
        lengths.append(fits.feature_lengths())
        if done <= choice.point < done + len(fits):
            start = fits.solution(choice.point - done).weights
        done += len(fits)
    return None if is_convex and start.support.n_weights else start, lengths
