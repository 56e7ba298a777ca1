"""Checking X, y, weights and offsets in memory."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from .._data import Targets
from .._runtime.types import Floats, Mask, Matrix


def is_dask(value: Any) -> bool:
    """Whether this is a Dask array, data frame or series. Does not import Dask."""
    return hasattr(type(value), "__dask_graph__") and hasattr(type(value), "to_delayed")


def as_matrix(X: Any) -> Matrix:
    """Float32 or float64, dense or clean CSR, copied only if need be. Values are not checked."""
    if sparse.issparse(X):
        return _as_csr(X)
    if is_dask(X):
        raise ValueError(
            "X is in Dask, but this needs it in memory: pass X.compute(). "
            "PianoClassifier, path and solve take Dask data as it is."
        )
    mapped = isinstance(X, np.memmap)
    if not (
        type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype in (np.float64, np.float32)
    ):
        _check_unmasked("X", X)
        try:
            X = check_array(X, dtype=[np.float64, np.float32], ensure_all_finite=False)
        except ValueError as error:
            raise ValueError(f"X must be a table of numbers: {error}") from None
    in_place = X.flags.aligned and not any(stride % X.itemsize for stride in X.strides)
    # The kernels read any strides, but rows that are contiguous much faster.
    if in_place and (mapped or X.strides[1] == X.itemsize or X.nbytes > 2**30):
        return np.asarray(X)
    return np.array(X, order="C")


def as_targets(
    y: Any, n_rows: int, sample_weight: Any, offset: Any, class_weight: Any
) -> tuple[Targets, NDArray[Any]]:
    """`y` is labels, or a table of counts or shares. Classes without any weight are left out."""
    targets, classes = encode_targets(y, as_sample_weight(sample_weight, n_rows))
    factors, present = weigh_classes(class_weight, classes, targets.class_totals)
    offset = None if offset is None else as_offset(offset, n_rows, len(classes))
    return weighted_targets(targets, factors, present, offset), classes[present]


def shape_of(value: Any) -> tuple[int, ...]:
    return tuple(value.shape if hasattr(value, "shape") else np.asarray(value).shape)


def is_table(y: Any) -> bool:
    """Whether y has a column for each class, rather than a label for each row."""
    shape = shape_of(y)
    return len(shape) == 2 and shape[1] > 1


def encode_targets(y: Any, weight: Floats) -> tuple[Targets, NDArray[Any]]:
    if y is None:
        raise ValueError("Fitting requires y to be passed, but the target y is None.")
    n_rows, names = len(weight), getattr(y, "columns", None)
    y = y if sparse.issparse(y) else as_label_array(y)
    if y.ndim > 2:
        raise ValueError(f"y has shape {y.shape}; it must be labels or a table of class counts.")
    if y.ndim == 0 or y.shape[0] != n_rows:
        raise ValueError(
            f"X has {n_rows} rows, but y has shape {y.shape}: inconsistent numbers of samples."
        )
    if is_table(y):
        targets = Targets.from_table(_as_table(y).multiply(weight[:, None]))
        classes = np.arange(y.shape[1]) if names is None else np.asarray(list(names))
    else:
        classes, label = _encode(y)
        targets = Targets.from_labels(label, weight, len(classes))
    return targets, classes


def weigh_classes(
    class_weight: Any, classes: NDArray[Any], totals: Floats
) -> tuple[Floats | None, Mask]:
    """Each class's factor, if there are any, and which classes then have weight."""
    factors = None if class_weight is None else class_factors(class_weight, classes, totals)
    present = (totals if factors is None else totals * factors) > 0
    check_class_count(classes[present])
    return factors, present


def weighted_targets(
    targets: Targets, factors: Floats | None, present: Mask, offset: Floats | None
) -> Targets:
    if factors is not None:
        targets = replace(targets, count=targets.count * factors[targets.label])
    if offset is not None:
        targets = replace(targets, offset=offset)
    if not present.all():
        kept = None if targets.offset is None else np.ascontiguousarray(targets.offset[:, present])
        targets = replace(
            Targets.from_table(targets.table[:, np.flatnonzero(present)]), offset=kept
        )
    return targets


def check_class_count(classes: NDArray[Any]) -> None:
    if len(classes) < 2:
        found = f"only one class, {classes.tolist()[0]!r}," if len(classes) else "no class"
        raise ValueError(f"y has {found} with any weight; at least 2 classes are needed.")


def as_sample_weight(sample_weight: Any, n_rows: int) -> Floats:
    if sample_weight is None:
        return np.ones(n_rows)
    weight = as_numbers("sample_weight", sample_weight)
    weight = np.full(n_rows, weight) if weight.ndim == 0 else weight
    if weight.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weight.shape}, but X has {n_rows} rows.")
    if (weight < 0).any():
        raise ValueError(f"sample_weight is negative in row {(weight < 0).argmax()}.")
    if not weight.any():
        raise ValueError("sample_weight is zero in every row; at least one weight must be nonzero.")
    if weight.max(initial=0) > 1e150:
        raise ValueError(f"sample_weight is too large in row {weight.argmax()}; scale it down.")
    return weight


