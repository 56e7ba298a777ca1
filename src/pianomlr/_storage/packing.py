"""Nested values as JSON and numeric tensors, and back. docs/model-file.md lists the tags."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._solvers.result import History
from .labels import label_parts, rebuilt_label

MAX_UNPACKED_BYTES = 2**36  # Of an array that takes more room in memory than in the file.

Tensors = dict[str, NDArray[Any]]


class UnstorableError(TypeError):
    """A value that only pickle could store."""


def is_storable(value: Any) -> bool:
    try:
        pack(value, {})
    except UnstorableError:
        return False
    return True


def pack(value: Any, tensors: Tensors) -> Any:
    """Turn `value` into JSON in which every object is {tag: body}, moving arrays to `tensors`."""
    if isinstance(value, np.generic):
        if value.dtype.kind in "mM":
            return {"scalar": _pack_array(np.asarray(value), tensors)}
        value = value.item()
    if value is None or isinstance(value, (int, str)):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, list | range):
        return [pack(item, tensors) for item in value]
    if isinstance(value, History):
        return {"history": pack(value._asdict(), tensors)}
    if isinstance(value, tuple):
        return {"tuple": pack(list(value), tensors)}
    if isinstance(value, set | frozenset):
        return {"set": pack(sorted(value, key=repr), tensors)}
    if isinstance(value, Mapping):
        return {"dict": [pack(list(pair), tensors) for pair in value.items()]}
    if hasattr(value, "tocsr"):
        matrix = value if value.format == "csc" else value.tocsr()
        parts = [f"{matrix.format}_array", matrix.shape, matrix.data, matrix.indices, matrix.indptr]
        return {"sparse": pack(parts, tensors)}
    if label := label_parts(value):
        return {"label": pack(label, tensors)}
    if hasattr(value, "__array__"):
        return _pack_array(np.asarray(value), tensors)
    raise UnstorableError(f"A model file cannot hold a {type(value).__name__}.")


def _pack_array(array: NDArray[Any], tensors: Tensors) -> Any:
    def stored(part: NDArray[Any]) -> str:
        name = str(len(tensors))
        tensors[name] = np.ascontiguousarray(part, part.dtype.newbyteorder("="))
        return name

    # The order in memory is kept, because it decides the rounding of matrix products.
    order: Any = "F" if array.flags.fnc else "C"
    flat = array.ravel(order)
    body: dict[str, Any] = {"shape": array.shape, "order": order}
    if array.dtype.kind in "UOTS":
        body |= {"items": pack(flat.tolist(), tensors), "text": array.dtype.kind in "US"}
    elif array.dtype.kind in "mM":
        body |= {"values": stored(flat.astype(np.int64)), "time": array.dtype.name}
    elif array.dtype.kind not in "biuf" or array.itemsize > 8:
        raise UnstorableError(f"A model file cannot hold an array of {array.dtype}.")
    elif np.count_nonzero(flat) * (8 + flat.itemsize) < flat.nbytes:
        positions = np.flatnonzero(flat)
        body |= {"positions": stored(positions), "values": stored(flat[positions])}
    else:
        body |= {"values": stored(flat)}
    return {"array": body}


def unpack(node: Any, tensors: Tensors) -> Any:
    if isinstance(node, list):
        return [unpack(item, tensors) for item in node]
    if not isinstance(node, dict):
        return node
    [(tag, body)] = node.items()
    if tag == "array":
        return _unpack_array(body, tensors)
    body = unpack(body, tensors)
    if tag == "history":
        return History(**body)
    if tag == "sparse":
        import scipy.sparse as sp  # Slow to import, and most models predict without it.

        kind, shape, *parts = body
        matrix = {"csr_array": sp.csr_array, "csc_array": sp.csc_array}[kind](
            tuple(parts), shape=shape
        )
        matrix.check_format(full_check=True)
        return matrix
    if tag == "label":
        return rebuilt_label(*body)
    if tag == "scalar":
        return body[()]
    return {"float": float, "tuple": tuple, "set": set, "dict": dict}[tag](body)


def _unpack_array(body: Any, tensors: Tensors) -> NDArray[Any]:
    size = math.prod(int(length) for length in body["shape"])
    if "items" in body:
        items = unpack(body["items"], tensors)
        if body["text"]:
            _check_size(4 * len(items) * max(map(len, items), default=0))
            flat = np.array(items, bytes if items and isinstance(items[0], bytes) else str)
        else:
            flat = np.fromiter(items, object, len(items))  # Keeps a tuple as one item.
    elif "positions" in body:
        values = tensors[body["values"]]
        _check_size(size * values.itemsize)
        flat = np.zeros(size, values.dtype)
        flat[tensors[body["positions"]]] = values
    else:
        flat = tensors[body["values"]]
    if "time" in body:
        if not body["time"].startswith(("datetime64", "timedelta64")):
            raise ValueError(f"{body['time']!r} is no type of time")
        flat = flat.astype(np.int64).view(body["time"])
    return flat.reshape(body["shape"], order=body["order"])


def _check_size(n_bytes: int) -> None:
    if n_bytes > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"it declares an array of {n_bytes / 2**30:,.0f} GiB, "
            f"and the limit is {MAX_UNPACKED_BYTES // 2**30} GiB"
        )
