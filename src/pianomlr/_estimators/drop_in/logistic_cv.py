"""`LogisticRegressionCV`."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from sklearn import linear_model
from sklearn.model_selection import check_cv

from ..._data import Data, Targets
from ..._runtime.memory import require_memory
from ..._runtime.threads import thread_count
from ..._runtime.types import Floats
from ..._solvers.registry import run
from ..._solvers.result import Status
from ..._validation.inputs import as_sample_weight
from ..onnx import offer_to_skl2onnx
from ..tracer import Tracer, warn_of_unconverged
from ..tuning.folds import each_fold
from ..tuning.routing import is_routing, routed
from ..tuning.scorers import Scoring, as_scorer
from ..tuning.splits import Split, split_rows
from .arguments import RELEASE, Link, ratios_of
from .logistic import LogisticRegression
from .outcome import excused, warn_of_outcome
from .task import Task

_DECADES = 4  # either side of 1, over which scikit-learn spreads a count of Cs


class Trials(NamedTuple):
    """Of one part of the task. The arrays begin with the axes (folds, Cs, ratios)."""

    tables: Floats
    iterations: NDArray[np.int32]
    scores: Floats
    statuses: list[Status]


@offer_to_skl2onnx
class LogisticRegressionCV(linear_model.LogisticRegressionCV, LogisticRegression):  # type: ignore[misc]
    """scikit-learn's `LogisticRegressionCV`, with its arguments and attributes, on our solver.

    `solver`, `tol`, `max_iter` and `n_jobs` act as in our `LogisticRegression`. It keeps
    scikit-learn's fixed grid and its choice among ties; `PianoClassifierCV` improves on both.
    """

    __module__ = "pianomlr"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Fits the model. With metadata routing, `params` go to the splitter and the scorer."""
        self._check_arguments()
        ratios, has_ratios = ratios_of(self)
        for_splitter, for_scorer = routed(self, params, sample_weight=sample_weight)
        task, Cs = Task(self, X, y, sample_weight), self._grid()
        if sample_weight is not None and not is_routing():
            for_scorer["sample_weight"] = as_sample_weight(sample_weight, len(task.y))
        splits = split_rows(
            check_cv(self.cv, task.y, classifier=True), task.X, task.y, False, for_splitter
        )
        scorer = as_scorer(None if self.scoring == "warn" else self.scoring)
        scoring = Scoring(scorer, task.X, task.y, for_scorer, second_is_positive=True)

        every, choices = [], []
        for part in task.parts:
            data = task.data(part, thread_count(task.options.n_jobs))
            every.append(_try(task, part, splits, Cs, ratios, scoring))
            choices.append(self._choose(task, data, every[-1], Cs, ratios))
        warn_of_unconverged([status for trials in every for status in trials.statuses])
        tables, best_Cs, best_ratios = zip(*choices, strict=True)
        fitted = task.attributes(np.vstack(tables))
        fitted |= {"Cs_": Cs, "l1_ratios_": np.array(ratios if has_ratios else [None])}
        if getattr(self, "use_legacy_attributes", RELEASE < (1, 8)):
            if not has_ratios and (self.refit or RELEASE < (1, 9)):
                best_ratios = (None,) * len(every)
            fitted |= _by_class(task, every, best_Cs, best_ratios, has_ratios)
        else:
            [trials] = every
            fitted |= {
                "C_": best_Cs[0],
                "l1_ratio_": best_ratios[0],
                "coefs_paths_": trials.tables.swapaxes(1, 2),
                "scores_": trials.scores.swapaxes(1, 2),
                "n_iter_": trials.iterations.swapaxes(1, 2),
            }
        self._adopt(X, task, fitted)
        return self

    def _grid(self) -> NDArray[Any]:
        if isinstance(self.Cs, Integral):
            return np.logspace(-_DECADES, _DECADES, int(self.Cs))
        Cs = np.array(self.Cs)
        if not (Cs.ndim == 1 and Cs.size and Cs.dtype.kind in "iuf" and (Cs > 0).all()):
            raise ValueError(f"Cs must be a count or a list of positive numbers, not {self.Cs!r}.")
        return Cs

    def _choose(
        self, task: Task, data: Data, trials: Trials, Cs: NDArray[Any], ratios: list[float]
    ) -> tuple[Floats, float, float]:
        """The weights, C and l1_ratio. Without `refit`, the means of each fold's best."""
        if not self.refit:
            at_C, at_ratio = np.array([_best(scores) for scores in trials.scores]).T
            table = trials.tables[np.arange(len(at_C)), at_C, at_ratio].mean(axis=0)
            return table, float(Cs[at_C].mean()), float(np.take(ratios, at_ratio).mean())
        scored = np.isfinite(trials.scores).any(axis=(1, 2))
        at_C, at_ratio = _best(trials.scores[scored if scored.any() else slice(None)].sum(axis=0))
        options = replace(task.options, alpha=1 / float(Cs[at_C]), l1_ratio=ratios[at_ratio])
        problem = options.problem(data)
        solution = run("auto", problem, problem.null_weights(), options.monitor())
        warn_of_outcome(solution, task, self.solver)
        return task.laid_out(solution.weights), float(Cs[at_C]), ratios[at_ratio]


