"""The paper's problems, at its sizes and from its starts."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_svmlight_file

from benchmarks.harness.cases import Matrix, load_data, objective

URL_ROWS, URL_FEATURES = 20_000, 50_000

# "piano-bisection" is solver="piano" with the paper's root finder.
SMOOTH_METHODS = ("auto", "piano", "piano-bisection", "bohning", "lc", "irls", "consensus-admm")
L1_METHODS = (*SMOOTH_METHODS[:4], "admm", "flexa", "gj-flexa", "inexact-gj")
METHODS = tuple(dict.fromkeys(SMOOTH_METHODS + L1_METHODS))


@dataclass(frozen=True)
class Problem:
    """No intercept, an L1 penalty of strength `lam`, and a start that is uniform on [0, 1]."""

    X: Matrix
    y: NDArray[Any]
    lam: float
    seed: int
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def start(self) -> NDArray[np.float64]:
        shape = len(np.unique(self.y)), self.X.shape[1]
        return np.random.default_rng([self.seed, 1]).random(shape)

    @property
    def methods(self) -> tuple[str, ...]:
        return L1_METHODS if self.lam else SMOOTH_METHODS

    def objective(self, coef: NDArray[np.float64]) -> float:
        return objective(self.X, self.y, coef, 0.0, self.lam, l1_ratio=1)


Family = Callable[[int], Problem]  # from the number of a trial


def simulation(n: int, d: int, m: int, lam: float, seed: int, **options: Any) -> Problem:
    """Standard normal features, and equally frequent labels that are independent of them."""
    rng = np.random.default_rng([seed, 0])
    return Problem(rng.normal(size=(n, d)), rng.permutation(n) % m, lam, seed, options)


SINGLE_RUNS: dict[str, Family] = {
    "smooth (a)": partial(simulation, 500, 50, 30, 0),
    "L1 (a)": partial(simulation, 50, 60, 2, 0.25),
}
SWEEPS: dict[str, dict[int, Family]] = {
    "smooth (b)": {d: partial(simulation, 1000, d, 30, 0) for d in range(50, 501, 50)},
    "L1 (b)": {d: partial(simulation, 500, d, 2, 0.5) for d in range(1000, 10_001, 1000)},
}
L0_RUN: Family = partial(simulation, 5, 12, 2, 0, max_nonzero=6)


def real_data(folder: Path | None, url_files: list[Path]) -> dict[str, Family]:
    """Those of the four data sets that are at hand. Their trials differ in the start alone."""
    found = {"Iris": partial(Problem, *load_data(folder, "iris")[:2], 0)}
    if folder is not None:
        X, y, _ = load_data(folder, "poker")
        found["Poker Hand"] = partial(Problem, np.column_stack([X, np.ones(len(X))]), y, 0)
        found["DBWorld"] = partial(Problem, *load_data(folder, "dbworld")[:2], 0.01)
    if url_files or folder is not None:
        X, y = _read_url(url_files) if url_files else load_data(folder, "url_part")[:2]
        X.resize(X.shape[0], URL_FEATURES)
        found["URL"] = partial(Problem, X, y, 0.01)
    return found


def _read_url(files: list[Path]) -> tuple[Matrix, NDArray[Any]]:
    def lines() -> Iterator[bytes]:
        for path in files:
            with path.open("rb") as file:
                yield from (line.rstrip() for line in file if line.strip())

    text = b"\n".join(islice(lines(), URL_ROWS))
    X, y = load_svmlight_file(io.BytesIO(text), zero_based=False)
    return X, y
