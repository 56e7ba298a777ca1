"""Lasso and group lasso: descend on a few weights, and check the rest between rounds."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._data import Scan, Support, Weights
from ..._objective.duality import duality_gap
from ..._objective.problem import Problem
from ..._runtime.types import Floats, Indices
from ..monitor import Monitor, Solution
from ..result import Status
from .curvature import Plan
from .search import Effort, Search, confirms

_NEAR = 0.9  # of the threshold: such weights often enter before the next check


class Choice(NamedTuple):
    support: Support
    violators: Indices  # keys of the zeros that should not be
    complete: bool  # all of those are in the support


def solve_on_working_sets(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    effort, weights = Effort.for_problem(problem), start.nonzero()
    status: Status | None = None
    rough = np.nan  # the last round's objective, if it ran in float32
    confirmed = False  # a set with the violators in it had nothing left to gain
    while True:
        scan = _scan(problem, weights, effort.single and status is None)
        value = scan.loss + problem.penalty.value(weights)
        if effort.single and not np.isfinite(value + scan.gradient.values.sum()):
            effort.single = False
            continue
        monitor.revise(value)
        choice = _choose(problem, weights, scan)
        converged = status is Status.CONVERGED
        if status and effort.single and not (converged and confirms(rough, value, monitor.tol)):
            effort.single, status = False, monitor.limit()
        elif converged and not confirmed and not weights.support.holds(choice.violators):
            status = None
        if status:
            return Solution(weights, value, duality_gap(problem, weights, scan, value), status)

        support = choice.support
        inner, first, known = problem, Weights(support, weights.on(support)), None
        if np.count_nonzero(support.counts) <= 0.7 * support.n_features:  # else no copy pays
            inner, first = problem.around(first, effort.single)
        if scan.gradient.support.holds(support.keys):
            gradient = scan.gradient.on(support)
            known = inner.add_penalty(first, scan.loss, gradient), gradient
        search = Search(inner, first, monitor, effort, known)
        before = effort.steps
        with monitor.translating(partial(_on, support)):
            status = search.advance(effort.lifetime(Plan()) * (2 if choice.complete else 1))
        confirmed = effort.steps - before <= 2 and (choice.complete or search.value >= value)
        weights, rough = _on(support, search.weights), search.value
        del scan, search, inner  # before their successors are allocated


def widened(problem: Problem, support: Support, keys: Indices) -> Support:
    """The support with `keys`, the unpenalised weights, and the rest of its fullest features."""
    d, m = support.n_features, support.n_scores
    # A feature used by most classes may be cheaper shifted by a constant, which needs them all.
    whole = support.counts >= (1 if problem.penalty.grouped else m / 2)
    whole |= (problem.penalty.l1 == 0) & (problem.reach > 0)
    parts = [support.keys, keys, Support.of_features(d, m, np.flatnonzero(whole)).keys]
    merged = np.sort(np.concatenate(parts))
    return Support(d, m, merged[np.diff(merged, prepend=-1) > 0])


def _on(support: Support, weights: Weights) -> Weights:
    return Weights(support, weights.values)


def _scan(problem: Problem, weights: Weights, single: bool) -> Scan:
    data, penalty, support = problem.data, problem.penalty, weights.support
    threshold = np.maximum(_NEAR * penalty.l1, 1e-300)
    threshold[problem.reach == 0] = np.inf
    used = support.score[weights.values[: support.n_weights] != 0]
    quota = 2 * np.bincount(used, minlength=data.n_scores) + 16 + int((penalty.l1 == 0).sum())
    return problem.scan(weights, threshold, quota, single)


def _choose(problem: Problem, weights: Weights, scan: Scan) -> Choice:
    """The nonzeros, the unpenalised weights, and the most promising zeros."""
    penalty, listed = problem.penalty, scan.gradient.support
    d, m = listed.n_features, listed.n_scores
    moves = problem.reach > 0
    l1 = np.where(moves, penalty.l1, np.inf)
    nonzero = weights.nonzero().support
    if penalty.grouped:
        norms = scan.feature_norms()
        whole = (moves & (penalty.l1 == 0)) | (nonzero.counts > 0)
        feature = np.flatnonzero((norms > _NEAR * l1) & ~whole)
        chosen, violating, complete = _best(problem, feature, norms[feature], int(whole.sum()) + 10)
        whole[feature[chosen]] = True
        return Choice(
            Support.of_features(d, m, np.flatnonzero(whole)), feature[violating] * m, complete
        )

    keys, size = scan.exceeding(_NEAR * l1)
    zero = np.ones(len(keys), bool)
    zero[nonzero.places_in(keys)] = False
    keys, size = keys[zero], size[zero]
    room = int(0.6 * nonzero.n_weights) + 10 * m + 50
    chosen, violating, complete = _best(problem, keys // m, size, room)
    if scan.largest is not None:
        complete &= bool((scan.largest <= l1).all())
    return Choice(widened(problem, nonzero, keys[chosen]), keys[violating], complete)


def _best(
    problem: Problem, feature: Indices, size: Floats, room: int
) -> tuple[Indices, Indices, bool]:
    """Among candidates with gradients of this `size`: the best, the violators, and if those fit."""
    promise = (size - problem.penalty.l1[feature]) / np.maximum(problem.scale[feature], 1e-300)
    violating = np.flatnonzero(promise > 0)
    chosen = (
        np.argpartition(-promise, room)[:room] if len(promise) > room else np.arange(len(promise))
    )
    return chosen, violating, len(violating) <= room
