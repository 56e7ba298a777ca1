"""The fits of a `Path`, and the record that it keeps beside its public fields.

That record holds plain values, so that a pickle names no private class.
"""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from .._inference.wald import PENALISED, SELECTED, infer
from .._runtime.types import Floats, Indices, Matrix
from .._solvers.progress import count_progress
from .._solvers.result import History
from .._validation.names import name_text
from .grids import as_alphas
from .options import Options
from .outcome import centred, warn_of_unconverged
from .record import Record
from .tracer import Tracer
from .training_data import Training
from .weightless import over_all_classes


def fit_path(
    training: Training, options: Options, alphas: Any, min_ratio: Any, sizes: Indices | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of a `Path`, and its record. Only unpenalised points have `inference` there."""
    data, classes, tracer = training.data, training.classes, Tracer(training.data, options)
    if sizes is None:
        alphas = as_alphas(alphas, min_ratio, tracer)
        order = np.argsort(-alphas, kind="stable")
    else:
        alphas, order = np.full(len(sizes), float(options.alpha)), np.argsort(sizes, kind="stable")

    coefs: list[Matrix] = []
    statuses, arrays, inference = [], [], {}
    with count_progress(len(order), "Path", options.verbose) as show:
        for fits in (
            tracer.along_alphas(alphas[order], show=show)
            if sizes is None
            else tracer.along_sizes(sizes[order])
        ):
            if sizes is None and alphas[point := int(order[len(coefs)])] == 0:
                problem = tracer.problem(alpha=0.0)
                inference[point] = infer(problem, fits.solution(0), training.is_reweighted)
            coefs += fits.coefs()
            statuses += fits.statuses
            numbers = fits.intercepts, fits.objectives, fits.losses, fits.gaps
            arrays.append((*numbers, np.diff(fits.history_starts), *fits.history))
            show(len(coefs))
    warn_of_unconverged(statuses)
    columns = map(np.concatenate, zip(*arrays, strict=True))
    intercepts, objectives, losses, gaps, lengths, *history = columns

    intercepts, place, ends = centred(intercepts), order.argsort(), lengths.cumsum()
    if training.weighted is not None:
        problem = tracer.problem(max_nonzero=None if sizes is None else 0)
        narrow = zip(coefs, intercepts, strict=True)
        spread = [over_all_classes(*fit, classes, problem, options.bounds) for fit in narrow]
        coefs, intercepts = [coef for coef, _ in spread], np.array([row for _, row in spread])
    fields = {
        "alphas": alphas,
        "max_nonzeros": sizes,
        "coefs": [coefs[i] for i in place.tolist()],
        "intercepts": intercepts[place],
        "objectives": objectives[place],
        "dual_gaps": gaps[place],
        "statuses": [statuses[i] for i in place.tolist()],
        "classes": classes.labels,
        "feature_names": training.names,
    }
    return fields, {
        "variance": data.summary.variance if options.standardize else None,
        "weightless": {"_weighted": training.weighted},
        "history": History(*history),
        "spans": np.array([ends - lengths, ends]).T[place],  # of each point, in the history
        "inference": inference,
        "columns": training.columns and list(map(name_text, training.columns)),
        "losses": losses[place],
        "observations": float(data.class_totals.sum()),
    }


def record_at(fields: Mapping[str, Any], point: int, is_sparse: bool) -> Record:
    """Of one point of a `Path`, with which it shares no array."""
    record, coef = fields["_record"], fields["coefs"][point]
    selects = fields["max_nonzeros"] is not None or record["parameters"]["l1_ratio"]
    withheld = {"withheld": SELECTED if selects else PENALISED}
    return Record(
        coef.copy() if is_sparse else coef.toarray(),
        fields["intercepts"][point].copy(),
        fields["classes"].copy(),
        fields["objectives"][point],
        fields["dual_gaps"][point],
        fields["statuses"][point],
        History(*(part[slice(*record["spans"][point])].copy() for part in record["history"])),
        deepcopy(record["inference"].get(point, withheld)),
        record["variance"],
        deepcopy(record["weightless"]["_weighted"]),
    )


def criterion(coefs: list[Matrix], record: dict[str, Any] | None, name: str) -> Floats:
    """Each point's "aic" or "bic"."""
    if record is None or "losses" not in record:
        raise AttributeError(f"This Path does not hold the losses for its {name}. Run path again.")
    weighted = record["weightless"]["_weighted"]
    # A constant added to all of a feature's weights changes no probability.
    most = (max(coefs[0].shape[0], 2) if weighted is None else weighted.sum()) - 1
    weights = [np.bincount(coef.indices[coef.data != 0]).clip(max=most).sum() for coef in coefs]
    degrees = np.array(weights) + most * record["parameters"]["fit_intercept"]
    price = 2 if name == "aic" else np.log(record["observations"])
    return np.asarray(2 * record["losses"] + price * degrees)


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
