"""A fitted model as scikit-learn's own `LogisticRegression`."""

from copy import copy
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from .releases import restated

# What scikit-learn's solvers need to come as near to the optimum as ours does.
_PRECISE = {"tol": 1e-8, "max_iter": 100_000, "random_state": 0}


def sklearn_twin(model: Any, chosen: dict[str, Any]) -> LogisticRegression:
    """`chosen` holds the model's alpha and l1_ratio."""
    alpha = float(chosen["alpha"])
    ratio = float(chosen["l1_ratio"]) if alpha else 0.0
    penalty = {"alpha": alpha, "l1_ratio": ratio, "solver": "auto" if ratio else "newton-cg"}
    twin = LogisticRegression(
        fit_intercept=model.fit_intercept,
        class_weight=copy(model.class_weight),
        **restated(penalty, LogisticRegression().get_params()),
        **_PRECISE,
    )
    twin.coef_ = model.coef_.toarray("F") if sparse.issparse(model.coef_) else model.coef_.copy("F")
    twin.intercept_, twin.classes_ = model.intercept_.copy(), model.classes_.copy()
    twin.n_features_in_, twin.n_iter_ = model.n_features_in_, np.array([model.n_iter_], np.int32)
    if hasattr(model, "feature_names_in_"):
        twin.feature_names_in_ = model.feature_names_in_.copy()
    return twin
