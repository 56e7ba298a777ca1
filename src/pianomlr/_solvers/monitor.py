"""The record of a fit, and its limits."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from .._data import Weights
from .._runtime.interrupts import check_in, checking
from .._runtime.types import Floats
from .progress import FitLog, FitProgress
from .result import History, Status

FINEST_TOL = 1e-12  # a gap cannot be computed more closely
_GRACE = 0.5  # seconds after max_time, in which a solver may end its step and find the gap
_PER_SECOND = 1e10  # multiplications of one thread in LAPACK, on a modest processor

_Found = TypeVar("_Found")
Translate = Callable[[Weights], Weights]


class Solution(NamedTuple):
    weights: Weights
    objective: float
    gap: float
    status: Status
    escape: Weights | None = None  # where no optimum exists: a direction that separates classes


class _OutOfTime(Exception):
    pass


@dataclass
class Monitor:
    """One per fit. `stop` is "optimal" or the paper's "change"."""

    tol: float = 1e-6
    max_iter: int = 10_000
    max_time: float | None = None
    stop: str = "optimal"
    verbose: int = 0
    prove: bool = False
    seed: int = 0
    bisect: bool = False  # whether solver="piano" finds its roots as the paper does
    began: float = field(default_factory=time.perf_counter)
    # Called after iterations, with a function that builds the current weights.
    observer: Callable[[Callable[[], Weights]], None] | None = None
    objectives: list[float] = field(default_factory=list, init=False)
    seconds: list[float] = field(default_factory=list, init=False)
    unit: float = field(default=1.0, init=False)  # of the objectives that it is given
    _progress: FitProgress | FitLog | None = field(default=None, init=False)
    _translations: tuple[Translate, ...] = field(default=(), init=False)  # the innermost first
    _kept: tuple[float, Callable[[], Weights]] | None = field(default=None, init=False)

    def watch(self, solve: Callable[[], Solution], traffic: object) -> Solution:
        """Runs a solver. With `verbose` it has a bar or a log, and then any `traffic` is told."""
        if not self.verbose:
            return self.in_time(solve)
        with closing(FitLog() if self.verbose > 1 else FitProgress(self.tol)) as self._progress:
            solution = self.in_time(solve)
            self._progress.finish(solution.status)
        if traffic is not None:
            print(f"Dask: {traffic}", file=sys.stderr)
        return solution

    def in_time(self, solve: Callable[[], _Found]) -> _Found | Solution:
        """Cuts a solver off, even within a pass, once it is overdue and a point has been kept."""

        def check() -> None:
            if self._kept and self.seconds_left < -_GRACE:
                raise _OutOfTime

        if self.max_time is None:
            return solve()
        try:
            with checking(check):
                check()
                return solve()
        except _OutOfTime:
            assert self._kept is not None
            objective, weights = self._kept
        self.begin(objective)
        self.objectives[-1] = objective
        return Solution(weights(), objective, np.nan, Status.MAX_TIME)

    def keep(self, objective: float, weights: Weights) -> None:
        """The answer, should time run out. The weights must stay as they are."""
        if self.max_time is not None:
            self._kept = self.unit * objective, self._lazily(weights)

    def inner(self, tol: float | None = None, logged: bool = False) -> Monitor:
        """For a solve within this one, with its own record and the same deadline."""
        tol = self.tol if tol is None else tol
        inner = Monitor(tol, max_time=self.max_time, seed=self.seed, began=self.began)
        if logged and isinstance(self._progress, FitLog):
            inner.verbose, inner.unit, inner._progress = (
                self.verbose,
                self.unit,
                FitLog(is_inner=True),
            )
        return inner

    @property
    def goal(self) -> float:
        """The relative gap that ends a fit, unless the paper's rule does so first."""
        return max(self.tol, FINEST_TOL) if self.stop == "optimal" else FINEST_TOL

    @property
    def is_watched(self) -> bool:
        """Whether anything needs each iteration as it happens."""
        return bool(self.observer or self._progress)

    @property
    def iterations(self) -> int:
        return len(self.objectives) - 1

    @property
    def history(self) -> History:
        return History(np.array(self.objectives), np.array(self.seconds))

    @contextmanager
    def translating(self, translate: Translate) -> Iterator[None]:
        """For a solve in other coordinates, which `translate` turns into the present ones."""
        outer = self._translations
        self._translations = translate, *outer
        try:
            yield
        finally:
            self._translations = outer

    def _lazily(self, weights: Weights) -> Callable[[], Weights]:
        return partial(reduce, lambda inner, outward: outward(inner), self._translations, weights)

    def record(
        self,
        objective: float,
        weights: Weights | None = None,
        left: float = np.inf,
        seconds: float | None = None,
        details: str = "",
    ) -> None:
        """`left` estimates what is left to gain. It and the `details` are only shown."""
        if weights is not None:
            self.keep(objective, weights)
            if self.observer is not None:
                self.observer(self._lazily(weights))
        self.objectives.append(self.unit * objective)
        self.seconds.append(self.elapsed if seconds is None else seconds)
        if self._progress is not None:
            self._progress.show(self.iterations, self.objectives[-1], self.unit * left, details)

    def extend(self, objectives: Floats, seconds: Floats) -> None:
        """Records a solver's start and its iterations afterwards."""
        entries = zip(objectives.tolist(), seconds.tolist(), strict=True)
        least = self.begin(next(entries)[0]) if self.objectives else np.inf
        for objective, second in entries:
            self.record(min(objective, least), None, np.inf, second)

    def begin(self, objective: float, weights: Weights | None = None) -> float:
        """Records the starting point, unless an earlier stage has. Returns the last record."""
        if weights is not None and not (self._kept and self._kept[0] <= self.unit * objective):
            self.keep(objective, weights)
        if not self.objectives:
            self.record(objective)
        return self.objectives[-1] / self.unit

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def seconds_left(self) -> float:
        return np.inf if self.max_time is None else self.max_time - self.elapsed

    @property
    def may_begin(self) -> bool:
        """Whether the limits allow any iteration."""
        return self.max_iter > 0 and self.seconds_left > 0

    def affords(self, multiplications: float) -> bool:
        """Whether a factorisation, which cannot stop halfway, would end about in time."""
        return multiplications < _PER_SECOND * (max(self.seconds_left, 0) + 1)

    def limit(self) -> Status | None:
        """A reason to stop that has nothing to do with the optimum."""
        check_in()
        if self.stop == "change" and self.iterations > 0:
            before, now = self.objectives[-2:]
            if abs(before - now) <= self.tol * abs(before):
                return Status.SMALL_CHANGE
        if self.iterations >= self.max_iter:
            return Status.MAX_ITER
        if self.seconds_left <= 0:
            return Status.MAX_TIME
        return None


def remaining_descent(objectives: list[float]) -> float:
    """What is left if the objective goes on falling at its recent linear rate."""
    window = max(2, len(objectives) // 6)
    if len(objectives) <= 2 * window:
        return np.inf
    # A long fit can slow to a steady crawl, which a long window takes for dying down.
    windows = (window, window // 4) if window >= 16 else (window,)
    return max(_left_at_the_rate_of(objectives, each) for each in windows)


def _left_at_the_rate_of(objectives: list[float], window: int) -> float:
    first, middle, last = objectives[-1 - 2 * window], objectives[-1 - window], objectives[-1]
    earlier, later = first - middle, middle - last
    if later <= 0:
        return 0.0
    return later * later / (earlier - later) if earlier > later else np.inf
