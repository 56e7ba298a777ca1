"""Running the sweeps through the folds, and choosing among the candidates."""

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.interrupts import check_in
from .._runtime.types import Floats, Mask, Matrix
from .._runtime.warn import warn
from .._solvers.fits import Fits
from .._solvers.path import PathPoint
from .._solvers.progress import progress_bar
from .._solvers.result import Status
from .folds import Fold, Folds
from .sweeps import Sweep

_TIE = 1e-12  # relative; equal scores of the folds can add up to means that differ by rounding

# The scores of a run of fits on a fold's held-out rows, given each fit's `Sweep.parameters`.
RunScorer = Callable[[Fold, Fits, Iterable[dict[str, Any]]], Iterable[float]]


@dataclass
class Track:
    """What one fold has found along one sweep: an entry for each candidate so far."""

    scores: list[float] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)  # the held-out log loss
    n_features: list[int] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    lengths: list[Matrix] = field(default_factory=list)  # of the features, in an only fold
    last: PathPoint | None = None  # if the sweep may be continued
    seconds: float = 0.0


class Choice(NamedTuple):
    sweep: Sweep
    point: int
    best_point: int  # differs from `point` under the one-standard-error rule
    row: int  # of the results
    lengths: list[Matrix]  # as in the first fold's `Track`


class Search:
    """Runs the sweeps, and continues those whose scores have not yet turned.

    Without a `scorer`, a candidate's score is its negated log loss.
    """

    def __init__(
        self, folds: Folds, sweeps: list[Sweep], scorer: RunScorer | None, verbose: int
    ) -> None:
        self.sweeps, self._scorer = sweeps, scorer
        self._tracks = [[Track() for _ in sweeps] for _ in folds.splits]
        bar = progress_bar(desc="Cross-validating", unit=" fits") if verbose else nullcontext()
        with bar as self._bar:
            while True:
                if self._bar is not None:
                    self._bar.total = len(folds.splits) * sum(len(s.values) for s in self.sweeps)
                folds.each(self._catch_up)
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
            warn(
                f"{unscored} of {len(scores)} folds have no finite score, and are left out of the "
                "means."
            )
        behind = np.where(np.isfinite(mean), -mean, np.inf)
        candidates = [s.parameters(i) for s in self.sweeps for i in range(len(s.values))]
        first = self.sweeps[0]
        names = "alpha", "l1_ratio", first.varies, *["relax"] * (first.relax is not None)
        return {
            **{f"param_{name}": np.array([each[name] for each in candidates]) for name in names},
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
        lengths = self._tracks[0][number].lengths
        return Choice(self.sweeps[number], row - first, best - first, row, lengths)

    def _catch_up(self, fold: Fold) -> None:
        """Brings the fold's tracks to the ends of their sweeps."""
        pairs = zip(self.sweeps, self._tracks[fold.number], strict=True)
        behind = [(sweep, track) for sweep, track in pairs if len(track.scores) < len(sweep.values)]
        for _, alike in groupby(behind, key=lambda pair: id(pair[0].options)):
            self._follow(fold, *zip(*alike, strict=True))

    def _follow(self, fold: Fold, sweeps: Sequence[Sweep], tracks: Sequence[Track]) -> None:
        """The sweeps differ only in `relax`, so they share each fit and its refit."""
        sweep, track = sweeps[0], tracks[0]
        began = time.perf_counter() - track.seconds
        rest = replace(sweep, values=sweep.values[len(track.scores) :])
        for fits in fold.follow(rest, track.last, track.seconds):
            counts = fits.feature_counts().tolist()
            lengths = [fits.feature_lengths()] if len(self._tracks) == 1 else []
            for each in tracks:
                each.n_features += counts
                each.lengths += lengths
            if sweep.relax is None:
                self._score(fold, sweep, track, fits, fits.statuses)
                continue
            for i in range(len(fits)):
                fit, candidate = fits.solution(i), sweep.candidate(len(track.scores))
                relaxes, spent = [each.relax for each in sweeps], time.perf_counter() - began
                blends = fold.relaxed(fit, candidate, relaxes, spent)
                for own, its, blend in zip(sweeps, tracks, blends, strict=True):
                    # Late on a path most refits separate the classes, and their scores show it.
                    status = fit.status if blend.status is Status.NO_OPTIMUM else blend.status
                    self._score(fold, own, its, Fits.of(blend, fits.history_of(i)), [status])
        last = None
        if sweep.last_onset is not None:
            last = PathPoint(float(sweep.values[-1]), fits.solution(len(fits) - 1), None)
        for each in tracks:
            each.last, each.seconds = last, time.perf_counter() - began

    def _score(
        self, fold: Fold, sweep: Sweep, track: Track, fits: Fits, statuses: list[Status]
    ) -> None:
        check_in()
        losses, first = fold.log_loss(fits), len(track.scores)
        if self._scorer is None or np.isnan(losses).all():
            track.scores += (-losses).tolist()
        else:
            candidates = map(sweep.parameters, range(first, first + len(fits)))
            track.scores += self._scorer(fold, fits, candidates)
        track.losses += losses.tolist()
        track.statuses += statuses
        if self._bar is not None:
            self._bar.update(len(fits))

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
