"""An L1 fit of a synthetic problem with the shape of LSHTC: 4.27 billion weights."""

import argparse
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer

from benchmarks.harness.pages import print_table
from benchmarks.harness.timing import timed
from benchmarks.scaling.measures import fit_rows, peak_gib, scipy_gradient_seconds
from pianomlr import PianoClassifier

ROWS, FEATURES, CLASSES = 93_805, 347_256, 12_294
_COMMON_TOKENS, _OWN_TOKENS = 181, 2  # in a row; about 150 of them differ
_OWN_WORDS = 5000  # of a class: with few, a lasso would need only those and keep little


def _zipf(rng: np.random.Generator, ranks: int, shape: Any) -> Any:
    """Ranks from 0, each about as likely as 1 / (rank + 1.5)."""
    return ((ranks + 1.0) ** rng.random(shape)).astype(np.int32) - 1


def documents(n: int, d: int, m: int) -> tuple[Any, Any]:
    """TF-IDF rows and their classes. Words and class sizes follow Zipf's law, and each class has
    some words of its own, which are the planted signal."""
    rng = np.random.default_rng(0)
    y = rng.permutation(np.concatenate([np.arange(m), _zipf(rng, m, n - m)]))
    first_own = rng.integers(d, size=m, dtype=np.int32)
    word_of_rank = rng.permutation(d).astype(np.int32)
    blocks = []
    for labels in np.array_split(y, 1 + n // 10_000):
        height = len(labels)
        own = (first_own[labels, None] + _zipf(rng, _OWN_WORDS, (height, _OWN_TOKENS))) % d
        tokens = np.hstack([word_of_rank[_zipf(rng, d, (height, _COMMON_TOKENS))], own])
        tokens.sort(axis=1)
        starts = np.arange(height + 1, dtype=np.int32) * tokens.shape[1]
        blocks.append(sparse.csr_array((np.ones(tokens.size), tokens.ravel(), starts), (height, d)))
        blocks[-1].sum_duplicates()
    counts = sparse.vstack(blocks, format="csr")
    return TfidfTransformer(sublinear_tf=True).fit(counts).transform(counts, copy=False), y


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="of rows, features and classes")
    parser.add_argument("--alpha", type=float, default=0.06)
    parser.add_argument("--tol", type=float, default=1e-6)
    parser.add_argument("--max-time", type=float, help="seconds, after which the fit is cut short")
    parser.add_argument("--verbose", action="store_true", help="show the iterations")
    arguments = parser.parse_args()
    n, d, m = (round(arguments.scale * size) for size in (ROWS, FEATURES, CLASSES))
    X, y = documents(n, d, m)
    model = PianoClassifier(alpha=arguments.alpha, l1_ratio=1, tol=arguments.tol, sparse_coef=True)
    model.set_params(max_time=arguments.max_time, verbose=arguments.verbose)
    seconds, memory = timed(model.fit, X, y)[1], peak_gib()
    gradient = min(scipy_gradient_seconds(X, m, width) for width in (16, 64, 256))
    print_table(("synthetic, LSHTC's shape", ""), fit_rows(X, model, seconds, memory, gradient))


if __name__ == "__main__":
    main()
