"""The folds of `LogisticRegressionCV`, with every fit kept as scikit-learn lays it out."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._data import Targets
from ..._fitting.rows import Rows
from ..._runtime.memory import require_memory
from ..._runtime.types import Floats
from ..._solvers.result import Status
from ..._tuning.folds import Fold
from ..._tuning.held_out import Seen
from ..._tuning.local import LocalFolds, asking
from ..._tuning.scorers import ACCURACY, LOG_LOSS, Scoring, as_scorer
from ..._tuning.splits import Split
from ..._tuning.sweeps import Sweep
from ..._validation.inputs import as_sample_weight
from .arguments import Grid, Link
from .logistic import LogisticRegression
from .outcome import excused
from .task import Fit, Task

_LEAST_LOG = np.log(np.finfo(np.float64).eps)  # scikit-learn's log loss clips the probabilities


class Trials(NamedTuple):
    """Of one part of the task. The arrays begin with the axes (folds, Cs, ratios)."""

    tables: Floats  # each of shape (scores, features), with a column more for any intercepts
    iterations: NDArray[np.int32]
    scores: Floats
    statuses: list[Status]


@dataclass(frozen=True)
class _TaskFolds(LocalFolds):
    """Every fold has a score for every class."""

    task: Task
    scored: Rows  # with the weights that the scorer is to get

    def _fold(self, number: int, train: Rows, threads: int) -> Fold:
        seen = Seen(train.labels, np.ones(len(train.labels), bool))
        ask = asking(self.scored, self.splits[number][1])
        return Fold(number, train.X.shape[1], seen, self.task.data(train, threads), ask)


def run_trials(
    task: Task,
    part: Targets,
    splits: list[Split],
    grid: Grid,
    ratios: list[float],
    scoring: Any,
    for_scorer: dict[str, Any],
) -> Trials:
    n_scores = 1 if part.n_classes == 2 else part.n_classes
    axes = len(splits), len(grid.Cs), len(ratios)
    shape = *axes, n_scores, task.X.shape[1] + task.has_intercept
    advice = "PianoClassifierCV does not keep every fit."
    require_memory(8.0 * np.prod(shape, dtype=np.float64), "coefs_paths_", advice)
    trials = Trials(np.empty(shape), np.empty(axes, np.int32), np.empty(axes), [])
    order = np.argsort(-grid.alphas, kind="stable")
    sweeps = [Sweep(replace(task.options, l1_ratio=r), "alpha", grid.alphas[order]) for r in ratios]

    def follow(fold: Fold) -> None:
        for at_ratio, sweep in enumerate(sweeps):
            done = 0
            for fits in fold.follow(sweep):
                at_Cs, done = order[done : done + len(fits)], done + len(fits)
                for fit, at_C in zip(map(fits.solution, range(len(fits))), at_Cs, strict=True):
                    table = trials.tables[fold.number, at_C, at_ratio]
                    coef, intercept = task.laid_out(fit.weights)
                    table[:, : coef.shape[1]], table[:, coef.shape[1] :] = coef, intercept[:, None]
                    trials.statuses.append(excused(fit).status)
                places = fold.number, at_Cs, at_ratio
                trials.iterations[places] = np.diff(fits.history_starts) - 1
                if scoring == LOG_LOSS:
                    trials.scores[places] = -fold.log_loss(fits, _LEAST_LOG)
                elif scoring == ACCURACY:
                    trials.scores[places] = fold.accuracy(fits)

    rows = scored = task.rows(part)
    scorer = None if scoring in (LOG_LOSS, ACCURACY) else as_scorer(scoring)
    if scorer is None:
        weight = as_sample_weight(for_scorer.get("sample_weight"), part.n_rows)
        scored = task.rows(replace(part, count=weight))
    _TaskFolds(rows, splits, None, task.options.n_jobs, task, scored).each(follow)
    if scorer is not None:
        y = 2 * part.label - 1 if task.link is Link.ONE_VS_REST else task.y
        every = Scoring(scorer, task.X, y, for_scorer, second_is_positive=True)
        for tables, scores, (_, test) in zip(trials.tables, trials.scores, splits, strict=True):
            scores[:] = _scores_in_turn(task, tables, grid, every.take(test))
    return trials


def _scores_in_turn(task: Task, tables: Floats, grid: Grid, scoring: Scoring) -> Floats:
    """Of one fold's fits, in scikit-learn's order, since a scorer may keep state."""
    known: dict[str, Any] = {"n_features_in_": task.X.shape[1]}
    if task.link is Link.ONE_VS_REST:
        known |= {"classes_": np.array([-1, 1]), "_link": Link.SOFTMAX.value}
    scores = np.empty(tables.shape[:2])
    for at_ratio, at_C in np.ndindex(scores.T.shape):
        strength = {"alpha": grid.alphas[at_C]} if grid.is_of_alphas else {"C": grid.Cs[at_C]}
        model = LogisticRegression(**strength)
        model.__dict__.update(task.attributes([fit_in(tables[at_C, at_ratio], task)]) | known)
        scores[at_C, at_ratio] = scoring(model)
    return scores


def fit_in(table: Floats, task: Task) -> Fit:
    """A copy, which nothing that is done to a model can carry back into `coefs_paths_`."""
    d = task.X.shape[1]
    return table[:, :d].copy("F"), table[:, d] if task.has_intercept else np.zeros(len(table))
