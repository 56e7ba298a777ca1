"""`LogisticRegression`."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit, log_expit
from sklearn import get_config
from sklearn.linear_model import LogisticRegression as Original
from sklearn.utils.validation import check_is_fitted, validate_data

from ..._data import Weights
from ..._fitting.fit import require_dense_coef
from ..._fitting.warm_start import carried_over
from ..._inference.products import product
from ..._inference.scores import softmax
from ..._runtime.threads import thread_count
from ..._runtime.types import Floats
from ..._solvers.registry import run
from ..._validation.inputs import is_ready
from ..._validation.tensors import as_array
from ..onnx import offer_to_skl2onnx
from ..releases import RELEASE, restated
from .arguments import Link, link_of, solver_of, strength_and_ratio
from .callbacks import Callbacks, StopRequested, with_callbacks
from .outcome import warn_of_outcome
from .signature import refuse_unknown, retired_parameters, with_retired_arguments
from .task import Task

_PLAIN = {bool, int, float, str, type(None)}  # values that cannot change once checked


@offer_to_skl2onnx
@with_retired_arguments
class LogisticRegression(Original):  # type: ignore[misc]
    """scikit-learn's `LogisticRegression`, with its arguments and attributes, on our solver.

    Every `solver` is accepted with every penalty, and matters only where it changes the model:
    "liblinear" penalises the intercept. The default `tol` and `max_iter`, and looser ones, give
    `PianoClassifier`'s default accuracy; a smaller `tol` gives more. `n_jobs=None` is every core.
    Arguments that scikit-learn has dropped since its release 1.6, such as `penalty`, still work.
    """

    __module__ = "pianomlr"
    _installed: ClassVar[dict[str, Any]]  # the defaults of scikit-learn's class
    _last_valid: tuple[Any, ...] = ()

    @with_callbacks  # type: ignore[untyped-decorator]
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Fits the model to X of shape (rows, features) and the labels y.

        From scikit-learn 1.10 on, metadata routing takes `params` to the callbacks.
        """
        self._check_arguments()
        alpha, ratio = strength_and_ratio(self)
        task = Task(self, X, y, sample_weight)
        options = replace(task.options, alpha=alpha, l1_ratio=ratio)
        solver = solver_of(self, bool(alpha and ratio), task.X.shape[0] >= task.X.shape[1])
        callbacks, fits, iterations = Callbacks(self, task, sample_weight, params), [], []
        for part, last in zip(task.parts, self._last_weights(task), strict=True):
            problem = options.problem(task.data(task.rows(part), thread_count(options.n_jobs)))
            require_dense_coef(problem)
            monitor, start = options.monitor(), last or problem.null_weights()
            if not (self.max_iter or last):  # callers want zeros, and then set the weights
                start = Weights(start.support, 0 * start.values)
            callbacks.watch(monitor, start)
            try:
                solution = run("auto", problem, start, monitor)
            except StopRequested as stop:
                weights, count = stop.weights, stop.iterations
            else:
                warn_of_outcome(solution, task, solver)
                weights, count = solution.weights, monitor.iterations
            fits.append(task.laid_out(weights, self._dtype_for(task.dtype)))
            iterations.append(count)
        fitted = task.attributes(fits)
        if self.solver == "liblinear" and not self.fit_intercept and RELEASE < (1, 10):
            fitted["intercept_"] = 0.0
        self._adopt(X, task, solver, fitted | {"n_iter_": np.array(iterations, np.int32)})
        callbacks.finish()
        return self

    def decision_function(self, X: Any) -> Floats:
        """Scores of shape (rows, classes); for two classes, the second's lead, of shape (rows,)."""
        X = X if hasattr(X, "columns") else as_array(X)  # a data frame must keep its names
        if np.ndim(getattr(self, "coef_", 0)) != 2:  # unfitted, or set by hand
            return super().decision_function(X)  # type: ignore[no-any-return]
        if not (is_ready(X, self) and np.isfinite(X.data if sparse.issparse(X) else X).all()):
            X = validate_data(self, X, accept_sparse="csr", reset=False)
        scores: Floats = product(X, self.coef_) + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """The likeliest class of each row."""
        scores = self.decision_function(X)
        best = (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_).take(best)

    def predict_proba(self, X: Any) -> Floats:
        """Probabilities of shape (rows, classes), in the order of `classes_`."""
        scores = self.decision_function(X)
        # The arguments may mean another model in this release than in the one that fitted it.
        link = getattr(self, "_link", None) or link_of(self, len(self.classes_))
        if scores.ndim == 1:
            second = expit(2 * scores if link == Link.MIRRORED else scores)
            return np.column_stack([1 - second, second])
        return softmax(log_expit(scores) if link == Link.ONE_VS_REST else scores)

    def save(self, path: str | PathLike[str]) -> None:
        """Writes the model to one file, without pickle, for `pianomlr.load`."""
        from ..._storage.model_file import save_estimator

        check_is_fitted(self)
        save_estimator(self, path)

    def set_callbacks(self, *callbacks: Any) -> Self:
        """From scikit-learn 1.9 on. They are called whichever `solver` is named."""
        return super(Original, self).set_callbacks(*callbacks)  # type: ignore[no-any-return]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With any that scikit-learn has dropped, if they were given."""
        held = {name: vars(self)[name] for name in retired_parameters(self) if name in vars(self)}
        return dict(sorted((super().get_params(deep) | held).items()))

    def set_params(self, **params: Any) -> Self:
        """Also takes those that scikit-learn has dropped."""
        self.__dict__.update(
            {name: params[name] for name in retired_parameters(self) & set(params)}
        )
        return super().set_params(**params)  # type: ignore[no-any-return]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """From a pickle or a model file, written under any release of scikit-learn."""
        self.__dict__.update(self._installed | restated(state, self._installed))

    def __sklearn_tags__(self) -> Any:
        tags = super(Original, self).__sklearn_tags__()  # without the limits of its solvers
        tags.input_tags.sparse = True
        return tags

    def _check_arguments(self) -> None:
        """scikit-learn's own check takes as long as a small fit, so a repeat of it is skipped."""
        values = [getattr(self, name, None) for name in self._parameter_constraints]
        seen = type(self), *((type(v), v) if type(v) in _PLAIN else object() for v in values)
        if seen != LogisticRegression._last_valid and not get_config()["skip_parameter_validation"]:
            self._validate_params()
            LogisticRegression._last_valid = seen
        refuse_unknown(self)

    def _adopt(self, X: Any, task: Task, solver: str, fitted: dict[str, Any]) -> None:
        if isinstance(X, np.ndarray):
            self.__dict__.pop("feature_names_in_", None)
        else:  # for the names that `predict` will look for
            validate_data(self, X, skip_check_array=True)
        self.__dict__.update(fitted, n_features_in_=task.X.shape[1])
        if RELEASE >= (1, 10) or hasattr(self, "solver_"):  # which a saved model may have brought
            self.solver_ = solver

    def _last_weights(self, task: Task) -> list[Weights | None]:
        """Where each part starts from."""
        is_warm = self.warm_start and getattr(self, "coef_", None) is not None
        if not (is_warm and (last := carried_over(self, task.layout))):
            return [None] * len(task.parts)
        coef, intercept = last
        old, new = (
            link == Link.MIRRORED for link in (getattr(self, "_link", task.link), task.link)
        )
        if old != new:  # a mirrored score is half the second class's lead
            coef, intercept = (2.0 if old else 0.5) * coef, (2.0 if old else 0.5) * intercept
        if len(task.parts) == 1:
            return [task.weights(coef, intercept)]
        return [task.weights(coef[[at]], intercept[[at]]) for at in range(len(task.parts))]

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
