"""Relaxed fits: the L1 penalty chooses the weights, and a refit undoes some of its shrinkage."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from .._data import Data, Weights
from .._runtime.warn import warn
from .._solvers.convex import solve_on_support
from .._solvers.monitor import Monitor, Solution
from .._solvers.result import Status
from .._validation.arguments import check_number
from .options import Options


@dataclass
class Relaxation:
    """Of the penalised `fit`. One refit serves every degree, within the `monitor`'s limits."""

    data: Data
    options: Options
    fit: Solution
    monitor: Monitor

    def at(self, relax: float | None) -> Solution:
        """The objective and the gap stay those of the penalised fit: a blend minimises nothing."""
        if not (relax and self.options.alpha and self.options.l1_ratio):
            return self.fit
        refit, share = self._refit, float(relax)
        support = refit.weights.support
        # Written so that a weight on which both agree, as on a bound, stays exactly there.
        blend = refit.weights.values
        blend = blend + (1 - share) * (self.fit.weights.on(support) - blend)
        if bounds := self.options.bounds and self.options.bounds.on_scores():
            weights = blend[: support.n_weights]
            weights.clip(*bounds.over(support), out=weights)  # against rounding
        status = refit.status if self.fit.status is Status.CONVERGED else self.fit.status
        return self.fit._replace(weights=Weights(support, blend), status=status)

    @cached_property
    def _refit(self) -> Solution:
        ridge = self.options.alpha * (1 - self.options.l1_ratio)
        smooth = replace(self.options, alpha=ridge, l1_ratio=0.0, l0_alpha=0.0, max_nonzero=None)
        problem, start = smooth.problem(self.data), self.fit.weights.nonzero()
        if not start.support.n_weights:
            return self.fit._replace(weights=start)
        monitor = replace(self.monitor.inner(), max_iter=self.monitor.max_iter)
        monitor.keep(self.fit.objective, start)
        return monitor.in_time(lambda: solve_on_support(problem, start, monitor))


def relaxed(data: Data, options: Options, fit: Solution, monitor: Monitor, relax: Any) -> Solution:
    """A model's final weights, with a warning if the refit falls short."""
    solution = Relaxation(data, options, fit, monitor).at(relax)
    if solution.status is not fit.status:
        cause = f"it stopped with the status '{solution.status}'."
        if solution.status is Status.NO_OPTIMUM:
            cause = (
                "the selected features separate some classes, so without a penalty their weights "
                "can grow for ever. Those returned are finite; for stable ones, keep some ridge "
                "with an l1_ratio below 1."
            )
        message = f"The refit for relax did not converge: {cause}"
        warn(message, ConvergenceWarning)
    return solution


def check_relax(relax: Any, options: Options) -> None:
    check_number("relax", relax, most=1)
    if relax and not (options.alpha and options.l1_ratio):
        message = "relax changes nothing without an L1 penalty: set alpha and l1_ratio above 0."
        warn(message)