def _try(
    task: Task,
    part: Targets,
    splits: list[Split],
    Cs: NDArray[Any],
    ratios: list[float],
    scoring: Scoring,
) -> Trials:
    """The folds are fitted on threads, and scored in turn, since a scorer may keep state."""
    n_scores = 1 if part.n_classes == 2 else part.n_classes
    grid = len(splits), len(Cs), len(ratios)
    shape = *grid, n_scores, task.X.shape[1] + task.has_intercept
    advice = "PianoClassifierCV does not keep every fit."
    require_memory(8.0 * np.prod(shape, dtype=np.float64), "coefs_paths_", advice)
    trials = Trials(np.empty(shape), np.empty(grid, np.int32), np.empty(grid), [])

    def follow(fold: int, threads: int) -> None:
        data = task.data(part, threads, splits[fold][0])
        for at_ratio, ratio in enumerate(ratios):
            tracer = Tracer(data, replace(task.options, l1_ratio=ratio))
            for at_C, fit in tracer.along_alphas(1 / Cs.astype(np.float64)):
                trials.tables[fold, at_C, at_ratio] = task.laid_out(fit.weights)
                trials.iterations[fold, at_C, at_ratio] = max(tracer.monitor.iterations, 0)
                trials.statuses.append(excused(fit).status)

    each_fold(follow, len(splits), task.X, task.options.n_jobs)
    known: dict[str, Any] = {"n_features_in_": task.X.shape[1]}
    if task.link is Link.ONE_VS_REST:
        scoring = replace(scoring, y=2 * part.label - 1)
        known |= {"classes_": np.array([-1, 1]), "_link": Link.SOFTMAX.value}
    for fold, (_, test) in enumerate(splits):
        score = scoring.take(test)
        for at_ratio, at_C in np.ndindex(len(ratios), len(Cs)):
            model = LogisticRegression(C=Cs[at_C])
            model.__dict__.update(task.attributes(trials.tables[fold, at_C, at_ratio]) | known)
            trials.scores[fold, at_C, at_ratio] = score(model)
    return trials


def _best(scores: Floats) -> Any:
    """Positions in (Cs, ratios) of the first of the best, in the order of the installed release."""
    order: Any = "C" if RELEASE >= (1, 8) else "F"
    first = np.nan_to_num(scores, nan=-np.inf).ravel(order).argmax()
    return np.unravel_index(first, scores.shape, order)


def _by_class(
    task: Task, every: list[Trials], Cs: Any, ratios: Any, has_ratios: bool
) -> dict[str, Any]:
    """The attributes as they were before 1.8, with an entry for each score."""
    paths = [path for trials in every for path in np.moveaxis(trials.tables, 3, 0)]
    repeats, labels = len(paths) // len(every), task.classes[-len(paths) :]
    scores = np.repeat([trials.scores for trials in every], repeats, axis=0)
    iterations = np.array([trials.iterations for trials in every])
    if not has_ratios:
        paths, scores, iterations = [p[:, :, 0] for p in paths], scores[..., 0], iterations[..., 0]
    return {
        "C_": np.repeat(Cs, repeats),
        "l1_ratio_": np.repeat(ratios, repeats),
        "coefs_paths_": dict(zip(labels, paths, strict=True)),
        "scores_": dict(zip(labels, scores, strict=True)),
        "n_iter_": iterations,
    }
