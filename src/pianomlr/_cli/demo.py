"""`pianomlr demo`."""

import time

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from .. import PianoClassifier
from .._inference.text import Table
from .._runtime.kernels import INSTRUCTION_SET
from .._runtime.threads import thread_count
from .terminal import show


def run_demo() -> None:
    X, y = load_digits(return_X_y=True)
    X_train, X_test, y_train, y_test = train_test_split(X / 16, y, stratify=y, random_state=0)
    model = PianoClassifier(alpha=1.0, l1_ratio=1.0)
    start = time.perf_counter()
    model.fit(X_train, y_train)
    seconds = time.perf_counter() - start

    nonzero, size = np.count_nonzero(model.coef_), model.coef_.size
    outcome = "converged" if model.converged_ else "not converged"
    facts = [
        ("training data", f"{len(y_train):,} images of {X.shape[1]} pixels, 10 classes"),
        ("held-out accuracy", f"{model.score(X_test, y_test):.1%} of {len(y_test)} images"),
        ("sparsity", f"{1 - nonzero / size:.0%} zeros; {nonzero} of {size} weights are left"),
        ("time", f"{seconds:.3f} s for {model.n_iter_} iterations, {outcome}"),
        ("threads", str(thread_count(model.n_jobs))),
        ("instruction set", INSTRUCTION_SET),
    ]
    note = "Now your own file: pianomlr fit DATA --target COLUMN -o MODEL"
    show([Table((), facts, 2, "Handwritten digits with an L1 penalty", note)])
