"""Checkpoints: the weights of a running fit, in a file from which the same fit can resume."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data import Data, Weights
from . import model_file
from .atomic import check_writable
from .digest import digest

VERSION = 1
_SHARE = 0.02  # of the run time, spent on writing
_PAUSE = 1.0  # the fewest seconds between two writes
# These options may change between runs. Every other decides the answer.
_FREE = {"tol", "max_iter", "max_time", "sparse_coef", "n_jobs", "random_state", "verbose", "prove"}


def check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise ValueError(f"checkpoint must be None or the path of a file, not {path!r}.")
    check_writable(path)


class Checkpoint:
    """The file of one fit, whose `options` are a dataclass. `observe` is a `Monitor.observer`."""

    def __init__(
        self, path: model_file.StrPath, options: Any, data: Data, classes: NDArray[Any]
    ) -> None:
        self._path, self._shape = Path(path).absolute(), (data.n_scores, data.n_features)
        deciding = [field for field in fields(options) if field.name not in _FREE]
        self._settings = {field.name: _plain(getattr(options, field.name)) for field in deciding}
        # A file from before an option existed was written with its default.
        self._defaults = {field.name: _plain(field.default) for field in deciding}
        self._data = {
            "rows": data.n_rows,
            "features": data.n_features,
            "classes": list(map(str, classes.tolist())),
            "digest": digest(data),
        }
        self._due = -np.inf

    def read(self) -> Weights | None:
        """The saved weights, or None if there are none yet. Refuses any other file."""
        if not self._path.exists() or self._path.stat().st_size == 0:
            return None
        try:
            content = model_file.read(self._path)
        except ValueError as error:
            raise self._refusal(f"it cannot be read as a checkpoint ({error})") from error
        if not isinstance(version := content.get("checkpoint"), int):
            raise self._refusal("it is a saved model, not a checkpoint")
        if version > VERSION:
            raise self._refusal(
                f"a newer pianomlr wrote it (checkpoint format {version}; this release reads "
                f"up to {VERSION})"
            )
        try:
            if difference := self._difference(content["settings"], content["data"]):
                raise self._refusal(f"it was written {difference}")
            coef, intercept = content["coef"], content["intercept"]
            if (coef.shape, intercept.shape) == (self._shape, self._shape[:1]):
                weights = Weights.from_coef(coef, intercept)
                if weights.values.dtype == np.float64 and np.isfinite(weights.values).all():
                    return weights
        except (LookupError, TypeError, AttributeError) as error:
            raise self._refusal(f"it is incomplete ({error!r})") from error
        raise self._refusal("its weights are damaged")

    def observe(self, current: Callable[[], Weights]) -> None:
        if (began := time.monotonic()) >= self._due:
            self.write(current())
            ended = time.monotonic()
            self._due = ended + max(_PAUSE, (ended - began) / _SHARE)

    def write(self, weights: Weights) -> None:
        """A full disk costs the checkpoint, not the fit."""
        coef = weights.compact_coef()
        content = {"checkpoint": VERSION, "settings": self._settings, "data": self._data}
        try:
            model_file.write(self._path, content | {"coef": coef, "intercept": weights.intercepts})
        except OSError as error:
            message = f"The fit goes on, but its checkpoint could not be written: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _difference(self, settings: dict[str, Any], data: dict[str, Any]) -> str | None:
        if "alpha" not in settings:  # Every release has written it.
            raise KeyError("alpha")
        for name, then in (self._defaults | settings).items():
            if name not in self._settings:
                return f"by a newer pianomlr, with the option {name!r}"
            if then != (now := self._settings[name]):
                if isinstance(then, list) or isinstance(now, list):
                    return f"with {'other' if name.endswith('s') else 'another'} {name}"
                return f"with {name}={then!r}, and this fit has {name}={now!r}"
        for name in ("rows", "features"):
            if data[name] != self._data[name]:
                return f"for {data[name]:,} {name}, and X has {self._data[name]:,}"
        if data["classes"] != self._data["classes"]:
            return "for other classes"
        if data["digest"] != self._data["digest"]:
            return "for other values of X, y, sample_weight, class_weight or offset"
        return None

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"Cannot resume from {self._path}: {cause}. "
            "To start afresh, give checkpoint another path or delete that file."
        )


def _plain(value: Any) -> Any:
    """Nested lists, which compare equal whichever kinds of sequence were given."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return np.asarray(value).tolist()
