"""The arguments that say something of each feature, matched to the columns by name or position."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from narwhals.dependencies import is_pandas_dataframe, is_pandas_series
from numpy.typing import NDArray

from .._runtime.types import Floats, Indices
from .classes import places_among
from .frames import column_names, first_null
from .names import columns_title, doubled, is_numbered, name_text

PER_FEATURE = ("bounds", "feature_groups", "penalty_factor")


@dataclass(frozen=True)
class Features:
    """The columns of X, whose `names` may be of any type."""

    count: int
    names: Any = None
    spans: Mapping[str, Indices] = field(default_factory=dict)  # names of several features each
    lacking: Mapping[str, str] = field(default_factory=dict)  # why these names have no feature
    by_position: bool = False  # whether a dict may count the columns, even if `names` are text

    @classmethod
    def fitted(cls, model: Any) -> Features:
        """Those that `record_features` found."""
        names = getattr(model, "feature_names_in_", None)
        if names is None:
            return cls(model.n_features_in_, getattr(model, "_columns", None), by_position=True)
        return cls(model.n_features_in_, names)

    def matched(self, argument: str, given: Mapping[Any, Any]) -> Iterator[tuple[Any, Any, Any]]:
        """Each key, its features and its value. A single feature comes after any span of it."""
        counts = self.names is None or self.by_position or not self._has_text
        if counts and not any(map(self._has, given)):
            for key, value in given.items():
                if key not in range(self.count):
                    raise self._unknown(argument, key)
                yield key, int(key), value
            return
        if twice := doubled(map(name_text, given)):
            raise ValueError(f"{argument} names {twice[0]!r} twice.")
        for key in sorted(given, key=lambda key: name_text(key) not in self.spans):
            if not self._has(key) or name_text(key) in self._ambiguous:
                raise self._unknown(argument, key)
            yield key, self._places[name_text(key)], given[key]

    def keyed(self, argument: str, value: Any) -> Any:
        """A pandas series stands for a dict, unless its index only numbers its rows."""
        if not is_pandas_series(value):
            return value
        index = value.index.tolist()
        if len(index) == self.count and all(isinstance(key, Integral) for key in index):
            known = list(map(self._has, index))
            are_names = all(known) if is_numbered(index) else any(known)
            if value.index.is_monotonic_increasing and not are_names:
                return value
        if twice := doubled(index):
            raise ValueError(f"{argument} names {twice[0]!r} twice.")
        return value.to_dict()

    def title(self, feature: int) -> str:
        return columns_title([feature], self.names)

    def _has(self, key: Any) -> bool:
        return name_text(key) in self._places

    def _unknown(self, argument: str, key: Any) -> ValueError:
        cause = self.lacking.get(name_text(key), "is no column of X")
        if self._has(key):
            cause = "is the name of several features"
        if self.names is None and isinstance(key, str):
            cause = "X cannot match, since its columns have no names"
        return ValueError(f"{argument} names {key!r}, which {cause}.")

    @cached_property
    def texts(self) -> list[str]:
        return [] if self.names is None else list(map(name_text, self.names))

    @cached_property
    def _has_text(self) -> bool:
        return any(isinstance(name, str) for name in self.names)

    @cached_property
    def _ambiguous(self) -> set[str]:
        return set(doubled(self.texts))

    @cached_property
    def _places(self) -> dict[str, Indices | int]:
        return {**{name: place for place, name in enumerate(self.texts)}, **self.spans}


def without_index(argument: str, value: Any, features: Features, classes: NDArray[Any]) -> Any:
    """The same setting for a model file, which keeps no index of pandas."""
    if argument == "bounds" and has_index(value):
        sides = (features.keyed(argument, side) for side in value)
        return tuple(_by_class("a side", side, classes) for side in sides)
    return features.keyed(argument, value)


def has_index(bounds: Any) -> bool:
    """Whether either side is of pandas."""
    sides = bounds if isinstance(bounds, list | tuple) else ()
    return any(is_pandas_series(side) or is_pandas_dataframe(side) for side in sides)


def as_factors(factors: Any, features: Features) -> Any:
    """`penalty_factor` in the order of the features. Those that it does not name have 1."""
    is_whole = is_pandas_series(factors) and len(factors) == features.count
    if is_whole and features.names is None and factors.index.inferred_type != "integer":
        return factors  # Only one side has names.
    if not isinstance(factors := features.keyed("penalty_factor", factors), Mapping):
        return factors
    if features.names is None and any(isinstance(name, str) for name in factors):
        raise ValueError(
            "penalty_factor must hold one number per feature, since the columns of X have no names."
        )
    values = np.ones(features.count)
    for name, place, value in features.matched("penalty_factor", factors):
        try:
            values[place] = number = float(value)
        except (TypeError, ValueError):
            number = np.nan
        if not 0 <= number < np.inf:
            raise ValueError(
                f"penalty_factor must be finite and not negative, but is {value!r} for {name!r}."
            )
    return values


def bound_sides(bounds: Any, features: Features) -> tuple[Any, Any]:
    """Low and high as they were given, but with a dict for a series of names."""
    is_sequence = isinstance(bounds, list | tuple) or getattr(bounds, "ndim", 0) > 0
    if not (is_sequence and len(bounds) == 2 and column_names(bounds) is None):
        raise ValueError(f"bounds must be a pair (low, high), such as (0, np.inf), not {bounds!r}.")
    low, high = (features.keyed("bounds", side) for side in bounds)
    return low, high


def as_bounds(
    bounds: Any, features: Features, classes: NDArray[Any] | None = None
) -> tuple[Floats, Floats]:
    """Both of the shape (1, features), or both (scores, features); by default of any scores."""
    low, high = bound_sides(bounds, features)
    n_scores = None
    if classes is not None:
        n_scores = 1 if len(classes) == 2 else len(classes)
        low, high = _by_class("low", low, classes), _by_class("high", high, classes)
    low = _side("low", low, -np.inf, features, n_scores)
    n_scores = n_scores or (len(low) if len(low) > 1 else None)
    low, high = np.broadcast_arrays(low, _side("high", high, np.inf, features, n_scores))
    return low, high


def _by_class(side: str, given: Any, classes: NDArray[Any]) -> Any:
    """A pandas frame with its rows in the order of `coef_`, if its index names classes."""
    if not is_pandas_dataframe(given):
        return given
    rows = given.index.tolist()
    places = places_among(rows, classes)
    if places is None and (len(rows) == 1 or is_numbered(rows)):
        return given
    scored = range(len(classes) == 2, len(classes))
    if places is None or sorted(places) != list(scored):
        raise ValueError(
            f"bounds: the rows of {side} are {rows[:10]}, but those of coef_ are the classes "
            f"{classes[scored].tolist()[:10]}."
        )
    return given.iloc[places.argsort()]


def _side(side: str, given: Any, free: float, features: Features, n_scores: int | None) -> Floats:
    d = features.count
    if isinstance(given, Mapping):
        values = np.full(d, free)
        for name, place, value in features.matched("bounds", given):
            if (number := _numbers(side, value, free)).ndim:
                raise ValueError(f"bounds: {side} must give {name!r} one number, not {value!r}.")
            values[place] = number
    else:
        values = _numbers(side, given, free)
        if _disagree(column_names(given), features.names):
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


def _disagree(given: Sequence[Any] | None, names: Sequence[Any] | None) -> bool:
    """Columns that are only numbered agree with any, but for the same numbers in another order."""
    if given is None or names is None:
        return False
    first, second = list(map(name_text, given)), list(map(name_text, names))
    are_named = not (is_numbered(given) or is_numbered(names))
    return first != second and (are_named or set(first) == set(second))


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
    groups, d = features.keyed("feature_groups", groups), features.count
    if type(groups) is np.ndarray and groups.shape == (d,) and groups.dtype.kind in "iuU":
        # The same as below, which would take longer than the fit of a wide, sparse X.
        names, first, group = np.unique(groups, return_index=True, return_inverse=True)
        order = first.argsort()
        return order.argsort()[group], names[order].astype(str).astype(object)
    is_listed = np.full(d, not isinstance(groups, Mapping))
    if isinstance(groups, Mapping):
        own = features.texts or [f"x{feature}" for feature in range(d)]
        labels = np.array(own if unlisted is None else unlisted, object)
        for name, place, label in features.matched("feature_groups", groups):
            if np.ndim(label):
                raise ValueError(
                    f"feature_groups must map each column to one label, not {name!r} to {label!r}."
                )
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
