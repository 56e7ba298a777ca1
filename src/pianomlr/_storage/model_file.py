"""The model file: nested plain values and arrays in one safetensors file, without pickle.

docs/model-file.md describes the format. Nothing here imports the estimators or scikit-learn.
"""

import json
import os
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from . import schema
from .atomic import replacing
from .packing import Tensors, is_storable, pack, unpack

FORMAT = "pianomlr"
VERSION = 1

StrPath = str | os.PathLike[str]


def save_estimator(estimator: Any, path: StrPath, **extras: Any) -> None:
    """Write an estimator's parameters and fitted attributes, and any `extras` beside them.

    A subclass is stored as the class of ours that it extends.
    """
    # Reading a model does without narwhals.
    from .._validation.per_feature import PER_FEATURE, Features, without_index

    kind = schema.public_class(type(estimator))
    held = _whole(kind.__name__, vars(estimator))
    known, fitted = schema.parameter_names(kind), schema.FITTED[kind.__name__]
    features = Features.fitted(estimator)
    if table := extras.get("reading", {}).get("table"):
        features = Features(features.count, table["others"])
    # Parameters, and whatever public attributes the user has added.
    settings, unstored = {}, {}
    for name, value in held.items():
        if name in fitted or name in schema.LOCAL_PARAMETERS or name.startswith("_"):
            continue
        if name in PER_FEATURE:
            value = without_index(name, value, features, held["classes_"])
        if is_storable(value):
            settings[name] = value
            continue
        unstored[name] = getattr(value, "__name__", type(value).__name__)
        instead = (
            f"has the default {name}: set it before refitting" if name in known else "lacks it"
        )
        warnings.warn(
            f"{name}={unstored[name]} is code, which a model file does not hold. The loaded "
            f"model predicts the same, but {instead}.",
            stacklevel=3,
        )
    content = {
        "estimator": kind.__name__,
        "parameters": {name: value for name, value in settings.items() if name in known},
        "unstored": unstored,
        "state": {name: held[name] for name in fitted if name in held}
        | {name: value for name, value in settings.items() if name not in known},
    }
    write(path, content | extras)


def _whole(estimator: str, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Weights may have been set by hand. What `read_model` would refuse is not written."""
    held = dict(attributes)
    try:
        if absent := schema.absent(estimator, held):
            raise TypeError(f"it lacks {', '.join(absent)}")
        coef = held["coef_"] if hasattr(held["coef_"], "tocsr") else np.atleast_2d(held["coef_"])
        intercept = np.broadcast_to(held["intercept_"], coef.shape[:1])
        held |= {"coef_": coef, "intercept_": intercept, "classes_": np.asarray(held["classes_"])}
        _check_weights(held)
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"This {estimator} cannot be saved: {error}. Call fit first; weights that are set by "
            "hand afterwards must keep their shapes."
        ) from None
    return held


def read_model(path: StrPath) -> dict[str, Any]:
    """What `save_estimator` wrote, in any release, with its `state` migrated and checked."""
    content = read(path)
    if "checkpoint" in content:
        raise ValueError(
            f"{path} is a checkpoint, not a model. Run the same fit again with it as checkpoint=, "
            "which resumes from there, and save the result."
        )
    try:
        name = content["estimator"]
        if name not in schema.FITTED:
            raise ValueError(
                f"{path} holds the unknown estimator {name!r}; a newer pianomlr may open it."
            )
        state = schema.migrated(name, content["state"].copy())
        if absent := schema.absent(name, state):
            raise TypeError(f"it lacks {', '.join(absent)}")
        if not all(isinstance(key, str) for key in content["parameters"] | state):
            raise TypeError("a name is not text")
        if not isinstance(content.get("reading", {}), dict):
            raise TypeError("its columns are not described")
        _check_weights(state)
    except (LookupError, TypeError, AttributeError) as error:
        raise damaged(path, f"it holds no complete model ({error})") from error
    return content | {"state": state}


def _check_weights(state: Mapping[str, Any]) -> None:
    classes, width = state["classes_"], state["n_features_in_"]
    rows = 1 if len(classes) == 2 else len(classes)
    expected = {"coef_": (rows, width), "intercept_": (rows,), "classes_": (len(classes),)}
    expected |= {"feature_names_in_": (width,)} if "feature_names_in_" in state else {}
    if not isinstance(width, int) or any(state[k].shape != v for k, v in expected.items()):
        raise TypeError("the weights do not match the classes and features")
    if any(state[name].dtype.kind not in "iuf" for name in ("coef_", "intercept_")):
        raise TypeError("the weights are not numbers")
    if not all(isinstance(name, str) for name in state.get("feature_names_in_", ())):
        raise TypeError("a feature's name is not text")


def write(path: StrPath, content: Mapping[str, Any]) -> None:
    """Write `content` atomically."""
    tensors: Tensors = {}
    text = json.dumps(pack(content, tensors), separators=(",", ":"))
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
        return dict(unpack(json.loads(tensors["content"].tobytes()), tensors))
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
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


def _checksum(tensors: Tensors) -> str:
    crc = 0
    for name in sorted(tensors):
        crc = zlib.crc32(tensors[name].reshape(-1).view(np.uint8).data, crc)
    return f"{crc:08x}"
