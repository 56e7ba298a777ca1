"""An estimator's settings speak of a table's columns. It is fitted to their encoded features."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._inference.likelihood_ratio import Groups
from .._tables.columns import Category
from .._tables.encoders import TableEncoder
from .._validation.per_feature import Features, as_bounds, as_groups, members


@contextmanager
def encoded_settings(classifier: Any, encoder: Any) -> Iterator[None]:
    """Meanwhile `bounds` and `feature_groups` are those of the features that `encoder` makes.

    Afterwards they are the user's again, so that a saved model can be fitted to another table.
    """
    given = classifier.get_params(deep=False)
    changed = _restated(given, encoder) if isinstance(encoder, TableEncoder) else {}
    classifier.set_params(**changed)
    try:
        yield
    finally:
        classifier.set_params(**{name: given[name] for name in changed})


def tested_together(feature_groups: Any, encoder: TableEncoder) -> Groups:
    """A category's indicators are one group, under its name, unless `feature_groups` has others."""
    group, names = _groups(feature_groups, encoder)
    return list(zip(names, members(group), strict=True))


def _restated(given: dict[str, Any], encoder: TableEncoder) -> dict[str, Any]:
    changed: dict[str, Any] = {}
    if (bounds := given.get("bounds")) is not None:
        scale = encoder.standardisation()[1]
        low, high = as_bounds(bounds, _features(encoder))
        changed["bounds"] = low * scale, high * scale
    if given.get("feature_groups") is not None or (
        given.get("grouped") and given["solver"] == "auto"
    ):
        changed["feature_groups"] = _groups(given["feature_groups"], encoder)[0]
    return changed


def _groups(feature_groups: Any, encoder: TableEncoder) -> tuple[Any, Any]:
    own = [
        column.name if isinstance(column, Category) else name
        for column in encoder.columns
        for name in column.feature_names()
    ]
    return as_groups({} if feature_groups is None else feature_groups, _features(encoder), own)


def _features(encoder: TableEncoder) -> Features:
    """A column's name stands for all its features, and that of an unused one for none."""
    spans, first = dict.fromkeys(encoder.others, np.arange(0)), 0
    for column in encoder.columns:
        spans[column.name] = first + np.arange(len(column.feature_names()))
        first += len(spans[column.name])
    return Features(first, encoder.feature_names, spans)
