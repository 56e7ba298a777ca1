"""`LogisticRegression`."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.special import log_expit
from sklearn import get_config
from sklearn.linear_model import LogisticRegression as Original
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._data import Weights
from ..._inference.scores import softmax
from ..._runtime.threads import thread_count
from ..._runtime.types import Floats
from ..._solvers.registry import run
from ..classifier import require_dense_coef
from ..onnx import offer_to_skl2onnx
from .arguments import RELEASE, Link, link_of, strength_and_ratio
from .callbacks import Callbacks, with_callbacks
from .outcome import warn_of_outcome
from .task import Task

_PLAIN = {bool, int, float, str, type(None)}  # values that cannot change once checked


@offer_to_skl2onnx
class LogisticRegression(Original):  # type: ignore[misc]
    """scikit-learn's `LogisticRegression`, with its arguments and attributes, on our solver.

    Every `solver` is accepted with every penalty, and matters only where it changes the model:
    "liblinear" penalises the intercept. The default `tol` and `max_iter`, and looser ones, give
    `PianoClassifier`'s default accuracy; a smaller `tol` gives more. `n_jobs=None` is every core.
    """

    __module__ = "pianomlr"
    _last_valid: tuple[Any, ...] = ()

    @with_callbacks  # type: ignore[untyped-decorator]
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits the model to X of shape (rows, features) and the labels y."""
        self._check_arguments()
        alpha, ratio = strength_and_ratio(self)
        task = Task(self, X, y, sample_weight)
        options = replace(task.options, alpha=alpha, l1_ratio=ratio)
        callbacks, tables, iterations = Callbacks(self, task, sample_weight), [], []
        for part, last in zip(task.parts, self._last_weights(task), strict=True):
            problem = options.problem(task.data(part, thread_count(options.n_jobs)))
            require_dense_coef(problem)
            monitor, start = options.monitor(), last or problem.null_weights()
            if not (self.max_iter or last):  # callers want zeros, and then set the weights
                start = Weights(start.support, 0 * start.values)
            callbacks.watch(monitor, start)
            solution = run("auto", problem, start, monitor)
            warn_of_outcome(solution, task, self.solver)
            tables.append(task.laid_out(solution.weights))
            iterations.append(monitor.iterations)
        fitted = task.attributes(np.vstack(tables), self._dtype_for(task.X.dtype))
        if self.solver == "liblinear" and not self.fit_intercept:
            fitted["intercept_"] = 0.0
        self._adopt(X, task, fitted | {"n_iter_": np.array(iterations, np.int32)})
        callbacks.finish()
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Probabilities of shape (rows, classes), in the order of `classes_`."""
        link = getattr(self, "_link", None)
        if link is None or link == link_of(self, len(self.classes_)):
            return super().predict_proba(X)  # type: ignore[no-any-return]
        # Fitted under a release of scikit-learn in which the same arguments meant another model.
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return softmax(np.column_stack([-scores * (link == Link.MIRRORED), scores]))
        return softmax(log_expit(scores) if link == Link.ONE_VS_REST else scores)

    def save(self, path: str | PathLike[str]) -> None:
        """Writes the model to one file, without pickle, for `pianomlr.load`."""
        from ..._storage.model_file import save_estimator

        check_is_fitted(self)
        model = copy(self)
        model.intercept_ = np.broadcast_to(self.intercept_, self.coef_.shape[:1])
        save_estimator(model, path)

    def set_callbacks(self, *callbacks: Any) -> Self:
        """From scikit-learn 1.9 on. They are called whichever `solver` is named."""
        return super(Original, self).set_callbacks(*callbacks)  # type: ignore[no-any-return]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support, tags.classifier_tags.multi_class = False, True
        return tags

    def _check_arguments(self) -> None:
        """scikit-learn's own check takes as long as a small fit, so a repeat of it is skipped."""
        values = [getattr(self, name, None) for name in self._parameter_constraints]
        seen = type(self), *((type(v), v) if type(v) in _PLAIN else object() for v in values)
        if seen != LogisticRegression._last_valid and not get_config()["skip_parameter_validation"]:
            self._validate_params()
            LogisticRegression._last_valid = seen

    def _adopt(self, X: Any, task: Task, fitted: dict[str, Any]) -> None:
        if isinstance(X, np.ndarray):
            self.__dict__.pop("feature_names_in_", None)
        else:  # for the names that the inherited `predict` will look for
            validate_data(self, X, skip_check_array=True)
        self.__dict__.update(fitted, n_features_in_=task.X.shape[1])

    def _last_weights(self, task: Task) -> list[Weights | None]:
        """Where each part starts from, if the last fit has the right shape."""
        n_scores = 1 if len(task.classes) == 2 else len(task.classes)
        coef = getattr(self, "coef_", None) if self.warm_start else None
        if coef is None or np.shape(coef) != (n_scores, task.X.shape[1]):
            return [None] * len(task.parts)
        table = np.array(coef.toarray() if sparse.issparse(coef) else coef, np.float64)
        if self.fit_intercept:
            table = np.column_stack([table, np.broadcast_to(self.intercept_, n_scores)])
        return [task.weights(rows) for rows in np.split(table, len(task.parts))]

    def _dtype_for(self, given: Any) -> Any:
        widens = self.solver == "liblinear" or (self.solver == "lbfgs" and RELEASE < (1, 9))
        return np.float64 if widens else given

    def _for_onnx(self) -> Original:
        """The converter tells the link by `solver` and `multi_class`."""
        twin, link = Original(), getattr(self, "_link", Link.SOFTMAX)
        factor = 2 if link == Link.MIRRORED else 1
        twin.coef_ = factor * (self.coef_.toarray() if sparse.issparse(self.coef_) else self.coef_)
        twin.intercept_ = factor * np.broadcast_to(self.intercept_, len(twin.coef_))
        twin.classes_ = self.classes_
        if link == Link.ONE_VS_REST:
            twin.multi_class = "ovr"
        return twin
