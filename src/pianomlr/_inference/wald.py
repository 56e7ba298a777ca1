"""Wald inference for a maximum-likelihood fit, and the reasons why a fit may have none."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._data import Data, LocalData, Weights
from .._objective.problem import Problem
from .._runtime.types import Floats
from .._solvers.monitor import Solution
from .._solvers.result import Status
from .information import Information, uncentred_covariance
from .likelihood_ratio import null_log_likelihood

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
    "are arbitrary."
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


def infer(problem: Problem, solution: Solution, reweighted: bool) -> Inference:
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
    if _work(rows, size) > _MOST_WORK:
        reason = _DEFERRED.format(rows, size)
        return {"withheld": reason, "intercept": problem.intercept, "rows": _sketch(problem.data)}
    return wald(problem, Information.at(problem, solution.weights))


def is_valid(inference: Inference) -> bool:
    """Whether the fit has standard errors, or has only put them off."""
    return "intercept" in inference


def wald(problem: Problem, information: Information, meat: Floats | None = None) -> Inference:
    """The terms are the features and then the intercept. Only the `estimable` ones mean anything.

    `joint` is `Information.covariance`. `covariance` is each term's own block of it, without
    centring, and is all that the oldest model files hold.
    """
    data, joint = problem.data, information.covariance(meat)
    return {
        "covariance": _own_blocks(joint, problem.centre),
        "joint": joint,
        "centre": problem.centre,
        "estimable": information.estimable,
        "intercept": problem.intercept,
        "log_likelihood": information.log_likelihood,
        "null_log_likelihood": null_log_likelihood(problem),
        "parameters": information.rank,
        "observations": float(data.class_totals.sum()),
        "fractional": data.total(_count_fractions) > 0,
        "shortfall": information.shortfall,
    }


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
    if "joint" in inference:
        changed["joint"] = inference["joint"] * np.outer(factor, factor)[:, None, :, None]
        changed["centre"] = shift + scale * inference["centre"]
        changed["covariance"] = _own_blocks(changed["joint"], changed["centre"])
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


def _own_blocks(joint: Floats, centre: Floats) -> Floats:
    return np.array(np.einsum("tatb->tab", uncentred_covariance(joint, centre)))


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


def _count_fractions(data: LocalData) -> int:
    return int(np.count_nonzero(data.targets.count % 1))
