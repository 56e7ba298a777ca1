"""Gopal and Yang's log-concavity bound, the paper's "LC".

With a_j = mass_j / sum_i exp(z_ji) at the current point, each class minimises by itself

    sum_j a_j exp(z_ji)  -  v_i . w_i  +  ridge(w_i).
"""

from functools import partial

import numpy as np

from ...._runtime.types import Floats, Indices
from .lbfgs import COPIES, Lbfgs, dots
from .parallel import parallel_map, useful_threads
from .stacked import Iterates, Stacked


def lc(problem: Stacked, w: Floats) -> Iterates:
    """Each thread takes a group of classes, and advances them together by matrix products."""
    problem.require_memory(COPIES)
    data, m = problem.data, problem.shape[1]
    groups = np.array_split(np.arange(m), min(m, useful_threads(problem)))
    solvers = [Lbfgs() for _ in groups]
    X, v, l2 = problem.X, problem.class_sums.T, problem.l2.T
    offset = np.zeros((m, 1)) if data.targets.offset is None else data.targets.offset.T
    with np.errstate(divide="ignore"):
        log_mass = np.log(problem.mass)
    normalisers, unused = np.empty(data.n_rows), np.empty(w.size)

    def bound(v: Floats, log_a: Floats, rows: Floats) -> tuple[Floats, Floats]:
        terms = np.exp(rows @ X.T + log_a)
        value = terms.sum(axis=1, keepdims=True) + dots(rows, l2 * rows / 2 - v)
        return value, terms @ X + l2 * rows - v

    def update(classes: Indices, solver: Lbfgs) -> Floats:
        log_a = log_mass - normalisers + offset[classes]
        return solver.minimise(partial(bound, v[classes], log_a), w.T[classes])

    with parallel_map(len(groups)) as each:
        while True:
            weights = problem.weights(w)
            loss = data.gradient(weights, unused, normalisers=normalisers)
            yield w, loss + problem.problem.penalty.value(weights)
            w = np.vstack(list(each(update, groups, solvers))).T
