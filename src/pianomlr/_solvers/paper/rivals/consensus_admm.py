"""The parallel ADMM that Gopal and Yang compare with: blocks of rows must agree on the weights."""

import numpy as np

from ...._data import local_data
from ...._runtime.types import Floats
from .admm import alternate
from .stacked import Iterates, Stacked

BLOCKS = 4  # fixed, so that the iterates do not depend on the number of threads


def consensus_admm(problem: Stacked, z: Floats) -> Iterates:
    """Rows are dealt in turn, so that data sorted by label gives blocks that are alike."""
    X, targets, n = problem.data.X, problem.data.targets, problem.data.n_rows
    dealt = (np.arange(first, n, BLOCKS) for first in range(min(BLOCKS, n)))
    return alternate(problem, z, [local_data(X[rows], targets.take(rows), 1) for rows in dealt])
