"""A support with its candidates: the model that rates moves among them, and refits after a move."""

import numpy as np

from ..._data import Support, Weights
from ..._objective.problem import Problem
from ..._runtime.types import Floats, Indices, Mask
from ..convex import solve_on_support
from ..monitor import Monitor, Solution
from ..result import Status
from . import units
from .blocks import curvature
from .group_tableau import GroupTableau
from .tableau import Slots, Tableau
from .trial import Point, Trial


class Pool:
    """Holds a copy of its own columns, so that nothing here touches the rest of X."""

    def __init__(self, problem: Problem, weights: Weights, outside: Indices) -> None:
        d, m = problem.data.n_features, problem.data.n_scores
        self._support = Support(d, m, np.sort(np.concatenate([weights.support.keys, outside])))
        self._inside = np.ones(self._support.size, bool)
        self._inside[self._support.keys.searchsorted(outside)] = False
        problem, weights = problem.around(Weights(self._support, weights.on(self._support)))
        self._problem, self._weights = problem, weights
        support, penalty = weights.support, problem.penalty

        position, hessian, self._centre = curvature(problem, weights, self._inside)
        self._position = position
        self._is_whole = (position >= 0).sum() == support.n_weights + m * problem.intercept
        here = Trial(problem, support, self._centre[support.feature])
        self._point = here.evaluate(here.centred(weights))

        def slotted(of_features: Floats, rest: float) -> Floats:
            return np.concatenate([of_features[support.feature], np.full(m + 1, rest)])[position]

        floor = 1e-12 * problem.data.class_totals.sum()  # separated rows have no curvature
        diagonal = np.einsum("...ii->...i", hessian)
        diagonal += slotted(penalty.l2 + floor * problem.scale**2 + 1e-150, floor)
        slots = Slots(
            inside=np.append(self._inside, False)[position[:, 0]],
            movable=slotted(penalty.counted.astype(np.float64), 0)[:, 0] > 0,
            price=slotted(penalty.l0, 0)[:, 0],
        )
        slope = np.append(penalty.steepest(weights, self._point.gradient), 0)
        model = hessian, slope[position], np.append(self._point.x, 0)[position], slots
        if (group := units.groups(problem)) is None:
            self.tableau = Tableau(*model)
        else:
            labels = slotted(group.astype(np.float64), -1)[0, 0].astype(np.int64)
            self.tableau = GroupTableau(*model, labels)

    def keys(self, move: Indices) -> Indices:
        """Of the support that a move leads to."""
        return self._support.keys[self._kept(move)[: self._support.n_weights]]

    def refit(self, move: Indices, monitor: Monitor, target: float) -> Solution:
        """On that support, under the convex part of the penalty. It is cut short if it cannot get
        below `target`, so its status says nothing but whether time ran out."""
        kept, m = self._kept(move), self._support.n_scores
        problem, old = self._problem.around(self._weights.keep(kept[:-m]))
        trial = Trial(problem, old.support, self._centre[self._weights.support.feature[kept[:-m]]])
        model = self.tableau.restricted(self.tableau.after(move))
        position = np.take_along_axis(self._position, model.order[:, None], axis=2)
        slot = np.where(model.used, (kept.cumsum() - 1)[position], -1)

        predicted = np.append(self._point.x[kept], 0)
        predicted[slot] = model.best
        point, settled = self._start(trial, predicted[:-1], kept), False
        if problem.penalty.is_smooth and self._is_whole:
            point, settled = trial.descend(point, slot, model.inverse, monitor.tol, target)
        fit = Solution(trial.weights(point.x), point.value, np.nan, Status.CONVERGED)
        if not settled:
            fit = solve_on_support(problem, fit.weights, monitor)
        support = Support(self._support.n_features, m, self._support.keys[kept[:-m]])
        return fit._replace(weights=Weights(support, fit.weights.values))

    def _start(self, trial: Trial, predicted: Floats, kept: Mask) -> Point:
        """The model's weights, unless it was trusted too far: then the old ones, or none."""
        point, data = trial.evaluate(predicted), self._problem.data
        if point.value > self._point.value:
            point = min(point, trial.evaluate(self._point.x[kept]), key=lambda p: p.value)
        chance = data.class_totals.sum() * np.log(len(data.class_totals))
        if point.value > max(self._point.value, chance):
            return trial.evaluate(self._problem.null_weights().on(trial.support))
        return point

    def _kept(self, move: Indices) -> Mask:
        kept, support = self._inside.copy(), self._weights.support
        if (group := units.groups(self._problem)) is None:
            blocks, slots = np.divmod(move, self.tableau.width)
            kept[self._position[blocks, :, slots]] ^= True
        else:  # with the features that have no slot
            kept[: support.n_weights] ^= np.isin(group[support.feature], move)
        return kept
