"""Naming features, classes and scores, and ranking features by dense or sparse weights."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._runtime.types import Floats, Indices, Matrix

_MOST_LINES = 200


def feature_namer(source: Any, given: Any, n_features: int) -> Callable[[int], str]:
    """The names given, or else those that `source` was fitted with, or else x0, x1, ..."""
    names = getattr(source, "feature_names_in_", None) if given is None else given
    if names is None:
        return "x{}".format
    if isinstance(names, str) or len(names) != n_features:
        raise ValueError(f"feature_names must hold one name for each of the {n_features} features.")
    return tuple(map(str, names)).__getitem__  # unlike a lambda, a summary can be pickled with it


def reference_position(classes: Any, label: Any) -> int:
    labels = classes.tolist()
    if label not in labels:
        shown = ", ".join(map(repr, labels[:10])) + (", ..." if len(labels) > 10 else "")
        raise ValueError(f"reference={label!r} is not one of the classes: {shown}.")
    return int(labels.index(label))


def as_shown(scoring: str) -> tuple[str, int]:
    """A scorer's name in words, and the sign that turns a negated loss back into the loss."""
    return scoring.removeprefix("neg_").replace("_", " "), -1 if scoring.startswith("neg_") else 1


def nonzeros_by_row(coef: Matrix) -> Iterator[tuple[Indices, Floats]]:
    """The columns and values of each row's nonzeros. Sparse weights are CSR."""
    for row in range(coef.shape[0]):
        if sparse.issparse(coef):
            span = slice(*coef.indptr[row : row + 2])
            stored = np.flatnonzero(coef.data[span])
            yield coef.indices[span][stored], coef.data[span][stored]
        else:
            columns = np.flatnonzero(coef[row])
            yield columns, coef[row, columns]


def feature_sizes(coef: Matrix) -> Floats:
    """Each feature's largest absolute weight."""
    if not sparse.issparse(coef):
        return np.asarray(np.maximum(coef.max(axis=0), -coef.min(axis=0)))
    sizes = np.zeros(coef.shape[1])
    np.maximum.at(sizes, coef.indices, np.abs(coef.data))
    return sizes


def largest(sizes: Floats, most: int) -> Indices:
    """The positions of up to `most` positive sizes, largest first. Ties go to the first."""
    floor = np.partition(sizes, -most)[-most] if 0 < most < len(sizes) else 0
    candidates = np.flatnonzero((sizes >= floor) & (sizes > 0))
    return candidates[np.argsort(-sizes[candidates], kind="stable")[:most]]


def feature_lengths(coef: Matrix) -> Matrix:
    """One CSR row: each feature's norm over the classes, or its one weight if there are two."""
    if coef.shape[0] == 1:
        return sparse.csr_array(coef)
    if not sparse.issparse(coef):
        return sparse.csr_array(np.sqrt(np.einsum("ij,ij->j", coef, coef))[None])
    return sparse.csr_array(np.sqrt(np.bincount(coef.indices, coef.data**2, coef.shape[1]))[None])


def path_lines(lengths: list[Matrix], chosen: int | None = None) -> dict[str, Any]:
    """What a plot of the path needs, from its points' `feature_lengths`, in bounded space.

    The leading features are the largest at the `chosen` point, then over the whole path.
    """
    table = lengths[0] if len(lengths) == 1 else sparse.vstack(lengths, format="csr")
    features, sizes = table.indices, np.abs(table.data)
    columns = largest(np.bincount(features, sizes).astype(np.float64), _MOST_LINES)
    if chosen is not None:
        own = slice(*table.indptr[chosen : chosen + 2])
        leading = features[own][largest(sizes[own], _MOST_LINES)].astype(columns.dtype)
        columns = np.concatenate([leading, columns[~np.isin(columns, leading)]])[:_MOST_LINES]
    return {
        "columns": columns,
        "lines": table[:, columns].toarray(),
        "n_features": np.diff(table.indptr),
    }


def deviations_in_use(coef: Matrix, variance: Floats) -> Matrix:
    """One CSR row, which a standardised fit keeps so that no feature's units decide its rank."""
    deviations = np.sqrt(np.where(variance > 0, variance, 1))
    return sparse.csr_array((deviations * (feature_sizes(coef) > 0))[None])


def ranking_units(model: Any) -> Floats:
    """For each feature, what its weights are multiplied by before they are ranked."""
    if getattr(model, "_deviations", None) is None:
        return np.ones(model.n_features_in_)
    return np.asarray(model._deviations.toarray()[0])
