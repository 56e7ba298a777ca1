"""Checking X and other arrays of numbers in memory."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from .._runtime.types import Floats, Matrix
from .frames import (
    column_names,
    column_title,
    first_incomplete,
    first_unnumeric,
    refuse_lazy,
    sparse_columns,
)
from .tensors import as_array, from_tensor


def is_dask(value: Any) -> bool:
    """Whether this is a Dask array, data frame or series. Does not import Dask."""
    return hasattr(type(value), "__dask_graph__") and hasattr(type(value), "to_delayed")


def as_matrix(X: Any) -> Matrix:
    """Float32 or float64, dense or clean CSR, copied only if need be. Values are not checked."""
    if sparse.issparse(X):
        return as_csr(X)
    if is_dask(X):
        raise ValueError(
            "X is in Dask, but this needs it in memory: pass X.compute(). "
            "PianoClassifier, path and solve take Dask data as it is."
        )
    mapped = isinstance(X, np.memmap)
    if not (
        type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype in (np.float64, np.float32)
    ):
        check_unmasked("X", X)
        refuse_lazy("X", X)
        X = as_array(X)
        try:
            if (columns := sparse_columns(X)) is not None:
                return as_csr(columns)
            X = check_array(X, dtype=[np.float64, np.float32], ensure_all_finite=False)
        except (TypeError, ValueError) as error:
            if title := first_unnumeric(X):
                raise ValueError(f"X must hold numbers, unlike its {title}: {error}") from None
            if isinstance(error, TypeError):
                raise
            raise ValueError(f"X must be a table of numbers: {error}") from None
    in_place = X.flags.aligned and not any(stride % X.itemsize for stride in X.strides)
    # The kernels read any strides, but rows that are contiguous much faster.
    if in_place and (mapped or X.strides[1] == X.itemsize or X.nbytes > 2**30):
        return np.asarray(X)
    return np.array(X, order="C")


def is_ready(X: Any, model: Any) -> bool:
    """Whether the model can multiply X as it is, which spares one row most of its time.

    Only the indices are checked. A product needs them neither sorted nor distinct.
    """
    is_csr = sparse.issparse(X) and X.format == "csr"
    if not (is_csr or (type(X) is np.ndarray and X.flags.c_contiguous and X.flags.aligned)):
        return False
    if X.shape[1:] != (getattr(model, "n_features_in_", None),) or not X.shape[0]:
        return False
    if is_csr:
        _check_indices(X, "X")
    return X.dtype in (np.float64, np.float32) and not hasattr(model, "feature_names_in_")


def shape_of(value: Any) -> tuple[int, ...]:
    return tuple(value.shape if hasattr(value, "shape") else np.asarray(value).shape)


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
    if (
        weight.max(initial=0) > np.finfo(np.float64).max / 1e3 / n_rows
    ):  # the objective must be finite
        raise ValueError(f"sample_weight is too large in row {weight.argmax()}; scale it down.")
    return weight


def as_numbers(name: str, values: Any) -> Floats:
    check_unmasked(name, values)
    refuse_lazy(name, values)
    values = from_tensor(name, values)
    try:
        if np.iscomplexobj(array := np.asarray(values)):
            raise TypeError("Complex data not supported.")
        numbers = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        title = first_unnumeric(values)
        if title is None and (title := first_incomplete(values)):
            raise ValueError(f"{name} contains NaN or a missing value in {title}.") from None
        raise ValueError(
            f"{name} must be numeric{f', unlike its {title}' if title else ''}: {error}"
        ) from None
    if not (finite := np.isfinite(numbers)).all():
        is_named = column_names(values) is not None
        where = f" in {column_title(values, int(finite.all(axis=0).argmin()))}" if is_named else ""
        raise ValueError(f"{name} contains NaN or infinity{where}.")
    return numbers


def check_unmasked(name: str, values: Any) -> None:
    """Conversion would drop the mask, and use whatever lies under it."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.getmaskarray(values).any():
        raise ValueError(f"{name} has masked values; fill them in, or leave their rows out.")


def as_csr(X: Any, name: str = "X") -> Matrix:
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
        height, width = getattr(X, "blocksize", (1, 1))
        sizes = X.shape[0] // height, X.shape[1] // width
        major, minor = sizes[::-1] if X.format == "csc" else sizes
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
