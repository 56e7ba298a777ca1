"""Columns that are so nearly dependent that float64 cannot tell what is left to gain along them."""

from functools import partial

import numpy as np
from scipy import sparse

from ..._data import LocalData
from ..._objective.duality import gradient_error
from ..._objective.problem import Problem
from ..._runtime.types import Floats, Indices

_RESOLVED = 1e-7  # the root of float64's precision: the Hessian squares the singular values
_ROUNDINGS = 16  # by which columns may miss an exact dependence, which does no harm
_MOST_COLUMNS = 500
_ROWS = 2000  # spread over the data: enough to show how columns depend on each other


def is_unresolved(problem: Problem, value: float, tol: float) -> bool:
    """Among the columns whose penalty is too weak to make the question moot."""
    penalty = problem.penalty
    is_loose = (penalty.l2 == 0) & (gradient_error(problem, value) > tol * penalty.l1)
    features = np.flatnonzero(is_loose & (problem.reach > 0))
    if not 1 < len(features) <= _MOST_COLUMNS:
        return False
    stride = max(problem.data.n_rows // _ROWS, 1)
    X = np.vstack(problem.data.total(partial(_rows, features=features, stride=stride)))
    with np.errstate(over="ignore"):
        is_single = (X.astype(np.float32) == X).all() and (np.round(X) != X).any()
    centred = X - X.mean(axis=0) * problem.intercept
    length = np.linalg.norm(centred, axis=0)
    if (varies := length > 0).sum() < 2:
        return False
    epsilon = np.finfo(np.float32 if is_single else np.float64).eps
    rounding = _ROUNDINGS * epsilon * np.linalg.norm(X, axis=0)[varies] / length[varies]
    _, values, vectors = np.linalg.svd(centred[:, varies] / length[varies], full_matrices=False)
    return bool(((np.abs(vectors) @ rounding < values) & (values < _RESOLVED)).any())


def _rows(data: LocalData, features: Indices, stride: int) -> list[Floats]:
    X = data.X[np.flatnonzero(data.targets.mass)[::stride]][:, features]
    return [np.asarray(X.toarray() if sparse.issparse(X) else X, dtype=np.float64)]
