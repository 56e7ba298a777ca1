"""A true bound on the distance to the optimum.

Any table Q of class probabilities with the observed class totals gives the lower bound

    entropy(Q) + <Q - Y, offset> - penalty*(X'(Y - Q)).

Take Q = theta P + (1 - theta) Y~, where P is the model's table and Y~ is Y with as much of each
over-predicted class relabelled as restores the totals. The first two terms are concave in Q and at
P equal loss - <gradient, weights>, so the bound needs no pass over the rows beyond X'Y. With bounds
on the weights, the same holds of the Lagrangian.
"""

from collections.abc import Iterable

import numpy as np

from .._data import Scan, Support, Weights
from .._runtime.types import Floats, Indices
from .problem import Problem

_ROUNDING = 16 * float(np.finfo(np.float64).eps)  # of a gradient, as a share of its terms
_FEW_WEIGHTS = 2000  # choosing among fewer takes longer than looking at all


def duality_gap(problem: Problem, weights: Weights, scan: Scan, objective: float) -> float:
    """`scan` is the loss's gradient at `weights`. NaN with L0, or while an unpenalised feature's
    gradient is more than rounding error."""
    if not problem.penalty.is_convex:
        return np.nan
    scan = problem.penalty.relieved(weights, scan)
    if not problem.free.any():
        return _gap(problem, weights, scan, objective)
    return _gap_within_rounding(problem, weights, scan, objective)


def gap_on_support(
    problem: Problem, weights: Weights, objective: float, loss: float, gradient: Floats
) -> float:
    """Of the problem that has only the weights of this support, over which the `gradient` is."""
    return duality_gap(
        problem, weights, _scan_of(problem, weights.support, loss, gradient), objective
    )


def gap_of_step(
    problem: Problem,
    weights: Weights,
    objective: float,
    loss: float,
    gradient: Floats,
    expected: Floats,
    rises: Floats,
) -> float:
    """Likewise, from the probabilities P (1 + rise) that a Newton step foresees, and the `gradient`
    under those. NaN unless they are a dual point. Under separation some rise is -1."""
    if not rises.min(initial=0) > (-0.5 if problem.free.any() else -1):
        return np.nan
    divergence = float(expected @ ((1 + rises) * np.log1p(rises) - rises))
    scan = _scan_of(problem, weights.support, loss - divergence, gradient)
    return _gap_within_rounding(
        problem, weights, problem.penalty.relieved(weights, scan), objective
    )


def is_screened(problem: Problem, support: Support, scan: Scan, gap: float) -> bool:
    """Whether a `gap` on the support holds for all weights, given the `scan` at the same point.

    The probabilities are within sqrt(gap) of the support's optimum, which limits how far the other
    gradients can move: the gap safe rule of Ndiaye, Fercoq, Gramfort and Salmon (2017).
    """
    if not gap < np.inf:
        return False
    thresholds = problem.thresholds
    drift = problem.scale * np.sqrt(gap * problem.data.class_totals.sum())
    drift += np.abs(problem.centre) * np.linalg.norm(scan.gradient.intercepts)
    shares, is_open = problem.penalty.pooled(drift / thresholds), support.counts < support.n_scores
    if (is_open & (shares >= 1)).any():
        return False
    room = np.where(is_open, 1 - shares, np.inf) * thresholds
    if scan.largest is not None and (scan.largest > room).any():
        return False
    return support.holds(problem.penalty.exceeding(scan, room)[0])


def ridge_bound(problem: Problem, weights: Weights, gradient: Weights) -> float:
    """The most that weights under a ridge have left to gain, if the intercepts are right."""
    support, l2 = weights.support, problem.penalty.l2
    if not support.is_full:
        slope = problem.centre[support.feature] * gradient.intercepts[support.score]
        slope -= (gradient.values + problem.penalty.ridge_gradient(weights))[: support.n_weights]
        return float(support.per_feature(slope**2) @ (0.5 / np.where(l2 > 0, l2, np.inf)))
    squares = np.empty(len(l2))
    for part in support.feature_blocks():
        own = weights.dense_coef().T[part]
        slope = np.outer(problem.centre[part], gradient.intercepts)
        slope -= gradient.dense_coef().T[part] + l2[part, None] * own
        if bounds := problem.penalty.bounds:
            slope *= np.where(slope > 0, own < bounds.high[part], own > bounds.low[part])
        squares[part] = np.einsum("lk,lk->l", slope, slope)
    return float(squares @ (0.5 / np.where(l2 > 0, l2, np.inf)))


