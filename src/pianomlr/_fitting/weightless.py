"""Classes without any weight stay in a model, with a probability near zero.

The others are fitted as if those rows were deleted. Their rows of weights are then spread out
among all classes, and the rest get zeros and a very low intercept.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._objective.problem import Problem
from .._runtime.types import Floats, Mask, Matrix
from .._validation.classes import Classes
from .class_bounds import ClassBounds

_LOG_ODDS = -40.0  # at most, against the likeliest class: less than rounding takes from 1


def over_all_classes(
    coef: Matrix,
    intercept: Floats,
    classes: Classes,
    problem: Problem,
    bounds: ClassBounds | None = None,
) -> tuple[Matrix, Floats]:
    """From the weights of the modelled classes."""
    weighted = classes.weighted
    if weighted.all():
        return coef, intercept
    m, kept = len(weighted), np.flatnonzero(weighted)
    if len(kept) == 1:
        coef, intercept = sparse.csr_array((1, 1)) @ coef[:1], np.zeros(1)
    elif coef.shape[0] == 1 and bounds is not None:
        kind = sparse.csr_array if sparse.issparse(coef) else np.asarray
        coef = kind(bounds.split(sparse.csr_array(coef).toarray()[0]))
        intercept = np.array([-0.5, 0.5]) * intercept
    elif coef.shape[0] == 1:
        # Halves give each class a score of its own, as calibration needs, but count twice.
        shares = np.array([[-0.5], [0.5]] if problem.penalty.is_convex else [[0.0], [1.0]])
        coef, intercept = sparse.csr_array(shares) @ coef, shares @ intercept
    # The best score is at least the mean one, which is bounded over the range of the rows.
    drift = np.abs(np.ravel(coef.mean(axis=0))) @ problem.data.summary.extent
    spread = np.full(m, intercept.mean() - drift + _LOG_ODDS)
    spread[kept] = intercept
    if m == 2 and problem.data.n_scores == 1:
        return coef, np.diff(spread)
    places = sparse.csr_array((np.ones(len(kept)), (kept, np.arange(len(kept)))), (m, len(kept)))
    return places @ coef, spread - spread.mean() * problem.intercept


def over_weighted_classes(coef: Matrix, intercept: Floats, weighted: Mask) -> dict[str, Any]:
    """The inverse, for two or more weighted classes."""
    kept = np.flatnonzero(weighted)
    coef, intercept = coef[kept], intercept[kept]
    if len(kept) == 2:
        return {"coef_": coef[1:] - coef[:1], "intercept_": np.diff(intercept)}
    return {"coef_": coef, "intercept_": intercept - intercept.mean()}
