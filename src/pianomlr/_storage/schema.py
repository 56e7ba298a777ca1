"""What a saved estimator holds, and how one from an earlier release is brought up to date.

A model's parameters are those of its constructor, so a new one needs no entry here: an old file or
pickle gains its default, which must therefore mean what the releases before it did.
A new fitted attribute is one line of `FITTED`. Any other change goes in `migrated`.
"""

import inspect
from collections.abc import Mapping
from copy import deepcopy
from enum import Enum
from typing import Any


class Presence(Enum):
    REQUIRED = "a model without it is damaged"
    OPTIONAL = "some fits leave it unset"


REQUIRED, OPTIONAL = Presence

# Each attribute is REQUIRED, OPTIONAL, or has the value that models saved without it are given.
_LINEAR: dict[str, Any] = {
    "coef_": REQUIRED,
    "intercept_": REQUIRED,
    "classes_": REQUIRED,
    "n_features_in_": REQUIRED,
    "n_iter_": REQUIRED,
    "feature_names_in_": OPTIONAL,
}
_PIANO = _LINEAR | {
    "objective_": REQUIRED,
    "dual_gap_": REQUIRED,
    "converged_": REQUIRED,
    "history_": REQUIRED,
    "_inference": REQUIRED,
    "_deviations": None,
    "_weighted": None,
    "_columns": OPTIONAL,
}
_PIANO_CV = _PIANO | {
    "alpha_": REQUIRED,
    "l1_ratio_": REQUIRED,
    "relax_": 0.0,
    "max_nonzero_": REQUIRED,
    "best_index_": REQUIRED,
    "best_score_": REQUIRED,
    "cv_results_": REQUIRED,
    "_scoring": REQUIRED,
    "_path": REQUIRED,
}
_DROP_IN = _LINEAR | dict.fromkeys(["_link", "solver_"], OPTIONAL)
_DROP_IN_CV = (
    _DROP_IN
    | dict.fromkeys(["Cs_", "C_", "l1_ratios_", "l1_ratio_", "coefs_paths_", "scores_"], REQUIRED)
    | dict.fromkeys(["alphas_", "alpha_"], OPTIONAL)
)
# By the public name of the class.
FITTED = {
    "PianoClassifier": _PIANO,
    "PianoClassifierCV": _PIANO_CV,
    "LogisticRegression": _DROP_IN,
    "LogisticRegressionCV": _DROP_IN_CV,
}

# Paths on the machine that saves, to which a refit elsewhere would write. Files leave them out.
LOCAL_PARAMETERS = ("checkpoint",)


def migrated(estimator: str, state: Mapping[str, Any]) -> dict[str, Any]:
    """A fitted model's attributes, from a file or a pickle of any release, as this one has them."""
    later = {
        name: deepcopy(default)
        for name, default in FITTED.get(estimator, {}).items()
        if not isinstance(default, Presence)
    }
    return later | dict(state)


def absent(estimator: str, state: Mapping[str, Any]) -> list[str]:
    return [
        name for name, need in FITTED[estimator].items() if need is REQUIRED and name not in state
    ]


def public_class(kind: type) -> type:
    """The class of ours that `kind` is or extends."""
    return next((base for base in kind.__mro__ if base.__module__ == "pianomlr"), kind)


def default_parameters(kind: type) -> dict[str, Any]:
    parameters = inspect.signature(kind).parameters.values()
    return {one.name: one.default for one in parameters if one.default is not one.empty}


def parameter_names(kind: type) -> set[str]:
    """Those of the constructor and, for a class of scikit-learn's, those of its other releases."""
    return {*default_parameters(kind), *getattr(kind, "_saved_parameters", ())}
