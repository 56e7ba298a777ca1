"""Fits along a grid of alphas or of sizes, for `path` and for cross-validation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data import Data
from .._runtime.concurrent import stop_if_abandoned
from .._runtime.types import Floats, Indices
from .._runtime.warn import warn
from .._solvers import choice, factored
from .._solvers.fits import Fits, Trace
from .._solvers.monitor import Solution
from .._solvers.path import Station, certified, next_station, null_station
from .._solvers.registry import run
from .._solvers.result import Status
from .._solvers.scaling import unit_of_weight
from .._validation.arguments import check_number
from .options import Options

_RIDGE_HEADROOM = 1e3  # no ridge gives exact zeros, so its grid starts this far above the lasso's
_RIDGE_ONSET = 10.0  # times the loss's curvature: a ridge then leaves a tenth of a weight
_INFORMATIVE = 0.1  # of the strongest correlation between a column and the classes


class Onsets(NamedTuple):
    """The alphas below which features begin to act. All are 0 if no penalised feature can."""

    first: float
    informative: float  # the last of the features that tell of y by themselves
    last: float  # of any feature, were it as informative as the best


class Tracer:
    """Paths on checked data. `options.max_time` runs from construction, for all of them together.

    The generators yield (position in the request, solution), in the order that is fastest.
    """

    def __init__(self, data: Data, options: Options) -> None:
        self.data, self.options = data, options
        self._template = replace(options.monitor(), verbose=0)
        self.monitor = self._template  # of the fit that was yielded last

    @property
    def largest_alpha(self) -> float:
        """The least alpha at which every penalised weight is zero; for a ridge, nearly zero."""
        ratio = self.options.l1_ratio
        return self._null.alpha / ratio if ratio else self._null.alpha * _RIDGE_HEADROOM

    def grid(self, alphas: Any, min_ratio: float | None = None) -> Floats:
        """The alphas that a count or a sequence stands for."""
        if not isinstance(alphas, Integral):
            if min_ratio is not None:
                raise ValueError("alpha_min_ratio applies to a count of alphas, not to a sequence.")
            return np.array(_listed("alphas", alphas, whole=False), dtype=np.float64)
        _check_count("alphas", alphas)
        if min_ratio is None:
            min_ratio = 1e-2 if self.data.n_rows < self.data.n_features else 1e-3
            min_ratio /= 1 if self.options.l1_ratio else _RIDGE_HEADROOM
        check_number("alpha_min_ratio", min_ratio, most=1)
        if min_ratio == 0:
            raise ValueError("alpha_min_ratio must be above 0; list the alphas to include 0.")
        # Where no penalised feature can help, every alpha gives the same fit.
        return np.geomspace(1, float(min_ratio), int(alphas)) * (self.largest_alpha or 1.0)

    def onsets(self) -> Onsets:
        """Estimates from the fit without weights, which follow each column's units and factor."""
        data, ratio = self.data, self.options.l1_ratio
        lasso, ridge = (
            replace(self.options, alpha=1.0, l1_ratio=r).problem(data) for r in (1.0, 0.0)
        )
        acts = (lasso.penalty.l1 > 0) & (lasso.reach > 0) & (lasso.scale > 0)
        assert self._null.scan is not None
        pull, scale = self._null.scan.feature_norms()[acts], lasso.scale[acts]
        if not (self._null.alpha and pull.any()):
            return Onsets(0.0, 0.0, 0.0)
        correlation = pull / scale / (pull / scale).max()
        lasso_onset = scale / lasso.penalty.l1[acts]
        lasso_onset *= self._null.alpha / (lasso_onset * correlation).max()
        shares = data.class_totals / data.class_totals.sum()
        curvature = (data.class_totals * (1 - shares)).mean() * scale**2
        ridge_onset = _RIDGE_ONSET * curvature / ridge.penalty.l2[acts]

        def onset(strength: Floats | float) -> Floats:
            return np.asarray(1 / (ratio / (lasso_onset * strength) + (1 - ratio) / ridge_onset))

        informative = onset(np.maximum(correlation, _INFORMATIVE))[correlation >= _INFORMATIVE]
        return Onsets(float(onset(1.0).max()), float(informative.min()), float(onset(1.0).min()))

    def along_alphas(
        self, alphas: Floats, after: tuple[float, Solution] | None = None
    ) -> Iterator[tuple[int, Solution]]:
        """`after` is a larger alpha and its fit, from which the path goes on."""
        order = np.argsort(-alphas, kind="stable")
        proven = self._at_once(alphas[order], after)
        for point in range(proven.n_proven):
            stop_if_abandoned()
            self.monitor = replace(self._template)
            self.monitor.extend(*proven.history_of(point))
            yield int(order[point]), proven.solution(point)
        rest = self._one_by_one(alphas[order], proven, after)
        yield from zip(order[proven.n_proven :].tolist(), rest, strict=True)

    def trace(self, alphas: Floats, sizes: Indices | None, show: Callable[[int], object]) -> Trace:
        """Along rising `sizes`, or else along falling `alphas`. `show` is told the count done."""
        if sizes is None:
            proven = self._at_once(alphas, show=show)
            parts, done, fits = [proven.trace()], proven.n_proven, self._one_by_one(alphas, proven)
        else:
            parts, done, fits = [], 0, (fit for _, fit in self.along_sizes(sizes))
        show(done)
        for count, fit in enumerate(fits, done + 1):
            self.monitor.begin(fit.objective)  # where every weight is zero, no solver has run
            parts.append(Trace.of(fit, self.monitor.history))
            show(count)
        return Trace.joined(parts)

    def _at_once(
        self,
        alphas: Floats,
        after: tuple[float, Solution] | None = None,
        show: Callable[[int], object] | None = None,
    ) -> Fits:
        """The first of these falling alphas, for as far as the factored solver takes them."""
        problem, alphas = replace(self.options, alpha=1.0).problem(self.data), alphas[alphas > 0]
        none = Fits.none(self.data.n_features, self.data.n_scores)
        is_usual = self.options.solver == "auto" and unit_of_weight(problem) == 1
        if not (len(alphas) and is_usual and self._template.may_begin):
            return none
        if after:
            start = after[1].weights
        elif problem.free.any() or self.data.offset_spread:
            start = self._null.solution.weights  # so that the largest alpha has exact zeros
        else:
            start = problem.null_weights()
        if not (
            room := choice.room_to_factor(problem, start, problem.everything.size, len(alphas))
        ):
            return none
        return factored.follow(problem, start, alphas, self._template, room, show)

    def _one_by_one(
        self, alphas: Floats, proven: Fits, after: tuple[float, Solution] | None = None
    ) -> Iterator[Solution]:
        """The rest of these falling alphas."""
        options, done = self.options, proven.n_proven
        if done == len(alphas):
            return
        known = [after, *((alphas[i], proven.solution(i)) for i in range(done)[-2:])]
        past = [
            Station(fit[0], fit[1], None) for fit in known if fit and fit[0] < self.largest_alpha
        ][-2:]
        past = past or [self._null._replace(alpha=self.largest_alpha)]
        for alpha in alphas[done:].tolist():
            self.monitor = replace(self._template)
            problem = replace(options, alpha=alpha).problem(self.data)
            if options.solver != "auto":
                fit = run(options.solver, problem, past[-1].solution.weights, self.monitor)
                past = [Station(alpha, fit, None)]
            elif alpha * options.l1_ratio > 0 and alpha >= self.largest_alpha:
                fit = certified(problem, self._null)
                if options.prove and not fit.gap <= options.tol * fit.objective:
                    fit = run("auto", problem, fit.weights, self.monitor)
            else:
                past = [past[-1], next_station(problem, alpha, past, self.monitor)]
                fit = past[-1].solution
            yield fit

    def along_sizes(self, sizes: Indices) -> Iterator[tuple[int, Solution]]:
        start = None
        for position in np.argsort(sizes, kind="stable").tolist():
            problem = replace(self.options, max_nonzero=int(sizes[position])).problem(self.data)
            start, self.monitor = start or problem.null_weights(), replace(self._template)
            solution = run(self.options.solver, problem, start, self.monitor)
            start = solution.weights
            yield position, solution

    @cached_property
    def _null(self) -> Station:
        lasso = replace(self.options, alpha=1.0, l1_ratio=1.0)
        return null_station(lasso.problem(self.data), self._template)


