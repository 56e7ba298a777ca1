"""When float32 will do. It halves the memory traffic, and doubles the width of a vector."""

import numpy as np

from ..._data import Weights
from ..._objective.problem import Problem
from .model import Move, Point, Step

SINGLE_NOISE = 3e-8  # of the objective: by which two float32 passes may differ at one point
SINGLE_ERROR = 1e-6  # and by which one may be off
_WORTHWHILE = 3e6  # multiplications in a pass
_LEAST_PIVOT = 1e-5  # below this, float32 has too few digits for the weakest directions


class Precision:
    """A fit may start in float32. Once that fails it in any way, it stays in float64."""

    def __init__(self, problem: Problem) -> None:
        self.single = suits_single(problem)

    def after_solve(self, step: Step) -> None:
        self.single &= step.pivot > _LEAST_PIVOT

    def after_move(self, move: Move) -> None:
        self.single &= move.length > 0  # else rounding errors may have spoilt the direction

    def has_overflowed(self, point: Point) -> bool:
        with np.errstate(invalid="ignore", over="ignore"):
            if overflowed := point.single and not np.isfinite(point.value + point.gradient.sum()):
                self.promote()
        return overflowed

    def promote(self) -> None:
        self.single = False


def objective(problem: Problem, weights: Weights, loss: float, single: bool) -> float:
    """A float32 value counts as too high, so that a precise one of the same point is below it."""
    return (loss + problem.penalty.convex_value(weights)) * (1 + single * SINGLE_ERROR)


def suits_single(problem: Problem) -> bool:
    """It pays on large problems, and is safe where scales and offsets are moderate."""
    data, penalty, total = problem.data, problem.penalty, problem.data.class_totals.sum()
    if data.work_per_score * (data.n_scores + 4) < _WORTHWHILE or problem.free.any():
        return False
    # A column too small for its weights to move does no harm.
    moves = (problem.reach * total > penalty.l1) & (problem.reach**2 * total > 1e-12 * penalty.l2)
    scale = problem.scale[moves]
    is_moderate = (scale > 1e-9).all() and (data.summary.extent < 1e8).all() and 1e-4 < total < 1e12
    return bool(is_moderate and (np.abs(problem.centre[moves]) <= 30 * scale).all())
