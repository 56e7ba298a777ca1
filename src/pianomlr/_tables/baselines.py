"""Which level of a category goes without an indicator, and what settings and messages call them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._validation.names import columns_title, name_text
from .columns import NO_VALUE, Category, Column
from .encoders import TableEncoder
from .messages import InputError, flag, for_shell, quoted, some

if TYPE_CHECKING:
    from .._validation.per_feature import Features


def with_baselines(encoder: TableEncoder, baseline: Mapping[str, Any], bounds: Any) -> TableEncoder:
    """As `baseline` says, by the table's own names, and as the estimator's `bounds` call for."""
    columns = {column.name: column for column in encoder.columns}
    for name, level in baseline.items():
        columns[name] = _as_asked(name, columns.get(name), level)
    encoder = replace(encoder, columns=list(columns.values()))
    if bounds is None:
        return encoder
    from .._validation.per_feature import bound_sides

    features = features_of(encoder)
    sides = bound_sides(bounds, features)
    for name, column in columns.items():
        if isinstance(column, Category) and column.has_reference and name not in baseline:
            columns[name] = _for_bounds(column, sides, features)
    return replace(encoder, columns=list(columns.values()))


def _as_asked(name: str, column: Column | None, level: Any) -> Category:
    option = for_shell("--baseline", "baseline")
    if not isinstance(column, Category):
        found = "is not in use" if column is None else f"is read as {column.kind}"
        advice = "" if column is None else f" {flag('--category', name)} makes it one."
        raise InputError(f"{option} needs a category, and column {quoted(name)} {found}.{advice}")
    if (place := column.place_of(level)) is None:
        raise InputError(
            f"{option}: column {quoted(name)} has no row with the level {quoted(level)}. Its "
            f"levels are {some([column.title(one) for one in column.in_order()], 15)}."
        )
    return replace(column, has_reference=True, reference=place)


def _for_bounds(column: Category, sides: Sequence[Any], features: "Features") -> Category:
    """A bound means the opposite against another level, so the counts must not choose that one."""
    keys = {name_text(key) for side in sides if isinstance(side, Mapping) for key in side}
    named = [level for level in column.levels if column.feature_name(level) in keys]
    if len(column.levels) == 2 and len(named) == 1:
        return replace(column, reference=1 - column.levels.index(named[0]))
    low, high = (_shared_bound(side, column.name, features) for side in sides)
    if low is None or high is None or np.all(low == high):
        return column
    if len(column.levels) == 2 and NO_VALUE in column.levels:  # A tick is never the baseline.
        return column
    first = next((level for level in column.in_order() if level not in named), column.baseline)
    return column if first is None else replace(column, reference=column.levels.index(first))


def _shared_bound(side: Any, name: str, features: "Features") -> Any:
    """The size of a side's limit on all of a column's indicators; None if it tells them apart."""
    if isinstance(side, Mapping):
        side = {name_text(key): value for key, value in side.items()}.get(name)
    try:
        sizes = abs(np.asarray(np.inf if side is None else side, np.float64))
        sizes = np.broadcast_to(sizes, (len(np.atleast_2d(sizes)), features.count))
    except (TypeError, ValueError, OverflowError):
        return None  # `as_bounds` says what is wrong.
    own = sizes[:, features.spans[name]]
    return own[:, 0] if (own == own[:, :1]).all() else None


def features_of(encoder: TableEncoder) -> "Features":
    """A column's name stands for all its features, and that of an unused one for none."""
    from .._validation.per_feature import Features  # Its imports are slow.

    spans, first, lacking = dict.fromkeys(encoder.others, np.arange(0)), 0, {}
    for column in encoder.columns:
        spans[column.name] = first + np.arange(len(column.feature_names()))
        first += len(spans[column.name])
        if isinstance(column, Category) and column.baseline is not None:
            lacking[column.feature_name(column.baseline)] = (
                "has no weight, since the other levels are compared with it. Choose another with "
                f"baseline={{{column.name!r}: level}}"
            )
    if not encoder.has_header:
        spans |= {str(place): spans[name] for place, name in enumerate(encoder.others)}
    return Features(first, encoder.feature_names, spans, lacking)


def features_title(encoder: TableEncoder, features: Sequence[int]) -> str:
    """All the indicators of a category together also set its baseline apart."""
    names = {encoder.feature_names[feature] for feature in features}
    baselines = [
        column.feature_name(column.baseline)
        for column in encoder.columns
        if isinstance(column, Category)
        and column.baseline is not None
        and names.issuperset(column.feature_names())
    ]
    against = f" (against {some(baselines)})" if baselines else ""
    return columns_title(features, encoder.feature_names) + against
