"""Which rows each fold trains on and holds out."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, check_cv

from .._runtime.types import Indices

Split = tuple[Indices, Indices]


def split_rows(
    cv: Any, X: Any, labels: NDArray[Any], is_table: bool, metadata: dict[str, Any]
) -> list[Split]:
    """For a table y, `labels` holds each row's commonest class. `metadata` is the splitter's."""
    n, groups = len(labels), metadata.get("groups")
    if groups is not None and np.shape(groups) != (n,):
        raise ValueError(f"groups has shape {np.shape(groups)}, but X has {n} rows.")
    if isinstance(cv, Integral) and cv < 2:
        raise ValueError(f"cv must be at least 2 folds, not {cv!r}.")
    splitter = check_cv(cv, labels, classifier=True)
    if cv is None or isinstance(cv, Integral):
        count = splitter.n_splits
        if is_table and np.bincount(labels).max() < count:  # too few rows to stratify
            splitter = KFold(min(count, max(n, 2))) if groups is None else GroupKFold(count)
        elif groups is not None:
            splitter = StratifiedGroupKFold(count)
    with warnings.catch_warnings():
        if is_table:  # a class that leads in few rows may be counted in all of them
            warnings.filterwarnings("ignore", "The least populated class")
        pairs = list(splitter.split(X, labels, **metadata))
    if not pairs:
        raise ValueError("cv gave no folds. A generator of splits serves only one fit.")
    return [(_positions(train, n), _positions(test, n)) for train, test in pairs]


def _positions(rows: Any, n_rows: int) -> Indices:
    try:
        return np.arange(n_rows)[np.asarray(rows) if len(rows) else slice(0)]
    except IndexError as error:
        raise ValueError(f"cv gave rows that X does not have: {error}") from None
