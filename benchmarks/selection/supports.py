"""`max_nonzero` against the supports of abess and of the lasso path, refitted at alpha=1.

python -m benchmarks.selection.supports FOLDER [--data NAME ...] [--cap SECONDS]
"""

import argparse
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.model_selection import train_test_split

from benchmarks.harness.cases import Matrix, load_data, objective
from benchmarks.harness.pages import publish, table
from benchmarks.selection.peers import ask_abess, best_time
from pianomlr import PianoClassifier, path
from pianomlr._data import Support, Weights
from pianomlr._fitting.options import Options
from pianomlr._fitting.training_data import training_data
from pianomlr._solvers.convex import solve_on_support

# the preparation; numbers of features on all rows; of features and of weights on training rows
DATA = {
    "khan": ("standardize", [5], [3, 5, 10], [10]),
    "nakayama": ("standardize", [], [5, 10, 20], [20]),
    "letter": ("standardize", [8], [4, 12], [50]),
    "mnist5k": ("pixels", [], [10, 30, 60], [100]),
    "news20": ("tfidf", [], [20, 50, 100], [200]),
}
HEADER = ["data", "size", "objective", "abess", "lasso", "seconds", "abess"]
HEADER += ["held-out accuracy", "abess", "lasso"]

Rows = tuple[Matrix, Any]


def lasso_supports(X: Matrix, y: Any, sizes: list[int], grouped: bool) -> Iterator[Any]:
    """For each size, the mask of the largest weights at the first alpha that has enough."""
    follow = partial(path, X, y, grouped=grouped, tol=1e-4, n_jobs=1)
    alpha, wanted = follow(alphas=1).alphas[0], list(sizes)
    while wanted:
        found = follow(alphas=alpha * 0.9 ** np.arange(1, 6))
        alpha = found.alphas[-1]
        for coef in (coef.toarray() for coef in found.coefs):
            strength = np.linalg.norm(coef, axis=0) if grouped else np.abs(coef)
            while wanted and np.count_nonzero(strength) >= wanted[0]:
                chosen = np.zeros(strength.shape, bool)
                chosen.flat[np.argsort(-strength, axis=None)[: wanted.pop(0)]] = True
                yield np.broadcast_to(chosen, coef.shape)


def refitted(X: Matrix, y: Any, mask: Any) -> tuple[Any, Any]:
    """The best coefficients and intercepts with nonzeros only in the mask (classes, features)."""
    options = Options(tol=1e-8)
    problem = options.problem(training_data(X, y, n_jobs=1)[0])
    support = Support(*mask.T.shape, np.flatnonzero(mask.T))
    start = Weights(support, problem.null_weights().on(support))
    weights = solve_on_support(problem, start, options.monitor()).weights
    return weights.dense_coef(), weights.intercepts


def compare(
    train: Rows, test: Rows | None, sizes: list[int], grouped: bool, cap: float
) -> Iterator[list[str]]:
    """The cells of one row for each size. abess selects only features."""
    for size, by_lasso in zip(sizes, lasso_supports(*train, sizes, grouped), strict=True):
        model = PianoClassifier(max_nonzero=size, grouped=grouped, n_jobs=1)
        seconds, _ = best_time(partial(model.fit, *train))
        fits = [(model.coef_, model.intercept_), None, refitted(*train, by_lasso)]
        times = [f"{seconds:.3g}", ""]
        if grouped and cap:
            peer_seconds, features = ask_abess(cap, *train, size)
            times[1] = f"{'> ' * (features is None)}{peer_seconds:.3g}"
            if features is None:
                cap = 0  # larger sizes are not tried
            else:
                by_abess = np.zeros(by_lasso.shape, bool)
                by_abess[:, features] = True
                fits[1] = refitted(*train, by_abess)
        values = [f"{objective(*train, *fit, 1.0):.7g}" if fit else "" for fit in fits]
        accuracies = [
            f"{((test[0] @ fit[0].T + fit[1]).argmax(axis=1) == test[1]).mean():.1%}"
            if fit and test
            else ""
            for fit in fits
        ]
        yield [f"{size} {'features' if grouped else 'weights'}", *values, *times, *accuracies]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--data", nargs="+", choices=DATA, default=list(DATA))
    parser.add_argument("--cap", type=float, default=20, help="for one fit of abess; 0 skips it")
    parser.add_argument("--docs", action="store_true", help="also put the tables into the manual")
    arguments = parser.parse_args()
    lines = []
    for name in arguments.data:
        prep, on_all_rows, features, weights = DATA[name]
        X, y, held_out = load_data(arguments.folder, name, prep)
        y, rows = np.unique(y, return_inverse=True)[1], np.arange(len(y))
        if held_out is None:
            held_out = np.isin(rows, train_test_split(rows, stratify=y, random_state=0)[1])
        train, test = (X[~held_out], y[~held_out]), (X[held_out], y[held_out])
        for label, *task in (
            (f"{name}, all rows", (X, y), None, on_all_rows, True),
            (name, train, test, features, True),
            (name, train, test, weights, False),
        ):
            for cells in compare(*task, arguments.cap):
                lines.append([label, *cells])
                print(*lines[-1], sep=" | ", file=sys.stderr, flush=True)
    publish("selection-benchmarks.md", "selection", table(HEADER, lines, 2), arguments.docs)


if __name__ == "__main__":
    main()
