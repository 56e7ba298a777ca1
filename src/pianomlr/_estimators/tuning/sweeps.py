"""The candidates of a cross-validation, and how far down the default grid of alphas goes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._data import Data
from ..._fitting.options import Options
from ..._fitting.tracer import Tracer, as_sizes
from ..._runtime.types import Floats
from ..._solvers.monitor import Solution
from ..._validation.arguments import check_number

_FIRST_ALPHAS = 30  # of the default grid; they set its spacing
_MOST_ALPHAS = 500  # fifty decades, beyond any difference of units
_ROUND = 5  # alphas added at a time, over which the trend is judged: half a decade of a lasso
_LEVEL = 1e-3  # of the first candidate's log loss: a smaller change is no trend
_FREE = 10.0  # a feature has shown its worth once alpha is this many times below its onset
_UNPENALISED = 1e2  # and the penalty no longer holds it back this many times below
_EXHAUSTED = 1e10  # and this many times below, the penalty is lost in the loss's rounding


@dataclass(frozen=True)
class Sweep:
    """One path of candidates, the simplest first. With a `last_onset`, it may be continued."""

    options: Options
    varies: str  # "alpha" or "max_nonzero"
    values: NDArray[Any]
    last_onset: float | None = None
    relax: float | None = None  # sweeps that differ only in this share one `options`

    def candidate(self, point: int) -> Options:
        return replace(self.options, **{self.varies: self.values[point].item()})

    def fits(
        self, tracer: Tracer, first: int = 0, last_fit: Solution | None = None
    ) -> Iterator[tuple[int, Solution]]:
        """From the point `first` on, given the fit of the one before."""
        if self.varies == "max_nonzero":
            return tracer.along_sizes(self.values)
        after = None if last_fit is None else (float(self.values[first - 1]), last_fit)
        return ((first + i, fit) for i, fit in tracer.along_alphas(self.values[first:], after))

    def tracer(self, data: Data, seconds_spent: float = 0.0) -> Tracer:
        limit = self.options.max_time
        left = None if limit is None else max(limit - seconds_spent, 0)
        return Tracer(data, replace(self.options, sparse_coef=True, max_time=left))

    def continued(self, scores: Floats, losses: Floats) -> Sweep:
        """Itself if the mean held-out scores and log losses so far have turned, or else longer."""
        if self.last_onset is None or self.values[-1] * _EXHAUSTED <= self.last_onset:
            return self
        recent, level = losses[-_ROUND - 1 :], _LEVEL * losses[0]
        has_turned = recent[-1] > recent.min() + level and recent[-1] >= recent[-2]
        # A level stretch may only be the gap between columns of different units.
        has_settled = np.ptp(recent) <= level and self.values[-1] * _UNPENALISED <= self.last_onset
        score_rises = scores[-_ROUND:].max() > scores[:-_ROUND].max()
        if has_settled or (has_turned and not score_rises) or not np.isfinite(recent).all():
            return self
        return self.longer(_ROUND)

    def longer(self, count: int) -> Sweep:
        steps = np.arange(1, min(count, _MOST_ALPHAS - len(self.values)) + 1)
        added = self.values[-1] * (self.values[1] / self.values[0]) ** steps
        return replace(self, values=np.append(self.values, added)) if len(added) else self


def plan_sweeps(
    data: Data, options: Options, alphas: Any, min_ratio: Any, l1_ratios: Any, max_nonzeros: Any
) -> list[Sweep]:
    """What the arguments of `PianoClassifierCV` stand for."""
    by_size, sweeps = max_nonzeros is not None, []
    if alphas is None and by_size:
        alphas = [1.0]
    for ratio in as_ratios(float(not by_size) if l1_ratios is None else l1_ratios):
        mixed = replace(options, l1_ratio=ratio)
        tracer = Tracer(data, replace(mixed, sparse_coef=True))
        grid = -np.sort(-tracer.grid(_FIRST_ALPHAS if alphas is None else alphas, min_ratio))
        if by_size:
            sizes = np.sort(as_sizes(max_nonzeros))
            sweeps += [Sweep(replace(mixed, alpha=a), "max_nonzero", sizes) for a in grid]
        elif alphas is None and min_ratio is None:
            sweeps.append(_open_ended(Sweep(mixed, "alpha", grid), tracer))
        else:
            sweeps.append(Sweep(mixed, "alpha", grid))
    return sweeps


def untried(sweep: Sweep, data: Data, best: int, alphas: Any) -> str | None:
    """Where better candidates may lie than the sweep's `best`, as advice to the user."""
    values, last = sweep.values, len(sweep.values) - 1
    if not last or (sweep.last_onset is not None and len(values) < _MOST_ALPHAS):
        return None
    if sweep.varies == "max_nonzero":
        most = data.n_features * (1 if sweep.options.grouped else data.n_scores)
        if (group := sweep.options.feature_groups) is not None:
            most = group.max() + 1
        at_end = best == last and values[last] < most
        return f"The largest of max_nonzeros, {values[last]}, scored best." if at_end else None
    default = "Leave out alphas and alpha_min_ratio for a grid that goes as far as it needs to."
    if best == last and values[last] > 0:
        return f"The smallest alpha of the grid, {values[last]:.4g}, scored best. {default}"
    tracer = sweep.tracer(data)
    if isinstance(alphas, Integral | None):
        if values[last] > tracer.onsets().informative > 0:
            return (
                f"The grid ends at alpha={values[last]:.4g}, before the columns in small units "
                f"get any weight. {default} Or set standardize=True."
            )
    elif best == 0 and values[0] < tracer.largest_alpha:
        return f"The largest alpha of the grid, {values[0]:.4g}, scored best. {default}"
    return None


def _open_ended(sweep: Sweep, tracer: Tracer) -> Sweep:
    """The sweep, stretched at its own spacing over the onsets of all informative features.

    Columns in large units set the start of a grid, and if they are noise, the held-out score
    turns long before the others have any weight.
    """
    onsets, grid = tracer.onsets(), sweep.values
    if not onsets.first:
        return sweep
    step = np.log(grid[0] / grid[1])
    if not sweep.options.l1_ratio:  # a lasso starts from all zeros, but a ridge from a guess
        above = min(np.ceil(np.log(onsets.first / grid[0]) / step), _MOST_ALPHAS // 2)
        grid = np.append(grid[0] * np.exp(step * np.arange(above, 0, -1)), grid)
    below = int(np.ceil(np.log(grid[-1] * _FREE / onsets.informative) / step))
    return replace(sweep, values=grid, last_onset=onsets.last).longer(below)


def as_ratios(l1_ratios: Any) -> list[float]:
    ratios = [l1_ratios] if isinstance(l1_ratios, Real | str) else list(l1_ratios)
    if not ratios:
        raise ValueError("l1_ratios is empty; give at least one ratio.")
    for ratio in ratios:
        check_number("Each of l1_ratios", ratio, most=1)
    return [float(ratio) for ratio in ratios]
