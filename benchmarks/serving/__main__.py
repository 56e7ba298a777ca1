"""Predicting one row, fitting hashed text and embeddings, and retraining with other classes.

Run `python -m benchmarks.serving FOLDER`. Times are processor time on one thread, and the output is
Markdown.
"""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from scipy import sparse
from sklearn import linear_model
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from benchmarks.harness.cases import Matrix, load_data
from benchmarks.harness.pages import print_table
from benchmarks.harness.worker import megabytes, reset_peak_memory
from pianomlr import (
    LogisticRegression,
    LogisticRegressionCV,
    PianoClassifier,
    PianoClassifierCV,
    TableClassifier,
)

HASHED_WIDTH, SPREAD = 2**20, 61  # r52's columns, multiplied by this, span a hashing vectoriser's
CALLS, ROUNDS, FITS = 100, 15, 3
# scikit-learn's model is only timed predicting, which costs the same however far the fit went.
THEIRS = partial(linear_model.LogisticRegression, max_iter=2)
MIB = 2**20 / 1e6  # in megabytes


def hashed(folder: Path) -> tuple[Matrix, Any]:
    X, y, _ = load_data(folder, "r52", "tfidf")
    X = sparse.csr_matrix((X.data, X.indices * SPREAD, X.indptr), (len(y), HASHED_WIDTH))
    return X, np.unique(y, return_inverse=True)[1]


def microseconds(models: list[Any], row: Any) -> list[float]:
    """The models take turns, so that they share the same noise."""
    calls = [partial(model.predict, row) for model in models]
    rounds = [
        [timeit(call, timer=time.process_time, number=CALLS) for call in calls]
        for _ in range(ROUNDS)
    ]
    return list(np.min(rounds, axis=0) / CALLS * 1e6)


def beside_scikit_learn(X: Matrix, y: Any) -> list[float]:
    drop_in = LogisticRegression().fit(X, y)
    models = [
        THEIRS().fit(X, y),
        drop_in,
        deepcopy(drop_in).sparsify(),
        LogisticRegressionCV(Cs=[1], cv=2).fit(X, y),
        PianoClassifier().fit(X, y),
        PianoClassifier(sparse_coef=True).fit(X, y),
        PianoClassifierCV([1], l1_ratios=0, cv=2).fit(X, y),
    ]
    return microseconds(models, X[:1])


def table_beside_scikit_learn() -> list[float]:
    rng, n = np.random.default_rng(0), 5000
    words = np.array([f"word{i}" for i in range(20_000)])
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd")).assign(
        kind=rng.choice(list("vwxyz"), n), note=list(map(" ".join, rng.choice(words, (n, 20))))
    )
    encoder = make_column_transformer(
        (StandardScaler(), list("abcd")), (OneHotEncoder(), ["kind"]), (TfidfVectorizer(), "note")
    )
    models, y = [make_pipeline(encoder, THEIRS()), TableClassifier(text="note")], np.arange(n) % 8
    return microseconds([model.fit(table, y) for model in models], table[:1])


def one_row(folder: Path) -> None:
    X, y = hashed(folder)
    columns = {
        "hashed text, 8 classes": beside_scikit_learn(X, y % 8),
        "hashed text, 52 classes": beside_scikit_learn(X, y),
        "embedding, 77 classes": beside_scikit_learn(*load_data(folder, "banking77_minilm")[:2]),
    }
    names = [
        f"scikit-learn {sklearn.__version__}",
        "`LogisticRegression`",
        "the same after `sparsify()`",
        "`LogisticRegressionCV`",
        "`PianoClassifier`",
        "the same with `sparse_coef`",
        "`PianoClassifierCV`",
    ]
    cells = [[f"{one:.0f} ({one / times[0]:.2f})" for one in times] for times in columns.values()]
    print_table(["one row, µs (ratio)", *columns], zip(names, *cells, strict=True))
    theirs, ours = table_beside_scikit_learn()
    print(f"A table's row: {ours:.0f} µs, and {theirs:.0f} µs in scikit-learn's pipeline.\n")


def embeddings(form: str) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100_000, 256), np.float32)
    y = (X[:, :4] + rng.gumbel(size=(len(X), 4))).argmax(axis=1)
    if form.startswith("torch."):
        import torch

        return torch.from_numpy(X).to(getattr(torch, form.removeprefix("torch."))), y
    return X.astype(form), y


def _fit(kind: type, rows: Callable[[], tuple[Any, Any]]) -> tuple[float, float]:
    X, y = rows()
    with threadpool_limits(1):
        kind().fit(np.eye(2), [0, 1])  # loads what a first fit needs
        before, began = reset_peak_memory(), time.process_time()
        kind().fit(X, y)
        return time.process_time() - began, (megabytes("VmHWM") - before) / MIB


def fit_apart(kind: type, rows: Callable[[], tuple[Any, Any]]) -> tuple[float, float]:
    """Seconds, and MiB of peak resident size beyond the input, in a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_fit, kind, rows).result()


def hashed_fits(folder: Path) -> None:
    kinds = PianoClassifier, LogisticRegression
    runs = [[fit_apart(kind, partial(hashed, folder)) for kind in kinds] for _ in range(FITS)]
    rows = [
        (f"`{kind.__name__}`", f"{seconds:.2f}", f"{memory:.0f}")
        for kind, (seconds, memory) in zip(kinds, np.min(runs, axis=0), strict=True)
    ]
    print_table(["hashed text, 52 classes", "s", "MiB"], rows)


def narrow_fits(folder: Path) -> None:
    forms = ["float32", "float16"]
    forms += ["torch.float32", "torch.float16", "torch.bfloat16"] if find_spec("torch") else []
    memory = [f"{fit_apart(PianoClassifier, partial(embeddings, form))[1]:.0f}" for form in forms]
    print_table(["100,000 x 256", *forms], [["MiB", *memory]])


def retraining(folder: Path) -> None:
    X, y, _ = load_data(folder, "letter", "standardize")
    y = np.unique(y, return_inverse=True)[1]
    old, new, rows = y < 25, y > 0, []
    for kind in (PianoClassifier, LogisticRegression):
        warm = kind(warm_start=True).fit(X[old], y[old]).set_params(max_iter=1)
        models = kind(max_iter=1), warm, kind()
        scores = [model.fit(X[new], y[new]).score(X[new], y[new]) for model in models]
        rows.append([f"`{kind.__name__}`", *(f"{score:.2f}" for score in scores)])
    print_table(["accuracy", "one cold iteration", "one warm iteration", "optimum"], rows)


PARTS = {"row": one_row, "hashed": hashed_fits, "narrow": narrow_fits, "warm": retraining}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for part in arguments.parts:
            PARTS[part](arguments.folder)
