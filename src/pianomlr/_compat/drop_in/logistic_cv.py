"""`LogisticRegressionCV`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn import linear_model
from sklearn.model_selection import check_cv

from ..._data import Data
from ..._fitting.outcome import warn_of_unconverged
from ..._runtime.threads import thread_count
from ..._runtime.types import Floats
from ..._solvers.registry import run
from ..._tuning.routing import is_routing, routed
from ..._tuning.scorers import ACCURACY
from ..._tuning.splits import split_rows
from ..._validation.inputs import as_sample_weight
from ..onnx import offer_to_skl2onnx
from ..releases import CHANGING, RELEASE, inverse, is_mark
from .arguments import Grid, grid_of, has_legacy_attributes, ratios_of, solver_of
from .logistic import LogisticRegression
from .outcome import warn_of_outcome
from .signature import with_retired_arguments
from .task import Fit, Task
from .trials import Trials, fit_in, run_trials


class _Stored:
    """Uncovers an instance's own attribute, where a base class has a property of that name."""

    def __set_name__(self, kind: type, name: str) -> None:
        self._name = name

    def __get__(self, model: Any, kind: type) -> Any:
        raise AttributeError(f"{kind.__name__!r} object has no attribute {self._name!r}")


@offer_to_skl2onnx
@with_retired_arguments
class LogisticRegressionCV(linear_model.LogisticRegressionCV, LogisticRegression):  # type: ignore[misc]
    """scikit-learn's `LogisticRegressionCV`, with its arguments and attributes, on our solver.

    `solver`, `tol`, `max_iter` and `n_jobs` act as in our `LogisticRegression`. It keeps
    scikit-learn's fixed grid and its choice among ties; `PianoClassifierCV` improves on both.
    """

    __module__ = "pianomlr"
    __sklearn_tags__ = LogisticRegression.__sklearn_tags__
    C_, Cs_ = _Stored(), _Stored()  # which scikit-learn deprecates from 1.10 on

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Fits the model. With metadata routing, `params` go to the splitter and the scorer."""
        self._check_arguments()
        ratios, has_ratios = ratios_of(self)
        grid, task = grid_of(self), Task(self, X, y, sample_weight)
        if self.class_weight is not None and RELEASE >= (1, 10):  # it then weighs the scores too
            sample_weight = task.row_weights
        for_splitter, for_scorer = routed(self, params, sample_weight=sample_weight)
        solver = solver_of(self, any(ratios), task.X.shape[0] >= task.X.shape[1])
        if sample_weight is not None and not is_routing():
            for_scorer["sample_weight"] = as_sample_weight(sample_weight, len(task.y))
        splits = split_rows(
            check_cv(self.cv, task.y, classifier=True), task.X, task.y, False, for_splitter
        )
        is_default = self.scoring is None or is_mark(self.scoring, CHANGING)
        scoring = ACCURACY if is_default else self.scoring

        every, choices = [], []
        for part in task.parts:
            data = task.data(task.rows(part), thread_count(task.options.n_jobs))
            every.append(run_trials(task, part, splits, grid, ratios, scoring, for_scorer))
            choices.append(self._choose(task, data, every[-1], grid, ratios, solver))
        warn_of_unconverged([status for trials in every for status in trials.statuses])
        fits, best_alphas, best_Cs, best_ratios = zip(*choices, strict=True)
        fitted = task.attributes(list(fits))
        fitted |= {"Cs_": grid.Cs, "l1_ratios_": np.array(ratios if has_ratios else [None])}
        best = {"C_": best_Cs, "l1_ratio_": best_ratios}
        if "alphas" in self._installed or hasattr(self, "alphas_"):  # as a saved model may have
            fitted["alphas_"], best["alpha_"] = grid.alphas, best_alphas
        if has_legacy_attributes(self) or len(every) > 1:  # one-vs-rest has no other layout
            if not has_ratios and (self.refit or RELEASE < (1, 9)):
                best["l1_ratio_"] = (None,) * len(every)
            fitted |= _by_class(task, every, best, has_ratios)
        else:
            [trials] = every
            fitted |= {name: value for name, [value] in best.items()} | {
                "coefs_paths_": trials.tables.swapaxes(1, 2),
                "scores_": trials.scores.swapaxes(1, 2),
                "n_iter_": trials.iterations.swapaxes(1, 2),
            }
        self._adopt(X, task, solver, fitted)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "alphas" in self._installed and "C_" in state and "alpha_" not in state:
            self.alpha_, self.alphas_ = inverse(state["C_"]), inverse(state["Cs_"])

    def _choose(
        self, task: Task, data: Data, trials: Trials, grid: Grid, ratios: list[float], solver: str
    ) -> tuple[Fit, float, float, float]:
        """The weights, alpha, C and l1_ratio. Without `refit`, the means of each fold's best."""
        if not self.refit:
            at_C, at_ratio = np.array([_best(scores) for scores in trials.scores]).T
            table = trials.tables[np.arange(len(at_C)), at_C, at_ratio].mean(axis=0)
            return fit_in(table, task), *grid.mean(at_C), float(np.take(ratios, at_ratio).mean())
        scored = np.isfinite(trials.scores).any(axis=(1, 2))
        at_C, at_ratio = _best(trials.scores[scored if scored.any() else slice(None)].sum(axis=0))
        alpha, C = grid.mean(at_C)
        options = replace(task.options, alpha=alpha, l1_ratio=ratios[at_ratio])
        problem = options.problem(data)
        solution = run("auto", problem, problem.null_weights(), options.monitor())
        warn_of_outcome(solution, task, solver)
        return task.laid_out(solution.weights), alpha, C, ratios[at_ratio]


def _best(scores: Floats) -> Any:
    """Positions in (Cs, ratios) of the first of the best, in the order of the installed release."""
    order: Any = "C" if RELEASE >= (1, 8) else "F"
    first = np.nan_to_num(scores, nan=-np.inf).ravel(order).argmax()
    return np.unravel_index(first, scores.shape, order)


def _by_class(
    task: Task, every: list[Trials], best: dict[str, Any], has_ratios: bool
) -> dict[str, Any]:
    """The attributes as they were before 1.8, with an entry for each score."""
    paths = [path for trials in every for path in np.moveaxis(trials.tables, 3, 0)]
    repeats, labels = len(paths) // len(every), task.classes[-len(paths) :]
    scores = np.repeat([trials.scores for trials in every], repeats, axis=0)
    iterations = np.array([trials.iterations for trials in every])
    if not has_ratios:
        paths, scores, iterations = [p[:, :, 0] for p in paths], scores[..., 0], iterations[..., 0]
    return {name: np.repeat(values, repeats) for name, values in best.items()} | {
        "coefs_paths_": dict(zip(labels, paths, strict=True)),
        "scores_": dict(zip(labels, scores, strict=True)),
        "n_iter_": iterations,
    }
