"""Facchinei, Scutari and Sagratella's FLEXA, and the loop that its two relatives share.

A weight's best response minimises the penalty plus the loss's second-order expansion in that
weight alone, plus tau (w - w_k)^2 / 2.
"""

from collections.abc import Callable

import numpy as np

from ...._runtime.types import Floats, Mask
from .stacked import Iterates, Stacked

STRIDE = 0.9  # gamma: how much of the way to its best response a weight goes, unless that is zero
SELECTION = 0.1  # sigma: a weight moves if its way is at least this share of the longest
PATIENCE = 2  # tau is halved after this many descents in a row


def flexa(problem: Stacked, w: Floats) -> Iterates:
    """All selected weights move at once."""

    def propose(w: Floats, gradient: Floats, tau: float) -> Floats:
        best, selected = best_responses(problem, w, gradient, tau)
        return np.where(selected, (w + STRIDE * (best - w)) * (best != 0), w)

    return descend(problem, w, propose)


def best_responses(
    problem: Stacked, w: Floats, gradient: Floats, tau: float
) -> tuple[Floats, Mask]:
    """Every weight's, and which are far enough away to be selected."""
    p = problem.probabilities(w)
    curvature = problem.squared.T @ (problem.mass[:, None] * p * (1 - p)) + tau
    best = problem.prox(w - gradient / curvature, curvature)
    way = np.abs(best - w)
    return best, way >= SELECTION * way.max()


def descend(
    problem: Stacked, w: Floats, propose: Callable[[Floats, Floats, float], Floats]
) -> Iterates:
    """Takes the proposals that descend. One that does not is made again with twice the tau."""
    value, gradient = problem.evaluate(w)
    yield w, value
    tau = float(problem.squared_norms.mean() / 2) or 1.0
    descents = failures = 0
    while failures < 60:
        proposal = propose(w, gradient, tau)
        new_value, new_gradient = problem.evaluate(proposal)
        if new_value < value:
            w, value, gradient = proposal, new_value, new_gradient
            yield w, value
            descents, failures = descents + 1, 0
            if descents % PATIENCE == 0:
                tau = max(tau / 2, 1e-12 * problem.squared_norms.mean())
        else:
            descents, failures, tau = 0, failures + 1, 2 * tau
