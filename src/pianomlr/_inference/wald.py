"""Wald inference for a maximum-likelihood fit, and the reasons why a fit may have none."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._data import LocalData, Weights
from .._objective.problem import Problem
from .._runtime.memory import require_memory
from .._runtime.threads import one_blas_thread
from .._runtime.types import Floats, Mask
from .._solvers.monitor import Solution
from .._solvers.result import Status

# What a model keeps, in values that a model file can hold: either `withheld`, the reason why
# there is no table, or the entries of `_wald`.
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
_UNFINISHED = "the fit stopped ({}) before it reached the maximum of the likelihood."
_DEFERRED = (
    "for {:,} rows and {:,} parameters they would have slowed the fit down. "
    "Pass the training data to compute them now: summary(X, y)."
)

_MOST_WORK = 4e8  # that a fit spends unasked, in the units of `_work`
_COLLINEAR = 1e-12  # an eigenvalue this small beside the largest is rounding error


def infer(problem: Problem, solution: Solution, reweighted: bool) -> Inference:
    """What `summary` will need, if that is both valid and cheap."""
    penalty, rows, size = problem.penalty, problem.data.n_rows, problem.everything.size
    if not (penalty.is_convex and penalty.is_smooth):
        return {"withheld": SELECTED}
    if penalty.l2.any():
        return {"withheld": PENALISED}
    if reweighted:
        return {"withheld": _REWEIGHTED}
    if solution.status is Status.NO_OPTIMUM:
        return {"withheld": _SEPARATED}
    if solution.status is not Status.CONVERGED:
        return {"withheld": _UNFINISHED.format(solution.status)}
    if _work(rows, size) > _MOST_WORK:
        return {"withheld": _DEFERRED.format(rows, size), "intercept": problem.intercept}
    return _wald(problem, solution.weights)


def is_deferred(inference: Inference) -> bool:
    return "withheld" in inference and "intercept" in inference


def infer_later(model: Any, problem: Problem, classes: NDArray[Any]) -> Inference:
    """The inference that the fit put off for its cost, from the same data."""
    weights = Weights.from_coef(model.coef_, model.intercept_)
    if not (
        problem.data.n_features == model.n_features_in_
        and np.array_equal(classes, model.classes_)
        and np.isclose(problem.value(weights), model.objective_, rtol=1e-8, atol=0)
    ):
        raise ValueError(
            "summary needs the X, y, sample_weight and offset that fit was given; these differ."
        )
    size = problem.everything.size
    require_memory(48.0 * size**2, f"The covariance of {size:,} parameters", "Use fewer features.")
    return _wald(problem, weights)


def _work(rows: int, size: int) -> float:
    """Roughly the multiplications that build the information matrix and decompose it."""
    return float(rows) * size * (size + 150) + 5.0 * size**3


def _wald(problem: Problem, weights: Weights) -> Inference:
    """The terms are the features and then the intercept.

    `covariance` is (terms, classes - 1, classes - 1): of each term's weights less class 0's.
    It means something only for the `estimable` terms.
    """
    data, everything = problem.data, problem.everything
    d, m, k = data.n_features, data.n_scores, len(data.class_totals) - 1
    weights, gradient = Weights(everything, weights.on(everything)), np.empty(everything.size)
    loss = data.gradient(weights, gradient)

    # Centred columns keep the information well conditioned. Idle ones are left out of it.
    active = np.append(problem.reach > 0, problem.intercept)
    kept = np.arange(everything.size).reshape(d + 1, m)[active, -k:].ravel()
    slope = gradient.reshape(d + 1, m)
    slope[:d] -= np.outer(problem.centre, slope[d])
    with one_blas_thread():
        information = data.hessian(weights, problem.centre)[np.ix_(kept, kept)]
        root, null, unit = _inverse_root(information)

    def by_term(vectors: Floats) -> Floats:
        """Columns over the kept, centred parameters, as (terms, k, columns) without centring."""
        terms = np.zeros((d + 1, k, vectors.shape[1]))
        terms[active] = vectors.reshape(active.sum(), k, vectors.shape[1])
        terms[d] -= np.tensordot(problem.centre, terms[:d], 1)
        return terms

    # A term is estimable unless it can move while the scores stay where they are.
    drift, span = (
        np.linalg.norm(by_term(vectors), axis=(1, 2)) for vectors in (null, np.diag(unit))
    )
    estimable: Mask = active & (drift <= 1e-6 * span)
    spread = by_term(root)
    return {
        "covariance": spread @ spread.transpose(0, 2, 1),
        "estimable": estimable,
        "intercept": problem.intercept,
        "log_likelihood": -float(loss),
        "parameters": root.shape[1],
        "observations": float(data.class_totals.sum()),
        "fractional": data.total(_count_fractions) > 0,
        # Newton's decrement: how many standard errors any estimate may be from the maximum.
        "shortfall": float(np.linalg.norm(slope.ravel()[kept] @ root)),
    }


def _count_fractions(data: LocalData) -> int:
    return int(np.count_nonzero(data.targets.count % 1))


def _inverse_root(information: Floats) -> tuple[Floats, Floats, Floats]:
    """R such that R R' is a generalised inverse, a basis of the null space, and each scale."""
    diagonal = np.diag(information)
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(information * unit * unit[:, None])
    vectors, informed = vectors * unit[:, None], values > _COLLINEAR * values.max(initial=0)
    return vectors[:, informed] / np.sqrt(values[informed]), vectors[:, ~informed], unit
