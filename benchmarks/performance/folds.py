"""What the fold engine costs: its time on one split, and its memory for five folds."""

import argparse
import time
import warnings
from multiprocessing import get_context

import numpy as np
from sklearn.model_selection import StratifiedShuffleSplit
from threadpoolctl import threadpool_limits

from benchmarks.harness import pages
from benchmarks.harness.cases import load_cases
from benchmarks.harness.worker import megabytes, reset_peak_memory
from pianomlr import LogisticRegressionCV, PianoClassifierCV

_ALPHAS = np.logspace(4, -4, 10)  # scikit-learn's default grid
_ROUNDS = 3
_TALL = 60_000, 300


def one_split(folder: str) -> str:
    (case,) = load_cases(folder, ["banking-l2"])
    X, y = case.load()
    split = list(StratifiedShuffleSplit(1, test_size=0.2, random_state=0).split(X, y))
    shared = {"cv": split, "scoring": "neg_log_loss", "l1_ratios": [0], "n_jobs": 1}
    models = PianoClassifierCV(_ALPHAS, **shared), LogisticRegressionCV(Cs=1 / _ALPHAS, **shared)
    seconds = np.empty((_ROUNDS, len(models)))
    with threadpool_limits(1):
        for turn, place in np.ndindex(seconds.shape):
            began = time.process_time()
            models[place].fit(X, y)
            seconds[turn, place] = time.process_time() - began
    header = ["one split", *(f"`{type(model).__name__}`, s" for model in models)]
    return pages.table(header, [[case.name, *map(pages.figure, seconds.min(axis=0))]])


def copies_of_x(threads: int) -> float:
    """The rise of the peak resident size during a search, over the size of X."""
    warnings.filterwarnings("ignore", "A better model")
    rng = np.random.default_rng(0)
    X = rng.normal(size=_TALL)
    y = (X[:, :5] + rng.gumbel(size=(len(X), 5))).argmax(axis=1)
    model = PianoClassifierCV([1e4, 1e2, 1], l1_ratios=0, n_jobs=threads).fit(X[:99, :5], y[:99])
    before = reset_peak_memory()
    model.fit(X, y)
    return (megabytes("VmHWM") - before) * 1e6 / X.nbytes


def memory() -> str:
    threads = 1, 2, 5
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rises = pool.map(copies_of_x, threads, chunksize=1)
    cells = ["peak memory beyond X, over its size", *(f"{rise:.2f}" for rise in rises)]
    return pages.table(["five folds", *(f"`n_jobs={count}`" for count in threads)], [cells])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.performance.folds", description=__doc__)
    parser.add_argument("folder", help="holds rough-cases.json and data/")
    parser.add_argument("--docs", action="store_true", help="also put the tables into the manual")
    args = parser.parse_args()
    pages.publish("performance.md", "folds", f"{one_split(args.folder)}\n\n{memory()}", args.docs)


if __name__ == "__main__":
    main()
