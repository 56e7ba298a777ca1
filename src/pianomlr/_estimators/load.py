"""Rebuild a model from its file."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._storage import model_file
from .._storage.model_file import StrPath
from .classifier import PianoClassifier
from .cv import PianoClassifierCV

if TYPE_CHECKING:
    from .file_model import FileModel

ESTIMATORS = {kind.__name__: kind for kind in (PianoClassifier, PianoClassifierCV)}


def load(path: StrPath) -> Any:
    """Open a file written by `save` or by `pianomlr fit`. No code in the file is ever run.

    Returns the estimator. If `pianomlr fit` made it from a table, it comes wrapped in a model
    whose predict methods take that table's columns as they are; `.classifier` is the estimator.

    Raises ValueError if the file is damaged, is no model file, or needs a newer pianomlr.
    """
    content = _read_model(path)
    if "table" in content.get("reading", ()):
        return _file_model(path, content)
    return _estimator(path, content)


def load_file_model(path: StrPath) -> "FileModel":
    """Any model, ready to be applied to files."""
    return _file_model(path, _read_model(path))


def _read_model(path: StrPath) -> dict[str, Any]:
    content = model_file.read(path)
    if "checkpoint" in content:
        raise ValueError(
            f"{path} is a checkpoint, not a model. Run the same fit again with it as checkpoint=, "
            "which resumes from there, and save the result."
        )
    return content


def _file_model(path: StrPath, content: dict[str, Any]) -> "FileModel":
    from .file_model import FileModel  # Brings polars, which estimators do without.

    estimator = _estimator(path, content)
    if "reading" not in content:
        return FileModel(estimator)
    try:
        return FileModel._restore(estimator, content["reading"])
    except (LookupError, TypeError, AttributeError) as error:
        raise model_file.damaged(path, f"its columns cannot be read ({error!r})") from error


def _estimator(path: StrPath, content: dict[str, Any]) -> Any:
    try:
        if content["estimator"] not in ESTIMATORS:
            raise TypeError(f"unknown estimator {content['estimator']!r}")
        kind: Any = ESTIMATORS[content["estimator"]]
        known = kind().get_params(deep=False)
        # A later release may add parameters without changing what the fitted attributes mean.
        estimator = kind(**{k: v for k, v in content["parameters"].items() if k in known})
        vars(estimator).update({k: v for k, v in content["state"].items() if not hasattr(kind, k)})
        vars(estimator).setdefault("_deviations", None)  # Format 1 allows a file without it.
        _check_shapes(estimator)
    except (LookupError, TypeError, AttributeError) as error:
        raise model_file.damaged(path, f"it holds no complete model ({error})") from error
    return estimator


def _check_shapes(estimator: Any) -> None:
    n_classes = len(estimator.classes_)
    rows = 1 if n_classes == 2 else n_classes
    shapes = (estimator.coef_.shape, np.shape(estimator.intercept_))
    if shapes != ((rows, estimator.n_features_in_), (rows,)):
        raise TypeError("the weights do not match the classes and features")
