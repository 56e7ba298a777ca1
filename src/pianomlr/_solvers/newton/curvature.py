"""Choosing and building the curvature model: the richest that the work so far can pay for.

From poorest to richest: each weight's own curvature; per class, a Gram block of its most widespread
features; blocks of all features; the exact Hessian. Costs count multiply-adds of a dense product.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._data import Blocks, Data, Moments, Support, Weights
from ..._objective.problem import Problem
from ..._runtime.kernels import native
from ..._runtime.types import Floats, Indices

_CALL = 4e6  # what Python adds to an iteration


class Plan(NamedTuple):
    width: int = 0  # the most features in a class's block
    hessian: bool = False
    exact: bool = False  # a Hessian, or its equal: one score, all features and all rows
    cost: float = 0.0  # in passes
    depth: float = 0.0  # rows sampled for each feature of a block, unless it is exact

    @property
    def payback(self) -> float:
        """The steps that a rough model serves however poor it proves, to be worth its cost."""
        return 0 if self.exact else 0.7 * self.cost


class Model(NamedTuple):
    kernel: Any
    plan: Plan


def pass_cost(data: Data, support: Support) -> float:
    lanes = min(data.n_scores, 16 * support.n_weights / max(support.n_features, 1))
    per_entry = 8 * lanes + 60 if data.is_sparse else 4 * data.n_scores + 16
    return (
        data.entries * per_entry + 60.0 * data.n_rows * data.n_scores + 200 * support.size + _CALL
    )


def hardness(passes_spent: int) -> float:
    """Next to nothing for most fits, and soon large for one that is not getting on."""
    return (passes_spent / 100) ** 4


def plan(problem: Problem, support: Support, passes_spent: int) -> Plan:
    """A slow fit earns richer models, so hard problems end up with the one they need."""
    data, smooth = problem.data, problem.penalty.is_smooth
    n, size, unit = data.n_rows, support.size, pass_cost(data, support)
    earned = passes_spent / 3
    hessian = (4.0 * n * size * (size + 100) + size**3) / unit
    if data.n_scores > 1 and size <= 3000 and hessian <= 10 + earned + 10 * hardness(passes_spent):
        return Plan(size, True, True, hessian)

    sizes, depth = _class_sizes(support), min(3 + passes_spent / 20, 8)
    density = min(2 * data.entries / max(n * data.n_features, 1), 1)  # chosen features are denser

    def cost(width: int, every_row: bool = False) -> float:
        widths = np.minimum(sizes, width).astype(np.float64)
        values = widths @ widths
        if values > _most_block_values(data):
            return np.inf
        per_row = widths**2 / 2 + 40 * widths
        if data.is_sparse:
            per_row = np.minimum(per_row, 15 * (density * widths) ** 2) + 30 * data.entries / n
        building = (n * per_row if every_row else _quota(data, widths, depth) * per_row).sum()
        return float(building + 200 * values + smooth * widths @ widths**2 / 3) / unit

    width = int(sizes.max())
    if (whole := cost(width)) <= (8 if data.is_sparse and not smooth else 30) + earned:
        if data.n_scores == 1 and (exact := cost(width, every_row=True)) <= whole + 3 + earned:
            return Plan(width, False, True, exact)
        return Plan(width, False, False, whole, depth)
    # Partial blocks do much for a lasso, and for a ridge only if the diagonal proves slow.
    allowance = earned - 10 if smooth else earned + 4
    while allowance > 0 and (width := width * 2 // 3) >= 8:
        if (partial := cost(width)) <= allowance:
            return Plan(width, False, False, partial, depth)
    return Plan()


def build(
    problem: Problem,
    weights: Weights,
    gradient: Floats,
    chosen: Plan,
    *,
    single: bool,
    trust: float,
    seed: int,
) -> Model:
    """The model at `weights`, damped so that no weight on its own moves a score beyond `trust`."""
    support, workspace, penalty = weights.support, problem.data.workspace, problem.penalty
    if chosen.hessian:
        start, members, moments = _hessian(problem, weights)
    else:
        members, blocks = _blocks(problem, support, chosen, single, seed)
        start, moments = blocks.start, problem.data.curvature(weights, blocks, single)
        native.centre(
            support.native, *moments[:2], start, moments.grams, problem.intercept, workspace
        )
    kernel = native.Model(support.native, *moments[:2], start, members, moments.grams, workspace)
    rounding = 0 if chosen.hessian else 1e-5 if single else 1e-13
    # Rare features seldom meet, so what a sample misses of them belongs on the diagonal. Among
    # common ones, that would hide their correlations.
    data = problem.data
    coverage = 1.0 if 10 * data.entries < data.n_rows * data.n_features else 0.6
    slope = penalty.steepest(weights, gradient)
    kernel.regularise(
        penalty.l2, problem.reach, slope, problem.intercept, rounding, trust, coverage
    )
    if penalty.is_smooth:
        kernel.factorise()
    return Model(kernel, chosen)


def _most_block_values(data: Data) -> float:
    """As many as X has; or, where a pass is very long, up to 2 GiB of float32 to save passes."""
    return max(2**25, data.entries, min(data.n_rows * data.n_scores / 2, 2**29))


def _quota(data: Data, widths: Floats | Indices, depth: float) -> Indices:
    """Rows to sample for blocks this wide."""
    rows = np.minimum(depth * widths + 200, data.n_rows)
    return (rows * (widths > 0)).astype(np.int64)


def _class_sizes(support: Support) -> Indices:
    if support.is_full:
        return np.full(support.n_scores, support.n_features)
    return np.bincount(support.score, minlength=support.n_scores)


def _blocks(
    problem: Problem, support: Support, chosen: Plan, single: bool, seed: int
) -> tuple[Indices, Blocks]:
    """The coordinates in each class's block, and the request for those blocks."""
    m, n = support.n_scores, problem.data.n_rows
    moves = problem.reach > 0
    spread = problem.scale / np.where(moves, problem.reach, np.inf)
    if chosen.width == 0:
        members = features = sizes = np.empty(0, np.int64)
    elif support.is_full:
        head = np.flatnonzero(moves)
        if len(head) > chosen.width:
            head = np.sort(np.argsort(-spread)[: chosen.width])
        members, features = (head * m + np.arange(m)[:, None]).ravel(), np.tile(head, m)
        sizes = np.full(m, len(head))
    else:
        members = np.flatnonzero(moves[support.feature])
        sizes = np.bincount(support.score[members], minlength=m)
        if sizes.max() > chosen.width:
            members = members[
                np.lexsort((-spread[support.feature[members]], support.score[members]))
            ]
            rank = np.arange(len(members)) - (sizes.cumsum() - sizes).repeat(sizes)
            members, sizes = np.sort(members[rank < chosen.width]), np.minimum(sizes, chosen.width)
        members = members[support.score[members].argsort(kind="stable")]
        features = support.feature[members]
    quota = np.full(len(sizes), n) if chosen.exact else _quota(problem.data, sizes, chosen.depth)
    dtype = np.float32 if single and chosen.cost > 0.3 and not chosen.exact else np.float64
    start = np.concatenate([[0], sizes.cumsum()])
    phase = (seed % 2**31 * 0.7548776662466927) % 1  # an irrational turn per seed
    return members, Blocks(start, features.astype(np.int32), quota, problem.centre, phase, dtype)


def _hessian(problem: Problem, weights: Weights) -> tuple[Indices, Indices, Moments]:
    """The Hessian as a single block of the coordinates that may move."""
    support, penalty, m = weights.support, problem.penalty, weights.support.n_scores
    hessian = problem.data.hessian(weights, problem.centre)

    # The loss is flat along "add the same to every class". Where the penalty keeps the weights at
    # sum zero, any curvature serves there, and a typical one keeps the block well conditioned.
    feature = np.concatenate([support.feature, np.full(m, support.n_features)])
    centred = np.append((support.counts == m) & (penalty.grouped | (penalty.l1 == 0)), True)
    least = np.full(support.n_features + 1, np.inf)
    np.minimum.at(least, feature, hessian.diagonal())
    hessian += (feature[:, None] == feature) * np.where(centred, least / m, 0)[feature]

    members = np.flatnonzero(np.append(problem.reach > 0, problem.intercept)[feature])
    start = np.array([0, len(members)])
    block = np.zeros(native.block_values(start)).reshape(len(members) + 1, -1)
    block[:-1, : len(members)] = hessian[members][:, members]
    mean = np.append(problem.centre, 0)[feature]
    return start, members, Moments(mean, hessian.diagonal().copy(), block.ravel())
