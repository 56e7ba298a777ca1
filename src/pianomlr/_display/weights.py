"""Which features matter, read from dense or sparse weights a class at a time.

`base` is the position of the class that the others are compared with, if any.
"""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import numpy as np

from .._inference.ranking import feature_namer, largest, nonzeros_by_row, ranking_units
from .._runtime.types import Floats, Indices
from .._tables.encoders import TableEncoder
from .._tables.schema import Schema

_STATISTICS = ("std_error", "z", "p", "low", "high", "odds_ratio")
# The columns of a summary's table, and their names when they are per unit of the file's column.
PER_UNIT = {"estimate": "per_unit"} | {
    key: f"per_unit_{key}" for key in (*_STATISTICS, "odds_low", "odds_high")
}


def per_unit_summary(classifier: Any, schema: Schema, summary: Any) -> Any:
    """The same summary, with the same kind of errors, of the columns as the file has them."""
    if not isinstance(schema.encoder, TableEncoder):
        return summary
    from .._estimators.own_units import in_own_units  # It brings scikit-learn.

    fitted = copy(classifier)
    fitted._inference = summary._inference
    return in_own_units(fitted, schema.encoder)[0].summary(reference=summary.reference, top=1)


def count_nonzero(classifier: Any) -> int:
    return sum(len(features) for features, _ in nonzeros_by_row(classifier.coef_))


def by_class(classifier: Any, base: int | None) -> Iterator[tuple[str, float, Indices, Floats]]:
    """Each class's label, intercept, and the places and values of its nonzero weights."""
    coef, intercept, labels = classifier.coef_, classifier.intercept_, classifier.classes_
    if len(labels) == 2:  # The weights are the second's against the first.
        if base == 1:
            coef, intercept = -coef, -intercept
        yield str(labels[int(base != 1)]), float(intercept[0]), *next(nonzeros_by_row(coef))
        return
    for at, label in enumerate(labels):
        if at != base:
            row = coef[at : at + 1] if base is None else coef[at : at + 1] - coef[base : base + 1]
            lead = intercept[at] - (0 if base is None else intercept[base])
            yield str(label), float(lead), *next(nonzeros_by_row(row))


def _namer(classifier: Any, schema: Schema) -> Callable[[int], str]:
    return feature_namer(classifier, schema.feature_names(), classifier.n_features_in_)


def top_by_class(
    classifier: Any, schema: Schema, most: int, base: int | None
) -> dict[str, list[tuple[str, float, float]]]:
    """Each weight's name, its value per unit, and its value on the scale that ranks it."""
    name, units = _namer(classifier, schema), ranking_units(classifier)
    scales = _standardisation(classifier, schema)[1]
    return {
        label: [
            (name(features[i]), weights[i] / scales[features[i]], weights[i] * units[features[i]])
            for i in largest(abs(weights) * units[features], most)
        ]
        for label, _, features, weights in by_class(classifier, base)
    }


def selected_features(
    classifier: Any, schema: Schema, most: int, base: int | None
) -> tuple[int, list[dict[str, Any]]]:
    """How many features have any weight, and the top ones, each with its strongest weight."""
    width, labels = classifier.n_features_in_, []
    strongest, owner = np.zeros(width), np.zeros(width, np.int32)
    for row, (label, _, features, weights) in enumerate(by_class(classifier, base)):
        stronger = np.abs(weights) > np.abs(strongest[features])
        strongest[features[stronger]], owner[features[stronger]] = weights[stronger], row
        labels.append(label)
    used, name = np.flatnonzero(strongest), _namer(classifier, schema)
    sizes = np.abs(strongest[used]) * ranking_units(classifier)[used]
    scales = _standardisation(classifier, schema)[1]
    return len(used), [
        {"name": name(i), "class": labels[owner[i]], "weight": float(strongest[i])}
        | {"per_unit": float(strongest[i] / scales[i])}
        for i in used[largest(sizes, most)].tolist()
    ]


def listing(classifier: Any, schema: Schema, base: int | None) -> Iterator[dict[str, Any]]:
    """A class at a time, columns with its intercept and each nonzero weight. Text is in lists.

    Those named `per_unit` are for the columns as the file has them, before they were standardised.
    """
    name, (centres, scales) = _namer(classifier, schema), _standardisation(classifier, schema)
    reference = None if base is None else classifier.classes_[base]
    statistics = {}
    summary = hasattr(classifier, "summary") and classifier.summary(reference=reference, top=1)
    if summary and summary.table is not None:
        base = base or 0  # Standard errors are of comparisons with one class.
        own = per_unit_summary(classifier, schema, summary).table
        statistics = {key: summary.table[key] for key in _STATISTICS}
        statistics |= {PER_UNIT[key]: own[key] for key in PER_UNIT if key != "estimate"}
    for label, intercept, features, weights in by_class(classifier, base):
        per_unit = weights / scales[features]
        part = {
            "class": [label] * (len(features) + 1),
            "feature": ["(intercept)", *map(name, features)],
            "weight": np.append(intercept, weights),
            "per_unit": np.append(intercept - per_unit @ centres[features], per_unit),
        }
        for key, column in statistics.items():
            values = column[own["class"].astype(str) == label]
            has_intercept = len(values) > classifier.n_features_in_
            values = values if has_intercept else np.append(np.nan, values)
            part[key] = values[np.append(0, features + 1)]
        yield part


def _standardisation(classifier: Any, schema: Schema) -> Floats:
    """Each feature's centre, and its scale."""
    if isinstance(schema.encoder, TableEncoder):
        return schema.encoder.standardisation()
    return np.broadcast_to([[0.0], [1.0]], (2, classifier.n_features_in_))
