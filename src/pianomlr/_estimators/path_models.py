"""What a path keeps beside its public arrays, so that any of its points can become an estimator."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data import Data
from .._inference.ranking import deviations_in_use
from .._inference.wald import PENALISED, SELECTED, infer
from .._solvers.monitor import Monitor, Solution
from .._solvers.result import History, Status
from .._validation.classes import Classes
from .classifier import PianoClassifier
from .options import Options
from .weightless import weightless_attributes

if TYPE_CHECKING:
    from .path import Path

_MOST_DENSE_WEIGHTS = 10_000_000  # 80 MB; a path is sparse so that it can be far larger


def path_record(arguments: dict[str, Any], data: Data, classes: Classes) -> dict[str, Any]:
    """From the arguments of `path`. Plain values, so that a pickle names no private class."""
    shared = PianoClassifier().get_params().keys() & arguments.keys()
    return {
        "parameters": deepcopy({name: arguments[name] for name in shared}),
        "variance": data.summary.variance if arguments["standardize"] else None,
        "weightless": weightless_attributes(classes),
        "points": {},
    }


def point_record(
    data: Data, options: Options, alpha: float, fit: Solution, monitor: Monitor, arguments: Any
) -> dict[str, Any]:
    """The fitted attributes of one point that the path's arrays do not hold."""
    if arguments["max_nonzeros"] is not None or (alpha and options.l1_ratio):
        inference = {"withheld": SELECTED}
    elif alpha:
        inference = {"withheld": PENALISED}
    else:
        problem = replace(options, alpha=0.0).problem(data)
        inference = infer(problem, fit, reweighted=arguments["class_weight"] is not None)
    # A point at which every weight is zero needs no solver.
    history = monitor.history if monitor.objectives else History(np.r_[fit.objective], np.r_[0.0])
    return {"history_": history, "n_iter_": len(history.objective) - 1, "_inference": inference}


def model_at(path: Path, index: Any) -> PianoClassifier:
    count, record = len(path.coefs), path._record
    if isinstance(index, bool) or not isinstance(index, Integral):
        raise ValueError(f"index must be the whole number of a point on the path, not {index!r}.")
    if not -count <= int(index) < count:
        raise IndexError(f"index is {index}, but the path has {count} points.")
    if record is None:
        raise ValueError("This Path does not hold the settings of its fits. Run path again.")
    point = int(index) % count
    coef, sizes = path.coefs[point], path.max_nonzeros
    model = PianoClassifier(**deepcopy(record["parameters"]))
    model.alpha = float(path.alphas[point])
    model.max_nonzero = None if sizes is None else int(sizes[point])
    model.sparse_coef = coef.shape[0] * coef.shape[1] > _MOST_DENSE_WEIGHTS
    variance = record["variance"]
    model.__dict__.update(
        deepcopy(record["points"][point] | record["weightless"]),
        coef_=coef.copy() if model.sparse_coef else coef.toarray(),
        intercept_=path.intercepts[point].copy(),
        classes_=path.classes.copy(),
        n_features_in_=coef.shape[1],
        objective_=float(path.objectives[point]),
        dual_gap_=float(path.dual_gaps[point]),
        converged_=path.statuses[point] is Status.CONVERGED,
        _deviations=None if variance is None else deviations_in_use(coef, variance),
    )
    if path.feature_names is not None:
        model.feature_names_in_ = path.feature_names.copy()
    return model
