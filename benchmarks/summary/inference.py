"""The fit, robust errors and marginal effects together, beside statsmodels' MNLogit.

python -m benchmarks.summary.inference [--rows N ...] [--peer-up-to N]
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from statsmodels.discrete.discrete_model import MNLogit
from threadpoolctl import threadpool_limits

from benchmarks.harness.pages import print_table
from benchmarks.harness.worker import megabytes, reset_peak_memory
from pianomlr import PianoClassifier

FEATURES, CLASSES = 30, 5
HEADER = ["rows", "pianomlr", "memory", "statsmodels", "memory", "speed-up", "largest difference"]
Analysis = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]


def draw(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, FEATURES))
    scores = X @ rng.normal(scale=0.2, size=(FEATURES, CLASSES))
    return X, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def ours(X: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    model = PianoClassifier(alpha=0).fit(X, y)
    table = model.summary(X, y, errors="robust").table
    effects = model.marginal_effects(X, y=y, errors="robust")
    return [table["estimate"], table["std_error"], effects["effect"], effects["std_error"]]


def theirs(X: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    result = MNLogit(y, np.insert(X, 0, 1, axis=1)).fit(disp=False, cov_type="HC0")
    margins = result.get_margeff()
    parts = result.params, result.bse, margins.margeff, margins.margeff_se
    return [part.T.ravel() for part in parts]


def measure(analysis: Analysis, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The numbers, processor seconds on one thread, and the rise of the peak memory in GiB."""
    with threadpool_limits(1):
        before, start = reset_peak_memory(), time.process_time()
        numbers = analysis(X, y)
        seconds = time.process_time() - start
    return np.concatenate(numbers), seconds, (megabytes("VmHWM") - before) * 1e6 / 2**30


def compare(rows: int, with_peer: bool) -> list[str]:
    X, y = draw(rows)
    numbers, seconds, memory = measure(ours, X, y)
    cells = [f"{rows:,}", f"{seconds:.2f} s", f"{memory:.2f} GiB"]
    if not with_peer:
        return cells + [""] * 4
    expected, longer, more = measure(theirs, X, y)
    difference = np.abs(numbers - expected).max()
    return [
        *cells,
        f"{longer:.1f} s",
        f"{more:.2f} GiB",
        f"{longer / seconds:.0f}x",
        f"{difference:.0e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=[10_000, 1_000_000])
    parser.add_argument("--peer-up-to", type=int, default=10_000, help="rows, for statsmodels")
    arguments = parser.parse_args()
    for warm_up in (ours, theirs):
        warm_up(*draw(500))
    print_table(HEADER, (compare(rows, rows <= arguments.peer_up_to) for rows in arguments.rows))


if __name__ == "__main__":
    main()
