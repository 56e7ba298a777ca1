"""The quasi-Newton descent over one support: model, step and line search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._data import Support, Weights
from ..._objective.problem import Problem
from ..._runtime.kernels import native
from ..._runtime.types import Floats
from ..monitor import Monitor
from ..result import Status
from . import by_class, curvature
from .pairs import Pairs
from .stopping import Step, verdict

_EPSILON = float(np.finfo(np.float64).eps)
_TRUST = 3.0
_LARGE = 10**5  # coordinates, from which the pairs are the bulk of an iteration


@dataclass
class Effort:
    """What outlasts one support."""

    single: bool  # passes run in float32 until that limits progress; float64 has the last word
    passes: int = 0
    steps: int = 0
    trust: float = _TRUST  # the most that one weight's step may move a score

    @classmethod
    def for_problem(cls, problem: Problem) -> Effort:
        """Float32 pays on large problems, and is safe where scales and offsets are moderate."""
        data, moves = problem.data, problem.reach > 0
        if curvature.pass_cost(data, problem.everything) < 1.5e7:
            return cls(False)
        scale, total = problem.scale[moves], data.class_totals.sum()
        extent = data.summary.extent
        moderate = (scale > 1e-9).all() and (extent < 1e8).all() and 1e-4 < total < 1e12
        return cls(bool(moderate and (np.abs(problem.centre[moves]) <= 30 * scale).all()))

    def lifetime(self, plan: curvature.Plan) -> float:
        """Steps that a model should serve. Curvature changes fast, then settles."""
        if plan.exact:
            return 1 if plan.cost < 10 else min(max(2, plan.cost / 20), 10)
        return max(2, 0.35 * self.steps + plan.payback)


def confirms(rough: float, precise: float, tol: float) -> bool:
    """Whether float32 was good enough to judge convergence, given both values of the objective."""
    return tol >= 1e-7 and abs(rough - precise) <= 0.2 * tol * precise


class Search:
    """Descends from `weights`, whose array it takes over. `known` is their value and gradient."""

    def __init__(
        self,
        problem: Problem,
        weights: Weights,
        monitor: Monitor,
        effort: Effort,
        known: tuple[float, Floats] | None = None,
    ) -> None:
        self.problem, self.weights, self.monitor, self.effort = problem, weights, monitor, effort
        self.support: Support = weights.support
        size, self._workspace = self.support.size, problem.data.workspace
        self._smooth = problem.penalty.is_smooth
        self._by_class = by_class.applies(problem, self.support)
        if known is None:
            self.gradient = np.empty(size)
            self._evaluate()
        else:
            self.value, self.gradient = known
        large = self._smooth and effort.single and size > 10**4
        capacity = 5 if size > _LARGE else 16
        dtype = np.float32 if large else np.float64
        self.pairs = Pairs(size, capacity, dtype, self._workspace)
        self._direction, self._trial, self._trial_gradient = (np.empty(size) for _ in range(3))
        self._model: curvature.Model | None = None
        self._age, self._shelf_life = 0, 0.0  # of the model, in steps

    def finish(self) -> Status:
        """Descends to the end, and leaves `value` and `gradient` in float64."""
        status = self.advance()
        if self.effort.single:
            rough, self.effort.single = self.value, False
            self._workspace.release()
            self._evaluate()
            if not (status is Status.CONVERGED and confirms(rough, self.value, self.monitor.tol)):
                status = self.advance()
        assert status is not None
        return status

    def advance(self, steps: float = np.inf) -> Status | None:
        """Takes up to `steps` steps. Returns the reason if it has ended."""
        last, failed = self.effort.steps + steps, False
        while self.effort.steps < last or failed:
            if status := self.monitor.limit():
                return status
            if not np.isfinite(self.value):
                return Status.STALLED
            model = self._current_model()
            fresh = self._age == 0 and not self.pairs.order
            predicted = self._aim(model)
            failed = not self._move(predicted)
            if failed and self.effort.single and (fresh or abs(predicted) < 1e-5 * self.value):
                return Status.STALLED
            step = Step(
                self._direction, abs(predicted), fresh and model.plan.exact, failed and fresh
            )
            status = verdict(
                self.problem, self.weights, self.value, self.gradient, step, self.monitor
            )
            if status and not (status is Status.STALLED and self._rescue()):
                return status
            if failed:
                self.pairs.clear()
                self._model = None
        return None

    def _evaluate(self) -> None:
        self.value = self.problem.evaluate(self.weights, self.gradient, self.effort.single)
        self.monitor.revise(self.value)

    def _current_model(self) -> curvature.Model:
        if self._model is None or self._age >= self._model.plan.payback + self._shelf_life:
            if self._model and self._model.plan.exact:  # there is none richer
                plan = self._model.plan
            else:
                plan = curvature.plan(self.problem, self.support, self.effort.passes)
            self._model = None  # frees the old one first
            self._model, self._age = self._build(plan), 0
            self._shelf_life = self.effort.lifetime(plan) - plan.payback
            self.effort.steps += int(plan.exact * plan.cost / 10)  # so a round cannot drag on
            self.pairs.change_model(keep=0 if plan.exact else 5)
        return self._model

    def _build(self, plan: curvature.Plan) -> curvature.Model:
        effort, seed = self.effort, self.monitor.seed
        return curvature.build(
            self.problem,
            self.weights,
            self.gradient,
            plan,
            single=effort.single,
            trust=effort.trust,
            seed=seed,
        )

    def _rescue(self) -> bool:
        """A step on the separable model, which rounding cannot spoil. True if it gains."""
        before, self.effort.trust = self.value, _TRUST
        self.pairs.clear()
        self._move(self._aim(self._build(curvature.Plan())))
        return before - self.value > 1e-9 * before

    def _aim(self, model: curvature.Model) -> float:
        """Minimises the model, with the lasso kept exact. Returns the fall to first order."""
        direction, penalty = self._direction, self.problem.penalty
        if self._smooth:
            sum_zero = self.support.is_full and self.support.n_scores > 1
            self.pairs.direction(model.kernel, self.gradient, sum_zero, direction)
            slope = np.empty(1)
            native.project(direction, self.gradient, slope, self._workspace)
            return -float(slope[0])
        w, low_rank = self.weights.values, self.pairs.low_rank(model.kernel)
        # Solving a rough model precisely is worth little; Newton's is worth much.
        passes = (
            5 + 5 * model.plan.cost
            if model.plan.exact
            else 0.1 + min(curvature.hardness(self.effort.passes), 5)
        )
        budget = passes * curvature.pass_cost(self.problem.data, self.support)
        model.kernel.descend(
            self.gradient, w, penalty.l1, penalty.grouped, *low_rank, budget, direction
        )
        return self._settle(direction)

    def _settle(self, step: Floats) -> float:
        """Shifts the step to where the penalty is least. Returns its fall to first order."""
        penalty, w = self.problem.penalty, self.weights.values
        target = Weights(self.support, w + step)
        penalty.balance(target)
        np.subtract(target.values, w, out=step)
        return penalty.lasso(self.weights) - penalty.lasso(target) - float(self.gradient @ step)

    def _move(self, predicted: float) -> bool:
        """Backtracks until the objective falls by enough. False if it falls by mere noise."""
        effort, length, cuts = self.effort, 1.0, 0
        noise = self.value * (3e-9 if effort.single else 4 * _EPSILON)
        effort.steps += 1
        self._age += 1
        while np.isfinite(predicted) and predicted > -noise:
            trial, value = self._try(length)
            promised, fall = length * max(predicted, 0), self.value - value
            poor = self._by_class and promised > 100 * noise and not fall > promised / 4
            if poor and length == 1 and cuts < 3 and (rest := self._cut_by_class(predicted)):
                predicted, cuts = rest, cuts + 1
                continue
            if fall >= 1e-4 * promised:
                if length < 1:
                    self._shelf_life *= np.sqrt(length)  # a model that overshoots is out of date
                    effort.trust = max(_TRUST, effort.trust * max(length, 0.1) / 2)
                elif fall > 0.8 * promised:  # the damping, not the loss, limited the step
                    effort.trust = min(4 * effort.trust, 1e12)
                self._accept(trial, value)
                if poor:  # a few classes' overshoot would distort the model of them all
                    self.pairs.clear()
                if length == 1 and fall > 0.9 * promised > 1e3 * noise and effort.trust > 1e3:
                    self._run_on()
                return promised > noise
            if promised < 100 * noise:
                break
            vertex = promised / (2 * (promised - fall))
            length *= min(vertex, 0.5) if vertex > 0.1 else 0.1
        return False

    def _cut_by_class(self, predicted: float) -> float | None:
        """Shortens the step just tried, if that changes much. Returns its new predicted fall."""
        step, gradients = (
            Weights(self.support, self._direction),
            (self.gradient, self._trial_gradient),
        )
        with np.errstate(invalid="ignore", over="ignore"):  # the trial may have overflowed
            shorter = by_class.backtracked(self.problem, self.weights, step, *gradients)
        if not 0 < (rest := self._settle(shorter)) < 0.95 * predicted:
            return None
        self._direction[:] = shorter
        return rest

    def _run_on(self) -> None:
        """The objective is all but linear here, so the step doubles for as long as that gains."""
        for length in 2.0 ** np.arange(20):
            trial, value = self._try(length)
            if not value < self.value or self.monitor.limit():
                return
            self._accept(trial, value)

    def _try(self, length: float) -> tuple[Weights, float]:
        trial, start = Weights(self.support, self._trial), self.weights.values
        native.add_scaled(trial.values, start, length, self._direction, self._workspace)
        value = self.problem.evaluate(trial, self._trial_gradient, self.effort.single)
        self.effort.passes += 1
        return trial, value or np.inf  # zero is an underflow, so the step went too far

    def _accept(self, trial: Weights, value: float) -> None:
        self.pairs.add(self.weights.values, trial.values, self.gradient, self._trial_gradient)
        self._trial, self.weights = self.weights.values, trial
        self._trial_gradient, self.gradient = self.gradient, self._trial_gradient
        self.value = value
        self.monitor.record(value, trial)
