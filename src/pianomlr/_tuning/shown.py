"""Showing a fold's fits to a scorer one by one, as `GridSearchCV` would."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._fitting.outcome import centred
from .._fitting.record import Record
from .._fitting.rows import spanned
from .._inference.wald import SELECTED
from .._runtime.interrupts import check_in
from .._runtime.types import Floats, Indices
from .._solvers.fits import Fits
from .._validation.inputs import as_sample_weight
from .._validation.targets import encode_targets, is_table
from .folds import Fold
from .held_out import Seen
from .local import LocalFolds
from .routing import is_routing
from .scorers import Scoring, takes_weights
from .search import RunScorer

# The estimator of a fit, given its candidate's parameters and the offsets of the rows to score.
Show = Callable[[Record, dict[str, Any], Seen, Floats | None], Any]


def local_scorer(
    model: Any, show: Show, folds: LocalFolds, every: Scoring, weight: Any
) -> RunScorer:
    """For a `PianoClassifierCV`, which was given these rows and sample weights."""
    scoring, origin = _weighted(model.scoring, every, weight, folds.rows.X.shape[0])
    offset = folds.rows.targets.offset

    def score_run(fold: Fold, fits: Fits, candidates: Iterable[dict[str, Any]]) -> Iterator[float]:
        test = folds.splits[fold.number][1]
        taken = spanned(origin.searchsorted(test), origin.searchsorted(test, "right"))[1]
        score, own_offset = scoring.take(taken), None if offset is None else offset[origin[taken]]
        for fit, parameters in enumerate(candidates):
            check_in()
            record = _record(fits, fit, fold.seen, model.sparse_coef)
            yield score(show(record, parameters, fold.seen, own_offset))

    return score_run


def _weighted(given: Any, every: Scoring, weight: Any, n_rows: int) -> tuple[Scoring, Indices]:
    """The rows that the scorer sees, and their places in X, which increase.

    Scorers take labels, so a table's row comes once for each class that it counts.
    """
    if is_routing() and hasattr(given, "get_metadata_routing"):
        weight = every.metadata.pop("sample_weight", None)
    elif is_routing() and not takes_weights(every.scorer):
        weight = None
    weight, origin = as_sample_weight(weight, n_rows), np.arange(n_rows)
    if is_table(every.y):
        targets, labels = encode_targets(every.y, weight)
        order = labels.argsort()
        counts = targets.table[:, order].tocoo()
        counts.eliminate_zeros()
        origin, weight = counts.row, counts.data
        every = replace(every.take(origin), y=labels[order][counts.col])
    elif not takes_weights(every.scorer):
        origin = np.flatnonzero(weight)
        every, weight = every.take(origin), weight[origin]
    if (weight != 1).any():
        every.metadata["sample_weight"] = weight
    return every, origin


def _record(fits: Fits, fit: int, seen: Seen, is_sparse: bool) -> Record:
    """Of one of the fits, with zeros for the classes that it has not seen."""
    solution, m = fits.solution(fit), len(seen.labels)
    weights, k = solution.weights, fits.n_scores
    coef, intercept = (
        weights.sparse_coef() if is_sparse else weights.dense_coef(),
        weights.intercepts,
    )
    if m > 2 and k < m:
        spread = sparse.csr_array((np.ones(k), (seen.places(k), np.arange(k))), (m, k))
        coef, intercept = spread @ coef, spread @ intercept
    outcome = solution.objective, solution.gap, solution.status, fits.history_of(fit)
    return Record(coef, centred(intercept), seen.labels, *outcome, {"withheld": SELECTED})
