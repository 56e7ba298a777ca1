"""From weights to scores and probabilities, with NumPy alone."""

import numpy as np

from .._runtime.types import Floats, Matrix
from .products import product


def class_scores(rows: Matrix, coef: Matrix, intercept: Floats) -> Floats:
    """Of shape (rows, classes). Two classes have one row of weights, the second's."""
    scores: Floats = product(rows, coef) + intercept
    if scores.shape[1] == 1:
        return np.concatenate([np.zeros_like(scores), scores], axis=1)
    return scores


def softmax(scores: Floats) -> Floats:
    shares = np.exp(scores - scores.max(axis=1, keepdims=True))
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def log_softmax(scores: Floats) -> Floats:
    behind = scores - scores.max(axis=1, keepdims=True)
    return np.asarray(behind - np.log(np.exp(behind).sum(axis=1, keepdims=True)))


def top_classes(scores: Floats, k: int) -> Floats:
    """The positions of each row's k best scores, then their probabilities. Ties go to the first."""
    if k <= 16:
        left, best = scores.copy(), np.empty((len(scores), k), np.intp)
        for rank in range(k):
            best[:, rank] = left.argmax(axis=1)
            left[np.arange(len(left)), best[:, rank]] = -np.inf
    else:
        best = np.argsort(-scores, axis=1, kind="stable")[:, :k]
    return np.concatenate([best, np.take_along_axis(softmax(scores), best, axis=1)], axis=1)
