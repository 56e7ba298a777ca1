"""Wald inference for a maximum-likelihood fit, and the reasons why a fit may have none."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data import Data, Weights
from .._objective.problem import Problem
from .._runtime.types import Floats, Indices
from .._solvers.monitor import Solution
from .._solvers.result import Status
from .covariance import Covariance
from .information import Information
from .likelihood_ratio import null_log_likelihood
from .sampling import judge_weights

# What a model keeps, in values that a model file can hold: either `withheld`, the reason why
# there is no table, or the entries of `wald`.
Inference = dict[str, Any]

PENALISED = (
    "the penalty shrinks the weights towards zero, so the usual formulas would mislead. "
    "A fit with alpha=0 has them."
)
SELECTED = (
    "the model was selected with the same data that would test it, which makes p-values too "
    "small. Fit the selected features to fresh data with alpha=0."
)
_REWEIGHTED = "with class_weight the objective is not the likelihood of the data."
_SEPARATED = (
    "the features separate some classes, so the likelihood has no maximum and some weights "
    "are arbitrary. A fit with firth=True has finite ones, and their errors."
)
_BOUNDED = (
    "some weights are at their bounds, where estimates are not normally distributed. "
    "A fit without bounds has them."
)
_UNFINISHED = "the fit stopped ({}) before it reached the maximum of the likelihood."
_DEFERRED = (
    "for {:,} rows and {:,} parameters they would have slowed the fit down. "
    "Pass the training data to compute them now: summary(X, y)."
)

_MOST_WORK = 4e8  # that a fit spends unasked, in the units of `_work`
_SAME = 1e-6  # of a column's deviation: two means or deviations this close are of the same rows


def infer(problem: Problem, solution: Solution, reweighted: bool, firth: bool = False) -> Inference:
    """What `summary` will need, if that is both valid and cheap."""
    penalty, rows, size = problem.penalty, problem.data.n_rows, problem.everything.size
    if penalty.has_lasso or not penalty.is_convex:
        return {"withheld": SELECTED}
    if penalty.l2.any():
        return {"withheld": PENALISED}
    if reweighted:
        return {"withheld": _REWEIGHTED}
    if solution.status is Status.NO_OPTIMUM:
        return {"withheld": _SEPARATED}
    if solution.status is not Status.CONVERGED:
        return {"withheld": _UNFINISHED.format(solution.status)}
    if _is_held_by_bounds(problem, solution.weights):
        return {"withheld": _BOUNDED}
    problem = replace(problem, penalty=replace(penalty, bounds=None))
    if (
        firth
    ):  # It is meant to be away from the maximum, and each of its steps cost as much as this.
        found = wald(problem, Information.at(problem, solution.weights))
        return found | {"firth": True, "shortfall": 0.0}
    if _work(rows, size) > _MOST_WORK:
        reason = _DEFERRED.format(rows, size)
        return {"withheld": reason, "intercept": problem.intercept, "rows": _sketch(problem.data)}
    return wald(problem, Information.at(problem, solution.weights))


def is_valid(inference: Inference) -> bool:
    """Whether the fit has standard errors, or has only put them off."""
    return "intercept" in inference


def wald(problem: Problem, information: Information, meat: Floats | None = None) -> Inference:
    """The terms are the features and then the intercept. Only the `estimable` ones mean anything.

    With `meat`, the covariance is the sandwich. `shortfall` is in the model's own errors.
    """
    data, covariance = problem.data, information.covariance(meat)
    return {
        **covariance.entries(),
        **judge_weights(data),
        "estimable": covariance.estimable,
        "intercept": problem.intercept,
        "log_likelihood": information.log_likelihood,
        "null_log_likelihood": null_log_likelihood(problem),
        "parameters": information.rank,
        "observations": float(data.class_totals.sum()),
        "shortfall": information.shortfall,
    }


def joint_test(
    inference: Inference, parameters: Floats, features: Indices
) -> tuple[float, int, str]:
    """Wald's statistic that the features' parameters are all zero, its df, and why it is NaN."""
    covariance = Covariance.of(inference)
    assert covariance is not None
    if not (df := covariance.freedom(features)):
        return np.nan, 0, "other columns can stand in for all of it"
    if df > (most := inference.get("design_df", df)):
        return np.nan, df, f"it has {df} degrees of freedom, and the clusters give only {most}"
    # A lone cluster's score is the whole gradient, times at most the root of 2 / (2 - 1).
    chi2 = covariance.chi2(parameters, features, 2 * inference["shortfall"])
    return chi2, df, "its covariance is singular" if np.isnan(chi2) else ""


def was_fitted_to(inference: Inference, data: Data) -> bool:
    """Whether these are the rows, weights and offsets of a fit that put its errors off."""
    if "rows" not in inference:
        return False
    then, now = inference["rows"], _sketch(data)
    slack = _SAME * then["deviation"] + 1e-12 * np.abs(then["mean"])  # for a constant column
    same = all((np.abs(now[key] - then[key]) <= slack).all() for key in ("mean", "deviation"))
    return same and np.allclose(now["totals"], then["totals"], rtol=1e-9, atol=0)


def in_units(inference: Inference, shift: Floats, scale: Floats) -> Inference:
    """For the same model of the features `shift + scale * x`, where it was fitted to x."""
    changed, factor = dict(inference), 1 / np.append(scale, 1)
    if "rows" in inference:
        rows = inference["rows"]
        moved = {"mean": shift + scale * rows["mean"], "deviation": scale * rows["deviation"]}
        changed["rows"] = rows | moved
    if "withheld" in inference:
        return changed
    if (covariance := Covariance.of(inference)) is not None:
        changed |= covariance.in_units(shift, scale).entries()
    else:
        changed["covariance"] = inference["covariance"] * factor[:, None, None] ** 2
        if shift.any():
            changed["covariance"][-1] = np.nan
    # The new intercept takes in the shifted features' weights, and any doubt about them.
    estimable, varies = inference["estimable"], inference["covariance"].any(axis=(1, 2))
    doubtful = (varies & ~estimable)[:-1] & (shift != 0)
    changed["estimable"] = np.append(estimable[:-1], estimable[-1] and not doubtful.any())
    return changed


def _is_held_by_bounds(problem: Problem, weights: Weights) -> bool:
    """Only differences between classes matter, and it takes two classes' bounds to limit one."""
    if (bounds := problem.penalty.bounds) is None:
        return False
    table, moves = weights.dense_coef().T, problem.reach[:, None] > 0
    at_low, at_high = (table <= bounds.low) & moves, (table >= bounds.high) & moves
    if problem.data.n_scores == 1:
        return bool((at_low | at_high).any())
    pairs = at_low.sum(axis=1) * at_high.sum(axis=1) - (at_low & at_high).sum(axis=1)
    return bool(pairs.any())


def _sketch(data: Data) -> dict[str, Floats]:
    """Enough to know the rows again without y, from what a fit has computed anyway."""
    return {
        "mean": data.summary.mean,
        "deviation": np.sqrt(data.summary.variance),
        "totals": np.array([data.class_totals.sum(), data.offset_spread]),
    }


def _work(rows: int, size: int) -> float:
    """Roughly the multiplications that build the information matrix and decompose it."""
    return float(rows) * size * (size + 150) + 5.0 * size**3
