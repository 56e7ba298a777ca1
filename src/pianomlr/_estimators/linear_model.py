"""What every fitted model can do: predict, and hand itself to other tools."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import NotFittedError

from .._fitting.weightless import over_weighted_classes
from .._inference.scores import class_scores, log_softmax, softmax, top_classes
from .._inference.wald import Inference
from .._runtime.types import Floats, Mask, Matrix
from .._solvers.result import History
from .._storage.pickles import Upgraded
from .._validation.arguments import check_number
from .._validation.frames import column_title, warn_of_misalignment
from .._validation.inputs import as_matrix, is_dask, is_ready
from .._validation.targets import as_offset, count_hits, count_labels, is_table
from .analysable import Analysable
from .features import check_features, record_features

if TYPE_CHECKING:
    from sklearn.linear_model import LogisticRegression

_BLOCK_VALUES = 2**21  # of the scores, or of the rows of X, held at once


class _PenaltyName:
    """`SelectFromModel` keeps all features in use only if `penalty` is "l1", so it is for any
    penalty that selects. Unlike a property, this lets a subclass have a parameter of that name."""

    def __get__(self, model: LinearModel | None, kind: type) -> str:
        if model is None:
            raise AttributeError("penalty")
        chosen = model._chosen_options()
        selects = chosen["l1_ratio"] or chosen.get("l0_alpha") or chosen["max_nonzero"] is not None
        return "l1" if selects else "l2"


class LinearModel(Analysable, Upgraded, ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    coef_: Matrix
    intercept_: Floats
    classes_: NDArray[Any]
    n_features_in_: int
    n_iter_: int
    objective_: float
    dual_gap_: float
    converged_: bool
    history_: History
    _inference: Inference
    _deviations: Matrix | None  # of a standardised fit's features, for ranking them
    _weighted: Mask | None  # the classes that had any weight, unless all had

    penalty = _PenaltyName()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def decision_function(self, X: Any, offset: Any = None) -> Floats:
        """Scores of shape (rows, classes); for two classes, the second's lead, of shape (rows,)."""
        return self._map_scores(X, offset, lambda z: z[:, 1] - z[:, 0] if z.shape[1] == 2 else z)

    def predict(self, X: Any, offset: Any = None) -> NDArray[Any]:
        """The likeliest class of each row."""
        return self._labels(self._map_scores(X, offset, lambda z: z.argmax(axis=1)))

    def predict_proba(self, X: Any, offset: Any = None) -> Floats:
        """Probabilities of shape (rows, classes), in the order of `classes_`."""
        return self._map_scores(X, offset, softmax)

    def predict_log_proba(self, X: Any, offset: Any = None) -> Floats:
        """Their logarithms, finite even where a probability rounds to zero."""
        return self._map_scores(X, offset, log_softmax)

    def predict_top_k(self, X: Any, k: int = 5, offset: Any = None) -> tuple[NDArray[Any], Floats]:
        """The `k` likeliest classes of each row, best first, and their probabilities.

        Both have shape (rows, k), or fewer columns if there are fewer classes.
        """
        check_number("k", k, whole=True)
        if k == 0:
            raise ValueError("k must be at least 1.")
        packed = self._map_scores(X, offset, lambda z: top_classes(z, min(k, z.shape[1])))
        k = packed.shape[1] // 2
        return self._labels(packed[:, :k]), packed[:, k:]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows, or of their weight, whose class is predicted right.

        If y is a table of counts, it is the share of those.
        """
        if not is_dask(X):
            warn_of_misalignment(X, y=y, sample_weight=sample_weight)
            right, total = self._count_hits(X, y, sample_weight)
            if not total:
                raise ValueError("y and sample_weight leave no row with any weight to score.")
            return right / total
        from .._distributed.predict import accuracy

        return accuracy(self, X, y, sample_weight)

    def to_sklearn(self) -> LogisticRegression:
        """A fitted `LogisticRegression` with the same predictions, for exporters and explainers.

        A clone of it refits the same ridge, lasso or elastic net. Groups, L0, `standardize` and the
        other options that scikit-learn lacks are lost in a refit.
        """
        from .._compat.sklearn_twin import sklearn_twin

        self._check_fitted()
        return sklearn_twin(self, self._chosen_options())

    def save(self, path: str | PathLike[str]) -> None:
        """Writes the model to one file, without pickle, for `pianomlr.load`.

        `checkpoint` is left out: it is a path on this machine, which a refit would write to.
        """
        from .._storage.model_file import save_estimator

        self._check_fitted()
        save_estimator(self, path)

    def _count_hits(self, X: Any, y: Any, sample_weight: Any) -> tuple[float, float]:
        if not is_table(y):  # through `predict`, which a subclass may have changed
            return count_labels(self.predict(X), y, sample_weight)
        predicted = self._map_scores(X, None, lambda z: z.argmax(axis=1))
        return count_hits(predicted, self.classes_, y, sample_weight)

    def _for_onnx(self) -> LogisticRegression:
        return self.to_sklearn()

    def _chosen_options(self) -> dict[str, Any]:
        """The arguments of `PianoClassifier` that set the penalty."""
        raise NotImplementedError

    def _of_weighted_classes(self) -> Self:
        """A copy as if the classes without weight had never been in y."""
        model = copy(self)
        if self._weighted is not None and self._weighted.sum() > 1:
            narrow = over_weighted_classes(self.coef_, self.intercept_, self._weighted)
            model.__dict__.update(narrow, classes_=self.classes_[self._weighted], _weighted=None)
        return model

    def _check_fitted(self) -> None:
        if not hasattr(self, "coef_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit first.")

    def _adopt(self, X: Any, fitted: dict[str, Any]) -> None:
        """Takes on a finished fit all at once, so that a failed one leaves the last as it was."""
        self._match_columns(X, reset=True)
        self.__dict__.update(fitted)

    def _match_columns(self, X: Any, reset: bool) -> None:
        if is_dask(X):
            from .._distributed.rows import header

            X = header(X)
        (record_features if reset else check_features)(self, X)

    def _labels(self, positions: Any) -> NDArray[Any]:
        positions, take = positions.astype(np.intp, copy=False), self.classes_.take
        lazy = is_dask(positions)
        labels: NDArray[Any] = (
            positions.map_blocks(take, dtype=self.classes_.dtype) if lazy else take(positions)
        )
        return labels

    def _map_scores(self, X: Any, offset: Any, finish: Callable[[Floats], Any]) -> NDArray[Any]:
        """Applies `finish` to the (rows, classes) scores of one block of rows after another."""
        self._check_fitted()
        if is_dask(X):
            from .._distributed.predict import lazy_scores

            self._match_columns(X, reset=False)
            return lazy_scores(self, X, offset, finish)  # type: ignore[no-any-return]
        matrix = X
        if not is_ready(X, self):
            matrix = as_matrix(X)
            self._match_columns(X, reset=False)
        n, m = matrix.shape[0], len(self.classes_)
        if offset is not None:
            warn_of_misalignment(X, offset=offset)
            offset = as_offset(offset, n, self.classes_)
        height = max(1, _BLOCK_VALUES // (m + matrix.size // n))
        result = None
        for first in range(0, n, height):
            rows = slice(first, first + height)
            block = matrix if n <= height else matrix[rows]
            if not np.isfinite(block.data if sparse.issparse(block) else block).all():
                raise ValueError(
                    f"X contains NaN or infinity in {column_title(X, _first_unfinite(block))}."
                )
            scores = class_scores(block, self.coef_, self.intercept_)
            part = finish(scores if offset is None else scores + offset[rows])
            if result is None:
                result = np.empty((n, *part.shape[1:]), part.dtype)
            result[rows] = part
        assert result is not None
        return result


def _first_unfinite(block: Matrix) -> int:
    if sparse.issparse(block):
        return int(block.indices[np.isfinite(block.data).argmin()])
    return int(np.isfinite(block).all(axis=0).argmin())
