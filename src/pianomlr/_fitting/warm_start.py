"""The last fit's weights as the start of a fit whose classes or columns may have changed."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._runtime.types import Floats, Matrix
from .._runtime.warn import warn


class Layout(NamedTuple):
    """What the rows and the columns of a `coef_` stand for."""

    classes: NDArray[Any]
    n_features: int
    names: NDArray[Any] | None

    @property
    def shape(self) -> tuple[int, int]:
        return 1 if len(self.classes) == 2 else len(self.classes), self.n_features


def carried_over(last: Any, new: Layout) -> tuple[Matrix, Floats] | None:
    """The `coef_` and `intercept_` of the model `last`, with zeros for new classes and columns.

    Classes go by label. Columns go by name if both fits have names, and otherwise by position.
    Where that leaves nothing, it warns and returns None.
    """
    coef = last.coef_ if sparse.issparse(last.coef_) else np.atleast_2d(last.coef_)
    # Callers who set the weights by hand may leave the rest unset.
    classes = np.asarray(getattr(last, "classes_", new.classes))
    old = Layout(classes, coef.shape[1], getattr(last, "feature_names_in_", None))
    if coef.shape != old.shape:
        old = old._replace(classes=new.classes)
    if cause := _obstacle(coef, old, new):
        warn(f"warm_start cannot use the last fit, so this one starts afresh: {cause}.")
        return None
    intercept = np.broadcast_to(last.intercept_, coef.shape[:1]).astype(np.float64)
    if old.names is not None and new.names is not None and not np.array_equal(old.names, new.names):
        coef = coef @ _matches(new.names, old.names).T
    if not np.array_equal(old.classes, new.classes):
        mixing = _matches(new.classes, old.classes)
        if len(old.classes) == 2:  # the one score is the second class's lead
            mixing = mixing @ sparse.csr_array([[-0.5], [0.5]])
        if len(new.classes) == 2:
            mixing = sparse.csr_array([[-1.0, 1.0]]) @ mixing
        coef, intercept = mixing @ coef, mixing @ intercept
    return coef.astype(np.float64, copy=False), intercept


def _obstacle(coef: Matrix, old: Layout, new: Layout) -> str | None:
    if coef.shape != old.shape:
        return f"coef_ has {coef.shape[0]} rows, and y has {len(new.classes)} classes"
    if not np.array_equal(old.classes, new.classes) and _matches(new.classes, old.classes).nnz < 2:
        return "they have fewer than two classes in common"
    if old.names is not None and new.names is not None:
        return (
            "they have no column's name in common" if set(old.names).isdisjoint(new.names) else None
        )
    if old.n_features != new.n_features:
        return f"it had {old.n_features} columns and X has {new.n_features}, with no names to match"
    return None


def _matches(new: NDArray[Any], old: NDArray[Any]) -> Any:
    """A sparse table with a 1 wherever a new label equals an old one."""
    places = {label: place for place, label in enumerate(old.tolist())}
    found = np.array([places.get(label, -1) for label in new.tolist()])
    kept = np.flatnonzero(found >= 0)
    return sparse.csr_array((np.ones(len(kept)), (kept, found[kept])), (len(new), len(old)))
