"""Checking y and offsets in memory, and weighing the rows' classes."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.metrics import accuracy_score
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from .._data import Targets
from .._runtime.types import Floats, Indices, Mask, Matrix
from .._runtime.warn import warn
from .classes import Classes, classes_named
from .frames import column_names, column_title, first_null, refuse_lazy
from .inputs import as_csr, as_numbers, as_sample_weight, check_unmasked, is_dask, shape_of

_TRACE = 1e-9  # of a row's weight: too little to move a fit, and far above its rounding errors
_MISSING = ("None", "nan", "<NA>", "NaT", "NaN")  # as text, of Python, NumPy, pandas and Decimal


def is_table(y: Any) -> bool:
    """Whether y has a column for each class, rather than a label for each row."""
    shape = shape_of(y)
    return len(shape) == 2 and shape[1] > 1


def encode_targets(y: Any, weight: Floats) -> tuple[Targets, NDArray[Any]]:
    if y is None:
        raise ValueError("Fitting requires y to be passed, but the target y is None.")
    n_rows, array = len(weight), y if sparse.issparse(y) else as_label_array(y)
    if array.ndim > 2:
        raise ValueError(
            f"y has shape {array.shape}; it must be labels or a table of class counts."
        )
    if array.ndim == 0 or array.shape[0] != n_rows:
        raise ValueError(
            f"X has {n_rows} rows, but y has shape {array.shape}: inconsistent numbers of samples."
        )
    if is_table(array):
        targets, names = Targets.from_table(_as_table(y).multiply(weight[:, None])), column_names(y)
        classes = np.arange(array.shape[1]) if names is None else np.asarray(names)
    else:
        classes, label = _encode(array)
        targets = Targets.from_labels(label, weight, len(classes))
    return targets, classes


def weighted_targets(
    targets: Targets, factors: Floats | None, classes: Classes, offset: Floats | None
) -> Targets:
    if factors is not None:
        targets = replace(targets, count=targets.count * factors[targets.label])
    if not classes.weighted.all():
        kept = np.flatnonzero(classes.modelled)
        targets = Targets.from_table(targets.table[:, kept])
        targets = with_traces(targets, ~classes.weighted[kept])
        offset = None if offset is None else np.ascontiguousarray(offset[:, kept])
    return targets if offset is None else replace(targets, offset=offset)


def with_traces(targets: Targets, weightless: Mask) -> Targets:
    """Gives these classes a trace of every row's weight, so that an optimum exists."""
    if not weightless.any():
        return targets
    traces = sparse.csr_array(_TRACE * targets.mass[:, None]) @ sparse.csr_array(weightless[None])
    return Targets.from_table((targets.table + traces).sorted_indices())


def warn_of_misreadings(y: Any, classes: Classes) -> None:
    """Of tables that the user or scikit-learn may take for something else than counts."""
    if not is_table(y):
        return
    if (np.diff(classes.labels.argsort()) < 0).any():
        warn(
            "The columns of y are not in sorted order. classes_ and the predicted probabilities "
            "keep their order, but scikit-learn's metrics and scorers need it sorted, and may "
            "otherwise be wrong: sort the columns of y before you use them."
        )
    if not is_dask(y):
        table = _as_table(y)
        if np.isin(table.data, (0, 1)).all() and table.sum(axis=1).max() > 1:
            warn(
                "y holds only 0 and 1, with several 1s in some rows. It is read as counts of "
                "classes that exclude each other. If a row can have several labels at once, wrap "
                "the model in sklearn.multiclass.OneVsRestClassifier."
            )


