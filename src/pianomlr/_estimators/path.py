"""`path`: a fit for every alpha, or for every size, each started from its neighbours."""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from numpy.typing import NDArray

from .._fitting.grids import as_sizes
from .._fitting.options import Options
from .._fitting.path import criterion, fit_path, record_at, upgraded
from .._fitting.training_data import training_set
from .._runtime.types import Floats, Indices, Matrix
from .._solvers.result import Status
from .classifier import PARAMETERS, PianoClassifier

_MOST_DENSE_WEIGHTS = 10_000_000  # 80 MB; a path is sparse so that it can be far larger


@dataclass(frozen=True)
class Path:
    """The outcome of `path`: one entry for every point asked for, in the order asked for.

    Attributes
    ----------
    alphas : array of shape (points,)
    max_nonzeros : array of shape (points,), or None for a path over alpha
    coefs : list of CSR arrays, each shaped like `PianoClassifier.coef_`
    intercepts : array of shape (points, classes), or (points, 1) for two classes
    objectives, dual_gaps : arrays of shape (points,)
    aic, bic : arrays of shape (points,), with the nonzero weights as degrees of freedom
    statuses : list of str, each "converged" or the reason why not
    classes : as `PianoClassifier.classes_`
    feature_names : the columns' names if X has them, else None
    """

    __module__ = "pianomlr"

    alphas: Floats
    max_nonzeros: Indices | None
    coefs: list[Matrix]
    intercepts: Floats
    objectives: Floats
    dual_gaps: Floats
    statuses: list[Status]
    classes: NDArray[Any]
    feature_names: NDArray[Any] | None
    _record: dict[str, Any] | None = field(default=None, init=False, repr=False, compare=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _record=upgraded(state.get("_record")))

    @property
    def aic(self) -> Floats:
        """Twice each point's loss, plus 2 for each degree of freedom. Lower is better.

        Those are the nonzero weights and intercepts, less one for each feature that has a weight
        in every class. Under a ridge or groups that count is only an upper bound.
        """
        return criterion(self.coefs, self._record, "aic")

    @property
    def bic(self) -> Floats:
        """`aic` with the logarithm of the rows' total weight in place of 2."""
        return criterion(self.coefs, self._record, "bic")

    def model(self, index: int) -> PianoClassifier:
        """The fitted estimator at one point, with the settings that would fit it again.

        Its `coef_` is dense, unless that would take more than ten million weights.
        """
        count, record = len(self.coefs), self._record
        if isinstance(index, bool) or not isinstance(index, Integral):
            raise ValueError(
                f"index must be the whole number of a point on the path, not {index!r}."
            )
        if not -count <= index < count:
            raise IndexError(f"index is {index}, but the path has {count} points.")
        if record is None:
            raise ValueError("This Path does not hold the settings of its fits. Run path again.")
        model = PianoClassifier(**deepcopy(record["parameters"]))
        model.alpha = float(self.alphas[index])
        model.max_nonzero = None if self.max_nonzeros is None else int(self.max_nonzeros[index])
        model.sparse_coef = math.prod(self.coefs[index].shape) > _MOST_DENSE_WEIGHTS
        model.__dict__.update(record_at(vars(self), index % count, model.sparse_coef).attributes())
        if self.feature_names is not None:
            model.feature_names_in_ = self.feature_names.copy()
        elif columns := record.get("columns"):
            model._columns = columns
        return model


def path(
    X: Any,
    y: Any,
    *,
    alphas: Any = 50,
    alpha_min_ratio: float | None = None,
    max_nonzeros: Any = None,
    alpha: float | None = None,
    l1_ratio: float | None = None,
    grouped: bool = False,
    penalty_factor: Any = None,
    fit_intercept: bool = True,
    standardize: bool = False,
    class_weight: Any = None,
    sample_weight: Any = None,
    offset: Any = None,
    solver: str = "auto",
    tol: float = 1e-6,
    max_iter: int = 10_000,
    max_time: float | None = None,
    n_jobs: int | None = None,
    random_state: Any = 0,
    verbose: int = 0,
    prove: bool = False,
    bounds: Any = None,
    feature_groups: Any = None,
) -> Path:
    """Fits of `PianoClassifier`, whose arguments these share, along alpha or along `max_nonzero`.

    Parameters
    ----------
    alphas : int or sequence of float
        A count spaces that many evenly in the logarithm, down from the least alpha at which every
        penalised weight is zero. A ridge has no such alpha, and starts at 1000 times the lasso's.
    alpha_min_ratio : float, optional
        The last alpha of a count over its first: 0.01 with fewer rows than features, else 0.001,
        and for a ridge a thousandth of that.
    max_nonzeros : int or sequence of int, optional
        Follow these sizes instead of alphas. A count k stands for 1 to k.
    alpha : float, optional
        The one strength of a path over `max_nonzeros`, 1 by default.
    l1_ratio : float, optional
        By default 1 (lasso) along alphas, and 0 (ridge) along `max_nonzeros`.
    max_iter : int
        The most iterations at each point.
    max_time : float, optional
        For the whole path. Later points repeat the last weights, with the status "max_time".
    """
    by_size = max_nonzeros is not None
    if by_size and not (isinstance(alphas, Integral) and alphas == 50 and alpha_min_ratio is None):
        raise ValueError(
            "A path follows alphas or max_nonzeros, not both. With max_nonzeros, give one alpha."
        )
    if alpha is not None and not by_size:
        raise ValueError("alpha belongs to a path over max_nonzeros; did you mean alphas=[...]?")
    alpha = 1.0 if alpha is None else alpha
    l1_ratio = float(not by_size) if l1_ratio is None else l1_ratio
    arguments = {**locals()}
    options = Options.picked_from(arguments)
    sizes = as_sizes(max_nonzeros) if by_size else None
    training = training_set(X, y, sample_weight, offset, class_weight=class_weight, n_jobs=n_jobs)
    options = options.matched(arguments, training)
    fields, record = fit_path(training, options, alphas, alpha_min_ratio, sizes)
    parameters = deepcopy({name: arguments[name] for name in PARAMETERS & arguments.keys()})
    result = Path(**fields)
    object.__setattr__(result, "_record", record | {"parameters": parameters})
    return result
