"""The bridge to glmnet.R. R runs inside this process, so caps and memory work as for any peer."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.harness.cases import Case, Matrix


class Timed(NamedTuple):
    seconds: float  # by R's clock
    value: Any


@cache
def _r() -> Any:
    from rpy2.robjects import r

    r(Path(__file__).with_name("glmnet.R").read_text())
    return r


def version() -> str | None:
    from rpy2.robjects import r

    if not r('nzchar(system.file(package = "glmnet"))')[0]:
        return None
    return str(r('as.character(packageVersion("glmnet"))')[0])


def _vector(values: Any) -> Any:
    from rpy2.rinterface import FloatSexpVector, IntSexpVector

    if np.asarray(values).dtype.kind == "i":
        return IntSexpVector.from_memoryview(memoryview(np.array(values, np.int32)))
    return FloatSexpVector.from_memoryview(memoryview(np.array(values, np.float64)))


def _matrix(X: Matrix) -> Any:
    if sparse.issparse(X):
        X = X.tocsc()
        return _r()["as_sparse"](*map(_vector, (X.data, X.indices, X.indptr, X.shape)))
    return _r()["matrix"](_vector(X.ravel("F")), len(X))


def prepare(
    function: str, X: Matrix, y: Any, case: Case, lambdas: Any, **options: Any
) -> Callable[[], Timed]:
    """Copy the data to R, and return the call of ``glmnet`` or ``cv.glmnet``."""
    options = {k: _vector(v) if isinstance(v, np.ndarray) else v for k, v in options.items()}
    data = _matrix(X), _vector(y), _vector(lambdas)
    fit = _r()["prepare"](function, *data, case.l1_ratio, case.grouped, **options)

    def call() -> Timed:
        seconds, value = fit()
        return Timed(seconds[0], value)

    return call


def points(fit: Any) -> list[tuple[Matrix, Any]]:
    """Return the coefficients and intercepts at each lambda that glmnet finished."""
    values, rows, starts, shape, intercepts = map(np.array, _r()["unpack"](fit))
    beta = sparse.csr_array((values, rows, starts), shape=tuple(shape[::-1]))
    intercepts = intercepts.reshape(beta.shape[0], -1)
    return [(beta[[k]].reshape(len(b), -1).tocsr(), b) for k, b in enumerate(intercepts)]


def choice(cv: Any) -> tuple[tuple[Matrix, Any], Any]:
    """Return the model of ``cv.glmnet``, and its folds' held-out scores, class after class."""
    fit, best, scores = _r()["choice"](cv)
    return points(fit)[best[0] - 1], np.array(scores)
