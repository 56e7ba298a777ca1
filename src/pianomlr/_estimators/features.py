"""The number and the names of the features that a model was fitted to."""

from typing import Any

from narwhals.dependencies import is_pandas_dataframe
from sklearn.utils.validation import validate_data

from .._validation.frames import feature_names
from .._validation.inputs import shape_of


def record_features(model: Any, X: Any) -> None:
    if (names := feature_names(X)) is None:
        vars(model).pop("feature_names_in_", None)
    else:
        model.feature_names_in_ = names
    model.n_features_in_ = shape_of(X)[1]


def check_features(model: Any, X: Any) -> None:
    """As scikit-learn does, whose older releases see only the names of pandas."""
    names, fitted = feature_names(X), getattr(model, "feature_names_in_", None)
    if names is not None and fitted is not None:
        given, wanted = names.tolist(), fitted.tolist()
        if given == wanted:
            return
        if not is_pandas_dataframe(X):
            cause = _difference(given, wanted)
            raise ValueError(f"The feature names should match those of the fit, but {cause}.")
    validate_data(model, X, reset=False, skip_check_array=True)


def _difference(given: list[str], wanted: list[str]) -> str:
    if missing := set(wanted) - set(given):
        return f"X lacks the column {min(missing)!r}"
    if unseen := set(given) - set(wanted):
        return f"X has the unknown column {min(unseen)!r}"
    found, place = next(pair for pair in zip(given, wanted, strict=True) if pair[0] != pair[1])
    return f"their order differs: X has the column {found!r} in place of {place!r}"
