"""The benchmark cases, their data, and the one function that judges every fit.

Nothing here imports pianomlr: the judge is independent of it, and the peers' environments load
this module too.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.special import logsumexp
from sklearn import datasets
from sklearn.feature_extraction.text import TfidfTransformer

Matrix = Any  # a NumPy array or a SciPy sparse matrix

_SCORES_PER_BLOCK = 1 << 20
FLOAT32 = ":float32"  # after a case's name


def _standardize(X: Matrix) -> Matrix:
    X = X.toarray() if sparse.issparse(X) else X
    return (X - X.mean(axis=0)) / np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)


_PREPS: dict[str, Callable[[Matrix], Matrix]] = {
    "raw": lambda X: X,
    "standardize": _standardize,
    "pixels": lambda X: X / 255,
    "tfidf": lambda X: TfidfTransformer().fit_transform(X),
    "log1p": lambda X: X.log1p() if sparse.issparse(X) else np.log1p(X),
    "used_columns": lambda X: X[:, np.unique(X.nonzero()[1])],
}


@dataclass(frozen=True)
class Case:
    """One problem: all rows of a data set, an intercept, a penalty, the lowest objective known."""

    folder: Path | None
    name: str
    data: str
    prep: str
    alpha: float
    l1_ratio: float
    optimum: float
    grouped: bool = False
    dtype: str = "float64"  # in which the solvers get X; the judge keeps float64

    def load(self) -> tuple[Matrix, NDArray[Any]]:
        """Return X, prepared and in float64, and y."""
        X, y, _ = load_data(self.folder, self.data, self.prep)
        return X, y

    def distance(self, X: Matrix, y: ArrayLike, coef: Matrix, intercept: ArrayLike) -> float:
        """Return how far a fit's objective is above the optimum, relative to the optimum."""
        value = objective(X, y, coef, intercept, self.alpha, self.l1_ratio, self.grouped)
        return value / self.optimum - 1


def case_sets(folder: str | Path | None) -> dict[str, list[Case]]:
    """Read ``folder/cases.json`` and, if it is there, ``folder/rough-cases.json``, by file name.

    With no folder, the cases are those on the data that scikit-learn ships.
    """
    folder = None if folder is None else Path(folder)
    paths = [folder / "cases.json" if folder else Path(__file__).with_name("bundled_cases.json")]
    paths += folder.glob("rough-cases.json") if folder else []
    return {path.name: _read(path, folder) for path in paths}


def _read(path: Path, folder: Path | None) -> list[Case]:
    return [Case(folder, **entry) for entry in json.loads(path.read_text())]


def load_cases(folder: str | Path | None, names: list[str] | None = None) -> list[Case]:
    """Return the cases of all sets, or the named ones.

    A name may also be that of a bundled case or of one in ``extra_cases.json``, and may end in
    ``:float32``.
    """
    own = [case for each in case_sets(folder).values() for case in each]
    if not names:
        return own
    extra = _read(Path(__file__).with_name("extra_cases.json"), Path(folder)) if folder else []
    cases = {case.name: case for case in [*load_cases(None), *extra, *own]}
    if unknown := [name for name in names if name.removesuffix(FLOAT32) not in cases]:
        raise ValueError(f"no case {', '.join(unknown)}; there are {', '.join(cases)}")
    return [
        cases.get(name) or replace(cases[name.removesuffix(FLOAT32)], name=name, dtype="float32")
        for name in names
    ]


def load_data(
    folder: str | Path | None, name: str, prep: str = "raw"
) -> tuple[Matrix, NDArray[Any], NDArray[np.bool_] | None]:
    """Return X (float64, C-ordered or CSR), y, and the mask of test rows if the data has one.

    The data is ``folder/data/NAME.npz`` or, with no folder, scikit-learn's ``load_NAME``.
    """
    if folder is None:
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        test = None
    else:
        with np.load(Path(folder) / "data" / f"{name}.npz") as file:
            if "X" in file:
                X = file["X"]
            else:
                parts = file["data"].astype(np.float64), file["indices"], file["indptr"]
                X = sparse.csr_matrix(parts, shape=tuple(file["shape"]))
            y, test = file["y"], file.get("test")
    X = _PREPS[prep](X.astype(np.float64))
    return X.tocsr().sorted_indices() if sparse.issparse(X) else np.ascontiguousarray(X), y, test


def falling_alphas(X: Matrix, y: Any, case: Case, count: int) -> NDArray[np.float64]:
    """Return geometric steps in alpha, from where all weights are zero down to the case's."""
    Y = np.eye(y.max() + 1)[y]
    gradient = X.T @ (Y - Y.mean(axis=0))
    largest = (np.linalg.norm(gradient, axis=1) if case.grouped else np.abs(gradient)).max()
    # A ridge has no such point; 1e-3 is glmnet's own stand-in.
    start = max(largest / max(case.l1_ratio, 1e-3), 2 * case.alpha)
    return np.geomspace(case.alpha, start, count)[::-1].copy()


def objective(
    X: Matrix,
    y: ArrayLike,
    coef: Matrix,
    intercept: ArrayLike,
    alpha: float,
    l1_ratio: float = 0.0,
    grouped: bool = False,
) -> float:
    """Return the summed log loss plus ``alpha * (r * S(W) + (1 - r) / 2 * |W|^2)``.

    ``coef``, dense or sparse, has a row for each label of y in sorted order or, for two classes,
    one row that scores the second against the first. S sums the absolute weights or, if
    ``grouped``, the Euclidean norms of the columns.
    """
    labels = np.unique(y, return_inverse=True)[1]
    if sparse.issparse(coef):
        W = sparse.csr_array(coef.T, dtype=np.float64)
    else:
        W = np.ascontiguousarray(np.atleast_2d(coef).T, dtype=np.float64)

    loss = 0.0
    step = max(1, _SCORES_PER_BLOCK // W.shape[1])
    for start in range(0, len(labels), step):
        rows = slice(start, start + step)
        scores = X[rows] @ W
        scores = (scores.toarray() if sparse.issparse(scores) else scores) + np.ravel(intercept)
        if scores.shape[1] == 1:
            scores = np.hstack([np.zeros_like(scores), scores])
        own = np.take_along_axis(scores, labels[rows, None], axis=1)
        loss += logsumexp(scores - own, axis=1).sum()

    squares = (W * W).sum(axis=1)
    sparsity = np.sqrt(squares).sum() if grouped else abs(W).sum()
    return float(loss + alpha * (l1_ratio * sparsity + (1 - l1_ratio) / 2 * squares.sum()))
