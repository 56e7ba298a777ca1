"""Which features matter, read from dense or sparse weights a class at a time.

`base` is the position of the class that the others are compared with, if any.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._inference.ranking import feature_namer, largest, nonzeros_by_row, ranking_units
from .._runtime.types import Floats, Indices
from .._tables.encoders import TableEncoder
from .._tables.schema import Schema

_STATISTICS = ("std_error", "z", "p", "low", "high", "odds_ratio")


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
) -> dict[str, list[tuple[str, float]]]:
    name, units = _namer(classifier, schema), ranking_units(classifier)
    return {
        label: [
            (name(features[i]), float(weights[i]))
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
    return len(used), [
        {"name": name(i), "class": labels[owner[i]], "weight": float(strongest[i])}
        for i in used[largest(sizes, most)].tolist()
    ]


def listing(classifier: Any, schema: Schema, base: int | None) -> Iterator[dict[str, Any]]:
    """A class at a time, columns with its intercept and each nonzero weight. Text is in lists.

    `per_unit` is for the columns as the file has them, before they were standardised.
    """
    name, (centres, scales) = _namer(classifier, schema), _standardisation(schema)
    reference = None if base is None else classifier.classes_[base]
    summary = getattr(classifier, "summary", None)
    table = summary and summary(reference=reference, top=1).table
    if table is not None:  # Standard errors are of comparisons with one class.
        base = base or 0
    for label, intercept, features, weights in by_class(classifier, base):
        per_unit, shift = weights, 0.0
        if len(scales):
            per_unit = weights / scales[features]
            shift = per_unit @ centres[features]
        part = {
            "class": [label] * (len(features) + 1),
            "feature": ["(intercept)", *map(name, features)],
            "weight": np.append(intercept, weights),
            "per_unit": np.append(intercept - shift, per_unit),
        }
        if table is not None:
            rows = np.flatnonzero(table["class"].astype(str) == label)
            has_intercept = len(rows) > classifier.n_features_in_
            for key in _STATISTICS:
                values = table[key][rows] if has_intercept else np.append(np.nan, table[key][rows])
                part[key] = values[np.append(0, features + 1)]
        yield part


def _standardisation(schema: Schema) -> Floats:
    """Each feature's centre, and its scale; none for a model that has no columns."""
    encoder = schema.encoder
    return encoder.standardisation() if isinstance(encoder, TableEncoder) else np.empty((2, 0))
