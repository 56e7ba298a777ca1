"""Running the sweeps through the folds, and choosing among the candidates."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._runtime.types import Floats, Mask
from ..._solvers.monitor import Solution
from ..._solvers.result import Status
from .sweeps import Sweep

_TIE = 1e-12  # relative; equal scores of the folds can add up to means that differ by rounding


@dataclass
class Track:
    """What one fold has found along one sweep: an entry for each candidate so far."""

    scores: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)  # the held-out log loss
    n_features: list[int] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    last_fit: Solution | None = None  # if the sweep may be continued
    seconds: float = 0.0


Tracks = list[list[Track]]  # by fold, then by sweep


class Choice(NamedTuple):
    sweep: Sweep
    point: int
    best_point: int  # differs from `point` under the one-standard-error rule
    row: int  # of the results


class Search:
    """`follow(sweeps, tracks)` must bring every track to the end of its sweep."""

    def __init__(
        self, sweeps: list[Sweep], n_folds: int, follow: Callable[[list[Sweep], Tracks], None]
    ) -> None:
        self.sweeps, self._tracks = sweeps, [[Track() for _ in sweeps] for _ in range(n_folds)]
        while True:
            follow(self.sweeps, self._tracks)
            longer = list(map(_continued, self.sweeps, zip(*self._tracks, strict=True)))
            if all(new is old for new, old in zip(longer, self.sweeps, strict=True)):
                return
            self.sweeps = longer

    @property
    def statuses(self) -> list[Status]:
        return [status for fold in self._tracks for track in fold for status in track.statuses]

    def results(self) -> dict[str, NDArray[Any]]:
        scores = self._table("scores")
        mean, deviation, error = _moments(scores)
        if not np.isfinite(mean).any():
            raise ValueError(
                "No candidate has a finite score in the folds; try another scoring or cv."
            )
        if unscored := len(scores) - _scored(scores).sum():
            warnings.warn(
                f"{unscored} of {len(scores)} folds have no finite score, and are left out of the "
                "means.",
                stacklevel=3,
            )
        behind = np.where(np.isfinite(mean), -mean, np.inf)
        candidates = [sweep.candidate(i) for sweep in self.sweeps for i in range(len(sweep.values))]
        relaxes = [sweep.relax for sweep in self.sweeps for _ in sweep.values]
        return {
            **{
                f"param_{name}": np.array([getattr(candidate, name) for candidate in candidates])
                for name in dict.fromkeys(("alpha", "l1_ratio", self.sweeps[0].varies))
            },
            **({} if relaxes[0] is None else {"param_relax": np.array(relaxes)}),
            **{f"split{number}_test_score": row for number, row in enumerate(scores)},
            "mean_test_score": mean,
            "std_test_score": deviation,
            "sem_test_score": error,
            "rank_test_score": 1
            + np.sort(behind).searchsorted(behind * (1 - _TIE * np.sign(behind))),
            "mean_n_features": self._table("n_features").mean(axis=0),
        }

    def choice(self, one_se: bool) -> Choice:
        """The best score wins; then the least log loss; then the simpler model."""
        score, _, score_error = _moments(self._table("scores"))
        loss, _, loss_error = _moments(self._table("losses"))
        tied = _near_the_top(score)
        best = row = int(_near_the_top(np.where(tied, -loss, np.nan)).argmax())
        starts = np.cumsum([0] + [len(sweep.values) for sweep in self.sweeps])
        number = int(starts.searchsorted(best, "right")) - 1
        first = int(starts[number])
        if one_se:
            # Among candidates that the score cannot tell apart, the log loss sets the limit.
            near = np.where(
                tied,
                loss <= loss[best] + loss_error[best],
                score >= score[best] - score_error[best],
            )
            row = first + int((near & np.isfinite(score))[first:].argmax())
        return Choice(self.sweeps[number], row - first, best - first, row)

    def _table(self, name: str) -> Floats:
        """Shape (folds, candidates)."""
        return np.array([np.concatenate([getattr(t, name) for t in fold]) for fold in self._tracks])


def _continued(sweep: Sweep, tracks: Sequence[Track]) -> Sweep:
    if any(Status.MAX_TIME in track.statuses for track in tracks):
        return sweep
    scores, losses = np.array([(track.scores, track.losses) for track in tracks]).swapaxes(0, 1)
    return sweep.continued(_moments(scores)[0], _moments(losses)[0])


def _scored(table: Floats) -> Mask:
    return np.asarray(np.isfinite(table).any(axis=1))


def _moments(table: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, the deviation and the mean's standard error, over the folds that have a score."""
    usable = table[_scored(table)] if _scored(table).any() else table
    with np.errstate(invalid="ignore"):
        mean, deviation = usable.mean(axis=0), usable.std(axis=0)
    return mean, deviation, deviation / np.sqrt(max(len(usable) - 1, 1))


def _near_the_top(values: Floats) -> Mask:
    top = values.max(where=np.isfinite(values), initial=-np.inf)
    return np.asarray(np.isfinite(values) & (values >= top - _TIE * abs(top)))
