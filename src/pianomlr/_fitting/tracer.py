"""Fits along falling alphas or rising sizes, for `path` and for cross-validation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from .._data import Data, LocalData
from .._objective.problem import Problem
from .._runtime.types import Floats, Indices
from .._solvers import factored
from .._solvers.fits import Fits
from .._solvers.monitor import Monitor, Solution
from .._solvers.path import PathPoint, certified, next_point, null_point
from .._solvers.registry import run
from .options import Options

RIDGE_HEADROOM = 1e3  # no ridge gives exact zeros, so its grid starts this far above the lasso's


class Tracer:
    """Paths on checked data. `max_time` runs from construction, less any `seconds_spent` before.

    The fits come in runs: all that the factored solver proves at once, and the others one by one.
    That solver also gives the losses of any `held_out` rows.
    """

    def __init__(
        self,
        data: Data,
        options: Options,
        seconds_spent: float = 0.0,
        held_out: LocalData | None = None,
    ) -> None:
        self.data, self.options, self._held_out = data, options, held_out
        self.limits = options.monitor()  # which each fit copies
        self.limits.verbose = 0
        if options.max_time is not None:
            self.limits.max_time = options.max_time - seconds_spent

    def problem(self, **changes: Any) -> Problem:
        return replace(self.options, sparse_coef=True, **changes).problem(self.data)

    @cached_property
    def null(self) -> PathPoint:
        """The fit without penalised weights, at the least alpha of a lasso that gives it."""
        return null_point(self.problem(alpha=1.0, l1_ratio=1.0), self.limits)

    @property
    def largest_alpha(self) -> float:
        """The least alpha at which every penalised weight is zero; for a ridge, nearly zero."""
        ratio = self.options.l1_ratio
        return self.null.alpha / ratio if ratio else self.null.alpha * RIDGE_HEADROOM

    def along_alphas(
        self,
        alphas: Floats,
        after: PathPoint | None = None,
        show: Callable[[int], object] | None = None,
    ) -> Iterator[Fits]:
        """`after` is a fit to go on from. Now and then, `show` is told how far a long run is."""
        past, done = [after] if after else [], 0
        if proven := self._at_once(alphas[alphas > 0], after, show):
            yield proven
            if (done := len(proven)) == len(alphas):
                return
            past += [PathPoint(alphas[i], proven.solution(i), None) for i in range(done)[-2:]]
        yield from self._one_by_one(alphas[done:], past)

    def along_sizes(self, sizes: Indices) -> Iterator[Fits]:
        fit = None
        for size in sizes.tolist():
            problem, monitor = self.problem(max_nonzero=size), replace(self.limits)
            if fit:
                monitor.keep(fit.objective, fit.weights)
            start = fit.weights if fit else problem.null_weights()
            fit = run(self.options.solver, problem, start, monitor)
            yield _alone(problem, fit, monitor)

    def _at_once(
        self, alphas: Floats, after: PathPoint | None, show: Callable[[int], object] | None
    ) -> Fits | None:
        if self.options.solver != "auto" or not len(alphas):
            return None
        problem = self.problem(alpha=1.0)
        if after:
            start = after.solution.weights
        elif problem.free.any() or self.data.offset_spread:
            start = self.null.solution.weights  # so that the largest alpha has exact zeros
        else:
            start = problem.null_weights()
        room = factored.room_for(problem, start, self.limits, problem.everything.size, len(alphas))
        return room and factored.follow(
            problem, start, alphas, self.limits, room, show, self._held_out
        )

    def _one_by_one(self, alphas: Floats, past: list[PathPoint]) -> Iterator[Fits]:
        options, largest = self.options, self.largest_alpha
        past = [point for point in past if point.alpha < largest][-2:]
        past = past or [self.null._replace(alpha=largest)]
        for alpha in alphas.tolist():
            problem, monitor, last = self.problem(alpha=alpha), replace(self.limits), past[-1]
            if monitor.max_time is not None:
                self._keep(last, problem, monitor)
            if options.solver != "auto":
                fit = run(options.solver, problem, last.solution.weights, monitor)
                past = [PathPoint(alpha, fit, None)]
            elif alpha * options.l1_ratio > 0 and alpha >= largest:
                fit = certified(problem, self.null)
                if options.prove and not fit.gap <= options.tol * fit.objective:
                    fit = run("auto", problem, fit.weights, monitor)
            else:
                point = monitor.in_time(partial(next_point, problem, alpha, past, monitor))
                past = [
                    last,
                    point if isinstance(point, PathPoint) else PathPoint(alpha, point, None),
                ]
                fit = past[-1].solution
            yield _alone(problem, fit, monitor)

    def _keep(self, point: PathPoint, problem: Problem, monitor: Monitor) -> None:
        """An earlier point, as the answer to this `problem` should time run out."""
        weights, earlier = point.solution.weights, self.problem(alpha=point.alpha)
        loss = point.solution.objective - earlier.penalty.value(weights)
        monitor.keep(loss + problem.penalty.value(weights), weights)


def _alone(problem: Problem, fit: Solution, monitor: Monitor) -> Fits:
    monitor.begin(fit.objective)  # where every weight is zero, no solver has run
    return Fits.of(fit, monitor.history, fit.objective - problem.penalty.value(fit.weights))
