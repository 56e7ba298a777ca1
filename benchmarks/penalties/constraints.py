"""Bounded fits against unbounded ones, groups of columns against adelie, and glmnet's agreement.

python -m benchmarks.penalties.constraints FOLDER [--only bounds groups glmnet]
"""

import argparse
import shutil
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.preprocessing import SplineTransformer

from benchmarks.harness.cases import Matrix, load_cases, load_data
from benchmarks.harness.timing import best_times
from benchmarks.penalties.peers import GroupLasso, adelie_seconds, glmnet_probabilities
from pianomlr import PianoClassifier

BOUNDED = [
    "letter-l2",
    "covtype-l2",
    "clinc-l2",
    "dbworld-l1",
    "url-l1",
    "mnist5k-l1",
    "r52-enet",
    "khan-group",
]
TARGET = 1e-6  # the relative distance from the optimum that both sides must reach
_REPEAT_FOR = 2.0  # seconds
_HELD = 0.1  # of the unbounded fit's nonzero weights lie outside the box
_STRENGTH = 0.02  # of the least alpha at which no group is in use
_CAP, _LEAST_CAP = 4, 1.0  # adelie is stopped after this many times our time, or seconds


def proven(model: PianoClassifier, X: Matrix, y: Any) -> float:
    """A lower bound on the optimum, by a duality gap far below the target."""
    exact = deepcopy(model).set_params(tol=TARGET / 10, prove=True, warm_start=True, n_jobs=None)
    exact.fit(X, y)
    return float(exact.objective_ - exact.dual_gap_)


def bounds(folder: str) -> Iterator[list[str]]:
    yield ["case", "unbounded (s)", "non-negative", "box", "distance, at most"]
    for case in load_cases(folder, BOUNDED):
        X, y = case.load()
        free = PianoClassifier(case.alpha, l1_ratio=case.l1_ratio, grouped=case.grouped).fit(X, y)
        edge = np.quantile(np.abs(free.coef_[free.coef_ != 0]), 1 - _HELD)
        held = [clone(free).set_params(bounds=pair) for pair in ((0, np.inf), (-edge, edge))]
        fits = [partial(model.fit, X, y) for model in (free, *held)]
        rounds = int(np.clip(_REPEAT_FOR / free.history_.seconds[-1], 1, 5))
        plain, *others = best_times(*fits, rounds=rounds)
        distance = max(model.objective_ / proven(model, X, y) - 1 for model in held)
        ratios = [f"{seconds / plain:.2f}x" for seconds in others]
        yield [case.name, f"{plain:.3g}", *ratios, f"{distance:.0e}"]


def group_lassos(folder: str) -> Iterator[tuple[str, GroupLasso]]:
    X, y, _ = load_data(folder, "mnist5k", "pixels")
    patches = X.reshape(-1, 14, 2, 14, 2).swapaxes(2, 3).reshape(len(X), -1)
    yield "mnist5k, patches of 2 x 2 pixels", GroupLasso(patches, y, np.arange(0, 784, 4))
    X, y, _ = load_data(folder, "covtype15k", "standardize")
    yield "covtype15k, 10 numbers and 2 categories", GroupLasso(X, y, np.r_[:11, 14])
    X, y, _ = load_data(folder, "khan", "standardize")
    splines = SplineTransformer(3, include_bias=False).fit_transform(X)
    yield "khan, 4 splines of each gene", GroupLasso(splines, y, 4 * np.arange(X.shape[1]))
    X, y, _ = load_data(folder, "url_part", "used_columns")
    yield "url_part, runs of 10 sparse columns", GroupLasso(X, y, np.arange(0, X.shape[1], 10))


def groups(folder: str) -> Iterator[list[str]]:
    yield ["case", "pianomlr (s)", "distance, at most", "adelie (s)", "speed-up"]
    ours, jobs = [], []
    for name, problem in group_lassos(folder):
        X, y = problem.X, np.unique(problem.y, return_inverse=True)[1]
        problem = replace(problem, y=y)
        problem = replace(problem, alpha=_STRENGTH * problem.largest_alpha())
        labels = np.arange(len(problem.starts)).repeat(problem.sizes)
        model = PianoClassifier(
            problem.alpha, l1_ratio=1, grouped=True, feature_groups=labels, n_jobs=1
        )
        [seconds], optimum = best_times(partial(model.fit, X, y), rounds=3), proven(model, X, y)
        ours.append((name, seconds, problem.value(model.coef_, model.intercept_) / optimum - 1))
        jobs.append((problem, optimum * (1 + TARGET), max(_CAP * seconds, _LEAST_CAP)))
    theirs = adelie_seconds(jobs)
    for (name, seconds, distance), (peer, reached) in zip(ours, theirs, strict=True):
        sign = "" if reached else "> "
        against = f"{sign}{peer:.3g}", f"{sign}{peer / seconds:.1f}x"
        yield [name, f"{seconds:.3g}", f"{distance:.0e}", *against]


def glmnet(folder: str) -> Iterator[list[str]]:
    yield ["classes", "settings", "largest difference in a probability"]
    X, y, _ = load_data(folder, "covtype15k", "standardize")
    X, y = X[::5, :10], np.unique(y, return_inverse=True)[1][::5]
    settings: list[tuple[int, dict[str, Any]]] = [
        (2, {"l1_ratio": 1, "bounds": (0, np.inf)}),
        (3, {"l1_ratio": 0, "bounds": (-0.2, 0.5)}),
        (3, {"l1_ratio": 0.5, "bounds": (0, np.inf)}),
        (3, {"l1_ratio": 1, "bounds": (-0.2, 0.5)}),
        (2, {"l1_ratio": 1, "relax": 0.5}),
        (2, {"l1_ratio": 1, "relax": 1, "bounds": (-0.2, 0.5)}),
        (3, {"l1_ratio": 1, "relax": 0.5, "grouped": True}),
    ]
    for m, options in settings:
        rows, labels = X[y < m], y[y < m]
        model = PianoClassifier(20, tol=1e-12, **options).fit(rows, labels)
        theirs = glmnet_probabilities(rows, labels, model)
        difference = np.abs(model.predict_proba(rows)[:, -theirs.shape[1] :] - theirs).max()
        listed = ", ".join(f"{name}={value}" for name, value in options.items())
        yield [str(m), f"`{listed}`", f"{difference:.0e}"]


def main() -> None:
    tables = {table.__name__: table for table in (bounds, groups, glmnet)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    arguments = parser.parse_args()
    for name in arguments.only:
        if name == "glmnet" and not shutil.which("Rscript"):
            print("The comparison with glmnet needs R.")
            continue
        for number, row in enumerate(tables[name](arguments.folder)):
            print(f"| {' | '.join(row)} |", flush=True)
            if not number:
                print("|---" + "|--:" * (len(row) - 1) + "|")
        print()


if __name__ == "__main__":
    main()
