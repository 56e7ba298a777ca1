"""The fold engine: each fold fits candidates to its training rows, and scores them on the rest."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any, TypeVar

import numpy as np
from sklearn import config_context, get_config

from .._data import Data, LocalData, Weights
from .._fitting.options import Options
from .._fitting.relaxation import Relaxation
from .._fitting.rows import Rows
from .._fitting.tracer import Tracer
from .._runtime.threads import one_blas_thread
from .._runtime.types import Floats, Indices
from .._solvers.fits import Fits
from .._solvers.monitor import Solution
from .._solvers.path import PathPoint
from .._solvers.result import History, Status
from .held_out import Models, Seen
from .sweeps import Sweep

_Result = TypeVar("_Result")
Question = Callable[[Rows, Indices], Any]  # about some rows, of which those are held out
Sums = Callable[[Rows, Indices], Iterator[Floats]]  # a question with an answer for each block


@dataclass(frozen=True)
class Fold:
    number: int
    n_features: int
    seen: Seen
    data: Data | None  # None if the training rows hold a single class, which leaves nothing to fit
    ask: Callable[[Question], list[Any]]  # gets an answer from each place where rows lie
    held_out: LocalData | None = None  # if the solver can score them as it goes

    def follow(
        self, sweep: Sweep, after: PathPoint | None = None, seconds_spent: float = 0.0
    ) -> Iterator[Fits]:
        """The sweep's fits, in the runs of a `Tracer`."""
        if self.data is not None:
            return sweep.fits(self._tracer(self.data, sweep.options, seconds_spent), after)
        nothing = Solution(Weights.empty(self.n_features, np.zeros(1)), 0.0, 0.0, Status.CONVERGED)
        return repeat(Fits.of(nothing, History(np.zeros(1), np.zeros(1))), len(sweep.values))

    def relaxed(
        self, fit: Solution, options: Options, relaxes: Sequence[Any], seconds_spent: float = 0.0
    ) -> list[Solution]:
        """A fit under these options at each degree of relaxation, from one refit."""
        if self.data is None:
            return [fit] * len(relaxes)
        tracer = self._tracer(self.data, options, seconds_spent)
        return list(map(Relaxation(self.data, tracer.options, fit, tracer.limits).at, relaxes))

    def log_loss(self, fits: Fits, least_log: float = -np.inf) -> Floats:
        """Of each fit, with its log probabilities raised to at least `least_log`."""
        if len(fits.held_out_losses) and least_log == -np.inf:
            return fits.held_out_losses
        return self._mean(partial(Models.of(fits, self.seen).losses, least_log=least_log), fits)

    def accuracy(self, fits: Fits) -> Floats:
        return self._mean(Models.of(fits, self.seen).hits, fits)

    def _mean(self, sums: Sums, fits: Fits) -> Floats:
        """NaN if the held-out rows have no weight."""
        totals, weights = zip(*self.ask(partial(_total_and_weight, sums)), strict=True)
        return np.asarray(sum(totals) / sum(weights) if any(weights) else [np.nan] * len(fits))

    def _tracer(self, data: Data, options: Options, seconds_spent: float) -> Tracer:
        options = options.among(self.seen.labels[self.seen.mask])
        return Tracer(data, options, seconds_spent, self.held_out)


def _total_and_weight(sums: Sums, rows: Rows, taken: Indices) -> tuple[Any, float]:
    mass = rows.targets.mass[taken]
    return sum(sums(rows, taken[mass > 0])), mass.sum()  # a row without weight may hold anything


class Folds(ABC):
    """A fold lives only for as long as a task needs it, since its data may be large."""

    splits: Sequence[Any]

    def each(self, task: Callable[[Fold], _Result]) -> list[_Result]:
        """The task's result for every fold. They run side by side."""
        config = get_config()

        def configured(fold: Fold) -> _Result:
            with config_context(**config):  # scikit-learn keeps its settings by thread
                return task(fold)

        with one_blas_thread():
            return self._run(configured)

    @abstractmethod
    def _run(self, task: Callable[[Fold], _Result]) -> list[_Result]: ...
