"""A fitted model as scikit-learn's own `LogisticRegression`."""

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression

# What scikit-learn's solvers need to come as near to the optimum as ours does.
_PRECISE = {"tol": 1e-8, "max_iter": 100_000, "random_state": 0}


def sklearn_twin(model: Any, chosen: dict[str, Any]) -> LogisticRegression:
    """`chosen` holds the model's alpha and l1_ratio."""
    twin = LogisticRegression(
        fit_intercept=model.fit_intercept,
        class_weight=copy(model.class_weight),
        **_penalty(float(chosen["alpha"]), float(chosen["l1_ratio"])),
        **_PRECISE,
    )
    twin.coef_ = model.coef_.toarray() if sparse.issparse(model.coef_) else model.coef_.copy()
    twin.intercept_, twin.classes_ = model.intercept_.copy(), model.classes_.copy()
    twin.n_features_in_, twin.n_iter_ = model.n_features_in_, np.array([model.n_iter_], np.int32)
    if hasattr(model, "feature_names_in_"):
        twin.feature_names_in_ = model.feature_names_in_.copy()
    return twin


def _penalty(alpha: float, ratio: float) -> dict[str, Any]:
    ratio = ratio if alpha else 0.0
    arguments = {"C": 1 / alpha if alpha else np.inf, "solver": "saga" if ratio else "newton-cg"}
    if getattr(LogisticRegression(), "penalty", None) != "l2":  # from 1.8 on, the ratio says all
        return arguments | {"l1_ratio": ratio}
    if 0 < ratio < 1:
        return arguments | {"penalty": "elasticnet", "l1_ratio": ratio}
    return arguments | {"penalty": "l1" if ratio else "l2"}
