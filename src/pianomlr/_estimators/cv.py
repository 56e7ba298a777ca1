"""The estimator that chooses its penalty by cross-validation."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._compat.onnx import offer_to_skl2onnx
from .._tuning.routing import routed, router_of
from .._tuning.scorers import LOG_LOSS
from .._tuning.tune import tune
from .._validation.arguments import check_flag
from .fold_models import fold_model
from .linear_model import LinearModel


@offer_to_skl2onnx
class PianoClassifierCV(LinearModel):
    """`PianoClassifier` with its penalty chosen by cross-validation, then refitted to all rows.

    Each fold follows a warm-started `path`. The arguments not described here are
    `PianoClassifier`'s; `max_time` applies to each path, and to the refit. The default solver
    refits to a `tol` of 1e-8 or less.

    Parameters
    ----------
    alphas : int or sequence of float, optional
        As in `path`: a count spaces that many down from the least alpha that gives all zeros.
        The default starts with 30 of them, and goes on until the held-out score has turned; with
        `max_nonzeros` it is only alpha=1. A grid of your own warns if its best is at an end.
    l1_ratios : float or sequence of float, optional
        By default 1 (lasso), or with `max_nonzeros` 0 (ridge).
    max_nonzeros : int or sequence of int, optional
        Sizes to try at every alpha and ratio. A count k stands for 1 to k.
    relaxes : float or sequence of float, optional
        Values of `relax` to try with every candidate, such as (0, 0.25, 0.5, 0.75, 1).
    alpha_min_ratio : float, optional
        The last alpha of a count over its first, as in `path`.
    cv : int, splitter, or iterable of (train, test) indices
        A count gives stratified folds in the order of the rows, which keep any `groups` whole.
    scoring : str, callable or None
        One of scikit-learn's scorers; None is accuracy. Higher is better, and of equal scores, the
        one with the lower log loss.
    one_se : bool
        Choose the simplest model on the best one's path that is within a standard error of it.
    n_jobs : int, optional
        Threads in all, shared among the folds that run at once.

    Attributes
    ----------
    alpha_, l1_ratio_, relax_, max_nonzero_ : the choice; the last is None without `max_nonzeros`
    best_index_, best_score_ : the choice's row of `cv_results_`, and its mean score
    cv_results_ : dict of arrays with one entry per candidate
        `param_alpha`, `param_l1_ratio`, `param_max_nonzero` (with `max_nonzeros`),
        `param_relax` (with `relaxes`),
        `split0_test_score`, ..., `mean_test_score`, `std_test_score`, `sem_test_score` (the
        standard error of the mean), `rank_test_score` and `mean_n_features`.

    The attributes of `PianoClassifier` describe the refit.
    """

    __module__ = "pianomlr"

    alpha_: float
    l1_ratio_: float
    relax_: float
    max_nonzero_: int | None
    best_index_: int
    best_score_: float
    cv_results_: dict[str, NDArray[Any]]

    def __init__(
        self,
        alphas: Any = None,
        *,
        l1_ratios: Any = None,
        max_nonzeros: Any = None,
        relaxes: Any = None,
        alpha_min_ratio: float | None = None,
        cv: Any = 5,
        scoring: Any = LOG_LOSS,
        one_se: bool = False,
        grouped: bool = False,
        penalty_factor: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        class_weight: Any = None,
        solver: str = "auto",
        tol: float = 1e-6,
        max_iter: int = 10_000,
        max_time: float | None = None,
        sparse_coef: bool = False,
        n_jobs: int | None = None,
        random_state: Any = 0,
        verbose: int = 0,
        prove: bool = False,
        bounds: Any = None,
        feature_groups: Any = None,
    ) -> None:
        self.alphas = alphas
        self.l1_ratios = l1_ratios
        self.max_nonzeros = max_nonzeros
        self.relaxes = relaxes
        self.alpha_min_ratio = alpha_min_ratio
        self.cv = cv
        self.scoring = scoring
        self.one_se = one_se
        self.grouped = grouped
        self.penalty_factor = penalty_factor
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.class_weight = class_weight
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.max_time = max_time
        self.sparse_coef = sparse_coef
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.prove = prove
        self.bounds = bounds
        self.feature_groups = feature_groups

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        offset: Any = None,
        groups: Any = None,
        **metadata: Any,
    ) -> Self:
        """Takes `PianoClassifier.fit`'s arguments, and `groups` of shape (rows,) for the splitter.

        Sample weights count in the held-out scores too; `class_weight` does not. With
        scikit-learn's metadata routing, the splitter and the scorer get what they request.
        """
        check_flag("one_se", self.one_se)
        routes = routed(self, metadata, sample_weight=sample_weight, groups=groups)
        show = partial(fold_model, self, X)
        self._adopt(X, tune(self, show, X, y, sample_weight, offset, routes))
        return self

    def _chosen_options(self) -> dict[str, Any]:
        if not hasattr(self, "alpha_"):
            ratios = float(self.max_nonzeros is None) if self.l1_ratios is None else self.l1_ratios
            return {"l1_ratio": np.max(ratios), "max_nonzero": self.max_nonzeros}
        return {"alpha": self.alpha_, "l1_ratio": self.l1_ratio_, "max_nonzero": self.max_nonzero_}

    def get_metadata_routing(self) -> Any:
        """What `fit` takes itself, and what it passes on to `cv` and `scoring`."""
        return router_of(self, super().get_metadata_routing())
