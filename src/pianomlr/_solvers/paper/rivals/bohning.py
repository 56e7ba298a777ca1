"""Krishnapuram et al.'s MM, the paper's "MM". Böhning's bound on every Hessian is

    B = (I - 11'/m) / 2  (x)  X'X,

or X'X / 4 where two classes share one score.
"""

import numpy as np
from scipy import sparse

from ...._runtime.types import Floats
from .quadratic import Quadratic
from .stacked import Iterates, Stacked
from .sweep import Sweep


def bohning(problem: Stacked, w: Floats) -> Iterates:
    method = _all_at_once if problem.problem.penalty.is_smooth else _one_at_a_time
    return method(problem, w)


def _all_at_once(problem: Stacked, w: Floats) -> Iterates:
    """Where the classes sum to zero, B acts on each as X'X / 2, which is factorised once."""
    d, m = problem.shape
    problem.require_memory(copies=12, matrices=3, side=d)
    value, gradient = problem.evaluate(w)
    yield w, value
    root = np.sqrt(problem.mass / (4 if m == 1 else 2))[:, None]
    scaled = problem.X * root
    gram = scaled.T @ scaled
    bound = Quadratic(problem, gram.toarray() if sparse.issparse(gram) else gram)
    while True:
        w = w + bound.step(w, gradient)
        value, gradient = problem.evaluate(w)
        yield w, value


def _one_at_a_time(problem: Stacked, w: Floats) -> Iterates:
    """Each weight in turn becomes soft(w_i - r_i / B_ii, lambda / B_ii)."""
    m = problem.shape[1]
    sweep = Sweep(problem)
    diagonal = problem.squared_norms * (1 / 4 if m == 1 else (1 - 1 / m) / 2)
    while True:
        value, gradient = problem.evaluate(w)
        yield w, value
        w = sweep(w, sweep.unsettled(w, gradient), diagonal)
