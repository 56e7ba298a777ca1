"""The benchmark cases, their data, and the one function that judges every fit.

Nothing here imports pianomlr: the judge is independent of it, and the peers' environments load
this module too.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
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
    return {
        path.name: [Case(folder, **entry) for entry in json.loads(path.read_text())]
        for path in paths
    }


def load_cases(folder: str | Path | None, names: list[str] | None = None) -> list[Case]:
    """Return the cases of all sets, or the named ones."""
    sets = case_sets(folder)
    cases = {case.name: case for each in sets.values() for case in each}
    if unknown := [name for name in names or [] if name not in cases]:
        files = " or ".join(sets)
        raise ValueError(f"no case {', '.join(unknown)} in {files}; there are {', '.join(cases)}")
    return [cases[name] for name in names or cases]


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