def gradient_error(problem: Problem, objective: float) -> Floats:
    """For each feature. The residuals' sizes sum to no more than about the objective."""
    summary = problem.data.summary
    return _ROUNDING * objective * np.sqrt(summary.variance + summary.mean**2)


def _scan_of(problem: Problem, support: Support, loss: float, gradient: Floats) -> Scan:
    """As if the gradient were zero outside the support."""
    scan = Scan(loss, Weights(support, gradient))
    if support.is_full and support.n_features:
        return scan
    if problem.penalty.bounds is not None and support.n_features:
        return Scan(loss, Weights(problem.everything, scan.gradient.on(problem.everything)))
    return scan._replace(largest=np.zeros(support.n_features), norms=scan.feature_norms())


def _gap_within_rounding(problem: Problem, weights: Weights, scan: Scan, objective: float) -> float:
    """Takes the gradient's rounding error off its excess over the lasso, be that zero or not."""
    support, gradient = scan.gradient.support, scan.gradient.values
    n, error = support.n_weights, _ROUNDING * objective
    # A ridge can pay for any excess.
    errors = np.where(problem.penalty.l2 > 0, 0, gradient_error(problem, objective))[
        support.feature
    ]
    l1, sizes = (
        problem.penalty.l1[support.feature],
        problem.penalty.dual_sizes(support, gradient[:n]),
    )
    kept = np.where(sizes > l1, np.maximum(sizes - errors, l1) / (sizes + 1e-300), sizes > 0)
    kept = np.append(kept, np.abs(gradient[n:]) > error)
    if (
        problem.free.any()
        and kept[
            np.append(problem.free[support.feature], np.full(support.n_scores, problem.intercept))
        ].any()
    ):
        return np.nan
    feasible = scan._replace(gradient=Weights(support, gradient * kept))
    ignored = np.abs(gradient * (1 - kept)) @ np.abs(weights.on(support))
    return _gap(problem, weights, feasible, objective) + float(ignored)


