"""The classes of y, and those of them that a fit has weights for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._runtime.types import Floats, Indices, Mask
from .frames import column_names
from .inputs import as_numbers
from .names import is_numbered


@dataclass(frozen=True)
class Classes:
    """Every label of y, and which of them have any weight."""

    labels: NDArray[Any]
    weighted: Mask

    @cached_property
    def modelled(self) -> Mask:
        """The weighted classes. A model needs two, so a lone one is joined by a stand-in."""
        if np.count_nonzero(self.weighted) > 1:
            return self.weighted
        return np.asarray(self.weighted | (np.arange(len(self.labels)) == self.weighted.argmin()))


def weigh_classes(
    class_weight: Any, labels: NDArray[Any], totals: Floats
) -> tuple[Floats | None, Classes]:
    """Each class's factor, if there are any, and which classes then have weight."""
    factors = None if class_weight is None else class_factors(class_weight, labels, totals)
    weighted = (totals if factors is None else totals * factors) > 0
    if not weighted.any():
        raise ValueError("y has no class with any weight; at least 2 classes are needed.")
    require_two_classes(labels)
    return factors, Classes(labels, weighted)


def require_two_classes(labels: NDArray[Any]) -> None:
    if len(labels) == 1:
        raise ValueError(
            f"y has only one class, {labels.tolist()[0]!r}; at least 2 classes are needed."
        )


def class_factors(class_weight: Any, classes: NDArray[Any], totals: Floats) -> Floats:
    if isinstance(class_weight, str) and class_weight == "balanced":
        present = totals > 0
        return np.asarray(totals.sum() / max(present.sum(), 1) / np.where(present, totals, np.inf))
    if not isinstance(class_weight, dict):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict, not {class_weight!r}.")
    labels = classes.tolist()
    if classes.dtype.kind in "mM":  # as lists, these turn into objects or integers by their unit
        keys = np.array(list(class_weight), classes.dtype).tolist()
        class_weight = dict(zip(keys, class_weight.values(), strict=True))
    # A fold may lack a class, so unknown keys are an error only if some class goes without.
    if (unknown := set(class_weight) - set(labels)) and set(labels) - set(class_weight):
        raise ValueError(
            f"class_weight names {sorted(unknown, key=str)}, which y does not contain."
        )
    factors = as_numbers("class_weight", [class_weight.get(label, 1) for label in labels])
    if factors.ndim != 1 or (factors < 0).any():
        raise ValueError("class_weight must give each class one number, and not a negative one.")
    return factors


def classes_named(table: Any, classes: NDArray[Any]) -> Indices | None:
    """`places_among` the classes, of the columns of a data frame."""
    return None if (names := column_names(table)) is None else places_among(names, classes)


def places_among(names: list[Any], classes: NDArray[Any]) -> Indices | None:
    """For each name, the position of the class that it names, or -1.

    None if they go by position: they name no class, or are just numbered from 0.
    """
    labels = classes.tolist()
    places: dict[Any, int] = {str(label): place for place, label in enumerate(labels)}
    places |= {label: place for place, label in enumerate(labels)}
    found = np.array([places.get(name, places.get(str(name), -1)) for name in names], np.int64)
    is_whole = len(names) == len(labels) and (found >= 0).all()
    return found if is_whole or ((found >= 0).any() and not is_numbered(names)) else None
