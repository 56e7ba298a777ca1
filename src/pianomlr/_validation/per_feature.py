"""Checking the arguments that say something of each feature: `bounds` and `feature_groups`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_series
from numpy.typing import NDArray

from .._runtime.types import Floats, Indices
from .frames import column_names, first_null


@dataclass(frozen=True)
class Features:
    """The columns of X. A dict reaches them by name, or without `names` by position."""

    count: int
    names: Any = None
    spans: Mapping[str, Indices] | None = None  # further names, each of several features

    def find(self, argument: str, name: Any) -> Indices | int:
        if name in self._places:
            return self._places[name]
        cause = "is no column of X"
        if self.names is None and isinstance(name, str):
            cause = "X cannot match, since its columns have no names"
        raise ValueError(f"{argument} names {name!r}, which {cause}.")

    def title(self, feature: int) -> str:
        return f"column {feature if self.names is None else self.names[feature]!r}"

    @cached_property
    def _places(self) -> dict[Any, Indices | int]:
        names = range(self.count) if self.names is None else self.names
        return {**{name: place for place, name in enumerate(names)}, **(self.spans or {})}


def with_dicts(value: Any) -> Any:
    """A pandas series that is indexed by names stands for a dict, also within a pair."""
    if isinstance(value, list | tuple) and any(map(is_pandas_series, value)):
        return tuple(map(with_dicts, value))
    if is_pandas_series(value) and any(isinstance(name, str) for name in value.index):
        return value.to_dict()
    return value


def as_bounds(
    bounds: Any, features: Features, n_scores: int | None = None
) -> tuple[Floats, Floats]:
    """Both of the shape (1, features), or both (scores, features); by default of any scores."""
    is_sequence = isinstance(bounds, list | tuple) or getattr(bounds, "ndim", 0) > 0
    if not (is_sequence and len(bounds) == 2 and column_names(bounds) is None):
        raise ValueError(f"bounds must be a pair (low, high), such as (0, np.inf), not {bounds!r}.")
    low, high = with_dicts(tuple(bounds))
    low = _side("low", low, -np.inf, features, n_scores)
    n_scores = n_scores or (len(low) if len(low) > 1 else None)
    low, high = np.broadcast_arrays(low, _side("high", high, np.inf, features, n_scores))
    return low, high


def _side(side: str, given: Any, free: float, features: Features, n_scores: int | None) -> Floats:
    d = features.count
    if isinstance(given, Mapping):
        values = np.full(d, free)
        for name, value in given.items():
            if (number := _numbers(side, value, free)).ndim:
                raise ValueError(f"bounds: {side} must give {name!r} one number, not {value!r}.")
            values[features.find("bounds", name)] = number
    else:
        values, named = _numbers(side, given, free), column_names(given)
        if named and features.names is not None and named != list(features.names):
            raise ValueError(f"bounds: the columns of {side} are not those of X, in their order.")
    if values.shape not in ((), (d,), (1, d), (n_scores or len(np.atleast_2d(values)), d)):
        shape = f", {(n_scores, d)}" if n_scores else ""
        raise ValueError(
            f"bounds: {side} has shape {values.shape}, but must be a number, one for each of the "
            f"{d} features, or of the shape of coef_{shape}."
        )
    table: Floats = np.atleast_2d(values) * np.ones(d)
    if (wrong := ~(table * np.sign(free) >= 0)).any():
        row, feature = np.argwhere(wrong)[0].tolist()
        found = f"{side} is {table[row, feature]}"
        found += f" for {features.title(feature)}" if values.ndim else ""
        if np.isnan(table[row, feature]):
            raise ValueError(f"bounds must not be NaN, but {found}. For no limit, give {free}.")
        raise ValueError(f"bounds must include zero (low <= 0 <= high), but {found}.")
    return table


def _numbers(side: str, value: Any, free: float) -> Floats:
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.asarray(free if value is None else value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"bounds: {side} must hold real numbers: {error}") from None


def as_groups(
    groups: Any, features: Features, unlisted: Any = None
) -> tuple[Indices, NDArray[Any]]:
    """Each feature's group, numbered in order of appearance, and the groups' names.

    A feature that a dict leaves out has its label in `unlisted`, by default its own name.
    """
    groups, d = with_dicts(groups), features.count
    if type(groups) is np.ndarray and groups.shape == (d,) and groups.dtype.kind in "iuU":
        # The same as below, which would take longer than the fit of a wide, sparse X.
        names, first, group = np.unique(groups, return_index=True, return_inverse=True)
        order = first.argsort()
        return order.argsort()[group], names[order].astype(str).astype(object)
    is_listed = np.full(d, not isinstance(groups, Mapping))
    if isinstance(groups, Mapping):
        own = features.names if unlisted is None else unlisted
        labels = np.array([f"x{feature}" for feature in range(d)] if own is None else own, object)
        for name, label in groups.items():
            if np.ndim(label):
                raise ValueError(
                    f"feature_groups must map each column to one label, not {name!r} to {label!r}."
                )
            place = features.find("feature_groups", name)
            labels[place], is_listed[place] = label, True
    else:
        labels = np.array(groups, object)
        if labels.shape != (d,):
            raise ValueError(
                f"feature_groups has shape {labels.shape}, but needs one label for each of the "
                f"{d} features."
            )
        if (feature := first_null(groups)) is not None:
            labels[feature] = None
    numbers: dict[tuple[bool, Any], int] = {}
    keys = zip(is_listed.tolist(), labels.tolist(), strict=True)
    try:
        group = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
        absent = [label is None or bool(label != label) for _, label in numbers]
    except TypeError as error:
        raise ValueError(f"feature_groups must hold numbers or text as labels: {error}") from None
    if any(absent):
        title = features.title(int(np.take(absent, group).argmax()))
        raise ValueError(f"feature_groups has a missing label for {title}.")
    return group, np.array([str(label) for _, label in numbers], object)


def members(group: Indices) -> list[Indices]:
    """The features of each group."""
    return np.split(group.argsort(kind="stable"), np.bincount(group).cumsum()[:-1])