def as_offset(offset: Any, n_rows: int, n_classes: int) -> Floats:
    """Shape (rows, classes). Two classes may give one column, added to the second's score."""
    values = as_numbers("offset", offset)
    if n_classes == 2 and values.shape in ((n_rows,), (n_rows, 1)):
        return np.column_stack([np.zeros(n_rows), values])
    if values.shape != (n_rows, n_classes):
        raise ValueError(
            f"offset has shape {values.shape}, but {n_rows} rows and {n_classes} classes "
            f"need ({n_rows}, {n_classes})."
        )
    return values


def class_factors(class_weight: Any, classes: NDArray[Any], totals: Floats) -> Floats:
    if isinstance(class_weight, str) and class_weight == "balanced":
        present = totals > 0
        return np.asarray(totals.sum() / present.sum() / np.where(present, totals, np.inf))
    if not isinstance(class_weight, dict):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict, not {class_weight!r}.")
    labels = classes.tolist()
    # A fold may lack a class, so unknown keys are an error only if some class goes without.
    if (unknown := set(class_weight) - set(labels)) and set(labels) - set(class_weight):
        raise ValueError(
            f"class_weight names {sorted(unknown, key=str)}, which y does not contain."
        )
    factors = as_numbers("class_weight", [class_weight.get(label, 1) for label in labels])
    if factors.ndim != 1 or (factors < 0).any():
        raise ValueError("class_weight must give each class one number, and not a negative one.")
    return factors


def as_numbers(name: str, values: Any) -> Floats:
    _check_unmasked(name, values)
    try:
        if np.iscomplexobj(values := np.asarray(values)):
            raise TypeError("Complex data not supported.")
        numbers = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be numeric: {error}") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return numbers


def _check_unmasked(name: str, values: Any) -> None:
    """Conversion would drop the mask, and use whatever lies under it."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.getmaskarray(values).any():
        raise ValueError(f"{name} has masked values; fill them in, or leave their rows out.")


def as_label_array(y: Any) -> NDArray[Any]:
    """Left to itself, NumPy turns a NaN or a number in a list of texts into one more text."""
    _check_unmasked("y", y)
    array = np.asarray(y)
    if array.dtype.kind == "U" and isinstance(y, list | tuple):
        _check_object_labels(np.array(y, dtype=object).ravel())
    return array


def _encode(y: Any) -> tuple[NDArray[Any], Any]:
    if not (isinstance(y, np.ndarray) and y.ndim == 1 and y.dtype.kind in "iubU"):
        y = column_or_1d(y, warn=True)
        if y.dtype == object:
            _check_object_labels(y)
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
        if not isinstance(label, str) and str(label) in ("None", "nan", "<NA>", "NaT"):
            raise ValueError(f"y has a missing label (NaN or None) in row {row}.")
    if any(isinstance(label, str) for label in y):
        raise ValueError("y mixes text with other kinds of label; make them all text.")


def _as_table(y: Any) -> Matrix:
    table = _as_csr(y, "y") if sparse.issparse(y) else sparse.csr_array(as_numbers("A table y", y))
    if not (np.isfinite(table.data) & (table.data >= 0)).all():
        raise ValueError("A table y must hold class counts or shares, finite and not negative.")
    return table


def _as_csr(X: Any, name: str = "X") -> Matrix:
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"{name} has shape {X.shape}; it needs at least 1 sample and 1 feature.")
    if X.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}.")
    if max(X.shape) >= 2**31:
        raise ValueError(f"{name} has shape {X.shape}; rows and features must each be below 2^31.")
    _check_indices(X, name)
    X = X.astype(np.float64) if X.dtype not in (np.float64, np.float32) else X
    X = X.tocsr()
    # A new array, because SciPy's cached flags go stale when the indices are edited.
    X = sparse.csr_array((X.data, X.indices, X.indptr), shape=X.shape)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def _check_indices(X: Any, name: str) -> None:
    """SciPy's own conversions write out of bounds on such input."""
    if X.format == "coo":
        axes = list(zip(X.coords, X.shape, strict=True))
        ordered = all(len(indices) == len(X.data) for indices in X.coords)
    elif X.format in ("csr", "csc", "bsr"):
        major, minor = np.array(X.shape[:: -1 if X.format == "csc" else 1]) // getattr(
            X, "blocksize", 1
        )
        start = X.indptr
        ordered = len(start) == major + 1 and start[0] == 0 and (start[1:] >= start[:-1]).all()
        ordered = ordered and start[-1] <= len(X.indices) == len(X.data)
        axes = [(X.indices[: start[-1]], minor)] if ordered else []
    else:
        return
    if not ordered:
        raise ValueError(
            f"{name} is a corrupt sparse matrix: its indptr, indices and data disagree."
        )
    for indices, limit in axes:
        if len(indices) and indices.view(f"u{indices.itemsize}").max() >= limit:
            raise ValueError(f"{name} has sparse indices out of range for its shape {X.shape}.")
