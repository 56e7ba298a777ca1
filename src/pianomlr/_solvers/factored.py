"""The factored solver of cpp/factored/: Newton's method on the exact Hessian, with a proof."""

import sys
from collections.abc import Callable

import numpy as np

from .._data import LocalData, Support, Weights
from .._objective.penalty import ColumnGroupPenalty
from .._objective.problem import Problem
from .._runtime.interrupts import check_in
from .._runtime.kernels import native
from .._runtime.types import Floats, Indices
from . import choice
from .choice import Room
from .fits import Fits
from .monitor import Monitor, Solution
from .result import History, Status
from .scaling import unit_of_weight

# Of tol. The weights' error is the root of the objective's, and their digits cost a step or two.
_POLISH = 1e-6
_FINEST_AIM = 1e-14  # of the objective: a gain that rounding errors still let it reach

Points = tuple[Indices, Indices, Floats, Floats]  # as in `Fits`
Attend = Callable[[int, float, float, Points], bool]


def room_for(
    problem: Problem, start: Weights, monitor: Monitor, size: int, points: int = 1
) -> Room | None:
    """For `size` weights at so many `points` of a path. None if this solver is not to begin."""
    # The paper's rule would take one of a lasso's stages for the end.
    is_usual = monitor.may_begin and monitor.stop == "optimal" and unit_of_weight(problem) == 1
    return choice.room_to_factor(problem, start, size, points) if is_usual else None


def solve(problem: Problem, start: Weights, monitor: Monitor, room: Room) -> Solution:
    """A proven fit, or else the best point so far, for the sampled solver to go on from."""

    def watch(_: int, objective: float, left: float, best: Points) -> bool:
        last = monitor.begin(objective)
        if left < np.inf:  # else this is the start
            support = Support(problem.data.n_features, problem.data.n_scores, best[1])
            monitor.record(min(objective, last), Weights(support, np.append(*best[2:])), left)
        return not monitor.limit()

    aim = max(_POLISH * monitor.goal, _FINEST_AIM)
    watcher = watch if monitor.is_watched else None
    fits = _run(problem, start, np.ones(1), monitor, aim, room, watcher)
    if not watcher:
        monitor.extend(*fits.history)
    return fits.solution(0)


def follow(
    problem: Problem,
    start: Weights,
    alphas: Floats,
    monitor: Monitor,
    room: Room,
    show: Callable[[int], object] | None,
    held_out: LocalData | None,
) -> Fits:
    """Along falling multiples of the penalty, for as far as it can prove them.

    Now and then, `show` is told how many are done.
    """
    aim = max(monitor.tol, _FINEST_AIM)
    return _run(problem, start, alphas, monitor, aim, room, None, show, held_out, only_proven=True)


def _run(
    problem: Problem,
    start: Weights,
    alphas: Floats,
    monitor: Monitor,
    aim: float,
    room: Room,
    watch: Attend | None,
    show: Callable[[int], object] | None = None,
    held_out: LocalData | None = None,
    only_proven: bool = False,
) -> Fits:
    def attend(done: int, *_: object) -> bool:
        check_in()
        if show:
            show(done)
        return True

    data, penalty = problem.data, problem.penalty
    assert isinstance(data, LocalData)
    low, high = penalty.bounds or (None, None)
    # A variance may underflow, and only a column without reach is idle.
    scale = np.where(problem.scale > 0, problem.scale * (problem.reach > 0), problem.reach)
    began = monitor.elapsed
    points, objectives, gaps, losses, other_losses, starts, history, seconds, _ = native.factored(
        data.matrix,
        data.targets.native,
        problem.centre,
        scale,
        problem.intercept,
        penalty.l1,
        penalty.l2,
        _groups(problem),
        low,
        high,
        start.support.keys,
        start.values,
        alphas,
        monitor.goal,
        aim,
        room.most,
        room.likely,
        min(monitor.max_iter, sys.maxsize) - max(monitor.iterations, 0),
        monitor.seconds_left,
        watch or attend,
        watch is not None,
        held_out.matrix if held_out else None,
        held_out.targets.native if held_out else None,
        data.workspace,
    )
    statuses = [Status.CONVERGED if gap >= 0 else Status.STALLED for gap in gaps.tolist()]
    count = statuses.count(Status.CONVERGED) if only_proven else len(statuses)
    (ends, keys, values, intercepts), entries = points, slice(starts[count])
    return Fits(
        data.n_features,
        ends[: count + 1],
        keys[: ends[count]],
        values[: ends[count]],
        intercepts.reshape(-1, data.n_scores)[:count],
        objectives[:count],
        losses[:count],
        gaps[:count],
        statuses[:count],
        starts[: count + 1],
        History(history[entries], began + seconds[entries]),
        other_losses[:count],
    )


def _groups(problem: Problem) -> Indices | None:
    """Each feature's, numbered from 0. None if every weight stands alone."""
    if isinstance(problem.penalty, ColumnGroupPenalty):
        return np.unique(problem.penalty.group, return_inverse=True)[1]
    has_groups = problem.penalty.grouped and problem.penalty.has_lasso and problem.data.n_scores > 1
    return np.arange(problem.data.n_features) if has_groups else None
