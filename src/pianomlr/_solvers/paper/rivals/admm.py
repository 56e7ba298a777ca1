"""Boyd et al.'s ADMM, and the loop that its consensus form shares.

Each block b of rows has its own copy w_b of the weights, and z carries the penalty:

    w_b = argmin loss_b(w) + rho |w - z + u_b|^2 / 2
    z   = argmin penalty(z) + rho sum_b |w_b - z + u_b|^2 / 2
    u_b = u_b + w_b - z
"""

from collections.abc import Sequence

import numpy as np

from ...._data import LocalData
from ...._runtime.types import Floats
from .lbfgs import COPIES, Lbfgs, dots
from .parallel import parallel_map, useful_threads
from .stacked import Iterates, Stacked

IMBALANCE = 10  # rho is doubled or halved when one residual is this many times the other
MAX_CHANGES = 100  # convergence is proved for a rho that settles


def admm(problem: Stacked, z: Floats) -> Iterates:
    """All rows are one block."""
    return alternate(problem, z, [problem.data])


def alternate(problem: Stacked, z: Floats, blocks: Sequence[LocalData]) -> Iterates:
    """The iterates are z, whose zeros are exact. Their objective may rise."""
    problem.require_memory(COPIES * len(blocks))
    solvers = [Lbfgs() for _ in blocks]
    w = np.stack([z] * len(blocks))
    u, rho, changes = np.zeros_like(w), 1.0, 0

    def update(block: LocalData, solver: Lbfgs, start: Floats, target: Floats) -> Floats:
        def augmented(row: Floats) -> tuple[Floats, Floats]:
            loss, gradient = problem.loss(row, block)
            way = row - target.ravel()
            return loss + rho * dots(way, way) / 2, gradient.ravel() + rho * way

        return solver.minimise(augmented, start.reshape(1, -1)).reshape(start.shape)

    with parallel_map(min(len(blocks), useful_threads(problem))) as each:
        while True:
            yield z, problem.evaluate(z)[0]
            w = np.stack(list(each(update, blocks, solvers, w, z - u)))
            previous, z = z, problem.prox((w + u).mean(axis=0), rho * len(blocks))
            u += w - z
            primal = np.linalg.norm(w - z)
            dual = rho * np.sqrt(len(blocks)) * np.linalg.norm(z - previous)
            if changes < MAX_CHANGES and max(primal, dual) > IMBALANCE * min(primal, dual):
                factor = 2 if primal > dual else 0.5
                rho, u, changes = rho * factor, u / factor, changes + 1
