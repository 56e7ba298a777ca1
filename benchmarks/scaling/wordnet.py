"""An L1 fit of WordNet's glosses to 4,796 hypernyms, and scikit-learn's accuracy in that time."""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegression, SGDClassifier

from benchmarks.harness.cases import load_data
from benchmarks.harness.pages import print_table
from benchmarks.harness.timing import timed
from benchmarks.scaling.measures import fit_rows, peak_gib, scipy_gradient_seconds
from pianomlr import PianoClassifier

ALPHA = 0.5
Peer = Callable[[int, int], Any]  # from rows and epochs to an estimator

PEERS: dict[str, Peer] = {
    "scikit-learn saga, the same objective": lambda rows, epochs: LogisticRegression(
        C=1 / ALPHA, l1_ratio=1, solver="saga", max_iter=epochs, random_state=0
    ),
    "scikit-learn SGD, L1, one against the rest": lambda rows, epochs: SGDClassifier(
        "log_loss", penalty="l1", alpha=ALPHA / rows, max_iter=epochs, n_jobs=-1, random_state=0
    ),
}


def _run_peer(model: Any, train: Any, test: Any, parent: Connection) -> None:
    warnings.simplefilter("ignore")
    parent.send("started")
    parent.send(timed(model.fit, *train)[1])
    parent.send(model.score(*test))


def within(budget: float, model: Any, train: Any, test: Any) -> tuple[float, float] | None:
    """The seconds and accuracy of a fit in a process of its own, unless it runs out of time."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=_run_peer, args=(model, train, test, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        return (ours.recv(), ours.recv()) if ours.poll(budget) else None
    finally:
        process.kill()
        process.join()


def best_within(budget: float, peer: Peer, train: Any, test: Any) -> tuple[str, str]:
    """One epoch shows how many the budget allows."""
    rows = len(train[1])
    if (result := within(budget, peer(rows, 1), train, test)) is None:
        return f"no epoch finished in {budget:.1f} s", "none"
    epochs, allowed = 1, int(budget / result[0])
    if allowed > 1 and (longer := within(1.25 * budget, peer(rows, allowed), train, test)):
        epochs, result = allowed, longer
    return f"{result[0]:.1f} s, max_iter={epochs}", f"{result[1]:.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="holds data/wordnet_hyper5.npz")
    parser.add_argument("--scale", type=float, default=1, help="the share of classes to keep")
    arguments = parser.parse_args()
    counts, y, _ = load_data(arguments.folder, "wordnet_hyper5")
    rng, y = np.random.default_rng(0), np.unique(y, return_inverse=True)[1]
    kept = (rng.random(y.max() + 1) < arguments.scale)[y]
    counts, y = counts[kept], y[kept]

    model = PianoClassifier(alpha=ALPHA, l1_ratio=1, sparse_coef=True)
    X = TfidfTransformer().fit_transform(counts)
    seconds, memory, m = timed(model.fit, X, y)[1], peak_gib(), len(model.classes_)
    gradient = scipy_gradient_seconds(X, m, width=m)
    print_table(("wordnet_hyper5, all rows", ""), fit_rows(X, model, seconds, memory, gradient))

    held = np.zeros(len(y), bool)
    held[np.lexsort((rng.random(len(y)), y))[::5]] = True  # a fifth of every class
    tfidf = TfidfTransformer().fit(counts[~held])
    train, test = ((tfidf.transform(counts[rows]), y[rows]) for rows in (~held, held))
    seconds = timed(model.fit, *train)[1]
    commonest = np.mean(test[1] == np.bincount(train[1]).argmax())
    print_table(
        (f"{held.sum():,} rows held out", "fit", "accuracy"),
        [
            ("pianomlr", f"{seconds:.1f} s", f"{model.score(*test):.1%}"),
            *((name, *best_within(seconds, peer, train, test)) for name, peer in PEERS.items()),
            ("always the commonest class", "", f"{commonest:.1%}"),
        ],
    )


if __name__ == "__main__":
    main()
