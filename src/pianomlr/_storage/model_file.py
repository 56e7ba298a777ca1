"""The model file: nested plain values and arrays in one safetensors file, without pickle.

docs/model-file.md describes the format. Nothing here knows the estimators' classes.
"""

import json
import math
import os
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from .._solvers.result import History
from .atomic import replacing

FORMAT = "pianomlr"
VERSION = 1
MAX_UNPACKED_BYTES = 2**36  # Of an array that takes more room in memory than in the file.

StrPath = str | os.PathLike[str]
_Tensors = dict[str, NDArray[Any]]
_SPARSE = {kind.__name__: kind for kind in (sp.csr_array, sp.csc_array)}


class UnstorableError(TypeError):
    """A value that only pickle could store."""


def save_estimator(estimator: Any, path: StrPath, **extras: Any) -> None:
    """Write an estimator's parameters and fitted attributes, and any `extras` beside them."""
    parameters = estimator.get_params(deep=False)
    state = {name: value for name, value in vars(estimator).items() if name not in parameters}
    # scikit-learn's requests for metadata configure later fits, like a parameter.
    state.pop("_metadata_request", None)

    unstored = {}
    for name, value in parameters.items():
        try:
            _pack(value, {})
        except UnstorableError:
            unstored[name] = getattr(value, "__name__", type(value).__name__)
            warnings.warn(
                f"{name}={unstored[name]} is code, which a model file does not hold. The loaded "
                f"model predicts the same, but has the default {name}: set it before refitting.",
                stacklevel=3,
            )
    content = {
        "estimator": _public_name(estimator),
        "parameters": {name: value for name, value in parameters.items() if name not in unstored},
        "unstored": unstored,
        "state": state,
    }
    write(path, content | extras)


def _public_name(estimator: Any) -> str:
    """A user's subclass is stored as the class of ours that it extends."""
    return next(
        kind.__name__ for kind in type(estimator).__mro__ if kind.__module__.startswith("pianomlr.")
    )


def write(path: StrPath, content: Mapping[str, Any]) -> None:
    """Write `content` atomically."""
    tensors: _Tensors = {}
    text = json.dumps(_pack(content, tensors), separators=(",", ":"))
    tensors["content"] = np.frombuffer(text.encode(), np.uint8)
    metadata = {"format": FORMAT, "version": str(VERSION), "crc32": _checksum(tensors)}
    with replacing(path) as scratch:
        try:
            save_file(tensors, scratch, metadata)
        except SafetensorError as error:
            raise OSError(f"Could not write {path}: {error}") from error


