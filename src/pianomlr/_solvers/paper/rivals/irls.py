"""Iteratively reweighted least squares, which is Newton's method."""

import numpy as np

from ...._runtime.types import Floats
from .quadratic import Quadratic
from .stacked import Iterates, Stacked


def irls(problem: Stacked, w: Floats) -> Iterates:
    """Steps are halved until they descend: from the paper's starts, whole ones diverge."""
    problem.require_memory(copies=12, matrices=4, side=w.size)
    d, m = problem.shape
    value, gradient = problem.evaluate(w)
    while True:
        yield w, value
        hessian = problem.data.hessian(problem.weights(w), np.zeros(d - 1))
        if not problem.problem.intercept:
            hessian[-m:] = hessian[:, -m:] = 0
        step = Quadratic(problem, hessian).step(w, gradient)
        slope = np.vdot(gradient + problem.l2 * w, step)
        for length in 0.5 ** np.arange(80):
            new_value, new_gradient = problem.evaluate(w + length * step)
            if new_value < value + 1e-4 * length * slope:
                break
        else:
            return
        w, value, gradient = w + length * step, new_value, new_gradient
