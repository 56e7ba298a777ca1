"""The number and the names of the features that a model was fitted to."""

from typing import Any

from narwhals.dependencies import is_pandas_dataframe
from sklearn.utils.validation import validate_data

from .._runtime.warn import warn
from .._validation.frames import column_names, feature_names
from .._validation.inputs import shape_of
from .._validation.names import difference, is_numbered, name_text


def record_features(model: Any, X: Any) -> None:
    """scikit-learn has `feature_names_in_` only for text, so other names go in `_columns`."""
    names, labels = feature_names(X), column_names(X)
    for stale in ("feature_names_in_", "_columns"):
        vars(model).pop(stale, None)
    if names is not None:
        model.feature_names_in_ = names
    elif labels is not None:
        model._columns = list(map(name_text, labels))
    model.n_features_in_ = shape_of(X)[1]


def check_features(model: Any, X: Any) -> None:
    """As scikit-learn does, which sees only text names, and in older releases only in pandas."""
    fitted = getattr(model, "feature_names_in_", None)
    wanted = getattr(model, "_columns", None) if fitted is None else fitted.tolist()
    are_text = feature_names(X) is not None and fitted is not None
    if wanted is not None and (labels := column_names(X)) is not None:
        given = labels if are_text else list(map(name_text, labels))
        if given == wanted:
            return
        # For these, scikit-learn has messages of its own, which callers may be looking for.
        is_known = are_text and is_pandas_dataframe(X)
        if not is_known and (are_text or len(given) == len(wanted)):
            numbered = is_numbered(labels) or wanted == list(map(str, range(len(wanted))))
            message = "The feature names should match those of the fit, but "
            message += difference(given, wanted)
            if are_text or not numbered or set(given) == set(wanted):
                raise ValueError(f"{message}.")
            if fitted is None and feature_names(X) is None:
                warn(f"{message}. The columns go by position.")
    validate_data(model, X, reset=False, skip_check_array=True)
