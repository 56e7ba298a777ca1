"""Comparing a maximum-likelihood fit with those of fewer features."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from .._data import Support, Weights
from .._objective.problem import Problem
from .._runtime.types import Indices
from .._solvers.convex import solve_on_support
from .._solvers.monitor import Monitor
from .._solvers.result import Status
from .information import Information

Groups = Sequence[tuple[str, Indices]]  # each with its name and its features

# A statistic is a difference of two sums over all rows, so each is needed to an absolute accuracy.
_ACCURACY = 1e-8
_FINEST_TOL = 1e-13  # what float64 can resolve of such a sum


def null_log_likelihood(problem: Problem) -> float:
    """Of intercepts alone, beside any offsets, even if the model has none: as in statsmodels."""
    totals = problem.data.class_totals
    plain = float(totals @ np.log(totals / totals.sum()))
    if not problem.data.offset_spread:
        return plain
    problem = replace(problem, intercept=True)
    return _maximum(problem, problem.null_weights(), -plain)


def likelihood_ratio_tests(
    problem: Problem, weights: Weights, information: Information, groups: Groups
) -> dict[str, NDArray[Any]]:
    """One refit without each group. NaN where the other features can stand in for all of it."""
    d, m, size = problem.data.n_features, problem.data.n_scores, -information.log_likelihood
    coef = weights.dense_coef()

    def without(features: Indices) -> float:
        support = Support.of_features(d, m, np.setdiff1d(np.flatnonzero(problem.reach), features))
        start = Weights(support, weights.on(support))
        start.intercepts[:] += coef[:, features] @ problem.centre[features]
        return _maximum(problem, start, size)

    # The model's own `tol` is relative, and too loose for many rows.
    whole = without(np.empty(0, np.int64))
    covariance = information.covariance()
    df = np.array([covariance.freedom(features) for _, features in groups])
    rest = [without(group[1]) if free else np.nan for group, free in zip(groups, df, strict=True)]
    chi2 = np.maximum(2 * (whole - np.array(rest)), 0)
    names = np.array([name for name, _ in groups], dtype=object)
    return {"term": names, "chi2": chi2, "df": df, "p": chdtrc(df, chi2)}


def _maximum(problem: Problem, start: Weights, size: float) -> float:
    """Of the log-likelihood on the start's support, which is about `size` in magnitude."""
    if not (start.support.n_weights or problem.intercept):
        return -problem.value(start)
    fit = solve_on_support(problem, start, Monitor(max(_ACCURACY / (1 + size), _FINEST_TOL)))
    # At so fine a tol, a fit that stalls on rounding errors has arrived.
    return -float(fit.objective) if fit.status in (Status.CONVERGED, Status.STALLED) else np.nan
