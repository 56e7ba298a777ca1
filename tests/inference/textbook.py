"""The multinomial model written out slowly and plainly, as an oracle.

`theta` runs through the columns of `design` for one class after another, against the first class.
"""

import numpy as np
from scipy.special import softmax


def with_ones(X):
    return np.insert(np.asarray(X, float), 0, 1, axis=1)


def probabilities(theta, design, offset=0):
    scores = np.insert(design @ theta.reshape(-1, design.shape[1]).T, 0, 0, axis=1)
    return softmax(scores + offset, axis=1)


def information(theta, design, weight, offset=0):
    rows = zip(design, probabilities(theta, design, offset)[:, 1:], weight, strict=True)
    return sum(w * np.kron(np.diag(p) - np.outer(p, p), np.outer(x, x)) for x, p, w in rows)


def scores(theta, design, y, weight):
    p = probabilities(theta, design)
    residuals = weight[:, None] * (np.eye(p.shape[1])[y] - p)[:, 1:]
    return np.array([np.kron(r, x) for r, x in zip(residuals, design, strict=True)])


def derivative(function, at, step=1e-5):
    steps = step * np.eye(len(at))
    return np.stack([function(at + h) - function(at - h) for h in steps], axis=-1) / (2 * step)


def delta_method(function, theta, covariance):
    """The function's values, flat, and their standard errors."""
    jacobian = derivative(lambda at: np.ravel(function(at)), theta)
    return np.ravel(function(theta)), np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
