"""The candidates of a cross-validation, and how far down the default grid of alphas goes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._data import Data
from .._fitting.grids import as_alphas, as_shares, as_sizes
from .._fitting.options import Options
from .._fitting.tracer import Tracer
from .._runtime.types import Floats
from .._solvers.fits import Fits
from .._solvers.path import PathPoint

_FIRST_ALPHAS = 30  # of the default grid; they set its spacing
_MOST_ALPHAS = 500  # fifty decades, beyond any difference of units
_ROUND = 5  # alphas added at a time, over which the trend is judged: half a decade of a lasso
_LEVEL = 1e-3  # of the first candidate's log loss: a smaller change is no trend
_FREE = 10.0  # a feature has shown its worth once alpha is this many times below its onset
_UNPENALISED = 1e2  # and the penalty no longer holds it back this many times below
_EXHAUSTED = 1e10  # and this many times below, the penalty is lost in the loss's rounding
_RIDGE_ONSET = 10.0  # times the loss's curvature: a ridge then leaves a tenth of a weight
_INFORMATIVE = 0.1  # of the strongest correlation between a column and the classes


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

    def parameters(self, point: int) -> dict[str, Any]:
        """The arguments of `PianoClassifier` in which candidates may differ."""
        fixed = {name: getattr(self.options, name) for name in ("alpha", "l1_ratio", "max_nonzero")}
        return fixed | {self.varies: self.values[point].item(), "relax": self.relax or 0.0}

    def fits(self, tracer: Tracer, after: PathPoint | None = None) -> Iterator[Fits]:
        if self.varies == "max_nonzero":
            return tracer.along_sizes(self.values)
        return tracer.along_alphas(self.values, after)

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


def plan_sweeps(model: Any, data: Data, options: Options) -> list[Sweep]:
    """What the arguments of a `PianoClassifierCV` stand for."""
    by_size, alphas, sweeps = model.max_nonzeros is not None, model.alphas, []
    if alphas is None:
        alphas = [1.0] if by_size else _FIRST_ALPHAS
    ratios = float(not by_size) if model.l1_ratios is None else model.l1_ratios
    for ratio in as_shares("l1_ratios", ratios):
        tracer = Tracer(data, mixed := replace(options, l1_ratio=ratio))
        grid = -np.sort(-as_alphas(alphas, model.alpha_min_ratio, tracer))
        if by_size:
            sizes = np.sort(as_sizes(model.max_nonzeros))
            sweeps += [Sweep(replace(mixed, alpha=a), "max_nonzero", sizes) for a in grid]
        elif model.alphas is None and model.alpha_min_ratio is None:
            sweeps.append(_open_ended(Sweep(mixed, "alpha", grid), _onsets(tracer)))
        else:
            sweeps.append(Sweep(mixed, "alpha", grid))
    if model.relaxes is None:
        return sweeps
    # In increasing order, so that of two equal scores the less relaxed wins.
    relaxes = sorted(set(as_shares("relaxes", model.relaxes)))
    return [replace(sweep, relax=relax) for sweep in sweeps for relax in relaxes]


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
    tracer = Tracer(data, sweep.options)
    if isinstance(alphas, Integral | None):
        if values[last] > _onsets(tracer).informative > 0:
            return (
                f"The grid ends at alpha={values[last]:.4g}, before the columns in small units "
                f"get any weight. {default} Or set standardize=True."
            )
    elif best == 0 and values[0] < tracer.largest_alpha:
        return f"The largest alpha of the grid, {values[0]:.4g}, scored best. {default}"
    return None


def _open_ended(sweep: Sweep, onsets: _Onsets) -> Sweep:
    """The sweep, stretched at its own spacing over the onsets of all informative features.

    Columns in large units set the start of a grid, and if they are noise, the held-out score
    turns long before the others have any weight.
    """
    grid = sweep.values
    if not onsets.first:
        return sweep
    step = np.log(grid[0] / grid[1])
    if not sweep.options.l1_ratio:  # a lasso starts from all zeros, but a ridge from a guess
        above = min(np.ceil(np.log(onsets.first / grid[0]) / step), _MOST_ALPHAS // 2)
        grid = np.append(grid[0] * np.exp(step * np.arange(above, 0, -1)), grid)
    below = int(np.ceil(np.log(grid[-1] * _FREE / onsets.informative) / step))
    return replace(sweep, values=grid, last_onset=onsets.last).longer(below)


class _Onsets(NamedTuple):
    """The alphas below which features begin to act. All are 0 if no penalised feature can."""

    first: float
    informative: float  # the last of the features that tell of y by themselves
    last: float  # of any feature, were it as informative as the best


def _onsets(tracer: Tracer) -> _Onsets:
    """Estimates from the fit without weights, which follow each column's units and factor."""
    data, ratio, null = tracer.data, tracer.options.l1_ratio, tracer.null
    lasso, ridge = (tracer.problem(alpha=1.0, l1_ratio=r) for r in (1.0, 0.0))
    acts = (lasso.penalty.l1 > 0) & (lasso.reach > 0) & (lasso.scale > 0)
    assert null.scan is not None
    slope, scale = null.scan.feature_norms()[acts], lasso.scale[acts]
    if not (null.alpha and slope.any()):
        return _Onsets(0.0, 0.0, 0.0)
    correlation = slope / scale / (slope / scale).max()
    lasso_onset = scale / lasso.penalty.l1[acts]
    lasso_onset *= null.alpha / (lasso_onset * correlation).max()
    shares = data.class_totals / data.class_totals.sum()
    curvature = (data.class_totals * (1 - shares)).mean() * scale**2
    ridge_onset = _RIDGE_ONSET * curvature / ridge.penalty.l2[acts]

    def onset(strength: Floats | float) -> Floats:
        return np.asarray(1 / (ratio / (lasso_onset * strength) + (1 - ratio) / ridge_onset))

    informative = onset(np.maximum(correlation, _INFORMATIVE))[correlation >= _INFORMATIVE]
    return _Onsets(float(onset(1.0).max()), float(informative.min()), float(onset(1.0).min()))