def as_offset(offset: Any, n_rows: int, classes: NDArray[Any]) -> Floats:
    """Shape (rows, classes). Two classes may give one column, added to the second's score.

    The columns of a data frame go to the classes that they name.
    """
    values, m = as_numbers("offset", offset), len(classes)
    named = classes_named(offset, classes)
    if m == 2 and values.shape in ((n_rows,), (n_rows, 1)):
        values = np.column_stack([np.zeros(n_rows), values])
        return values if named is None or named[0] else values[:, ::-1].copy()
    if named is not None and (named < 0).any():
        raise ValueError(
            f"offset names some classes, but its {column_title(offset, int(named.argmin()))} is "
            "none of them."
        )
    if values.shape != (n_rows, m):
        raise ValueError(
            f"offset has shape {values.shape}, but {n_rows} rows and {m} classes "
            f"need ({n_rows}, {m})."
        )
    return values if named is None else np.ascontiguousarray(values[:, named.argsort()])


def count_labels(predicted: NDArray[Any], y: Any, sample_weight: Any) -> tuple[float, float]:
    """The weight of the rows whose label is predicted right, and of all rows."""
    right = accuracy_score(
        as_label_array(y), predicted, normalize=False, sample_weight=sample_weight
    )
    return float(right), float(
        len(predicted) if sample_weight is None else np.asarray(sample_weight).sum()
    )


def count_hits(
    predicted: Indices, classes: NDArray[Any], y: Any, sample_weight: Any
) -> tuple[float, float]:
    """The weight that a table y counts for the `predicted` classes, and of all that it counts."""
    weight = as_sample_weight(sample_weight, len(predicted))
    counts, named = encode_targets(y, weight)[0].table.tocoo(), classes_named(y, classes)
    if named is None and counts.shape[1] != len(classes):
        raise ValueError(f"y has {counts.shape[1]} columns, but there are {len(classes)} classes.")
    counted = counts.col if named is None else named[counts.col]
    return float(counts.data @ (counted == predicted[counts.row])), float(counts.data.sum())


def as_label_array(y: Any) -> NDArray[Any]:
    """Left to itself, NumPy turns a NaN or a number in a list of texts into one more text."""
    check_unmasked("y", y)
    refuse_lazy("y", y)
    array = np.asarray(y)
    # Among floats, a missing label has become NaN, which `_encode` reports.
    if array.dtype.kind != "f" and (row := first_null(y)) is not None:
        raise _missing_label(row)
    if array.dtype.kind in "US" and isinstance(y, list | tuple):
        _check_object_labels(np.array(y, dtype=object).ravel())
    return array


def _encode(y: Any) -> tuple[NDArray[Any], Any]:
    if not (isinstance(y, np.ndarray) and y.ndim == 1 and y.dtype.kind in "iubU"):
        y = column_or_1d(y.astype(object) if y.dtype.kind == "T" else y, warn=True)
        if y.dtype == object:
            _check_object_labels(y)
        if y.dtype.kind in "mM" and np.isnat(y).any():
            raise _missing_label(int(np.isnat(y).argmax()))
        if y.dtype.kind == "f" and not np.isfinite(y).all():
            raise ValueError(f"y contains NaN or infinity, first in row {np.isfinite(y).argmin()}.")
        check_classification_targets(y)
    classes = np.unique(y)
    return classes, classes.searchsorted(y)


def _check_object_labels(y: NDArray[Any]) -> None:
    """Object labels that are not all text: the cause, unless scikit-learn's own check names it."""
    if all(isinstance(label, str) for label in y):
        return
    for row, label in enumerate(y):
        if not isinstance(label, str) and str(label) in _MISSING:
            raise _missing_label(row)
    if any(isinstance(label, str) for label in y):
        raise ValueError("y mixes text with other kinds of label; make them all text.")


def _missing_label(row: int) -> ValueError:
    return ValueError(f"y has a missing label (NaN or None) in row {row}.")


def _as_table(y: Any) -> Matrix:
    table = as_csr(y, "y") if sparse.issparse(y) else sparse.csr_array(as_numbers("A table y", y))
    if not (valid := np.isfinite(table.data) & (table.data >= 0)).all():
        raise ValueError(
            "A table y must hold class counts or shares, finite and not negative, unlike its "
            f"{column_title(y, int(table.indices[valid.argmin()]))}."
        )
    return table