def as_sizes(max_nonzeros: Any) -> Indices:
    """The sizes that a count or a sequence stands for."""
    if isinstance(max_nonzeros, Integral):
        _check_count("max_nonzeros", max_nonzeros)
        return np.arange(1, int(max_nonzeros) + 1)
    return np.array(_listed("max_nonzeros", max_nonzeros, whole=True), dtype=np.int64)


def warn_of_unconverged(statuses: Any) -> None:
    """One warning for all the fits of a path."""
    if causes := Counter(status for status in statuses if status is not Status.CONVERGED):
        listed = ", ".join(f"{count} with status '{cause}'" for cause, count in causes.items())
        message = f"Of {len(statuses)} fits on the path, some did not converge: {listed}."
        warn(message, ConvergenceWarning)


def _check_count(name: str, count: Any) -> None:
    if isinstance(count, bool) or count < 1:
        raise ValueError(f"{name} must be a count of at least 1 or a sequence, not {count!r}.")


def _listed(name: str, values: Any, whole: bool) -> list[Any]:
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
        values = values.tolist()  # Python's own numbers are far quicker to check
    try:
        listed = [] if isinstance(values, str | bytes) else list(values)
    except TypeError:
        listed = []
    if not listed:
        raise ValueError(f"{name} must be a count or a sequence of numbers, not {values!r}.")
    for value in listed:
        check_number(f"Each of {name}", value, most=2**62 if whole else 1e300, whole=whole)
    return listed
