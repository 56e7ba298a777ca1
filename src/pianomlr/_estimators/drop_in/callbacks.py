"""Reporting a fit and its iterations to the callbacks of scikit-learn, which has them from 1.9."""

from collections.abc import Callable
from typing import Any

from ..._data import Weights
from ..._solvers.monitor import Monitor
from .task import Task

__all__ = ["Callbacks", "with_callbacks"]

try:
    from sklearn.callback import with_callbacks
except ImportError:

    def with_callbacks(method: Any) -> Any:
        return method


class Callbacks:
    """Does nothing for a model that has none. The task that is open at the end stays empty."""

    def __init__(self, model: Any, task: Task, sample_weight: Any) -> None:
        self._model, self._task, self._fit = model, task, None
        self._step: Any = None
        metadata = None if sample_weight is None else {"sample_weight": sample_weight}
        self._about = {"estimator": model, "X": task.X, "y": task.y, "metadata": metadata}
        if getattr(model, "_skl_callbacks", None) or hasattr(model, "_parent_callback_ctx"):
            self._fit = model._init_callback_context(max_subtasks=None)
            self._fit.call_on_fit_task_begin(**self._about)

    def watch(self, monitor: Monitor, start: Weights) -> None:
        if self._fit is None:
            return
        self._begin_step(self._state(start))
        seen = 1  # entries of the history, whose first is the start

        def observe(current: Callable[[], Weights]) -> None:
            nonlocal seen
            if len(monitor.objectives) >= seen:
                seen, state = len(monitor.objectives) + 1, self._state(current())
                self._step.call_on_fit_task_end(**self._about, reconstruction_attributes=state)
                self._begin_step(state)

        monitor.observer = observe

    def finish(self) -> None:
        if self._fit is not None:
            self._step.call_on_fit_task_end(estimator=self._model)
            self._fit.call_on_fit_task_end(**self._about, reconstruction_attributes={})

    def _begin_step(self, state: dict[str, Any]) -> None:
        assert self._fit is not None
        self._step = self._fit.subcontext(task_name="iteration")
        self._step.call_on_fit_task_begin(**self._about, reconstruction_attributes=state)

    def _state(self, weights: Weights) -> dict[str, Any]:
        state = self._task.attributes(self._task.laid_out(weights))
        return state | {"n_features_in_": self._task.X.shape[1]}
