"""How the rows were drawn: their clusters and strata, and whether their weights are counts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data import Data, LocalData
from .._runtime.types import Floats, Indices, Mask
from .._validation.inputs import is_dask

# Whole weights pass for a survey's if there are many, and large. A table of counts that has as many
# cells seldom has that much in each.
_MANY_ROWS, _LARGE_WEIGHT = 100, 20
_WHOLE = 1e-6  # relative; shares in float32 add up to 1 about this closely


class Sample(NamedTuple):
    """The rows that have any weight, in the order of their strata and clusters."""

    rows: Indices
    cluster: Indices  # of each of these rows
    stratum: Indices  # of each cluster

    @classmethod
    def of(cls, mass: Floats, clusters: Any, strata: Any) -> Sample:
        """A cluster's label counts within its stratum. Without labels, each row is a cluster."""
        n, rows = len(mass), np.flatnonzero(mass)
        within = rows if clusters is None else _numbered("clusters", clusters, mass)[0]
        stratum, names = _numbered("strata", np.zeros(n) if strata is None else strata, mass)
        _, first, cluster = np.unique(stratum * n + within, return_index=True, return_inverse=True)
        if len(lone := np.flatnonzero(np.bincount(stratum[first]) == 1)):
            if strata is None:
                raise ValueError(
                    "clusters has only one cluster with any weight; at least 2 are needed."
                )
            unit = "row" if clusters is None else "cluster"
            others = f" (as have {len(lone) - 1:,} more)" if len(lone) > 1 else ""
            raise ValueError(
                f"Stratum {names[lone[0]]!r} has only one {unit} with any weight{others}, so its "
                "variance cannot be estimated. Merge it with a similar stratum."
            )
        order = cluster.argsort(kind="stable")
        return cls(rows[order], cluster[order], stratum[first])

    @property
    def counts(self) -> tuple[int, int]:
        """Of clusters and of strata."""
        return len(self.stratum), int(self.stratum[-1]) + 1


def judge_weights(data: Data) -> dict[str, bool]:
    """Whether any count is `fractional`, and whether the rows' weights are `survey_like`."""
    shares, weights, rows, cells = data.total(_census)
    are_large = rows >= _MANY_ROWS and data.class_totals.sum() >= _LARGE_WEIGHT * rows
    # A row with several classes holds counts.
    return {
        "fractional": bool(shares),
        "survey_like": bool(weights or (are_large and cells == rows)),
    }


def _census(data: LocalData) -> Indices:
    count, mass = data.targets.count, data.targets.mass
    parts = count % 1, np.abs(mass - mass.round()) > _WHOLE * np.minimum(mass, 1), mass, count
    return np.array([np.count_nonzero(part) for part in parts])


def _numbered(argument: str, given: Any, mass: Floats) -> tuple[Indices, list[Any]]:
    """For the rows with any weight, their labels' numbers without gaps; and the labels."""
    labels, missing = as_labels(given)
    if labels.shape not in ((len(mass),), (len(mass), 1)):
        raise ValueError(
            f"{argument} has shape {labels.shape}, but needs one label for each of X's "
            f"{len(mass)} rows."
        )
    if (missing := missing.ravel() & (mass > 0)).any():
        raise ValueError(f"{argument} has a missing label in row {missing.argmax()}.")
    labels = labels.ravel()[mass > 0]
    if labels.dtype != object:
        names, numbers = np.unique(labels, return_inverse=True)
        return numbers, names.tolist()
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(label, len(seen)) for label in labels]), list(seen)


def as_labels(given: Any) -> tuple[NDArray[Any], Mask]:
    """The labels as an array, and which of them are missing."""
    given = given.compute() if is_dask(given) else given
    # NumPy would turn a NaN in a list of texts into one more text.
    labels = np.asarray(given, object if isinstance(given, list | tuple) else None)
    if labels.dtype == object:
        missing = np.array([_is_missing(label) for label in labels.flat]).reshape(labels.shape)
    else:
        missing = labels != labels
    if isinstance(given, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(given)
    return labels, missing


def _is_missing(label: Any) -> bool:
    return not isinstance(label, str) and str(label) in ("None", "nan", "<NA>", "NaT")