def read(path: StrPath) -> dict[str, Any]:
    """Return what `write` was given, or raise a ValueError that says why not."""
    with open(path, "rb") as file:
        start = file.read(4096)
    try:
        with safe_open(path, "np") as opened:
            metadata = opened.metadata() or {}
            _check_version(path, metadata)
            tensors = {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
    except (SafetensorError, TypeError) as error:
        if begins_model_file(start):
            raise damaged(path, "it is cut short or was altered") from error
        raise _foreign(path) from error
    if _checksum(tensors) != metadata.get("crc32"):
        raise damaged(path, "its checksum does not match")
    try:
        return dict(_unpack(json.loads(tensors["content"].tobytes()), tensors))
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        raise damaged(path, str(error)) from error


def begins_model_file(start: bytes) -> bool:
    return start[8:10] == b'{"' and FORMAT.encode() in start[:4096]


def damaged(path: StrPath, reason: str) -> ValueError:
    return ValueError(f"The model file {path} is damaged: {reason}.")


def _foreign(path: StrPath) -> ValueError:
    return ValueError(f"{path} is not a pianomlr model file.")


def _check_version(path: StrPath, metadata: Mapping[str, str]) -> None:
    version = metadata.get("version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise _foreign(path)
    if int(version) > VERSION:
        raise ValueError(
            f"{path} was written by a newer pianomlr (model format {version}; this release reads "
            f"up to {VERSION}). Upgrade pianomlr to open it."
        )


def _checksum(tensors: _Tensors) -> str:
    crc = 0
    for name in sorted(tensors):
        crc = zlib.crc32(tensors[name].reshape(-1).view(np.uint8).data, crc)
    return f"{crc:08x}"


def _pack(value: Any, tensors: _Tensors) -> Any:
    """Turn `value` into JSON in which every object is {tag: body}, moving arrays to `tensors`."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, (int, str)):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, list | range):
        return [_pack(item, tensors) for item in value]
    if isinstance(value, History):
        return {"history": _pack(value._asdict(), tensors)}
    if isinstance(value, tuple):
        return {"tuple": _pack(list(value), tensors)}
    if isinstance(value, Mapping):
        return {"dict": [_pack(list(pair), tensors) for pair in value.items()]}
    if sp.issparse(value):
        matrix = value if value.format == "csc" else value.tocsr()
        parts = [f"{matrix.format}_array", matrix.shape, matrix.data, matrix.indices, matrix.indptr]
        return {"sparse": _pack(parts, tensors)}
    if hasattr(value, "__array__"):
        return _pack_array(np.asarray(value), tensors)
    raise UnstorableError(f"A model file cannot hold a {type(value).__name__}.")


def _pack_array(array: NDArray[Any], tensors: _Tensors) -> Any:
    def stored(part: NDArray[Any]) -> str:
        name = str(len(tensors))
        tensors[name] = np.ascontiguousarray(part, part.dtype.newbyteorder("="))
        return name

    # The order in memory is kept, because it decides the rounding of matrix products.
    order: Any = "F" if np.isfortran(array) else "C"
    flat = array.ravel(order)
    body: dict[str, Any] = {"shape": array.shape, "order": order}
    if array.dtype.kind in "UO":
        body |= {"items": _pack(flat.tolist(), tensors), "text": array.dtype.kind == "U"}
    elif array.dtype.kind not in "biuf":
        raise UnstorableError(f"A model file cannot hold an array of {array.dtype}.")
    elif np.count_nonzero(flat) * (8 + flat.itemsize) < flat.nbytes:
        positions = np.flatnonzero(flat)
        body |= {"positions": stored(positions), "values": stored(flat[positions])}
    else:
        body |= {"values": stored(flat)}
    return {"array": body}


def _unpack(node: Any, tensors: _Tensors) -> Any:
    if isinstance(node, list):
        return [_unpack(item, tensors) for item in node]
    if not isinstance(node, dict):
        return node
    [(tag, body)] = node.items()
    if tag == "array":
        return _unpack_array(body, tensors)
    body = _unpack(body, tensors)
    if tag == "history":
        return History(**body)
    if tag == "sparse":
        kind, shape, *parts = body
        matrix = _SPARSE[kind](tuple(parts), shape=shape)
        matrix.check_format(full_check=True)
        return matrix
    return {"float": float, "tuple": tuple, "dict": dict}[tag](body)


def _unpack_array(body: Any, tensors: _Tensors) -> NDArray[Any]:
    size = math.prod(int(length) for length in body["shape"])
    if "items" in body:
        items = _unpack(body["items"], tensors)
        if body["text"]:
            _check_size(4 * len(items) * max(map(len, items), default=0))
        flat = np.array(items, str if body["text"] else object)
    elif "positions" in body:
        values = tensors[body["values"]]
        _check_size(size * values.itemsize)
        flat = np.zeros(size, values.dtype)
        flat[tensors[body["positions"]]] = values
    else:
        flat = tensors[body["values"]]
    return flat.reshape(body["shape"], order=body["order"])


def _check_size(n_bytes: int) -> None:
    if n_bytes > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"it declares an array of {n_bytes / 2**30:,.0f} GiB, "
            f"and the limit is {MAX_UNPACKED_BYTES // 2**30} GiB"
        )
