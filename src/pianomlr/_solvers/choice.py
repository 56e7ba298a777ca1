"""The cost model that chooses between the factored solver and the sampled one.

With A weights in play, the factored solver's time goes into Hessians of (rows + 1000) A^2 steps.
The sampled solver's hardly depends on A. The benchmark `crossover` shows where the two meet.
"""

import math
from typing import NamedTuple

import numpy as np

from .._data import LocalData, Weights
from .._objective.problem import Problem

_FACTOR_ROWS = 1000  # whose Hessian takes as long as a factor, and the solves with it
_ONE_FIT = 7e7  # steps of a Hessian, at which a smooth fit takes both solvers as long
_SHARING = 0.6  # a path's points share Hessians, so it affords this power of their number
_POINT = 1500  # steps for each row, that every further point costs the sampled solver
_DENSE_PATH = 100  # points; more are as easy for the one solver as for the other
_GROWING = 2  # a lasso's single fit has far fewer weights for most of its steps
_GROUPS = 0.6  # they need a new factor at every step
_SPARSE = 0.5  # the sampled solver skips the zeros of the columns in play
_CHEAP_SCAN = 2e7  # multiplications: a few milliseconds, of the sampled solver's hundred
_FEW_EACH = 8  # weights for each score, with less room than which no lasso gets far
_TABLES = 5  # that the factored solver keeps, of a value for each row and class
_CACHED, _SPARE = 2**18, 2**22  # values: 2 MiB, and the 32 MiB that it may take beside any X


class Room(NamedTuple):
    """For the weights in play."""

    most: int  # beyond which the sampled solver is the faster
    likely: int  # that the optimum has at most


def room_to_factor(problem: Problem, start: Weights, size: int, points: int = 1) -> Room | None:
    """For `size` weights, at so many `points` of a path. None if the sampled solver is to begin."""
    data, penalty = problem.data, problem.penalty
    n, m = data.n_rows, data.n_scores
    if not isinstance(data, LocalData) or _TABLES * n * m > max(data.entries, _SPARE):
        return None
    most = _most_weights(problem, min(points, _DENSE_PATH))
    if not penalty.has_lasso:
        return Room(most, size) if size <= most else None
    unselected = min(m * int(np.count_nonzero(penalty.l1 == 0)), size)
    if max(unselected, int(np.count_nonzero(start.values))) > most:
        return None
    # A lasso keeps at most one for each row and score, and far fewer if there are many scores.
    # A ridge beside it lets more in.
    dilution = 1 + float(penalty.l2.sum()) / float(penalty.l1.sum())
    likely = int(min(size, unselected + n * math.sqrt(m) * dilution))
    # It may well stay smaller. Finding that out takes a scan, which a path needs anyway.
    is_cheap = points > 1 or data.entries * (m + 4) <= _CHEAP_SCAN
    return Room(most, likely) if likely <= most or (is_cheap and _FEW_EACH * m <= most) else None


def _most_weights(problem: Problem, points: int) -> int:
    data, penalty, n = problem.data, problem.penalty, problem.data.n_rows
    most = math.sqrt(_ONE_FIT * points**_SHARING / (n + _FACTOR_ROWS) + _POINT * (points - 1))
    if penalty.has_lasso:
        most *= _GROWING if points == 1 else 1
        most *= _GROUPS if penalty.grouped and data.n_scores > 1 else 1
    if n * min(most, data.n_features) > data.entries + _CACHED:  # dense copies of sparse columns
        most = min(_SPARSE * most, max(data.entries, _SPARE) / n)
    return int(most)
