"""Rebuild a model from its file."""

import warnings
from importlib import import_module
from typing import Any

from .._storage import model_file
from .._storage.model_file import StrPath
from .._storage.pickles import reading_of
from .._storage.schema import parameter_names


def load(path: StrPath) -> Any:
    """Open a file written by `save` or by `pianomlr fit`. No code in the file is ever run.

    Returns the estimator, or a `TableClassifier` if `pianomlr fit` made it from a table.

    Raises ValueError if the file is damaged, is no model file, or needs a newer pianomlr.
    """
    content = model_file.read_model(path)
    if "table" in content.get("reading", ()):
        return _table_model(path, content)
    return _estimator(path, content)


class PickledTableModel:
    """Release 0.1.0's model of a table. Once unpickled, it is what `load` makes of its file."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = _with_reading(state["classifier"], reading_of(state))
        vars(self).update(vars(model))
        self.__class__ = type(model)


def _with_reading(estimator: Any, reading: dict[str, Any]) -> Any:
    # By name, since it brings polars, which the other estimators do without.
    return estimator_class("TableClassifier")._restore(estimator, reading)


def _table_model(path: StrPath, content: dict[str, Any]) -> Any:
    estimator = _estimator(path, content)
    try:
        return _with_reading(estimator, content["reading"])
    except (LookupError, TypeError, AttributeError) as error:
        raise model_file.damaged(path, f"its columns cannot be read ({error!r})") from error


def estimator_class(name: str) -> Any:
    return getattr(import_module("pianomlr"), name)


def _estimator(path: StrPath, content: dict[str, Any]) -> Any:
    kind = estimator_class(content["estimator"])
    known, saved = parameter_names(kind), content["parameters"]
    if unknown := [name for name in saved if name not in known]:
        warnings.warn(
            f"{path} sets {', '.join(map(repr, unknown))}, which {kind.__name__} does not take: "
            "a subclass or a newer pianomlr saved it. The loaded model has the saved weights, but "
            "a refit will go without.",
            stacklevel=3,
        )
    state = {name: value for name, value in saved.items() if name in known}
    state |= {name: value for name, value in content["state"].items() if not hasattr(kind, name)}
    estimator = kind.__new__(kind)
    try:
        estimator.__setstate__(state)  # which brings a pickle up to date, too
    except (TypeError, ValueError) as error:
        raise model_file.damaged(path, f"its parameters cannot be read ({error})") from error
    return estimator
