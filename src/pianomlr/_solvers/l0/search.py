"""Growth, exchanges of many units at once, and a best-first search over single swaps.

The model only proposes. Each proposal is refitted, and only a lower objective is adopted.
"""

from dataclasses import replace

import numpy as np

from ..._data import Weights
from ..._objective.problem import Problem
from ..._runtime.threads import one_blas_thread
from ..._runtime.types import Indices
from ..convex import solve_convex, solve_on_support
from ..monitor import Monitor, Solution
from ..result import Status
from ..scaling import at_unit_weight
from . import units
from .candidates import all_are_candidates, candidates
from .pool import Pool

_ROUGH = 1e-3  # the tolerance of a fit that is only a stepping stone
_FINE = 1e-5  # and of one that is compared with its neighbours
_TRIALS = 4  # the neighbours of a support that are refitted
_DETOURS = 3  # worse supports searched in a row, where that takes no new candidates
_NOTHING = np.empty(0, np.int64)


@at_unit_weight
@one_blas_thread()
def solve_l0(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    penalty = problem.penalty
    if not penalty.l0.any() and units.available(problem) <= units.limit(problem):
        unlimited = replace(problem, penalty=penalty.convex_part())
        return solve_convex(unlimited, start, monitor)._replace(gap=np.nan)
    search = _SupportSearch(problem, start, monitor)
    try:
        search.run()
    except _LimitReached as reached:
        return search.best._replace(status=reached.args[0])
    return search.best


class _LimitReached(Exception):
    pass


class _SupportSearch:
    """`best` is always feasible, and its objective is the last in the monitor's record."""

    def __init__(self, problem: Problem, start: Weights, monitor: Monitor) -> None:
        self.problem, self.monitor = problem, monitor
        self._priced = bool(problem.penalty.l0.any())
        self._last_pool: tuple[Indices, int, Pool] | None = None
        self.best = self._judged(units.completed(problem, units.strongest(problem, start)))
        monitor.begin(self.best.objective, self.best.weights)

    def run(self) -> None:
        problem = self.problem
        if self._size():  # a start may be worse than none
            self._check_limits()
            self._adopt(self._judged(units.completed(problem, problem.null_weights())))
        if self.best.weights.support.n_weights or problem.data.offset_spread:
            self._polish(_ROUGH)
        self._resize()
        count = self._size() // 4
        while count > 1 and not self._is_perfect():
            if not self._exchange(count):
                count //= 2
        if self._priced:
            self._resize()
        self._explore()
        self._polish(self.monitor.tol)

    def _resize(self) -> None:
        """Adds and drops units in batches, while the model expects a gain and is right."""
        limit = units.limit(self.problem)
        while True:
            size = self._size()
            stride = max(1, size // 2, 0 if self._priced else int(np.ceil(limit / 3)))
            room = 0 if self._is_perfect() else int(min(stride, limit - size))
            pool = self._pool(self.best.weights, max(room, size // 4))
            leaving = pool.tableau.greedy(stride * self._priced, entering=False, profitable=True)
            entering = pool.tableau.greedy(room, entering=True, profitable=True)
            if not (self._try_prefixes(pool, leaving) or self._try_prefixes(pool, entering)):
                break
        # Against a rough fit, rivals could win just by being more precise.
        self._adopt(self._refit(pool, _NOTHING, _FINE, np.inf))

    def _try_prefixes(self, pool: Pool, move: Indices) -> bool:
        while len(move):
            if self._adopt(self._refit(pool, move, _ROUGH, self.best.objective)):
                return True
            move = move[: len(move) // 2]
        return False

    def _exchange(self, count: int) -> bool:
        """Adds `count` units, and drops as many by what each is worth after a refit."""
        pool = self._pool(self.best.weights, count)
        entering = pool.tableau.greedy(count, entering=True, profitable=False)
        if not len(entering):
            return False
        larger = self._refit(pool, entering, _ROUGH, np.inf).weights
        excess = units.size(self.problem, larger) - self._size()
        pool = Pool(self.problem, larger, _NOTHING)
        leaving = pool.tableau.greedy(excess, entering=False, profitable=False)
        unchanged = np.array_equal(pool.keys(leaving), self.best.weights.support.keys)
        if unchanged or len(leaving) < excess:
            return False
        return self._adopt(self._refit(pool, leaving, _FINE, self.best.objective))

    def _explore(self) -> None:
        """Refits the neighbours of the best support whose neighbours are yet unseen. Once the best
        of all is a local optimum that is a worse one, through which a way out may lead."""
        patience = 1 + _DETOURS * all_are_candidates(self.problem)
        frontier, idle = [self.best], 0
        tried = {self.best.weights.support.keys.tobytes()}
        while frontier and idle < patience:
            if self._is_perfect() and not (self._priced and self._size()):
                return  # no loss left to gain, and no price to save
            weights, idle, trials = frontier.pop(0).weights, idle + 1, 0
            pool = self._pool(weights, 1)
            may_add = units.size(self.problem, weights) < units.limit(self.problem)
            for move in pool.tableau.neighbours(_TRIALS * (patience + 1), may_add):
                if (name := pool.keys(move).tobytes()) in tried:
                    continue
                tried.add(name)
                frontier.append(self._refit(pool, move, _FINE, self.best.objective))
                trials += 1
                if self._adopt(frontier[-1]):
                    idle = 0
                if idle == 0 or trials == _TRIALS:
                    break
            frontier = sorted(frontier, key=lambda fit: fit.objective)[:patience]

    def _polish(self, tol: float) -> None:
        """By the convex solver, whose verdict stands for the whole fit."""
        fit = self._charged(solve_on_support(self.problem, self.best.weights, self._inner(tol)))
        self._adopt(fit)
        self.best = fit._replace(objective=self.best.objective)

    def _refit(self, pool: Pool, move: Indices, tol: float, target: float) -> Solution:
        price = units.price(self.problem, pool.keys(move))
        return self._charged(pool.refit(move, self._inner(tol), target - price))

    def _charged(self, fit: Solution) -> Solution:
        """A convex fit with the price of its nonzeros, of which a lasso may have removed some."""
        weights = fit.weights
        if not weights.values[: weights.support.n_weights].all():
            weights = units.completed(self.problem, weights.nonzero())
        if fit.status is Status.MAX_TIME:  # its value may be in single precision
            return self._judged(weights, fit.status)
        price = units.price(self.problem, weights.support.keys)
        return fit._replace(weights=weights, objective=fit.objective + price)

    def _judged(self, weights: Weights, status: Status = Status.CONVERGED) -> Solution:
        problem, compact = self.problem.around(weights)
        return Solution(weights, problem.value(compact), np.nan, status)

    def _adopt(self, fit: Solution) -> bool:
        """Keeps the fit if it is the best yet. Returns whether it is better by more than `tol`."""
        gain = self.best.objective - fit.objective
        if gain > 0:
            self.best = fit
            self.monitor.record(fit.objective, fit.weights)
        if fit.status is Status.MAX_TIME:
            raise _LimitReached(fit.status)
        return gain > max(self.monitor.tol, 1e-12) * fit.objective

    def _pool(self, weights: Weights, entries: int) -> Pool:
        """The last one still serves if the support is the same."""
        keys, last = weights.support.keys, self._last_pool
        if last and last[1] >= entries and np.array_equal(last[0], keys):
            return last[2]
        self._check_limits()
        self._last_pool = last = None  # frees the old one first
        outside = candidates(self.problem, weights, self._convex_value(), entries)
        self._last_pool = keys, max(entries, 1), Pool(self.problem, weights, outside)
        return self._last_pool[2]

    def _inner(self, tol: float) -> Monitor:
        self._check_limits()
        return self.monitor.inner(tol)

    def _check_limits(self) -> None:
        if status := self.monitor.limit():
            raise _LimitReached(status)

    def _size(self) -> int:
        return units.size(self.problem, self.best.weights)

    def _convex_value(self) -> float:
        price = units.price(self.problem, self.best.weights.support.keys)
        return max(self.best.objective - price, 0)

    def _is_perfect(self) -> bool:
        """Whether the support separates all classes for free, which leaves no loss to gain."""
        tiny = self._convex_value() < 1e-6 * self.problem.data.class_totals.min()
        return bool(tiny and self.problem.free.any())