def _gap(problem: Problem, weights: Weights, scan: Scan, objective: float) -> float:
    penalty, data = problem.penalty, problem.data
    support = scan.gradient.support
    excess = scan.gradient.intercepts * problem.intercept
    if data.n_scores == 1:
        excess = np.concatenate([-excess, excess])
    over, under = np.maximum(excess, 0), np.maximum(-excess, 0)
    entropy = scan.loss - weights.values @ scan.gradient.on(weights.support)
    entropy -= over.sum() * data.offset_spread

    # Sizes of X'(Q - Y) / theta: per weight or per group, and per feature for the unlisted ones.
    unlisted, moves = np.zeros(1), problem.reach > 0
    if scan.largest is None:
        parts: Iterable[slice | Indices] = support.feature_blocks()
        if (few := _contenders(problem, scan, over, under)) is not None:
            parts, penalty, moves = [few], penalty.columns(few), moves[few]
        sizes = np.concatenate([_sizes(problem, scan, part, over, under) for part in parts])
    else:
        slack = _slack(problem, over, under)
        if penalty.grouped:
            assert scan.norms is not None
            sizes = scan.norms + slack
        else:
            sizes, unlisted = (
                _listed_sizes(problem, scan.gradient, over, under),
                scan.largest + slack,
            )

    # The gradients of features that cannot move vanish with the intercepts'.
    l1, l2 = np.where(moves, penalty.l1, np.inf), penalty.l2
    limit = 1 / max(1 + np.max(over / data.class_totals), _ratio(unlisted, l1).max(initial=0))
    l1 = penalty.allotted(sizes, l1)
    if penalty.grouped or support.is_full:
        sizes, l1, l2 = (
            sizes.reshape(len(l1), sizes.size // max(len(l1), 1)),
            l1[:, None],
            l2[:, None],
        )
    else:
        l1, l2 = l1[support.feature], l2[support.feature]

    def lower_bound(theta: float) -> float:
        beyond = np.maximum(theta * sizes - l1, 0)
        return float(theta * entropy - np.vdot(beyond, beyond / np.where(l2 > 0, l2, np.inf)) / 2)

    thetas = {limit}
    if penalty.has_lasso:  # without a ridge the conjugate is infinite beyond l1
        ratio = _ratio(sizes, l1)
        limit = min(limit, 1 / (ratio * (l2 == 0)).max(initial=1))
        thetas = {limit, min(limit, 1 / ratio.max(initial=1))}
    rounding = 1e-13 * objective
    return float(np.clip(objective - max(map(lower_bound, thetas)), 0, objective) + rounding)


def _slack(problem: Problem, over: Floats, under: Floats) -> Floats:
    """Per feature, the most that relabelling adds to the size of a gradient, or of a group's.

    A class loses `over` rows or gains `under`, and no row's value exceeds the feature's extent.
    """
    summary, order = problem.data.summary, 2 if problem.penalty.grouped else np.inf
    return np.asarray(summary.extent * np.linalg.norm(over + under, order))


def _listed_sizes(problem: Problem, gradient: Weights, over: Floats, under: Floats) -> Floats:
    """Relabelling takes off a class's excess times a mean of the feature over the rows that move.

    That mean is in the feature's range. Nor can those rows hold more than the whole column does.
    """
    support, summary, totals = gradient.support, problem.data.summary, problem.data.class_totals
    excess = over - under
    # The most of any row that a class loses or gains.
    shares = over / totals + (over / totals).max() * under / (under.sum() or 1)
    is_one_signed = summary.low * summary.high >= 0
    usual = np.sqrt(summary.mean**2 + summary.variance * ~is_one_signed)
    most = shares[support.score] * totals.sum() * usual[support.feature]
    shifts = excess[support.score] * np.array([summary.low, summary.high])[:, support.feature]
    ends = gradient.values[: support.n_weights] - shifts.clip(-most, most)
    return np.asarray(np.abs(ends).max(axis=0))


def _contenders(problem: Problem, scan: Scan, over: Floats, under: Floats) -> Indices | None:
    """The features that may pass their lasso, if those are few. The others add nothing."""
    if not (penalty := problem.penalty).has_lasso or problem.everything.size < _FEW_WEIGHTS:
        return None
    slack = _slack(problem, over, under)
    if penalty.grouped:
        ratios = penalty.pooled((scan.feature_norms() + slack) / problem.thresholds)
        features = np.flatnonzero((ratios >= 1) | (penalty.l1 == 0))
    else:
        features = np.unique(scan.exceeding(penalty.l1 - slack)[0] // problem.data.n_scores)
    return features if 0 < len(features) < len(slack) / 8 else None


def _ratio(sizes: Floats, l1: Floats) -> Floats:
    return sizes / np.where(l1 > 0, l1, np.inf)


def _sizes(
    problem: Problem, scan: Scan, features: slice | Indices, over: Floats, under: Floats
) -> Floats:
    """From a whole gradient. A ridge, like a group, needs only each feature's norm."""
    block = scan.gradient.dense_coef().T[features]
    block = block + _relabelling(problem, features, over, under) if over.any() else block
    if problem.penalty.grouped or not problem.penalty.has_lasso:
        return np.asarray(np.sqrt(np.einsum("lk,lk->l", block, block)))
    return np.abs(block)


def _relabelling(
    problem: Problem, features: slice | Indices, over: Floats, under: Floats
) -> Floats:
    """X'(Y~ - Y) (1 - theta) / theta, of shape (features, scores)."""
    data = problem.data
    sums, fraction = data.class_sums()[features], over / data.class_totals
    if data.n_scores == 1:
        others = data.summary.mean[features, None] * data.class_totals.sum() - sums
        return np.asarray(others * fraction[0] - sums * fraction[1])
    return np.outer(sums @ fraction, under / (under.sum() or 1)) - sums * fraction
