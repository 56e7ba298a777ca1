"""The kernels against NumPy and SciPy, and against what the machine can do at best.

python -m benchmarks.performance.kernels FOLDER
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import softmax

from benchmarks.harness.cases import load_data
from benchmarks.harness.pages import publish, table
from benchmarks.harness.timing import best_times
from pianomlr._data import Support, Tangent, Weights
from pianomlr._fitting.options import Options
from pianomlr._fitting.training_data import training_data
from pianomlr._runtime.kernels import INSTRUCTION_SET, native
from pianomlr._runtime.threads import one_blas_thread, thread_count
from pianomlr._solvers.paper.piano import iterates

RNG = np.random.default_rng(0)
PAUSE = 0.15


def _at_random_weights(X: Any, y: Any) -> tuple[Any, Weights]:
    data, _ = training_data(X, y)
    support = Support(data.n_features, data.n_scores)
    return data, Weights(support, RNG.normal(scale=0.05, size=support.size))


def gradient_pass(X: Any, y: Any, single: bool = False) -> Callable[[], object]:
    data, weights = _at_random_weights(X, y)
    out = np.empty(weights.support.size)
    return lambda: data.gradient(weights, out, single)


def against_products(name: str, X: Any, y: Any) -> tuple[str, ...]:
    """The whole float64 pass, softmax included, against the two products alone."""
    m = len(np.unique(y))
    W, R = RNG.normal(size=(X.shape[1], m)), RNG.normal(size=(X.shape[0], m))
    products = [lambda: (X @ W, X.T @ R)]
    if not sparse.issparse(X):
        products.append(lambda: (W.T @ X.T, R.T @ X))
    ours, *theirs = best_times(gradient_pass(X, y), *products, pause=PAUSE)
    return _ratio(name, ours, min(theirs))


def bisected_step(X: Any, Y: Any, W: Any) -> Any:
    """The paper's iteration for all weights at once, to 1e-13 of the kernel's unit of step."""
    d, p, v = X.shape[1], softmax(X @ W, axis=1), X.T @ Y
    terms, unit = X[:, :, None] * p[:, None, :], 1 / (d * np.abs(X).max(axis=0))[:, None]

    def slope(t: Any) -> Any:
        return np.einsum("jlk,jlk->lk", terms, np.exp(d * X[:, :, None] * t)) - v

    sign = -np.sign(slope(np.zeros_like(W)))
    near, far = np.zeros_like(W), sign * unit
    while (short := sign * slope(far) < 0).any():
        near, far = np.where(short, far, near), np.where(short, 2 * far, far)
    while (np.abs(far - near) > 2e-13 * unit).any():
        middle = (near + far) / 2
        short = sign * slope(middle) < 0
        near, far = np.where(short, middle, near), np.where(short, far, middle)
    return W + (near + far) / 2


def piano_iteration() -> tuple[str, ...]:
    """On the paper's first simulation."""
    n, d, m = 500, 50, 30
    X, y, W = RNG.normal(size=(n, d)), np.arange(n) % m, RNG.random((d, m))
    problem = Options(alpha=0, fit_intercept=False).problem(training_data(X, y)[0])
    start = Weights.from_coef(W.T, np.zeros(m))

    def step() -> Any:
        with one_blas_thread():
            return next(itertools.islice(iterates(problem, start, False), 1, None))[0]

    np.testing.assert_allclose(step().dense_coef().T, bisected_step(X, np.eye(m)[y], W), atol=1e-14)
    ours, theirs = best_times(step, lambda: bisected_step(X, np.eye(m)[y], W), pause=PAUSE)
    return _ratio('an iteration of `solver="piano"` against NumPy bisection', ours, theirs)


def roofs() -> tuple[float, float]:
    """Multiply-adds and bytes a second, from BLAS."""
    square, long = RNG.normal(size=(2500, 2500)), np.ones((2, 2**25))
    twin = square.copy()
    product, stream = best_times(lambda: square @ twin, lambda: long[0] @ long[1], pause=PAUSE)
    return len(square) ** 3 / product, long.nbytes / stream


def rooflines(fashion: Any, news: Any, rate: float, bandwidth: float) -> Iterator[tuple[str, ...]]:
    """A kernel's least time is the longer of its arithmetic and its unavoidable memory traffic."""

    def row(name: str, call: Callable[[], object], work: float, traffic: float) -> tuple[str, ...]:
        (seconds,), arithmetic, memory = (
            best_times(call, pause=PAUSE),
            work / rate,
            traffic / bandwidth,
        )
        roof = "FMA rate" if arithmetic > memory else "bandwidth"
        return name, f"{seconds * 1e3:.1f}", roof, f"{max(arithmetic, memory) / seconds:.0%}"

    X, y = fashion
    yield row("dense pass, fashion_mnist", gradient_pass(X, y), 20 * X.size, X.nbytes)
    part = X[:20_000]
    many = gradient_pass(part, np.arange(len(part)) % 120)
    yield row("dense pass, 20,000 of its rows, 120 classes", many, 240 * part.size, part.nbytes)

    (data, weights), d = _at_random_weights(part, y[: len(part)]), X.shape[1]
    support, out, centre = weights.support, np.empty(weights.support.size), np.zeros(d)
    # These leverages draw a few thousand rows for each class.
    tangent = Tangent(True, 0.01, np.full(support.size, 0.01), 1.0, centre, 0)
    linearise = partial(data.linearise, weights, tangent, out)
    yield row("linearisation, the same rows, 10 classes", linearise, 30 * part.size, part.nbytes)

    sample, grams = linearise().sample, np.zeros((10, d + 1, d + 1))
    blocks = d * np.arange(11), np.tile(np.arange(d, dtype=np.int32), 10), centre, grams
    build = partial(native.class_grams, sample.weighted, support.native, *blocks, data.workspace)
    yield row("Gram blocks of its sample", build, len(sample.score) * d * d / 2, 0)

    X, y = news
    traffic = X.data.nbytes + X.indices.nbytes + 2 * 8 * 20 * X.shape[1]
    yield row("sparse pass, news20", gradient_pass(X, y), 40 * X.nnz, traffic)


def _ratio(name: str, ours: float, theirs: float) -> tuple[str, ...]:
    return name, f"{ours * 1e3:.1f}", f"{theirs * 1e3:.1f}", f"{theirs / ours:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--docs", action="store_true", help="also put the tables into the manual")
    args = parser.parse_args()
    fashion = load_data(args.folder, "fashion_mnist", "pixels")[:2]
    news = load_data(args.folder, "news20", "tfidf")[:2]
    rows = [
        against_products("dense pass against NumPy, fashion_mnist", *fashion),
        against_products("sparse pass against SciPy, news20", *news),
        piano_iteration(),
    ]
    rate, bandwidth = roofs()
    parts = [
        table(("kernel", "pianomlr, ms", "rival, ms", "ratio"), rows),
        table(("kernel", "ms", "roof", "share of it"), rooflines(fashion, news, rate, bandwidth)),
        f"With {INSTRUCTION_SET} on {thread_count(None)} threads. The roofs are BLAS's: "
        f"{2 * rate / 1e9:.0f} GFLOP/s in float64, and {bandwidth / 1e9:.1f} GB/s.",
    ]
    publish("performance.md", "kernels", "\n\n".join(parts), args.docs)


if __name__ == "__main__":
    main()
