"""The scikit-learn estimator."""

from __future__ import annotations

from os import PathLike
from typing import Any, Self

import numpy as np

from .._compat.onnx import offer_to_skl2onnx
from .._data import Weights
from .._fitting.fit import fit
from .._fitting.options import Options
from .._fitting.relaxation import check_relax
from .._fitting.training_data import Training, training_set
from .._fitting.warm_start import Layout, carried_over
from .._storage.checkpoint import check_path
from .._validation.arguments import check_flag, check_number
from .linear_model import LinearModel


@offer_to_skl2onnx
class PianoClassifier(LinearModel):
    """Multinomial logistic regression, dense or sparse.

    With scores z_j = W x_j + b + offset_j, sample weights s and r = `l1_ratio`, it minimises

        sum_j s_j (logsumexp(z_j) - y_j . z_j) + alpha (r S(W) + (1 - r) |W|^2 / 2) + l0_alpha N(W)

    subject to N(W) <= `max_nonzero`. S sums the absolute weights and N counts the nonzero ones.
    Two classes have one row of weights, as in scikit-learn.

    Parameters
    ----------
    alpha : float
        Strength of the penalty: scikit-learn's 1/C, and the number of rows times glmnet's lambda.
    C : float, optional
        Stands for 1/alpha; give one or the other.
    l1_ratio : float
        0 is ridge, 1 is lasso, and anything between is the elastic net.
    grouped : bool
        Select whole features: S sums each feature's norm over the classes, and N counts features.
    feature_groups : a label for each feature, or a dict from columns to labels, optional
        With `grouped`, select whole groups: S sums the norm of each group's weights times the root
        of its number of columns, and N counts groups. Columns that a dict leaves out stand alone.
    bounds : (low, high), optional
        Limits on `coef_`, such as (0, np.inf), with low <= 0 <= high. Each is a number, one for
        each feature, an array shaped like `coef_`, or a dict by column. Not with L0.
    max_nonzero : int, optional
        The most nonzero weights, or features if `grouped`.
    l0_alpha : float
        The price of each nonzero weight, or feature if `grouped`.
    relax : float
        From 0 to 1: the share of the weights that comes from a refit of the nonzero ones, in which
        only the ridge is left of the penalty. glmnet's gamma is 1 - relax. `objective_`,
        `dual_gap_` and `history_` describe the fit before that.
    penalty_factor : array of shape (features,), or a dict or series by column, optional
        Multiplies each feature's penalty. A feature with 0 is unpenalised, uncounted and always in.
        Columns that are not named have 1.
    firth : bool
        With `alpha=0`, take half the log determinant of the information off the objective. The
        weights are then less biased, and finite under separation. `tol` is absolute. The limits are
        2,000 parameters, and 1e11 for the rows times their square.
    fit_intercept : bool
        The intercept is never penalised or counted, and sums to zero over the classes.
    standardize : bool
        Penalise as if each column had deviation 1. The weights keep the original units.
    class_weight : dict or "balanced", optional
        Multiplies the sample weights.
    solver : str
        "auto" is the fast one. "piano" is the paper's algorithm; its rivals are for comparison.
    tol : float
        The fit ends when the objective is within this relative distance of the optimum. That is
        proven for up to 500 weights or with an unpenalised column, and else a cautious estimate.
    prove : bool
        Go on until it is proven, so that `dual_gap_ <= tol * objective_`. Not with L0.
    max_iter : int
        The most iterations.
    max_time : float, optional
        The fit returns soon after this many seconds.
    warm_start : bool
        Start from the last fit. Classes are matched by label, and columns by name if both fits have
        names; new ones start at zero. If nothing matches, it warns and starts afresh.
    sparse_coef : bool
        Keep `coef_` as a CSR array. With a sparse penalty, no large dense array is ever built.
    n_jobs : int, optional
        Threads. None is every core, within the limits set by joblib and threadpoolctl.
    random_state : int, RandomState or None
        Picks the rows that estimate the curvature. It affects the route, not the optimum.
    verbose : int
        1 shows a progress bar, on standard error or in a notebook. It has an estimate, not a bound,
        of the relative distance left, on a log scale down to `tol`; L0 and other solvers have none.
        2 prints a line for each iteration instead.
    checkpoint : path, optional
        A file in which the fit keeps its current weights. If it exists, the fit resumes from it,
        or refuses it if it comes from other data or another penalty.

    Attributes
    ----------
    coef_ : array of shape (classes, features), or (1, features) for two classes
    intercept_ : array of shape (classes,), or (1,) for two classes
    classes_ : the labels of y: sorted, or in the order of a table y's columns
        One without any weight has a probability near 0, by an intercept even if none is fitted.
    n_iter_ : int
    objective_ : float
    dual_gap_ : a true bound on `objective_` minus the optimum; NaN if none was found, as with L0
    converged_ : bool
    history_ : arrays `objective` and `seconds`, whose entry 0 is the starting point
    """

    __module__ = "pianomlr"

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        C: float | None = None,
        l1_ratio: float = 0.0,
        grouped: bool = False,
        max_nonzero: int | None = None,
        l0_alpha: float = 0.0,
        relax: float = 0.0,
        penalty_factor: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        class_weight: Any = None,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 10_000,
        max_time: float | None = None,
        warm_start: bool = False,
        sparse_coef: bool = False,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
        checkpoint: str | PathLike[str] | None = None,
        prove: bool = False,
        bounds: Any = None,
        feature_groups: Any = None,
        firth: bool = False,
    ) -> None:
        self.alpha = alpha
        self.C = C
        self.l1_ratio = l1_ratio
        self.grouped = grouped
        self.max_nonzero = max_nonzero
        self.l0_alpha = l0_alpha
        self.relax = relax
        self.penalty_factor = penalty_factor
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.class_weight = class_weight
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.max_time = max_time
        self.warm_start = warm_start
        self.sparse_coef = sparse_coef
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.prove = prove
        self.bounds = bounds
        self.feature_groups = feature_groups
        self.firth = firth
        self.checkpoint = checkpoint

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fits the model. A fit that fails or is interrupted leaves the previous one as it was.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (rows, features), in memory or in Dask
        y : labels of shape (rows,), or class counts or shares of shape (rows, classes)
        sample_weight : array of shape (rows,), optional
        offset : array of shape (rows, classes), or (rows,) for two classes, optional
            Added to the scores. Pass the new rows' offsets when predicting.
        """
        check_flag("warm_start", self.warm_start)
        options = Options.picked_from({**vars(self), "alpha": self._strength()})
        check_relax(self.relax, options)
        monitor = options.monitor()
        if self.checkpoint is not None:
            check_path(self.checkpoint)
        training = training_set(
            X, y, sample_weight, offset, class_weight=self.class_weight, n_jobs=self.n_jobs
        )
        options, start = options.matched(vars(self), training), self._last_weights(training)
        record = fit(
            training, options, monitor, start, relax=self.relax, checkpoint=self.checkpoint
        )
        self._adopt(X, record.attributes())
        return self

    def _chosen_options(self) -> dict[str, Any]:
        names = "l1_ratio", "max_nonzero", "l0_alpha"
        return {"alpha": self._strength()} | {name: getattr(self, name) for name in names}

    def _strength(self) -> float:
        if self.C is None:
            return self.alpha
        check_number("C", self.C, most=np.inf)
        if float(self.C) < 1e-300:
            raise ValueError(f"C must be positive (at least 1e-300), not {self.C!r}.")
        if self.alpha != 1.0:
            raise ValueError(
                f"alpha={self.alpha!r} and C={self.C!r} both set the penalty; give one."
            )
        return 1 / self.C

    def _last_weights(self, training: Training) -> Weights | None:
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        layout = Layout(training.modelled, training.data.n_features, training.names)
        if not (last := carried_over(self._of_weighted_classes(), layout)):
            return None
        coef, intercept = last
        return Weights.from_coef(coef, intercept * bool(self.fit_intercept))


PARAMETERS = PianoClassifier().get_params().keys()
