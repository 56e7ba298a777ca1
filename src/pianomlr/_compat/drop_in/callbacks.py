"""Reporting a fit and its iterations to the callbacks of scikit-learn, which has them from 1.9."""

from collections.abc import Callable
from functools import cache
from typing import Any

from sklearn.utils.metadata_routing import process_routing

from ..._data import Weights
from ..._solvers.monitor import Monitor
from ..._tuning.routing import is_routing, refuse_unrouted
from ..releases import RELEASE
from .task import Task

__all__ = ["Callbacks", "StopRequested", "with_callbacks"]

try:
    from sklearn.callback import with_callbacks
except ImportError:

    def with_callbacks(method: Any) -> Any:
        return method


class StopRequested(Exception):
    """Carries the weights at which a callback ended a fit out of the solver."""

    def __init__(self, weights: Weights, iterations: int) -> None:
        self.weights, self.iterations = weights, iterations


class Callbacks:
    """Does nothing for a model that has none. The task that is open at the end stays empty."""

    def __init__(self, model: Any, task: Task, sample_weight: Any, params: dict[str, Any]) -> None:
        self._model, self._task = model, task
        self._fit: Any = None
        self._step: Any = None
        self._at_begin, self._at_end = (
            {"estimator": model, "X": task.X, "y": task.y, "metadata": metadata}
            for metadata in _metadata(model, sample_weight, params)
        )
        if getattr(model, "_skl_callbacks", None) or hasattr(model, "_parent_callback_ctx"):
            self._fit = model._init_callback_context(max_subtasks=None)
            self._fit.call_on_fit_task_begin(**self._at_begin)

    def watch(self, monitor: Monitor, start: Weights) -> None:
        """The solver then raises `StopRequested` if a callback asks for that."""
        if self._fit is None:
            return
        self._begin_step(self._state(lambda: start))
        seen = 1  # entries of the history, whose first is the start

        def observe(current: Callable[[], Weights]) -> None:
            nonlocal seen
            if len(monitor.objectives) >= seen:
                seen, state = len(monitor.objectives) + 1, self._state(current)
                step, self._step = self._step, None
                if step.call_on_fit_task_end(**self._at_end, reconstruction_attributes=state):
                    raise StopRequested(current(), len(monitor.objectives))
                self._begin_step(state)

        monitor.observer = observe

    def finish(self) -> None:
        if self._fit is not None:
            self._close_step()
            self._fit.call_on_fit_task_end(**self._at_end, reconstruction_attributes={})

    def _close_step(self) -> None:
        if self._step is not None:
            self._step.call_on_fit_task_end(estimator=self._model)

    def _begin_step(self, state: Callable[[], dict[str, Any] | None]) -> None:
        self._close_step()  # the last of another part
        self._step = self._fit.subcontext(task_name="iteration")
        self._step.call_on_fit_task_begin(**self._at_begin, reconstruction_attributes=state)

    def _state(self, current: Callable[[], Weights]) -> Callable[[], dict[str, Any] | None]:
        """It is built only for a callback that asks for the estimator, which may keep it."""

        @cache
        def state() -> dict[str, Any] | None:
            if len(self._task.parts) > 1:  # one class against the rest is no whole model
                return None
            weights = current()
            fit = self._task.laid_out(Weights(weights.support, weights.values.copy()))
            return self._task.attributes([fit]) | {"n_features_in_": self._task.X.shape[1]}

        return state


def _metadata(model: Any, sample_weight: Any, params: dict[str, Any]) -> tuple[Any, Any]:
    """For the hooks at a task's beginning and at its end. They have requests from 1.10 on."""
    if RELEASE < (1, 10):
        if params:
            raise TypeError(f"fit() got an unexpected keyword argument {min(params)!r}")
        given = None if sample_weight is None else {"sample_weight": sample_weight}
        return given, given
    if is_routing():
        found = process_routing(model, "fit", sample_weight=sample_weight, **params).callback
    else:
        refuse_unrouted(model, params)
        found = model._get_manual_callback_params(sample_weight)
    return found["on_fit_task_begin"], found["on_fit_task_end"]
