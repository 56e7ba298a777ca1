"""An estimator's settings speak of a table's columns. It is fitted to their encoded features."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from .._inference.likelihood_ratio import Groups
from .._tables.baselines import features_of, features_title
from .._tables.columns import Category
from .._tables.encoders import TableEncoder
from .._tables.formula.encoder import FormulaEncoder
from .._validation.names import titled
from .._validation.per_feature import Features, as_bounds, as_factors, as_groups, has_index, members
from .._validation.targets import encode_targets


@contextmanager
def encoded_settings(classifier: Any, encoder: Any, y: Any = None) -> Iterator[None]:
    """Meanwhile the settings and the messages are those of the features that `encoder` makes.

    Afterwards they are the user's again, so that a saved model can be fitted to another table.
    `y` has the classes, which the rows of `bounds` may name.
    """
    given, is_table = classifier.get_params(deep=False), isinstance(encoder, TableEncoder)
    changed = _restated(given, encoder, y) if is_table else {}
    classifier.set_params(**changed)
    try:
        with titled(partial(features_title, encoder) if is_table else None):
            yield
    finally:
        classifier.set_params(**{name: given[name] for name in changed})


def tested_together(feature_groups: Any, encoder: TableEncoder) -> Groups:
    """A category or a formula's term is one group, under its name, unless `feature_groups` says."""
    group, names = _groups(feature_groups, encoder)
    return list(zip(names, members(group), strict=True))


def _restated(given: dict[str, Any], encoder: TableEncoder, y: Any) -> dict[str, Any]:
    changed: dict[str, Any] = {}
    if (bounds := given.get("bounds")) is not None:
        scale = encoder.standardisation()[1]
        by_class = y is not None and has_index(bounds)
        classes = encode_targets(y, np.ones(np.shape(y)[0]))[1] if by_class else None
        low, high = as_bounds(bounds, _features(encoder), classes)
        changed["bounds"] = low * scale, high * scale
    if (factors := given.get("penalty_factor")) is not None:
        changed["penalty_factor"] = as_factors(factors, _features(encoder))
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
    if isinstance(encoder, FormulaEncoder):
        own = [one.term for one in encoder.formula.products for _ in range(one.width)]
    return as_groups({} if feature_groups is None else feature_groups, _features(encoder), own)


def _features(encoder: TableEncoder) -> Features:
    """With a formula, it is a term's name that stands for several features."""
    if not isinstance(encoder, FormulaEncoder):
        return features_of(encoder)
    names = encoder.feature_names
    lacking = dict.fromkeys(encoder.others, "is no term of the formula")
    return Features(len(names), names, encoder.formula.terms, lacking)
