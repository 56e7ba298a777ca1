"""NumPy archives: `X` or the parts of a sparse matrix, and perhaps labels `y`."""

import math
from collections.abc import Iterator
from typing import Any
from zipfile import ZipFile

import numpy as np
import polars as pl
import scipy.sparse as sp
from numpy.lib import format as npy
from numpy.typing import NDArray

from .._tables.data import BLOCK_CELLS, Data, Matrix, ReadOptions, Table, numbered
from .._tables.messages import InputError, some, warn
from . import limits

_SPARSE_PARTS = ("data", "indices", "indptr", "shape")
_Arrays = dict[str, NDArray[Any]]


def read_npz(file: str, archive: ZipFile, options: ReadOptions) -> Iterator[Data]:
    names = [member.removesuffix(".npy") for member in archive.namelist()]
    dense = next((name for name in ("X", "x") if name in names), None)
    if not dense and not set(_SPARSE_PARTS) <= set(names):
        raise InputError(
            f"{file} holds {some(names)}. It needs an array X, or the sparse parts data, indices, "
            "indptr and shape; labels go in y."
        )
    wanted = {dense, "y"} if dense else {*_SPARSE_PARTS, "format", "_is_array", "y"}
    if unused := [name for name in names if name not in wanted]:
        warn(f"{file}: made no use of {some(unused)}.")
    arrays = {name: _array(file, archive, name) for name in names if name in wanted}

    values = arrays[dense] if dense else _sparse(file, arrays)
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise InputError(
            f"{file}: X must be a matrix of numbers, not {values.shape} {values.dtype}."
        )
    n_rows, width = values.shape
    labels = _labels(file, arrays["y"], n_rows) if "y" in arrays else None
    if dense:
        yield from _tables(file, values, labels, options)
        return
    limits.check_count(file, width, "features", limits.MAX_FEATURES)
    yield Matrix(
        file=file,
        lines=numbered(n_rows),
        unit="row",
        options=options,
        values=values,
        labels=labels,
        first_index=0,
    )


def _array(file: str, archive: ZipFile, name: str) -> NDArray[Any]:
    """One array, after checking that the archive really holds what its header declares."""
    try:
        with archive.open(f"{name}.npy") as member:
            old = npy.read_magic(member) == (1, 0)
            shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                member
            )
            if dtype.hasobject:
                raise ValueError("it holds pickled objects; save it with .astype(str)")
            size = math.prod(max(1, length) for length in shape) * max(1, dtype.itemsize)
            if size > archive.getinfo(f"{name}.npy").file_size:
                raise ValueError(f"it declares shape {shape} but holds less")
            member.seek(0)
            array: NDArray[Any] = npy.read_array(member, allow_pickle=False)
    except (ValueError, KeyError) as error:
        raise InputError(f"{file}: array {name} cannot be read: {error}.") from error
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _sparse(file: str, arrays: _Arrays) -> sp.csr_array:
    by_column = "format" in arrays and arrays["format"].astype(str).tolist() == "csc"
    data, indices, indptr, shape = (arrays[name] for name in _SPARSE_PARTS)
    try:
        if max(shape.tolist()) > max(len(indptr), limits.MAX_FEATURES):
            raise ValueError(
                f"shape {shape.tolist()} is beyond the limit of {limits.MAX_FEATURES:,}"
            )
        kind = sp.csc_array if by_column else sp.csr_array
        matrix = kind((data.astype(np.float64), indices, indptr), shape=tuple(shape.tolist()))
        matrix.check_format(full_check=True)
    except (ValueError, TypeError) as error:
        raise InputError(f"{file} does not hold a valid sparse matrix: {error}.") from error
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{file}: the sparse matrix holds NaN or infinity.")
    return matrix.tocsr()


def _labels(file: str, y: NDArray[Any], n_rows: int) -> pl.Series:
    if y.shape not in ((n_rows,), (n_rows, 1)) or y.dtype.kind not in "biufUS":
        raise InputError(f"{file}: y must hold {n_rows:,} labels, not {y.shape} {y.dtype}.")
    return pl.Series("y", (np.char.decode(y, "utf-8") if y.dtype.kind == "S" else y).ravel())


def _tables(
    file: str, values: NDArray[Any], labels: pl.Series | None, options: ReadOptions
) -> Iterator[Table]:
    n_rows, width = values.shape
    limits.check_count(file, width, "columns", limits.MAX_COLUMNS)
    names = [f"x{column}" for column in range(width)]
    step = max(BLOCK_CELLS // max(1, width), 2**13)
    for start in range(0, n_rows, step):
        block = values[start : start + step]
        columns = np.asfortranarray(block, np.float32 if block.dtype == np.float16 else None).T
        series = list(map(pl.Series, names, columns))
        yield Table(
            file=file,
            lines=numbered(len(block), start + 1),
            unit="row",
            frame=pl.DataFrame(series if labels is None else [*series, labels.slice(start, step)]),
            options=options,
            has_header=False,
            target=None if labels is None else "y",
        )
