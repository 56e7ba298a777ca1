"""What the scaling benchmarks share: memory, the SciPy yardstick and a fit's facts."""

from typing import Any

import numpy as np

from benchmarks.harness.cases import Matrix
from benchmarks.harness.timing import timed
from benchmarks.harness.worker import megabytes


def peak_gib() -> float:
    """The largest resident size of this process so far: interpreter, data and all."""
    return megabytes("VmHWM") * 1e6 / 2**30  # getrusage would count a parent's peak too


def scipy_gradient_seconds(X: Matrix, n_classes: int, width: int) -> float:
    """One loss and gradient of dense weights, extrapolated from a block of `width` classes.

    The estimate favours SciPy: real blocks need their scores twice, first for the normalisers.
    """
    rng, (n, d) = np.random.default_rng(0), X.shape
    W, y = rng.random((d, width)), rng.integers(width, size=n)

    def gradient() -> tuple[float, Matrix]:
        scores = X @ W
        scores -= scores.max(axis=1, keepdims=True)
        own = scores[np.arange(n), y]
        totals = np.exp(scores, out=scores).sum(axis=1)
        scores /= totals[:, None]
        scores[np.arange(n), y] -= 1
        return (np.log(totals) - own).sum(), X.T @ scores

    return min(timed(gradient)[1] for _ in range(2)) * n_classes / width


def fit_rows(X: Matrix, model: Any, seconds: float, memory: float, gradient: float) -> list[Any]:
    """The facts of a fit of many classes, beside the seconds of one SciPy gradient."""
    (n, d), m = X.shape, len(model.classes_)
    return [
        ("rows x features, classes", f"{n:,} x {d:,}, {m:,}"),
        ("nonzeros of X in a row", f"{X.nnz / n:.0f}"),
        ("penalty", f"L1, alpha={model.alpha:g}, tol={model.tol:g}"),
        ("weights kept", f"{model.coef_.nnz:,} of {d * m:,}"),
        ("converged", f"{'yes' if model.converged_ else 'no'}, in {model.n_iter_} iterations"),
        ("objective", f"{model.objective_:,.3f}"),
        ("duality gap / objective", f"{model.dual_gap_ / model.objective_:.1e}"),
        ("peak memory of the process", f"{memory:.2f} GiB"),
        ("fit", f"{seconds:.1f} s"),
        ("one SciPy gradient", f"{gradient:.1f} s"),
        ("fit, in SciPy gradients", f"{seconds / gradient:.1f}"),
    ]
