"""How fits respond to threads, precision and size, and what one prediction costs.

python -m benchmarks.performance.growth FOLDER [--cases NAME ...]
"""

import argparse
import multiprocessing
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression

from benchmarks.harness.cases import Case, load_cases
from benchmarks.harness.pages import publish, table
from benchmarks.harness.timing import best_times
from benchmarks.harness.worker import megabytes, reset_peak_memory
from benchmarks.performance.kernels import gradient_pass
from pianomlr import PianoClassifier

_CASES = ["fashion-l2", "news20-l2", "clinc-l1", "news20-group"]


def _model(case: Case, **options: Any) -> PianoClassifier:
    return PianoClassifier(case.alpha, l1_ratio=case.l1_ratio, grouped=case.grouped, **options)


def threads(cases: list[Case]) -> Iterator[tuple[str, ...]]:
    for case in cases:
        X, y = case.load()
        one, two = best_times(
            *(partial(_model(case, n_jobs=k).fit, X, y) for k in (1, 2)), rounds=2
        )
        yield case.name, f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}"


def precision(case: Case) -> tuple[str, ...]:
    X, y = case.load()
    narrow, model = X.astype(np.float32), _model(case)
    wide, single = best_times(partial(model.fit, X, y), partial(model.fit, narrow, y), rounds=2)
    distance = case.distance(X, y, model.coef_, model.intercept_)
    return case.name, f"{wide:.2f}", f"{single:.2f}", f"{wide / single:.2f}", f"{distance:.0e}"


def one_row() -> tuple[str, ...]:
    X, y = load_iris(return_X_y=True)
    models = PianoClassifier().fit(X, y), LogisticRegression(solver="newton-cholesky").fit(X, y)
    ours, theirs = best_times(*(partial(each.predict_proba, X[:1]) for each in models), rounds=500)
    return "one row of Iris", f"{ours * 1e3:.3f}", f"{theirs * 1e3:.3f}", f"{theirs / ours:.1f}"


def _pass_at(is_sparse: bool, n: int, d: int, m: int) -> tuple[float, float]:
    """Seconds a pass, and the memory of a short ridge fit. A sparse column holds 1 row in 500."""
    rng = np.random.default_rng(0)
    X = (
        sparse.random_array((n, d), density=0.002, format="csr", rng=rng)
        if is_sparse
        else rng.normal(size=(n, d))
    )
    y = np.arange(n) % m
    with warnings.catch_warnings(action="ignore"):
        PianoClassifier().fit(X[:100, :5], y[:100] % 3)
        before = reset_peak_memory()
        PianoClassifier(max_iter=8).fit(X, y)
    memory = megabytes("VmHWM") - before
    return best_times(gradient_pass(X, y))[0], memory


def tenfold() -> Iterator[tuple[str, ...]]:
    for is_sparse, shape in ((False, (20_000, 200, 10)), (True, (20_000, 20_000, 10))):
        shapes = [
            shape,
            *(np.multiply(shape, 1 + 9 * axis).tolist() for axis in np.eye(3, dtype=int)),
        ]
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            base, *grown = pool.starmap(
                _pass_at, [(is_sparse, *each) for each in shapes], chunksize=1
            )
        name = f"{'sparse' if is_sparse else 'dense'}, {' x '.join(f'{size:,}' for size in shape)}"
        yield name, *(f"{time / base[0]:.1f} / {memory / base[1]:.1f}" for time, memory in grown)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--cases", nargs="+", default=_CASES, help="the first is dense")
    parser.add_argument("--docs", action="store_true", help="also put the tables into the manual")
    arguments = parser.parse_args()
    cases = load_cases(arguments.folder, arguments.cases)
    tables = {
        ("case", "1 thread, s", "2 threads, s", "ratio"): lambda: threads(cases),
        ("case", "float64, s", "float32, s", "ratio", "distance"): lambda: [precision(cases[0])],
        ("`predict_proba`", "pianomlr, ms", "scikit-learn, ms", "ratio"): lambda: [one_row()],
        ("pass time / memory", "10 x rows", "10 x features", "10 x classes"): tenfold,
    }
    text = "\n\n".join(table(header, rows()) for header, rows in tables.items())
    publish("performance.md", "growth", text, arguments.docs)


if __name__ == "__main__":
    main()
