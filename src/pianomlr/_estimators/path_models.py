"""What a path keeps beside its public arrays, so that any of its points can become an estimator."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data import Weights
from .._fitting.record import Record
from .._fitting.tracer import Tracer
from .._fitting.training_data import Training
from .._inference.wald import PENALISED, SELECTED, infer
from .._runtime.types import Floats, Indices
from .._solvers.fits import Trace
from .._solvers.monitor import Solution
from .._solvers.result import History
from .._validation.names import name_text
from .classifier import PianoClassifier

if TYPE_CHECKING:
    from .path import Path

_PARAMETERS = PianoClassifier().get_params().keys()
_MOST_DENSE_WEIGHTS = 10_000_000  # 80 MB; a path is sparse so that it can be far larger


def path_record(
    arguments: dict[str, Any],
    tracer: Tracer,
    training: Training,
    alphas: Floats,
    trace: Trace,
    place: Indices,
) -> dict[str, Any]:
    """Plain values, so that a pickle names no private class. Point i is at `place[i]` in `trace`.

    `spans` say where each point's part of `history` is. Only unpenalised points have `inference`.
    """
    data, options, by_size = tracer.data, tracer.options, arguments["max_nonzeros"] is not None
    inference, ends = {}, trace.lengths.cumsum()
    for point in [] if by_size else np.flatnonzero(alphas == 0).tolist():
        at, problem = place[point], replace(options, alpha=0.0).problem(data)
        weights = Weights.from_coef(trace.coefs[at], trace.intercepts[at])
        fit = Solution(weights, trace.objectives[at], trace.gaps[at], trace.statuses[at])
        inference[point] = infer(problem, fit, reweighted=arguments["class_weight"] is not None)
    return {
        "parameters": deepcopy({name: arguments[name] for name in _PARAMETERS & arguments.keys()}),
        "variance": data.summary.variance if arguments["standardize"] else None,
        "weightless": {"_weighted": training.weighted},
        "history": trace.history,
        "spans": np.array([ends - trace.lengths, ends]).T[place],
        "inference": inference,
        "columns": training.columns and list(map(name_text, training.columns)),
    }


def upgraded(record: dict[str, Any] | None) -> dict[str, Any] | None:
    """A pickle of version 0.1.0 has a dict of attributes for each point."""
    if record is None or "points" not in record:
        return record
    points = [point for _, point in sorted(record["points"].items())]
    ends = np.cumsum([0] + [len(point["history_"].objective) for point in points])
    return {name: value for name, value in record.items() if name != "points"} | {
        "history": History(*np.hstack([point["history_"] for point in points])),
        "spans": np.array([ends[:-1], ends[1:]]).T,
        "inference": dict(enumerate(point["_inference"] for point in points)),
    }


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
    variance, (first, end) = record["variance"], record["spans"][point].tolist()
    withheld = {"withheld": SELECTED if sizes is not None or model.l1_ratio else PENALISED}
    fit = Record(
        coef.copy() if model.sparse_coef else coef.toarray(),
        path.intercepts[point].copy(),
        path.classes.copy(),
        path.objectives[point],
        path.dual_gaps[point],
        path.statuses[point],
        History(*(part[first:end].copy() for part in record["history"])),
        deepcopy(record["inference"].get(point, withheld)),
        variance,
        deepcopy(record["weightless"]["_weighted"]),
    )
    model.__dict__.update(fit.attributes())
    if path.feature_names is not None:
        model.feature_names_in_ = path.feature_names.copy()
    elif columns := record.get("columns"):
        model._columns = columns
    return model
