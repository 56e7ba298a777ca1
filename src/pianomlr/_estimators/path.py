"""`path`: a fit for every alpha, or for every size, each started from its neighbours."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._fitting.options import Options
from .._fitting.tracer import Tracer, as_sizes, warn_of_unconverged
from .._fitting.training_data import training_set
from .._fitting.weightless import over_all_classes
from .._runtime.types import Floats, Indices, Matrix
from .._solvers.progress import count_progress
from .._solvers.result import Status
from .._validation.frames import feature_names
from .classifier import PianoClassifier
from .path_models import model_at, path_record, upgraded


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

    def model(self, index: int) -> PianoClassifier:
        """The fitted estimator at one point, with the settings that would fit it again.

        Its `coef_` is dense, unless that would take more than ten million weights.
        """
        return model_at(self, index)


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
    options = Options.picked_from({**arguments, "sparse_coef": True})
    sizes = as_sizes(max_nonzeros) if by_size else None
    training = training_set(X, y, sample_weight, offset, class_weight=class_weight, n_jobs=n_jobs)

    data, classes = training.data, training.classes
    options = options.matched(arguments, training)
    tracer = Tracer(data, options)
    if sizes is None:
        grid = tracer.grid(alphas, alpha_min_ratio)
        order = np.argsort(-grid, kind="stable")
    else:
        grid, order = np.full(len(sizes), float(alpha)), np.argsort(sizes, kind="stable")
    with count_progress(len(grid), "Path", verbose) as show:
        trace = tracer.trace(grid[order], None if sizes is None else sizes[order], show)
    warn_of_unconverged(trace.statuses)
    place = order.argsort()
    coefs, intercepts = [trace.coefs[i] for i in place.tolist()], trace.intercepts[place]
    if data.n_scores > 1:
        intercepts -= intercepts.mean(axis=1, keepdims=True)
    if not classes.weighted.all():
        problem = replace(options, max_nonzero=0 if by_size else None).problem(data)
        fits = zip(coefs, intercepts, strict=True)
        spread = [over_all_classes(*fit, classes, problem, options.bounds) for fit in fits]
        coefs, intercepts = [coef for coef, _ in spread], np.array([row for _, row in spread])
    result = Path(
        alphas=grid,
        max_nonzeros=sizes,
        coefs=coefs,
        intercepts=intercepts,
        objectives=trace.objectives[place],
        dual_gaps=trace.gaps[place],
        statuses=[trace.statuses[i] for i in place.tolist()],
        classes=classes.labels,
        feature_names=feature_names(X),
    )
    record = path_record(arguments, tracer, training, grid, trace, place)
    object.__setattr__(result, "_record", record)
    return result
