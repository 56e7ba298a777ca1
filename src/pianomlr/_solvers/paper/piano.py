"""The paper's algorithm, Tables 1 to 3.

With d the number of columns and t = w - w_k, the objective lies below the separable surrogate

    sum_il [ sum_j mass_j p_ji exp(d x_jl t_il) / d  -  v_il t_il  +  penalty(w_il) ]  +  constant,

where v = Y'X, and touches it at t = 0. Each iterate is its exact minimiser. An intercept is one
more column, of ones.
"""

from collections.abc import Iterator

import numpy as np

from ..._data import LocalData, Weights, local_data
from ..._objective.penalty import Penalty
from ..._objective.problem import Problem
from ..._runtime.kernels import native
from ..._runtime.memory import require_memory
from ..._runtime.types import Floats
from ..monitor import Monitor, Solution
from .follow import follow
from .levels import find_levels


def solve_piano(problem: Problem, start: Weights, monitor: Monitor) -> Solution:
    data = problem.data
    needed = 8.0 * data.n_scores * (6 * data.n_features + 3 * data.n_rows)
    require_memory(needed, "solver='piano'", "solver='auto' with sparse_coef=True needs far less.")
    return follow(problem, iterates(problem, start, monitor.bisect), monitor)


def iterates(problem: Problem, start: Weights, bisect: bool) -> Iterator[tuple[Weights, float]]:
    data, penalty, everything = problem.data, problem.penalty, problem.everything
    assert isinstance(data, LocalData)
    if not data.targets.mass.all():  # such rows would hide that a weight has no minimiser
        rows = np.flatnonzero(data.targets.mass)
        data = local_data(data.X[rows], data.targets.take(rows), data.workspace.threads)
    weights = Weights(everything, start.on(everything))
    w, width = weights.dense_coef().T, float(data.n_features + problem.intercept)
    ones, unpenalised = native.dense(np.ones((1, data.n_rows))), np.zeros(1)
    class_sums, class_totals = data.class_sums(), data.class_totals[-data.n_scores :]
    gains = None if penalty.is_convex else np.empty(w.shape)
    log_mass, levels = np.log(data.targets.mass), find_levels(data)
    normalisers, unused = np.empty(data.n_rows), np.empty(everything.size)
    _keep_best(w, np.abs(w), penalty, cost=0)
    while True:
        loss = data.gradient(weights, unused, normalisers=normalisers)
        yield weights, loss + penalty.value(weights)
        log_q = data.scores(weights) + (log_mass - normalisers)[:, None]
        merged = levels.merged(log_q) if levels else None
        if merged is None or problem.intercept:
            log_q = np.ascontiguousarray(log_q.T)
        terms = merged or (data.transposed, log_q)
        step = (width, bisect)
        native.piano_step(
            *terms, class_sums, penalty.l1, penalty.l2, *step, w, gains, data.workspace
        )
        if problem.intercept:
            b = weights.intercepts
            native.piano_step(
                ones, log_q, class_totals, unpenalised, unpenalised, *step, b, None, data.workspace
            )
        if gains is not None:
            _keep_best(w, gains, penalty, cost=penalty.l0[:, None])


def _keep_best(w: Floats, gains: Floats, penalty: Penalty, cost: Floats | float) -> None:
    """Zeroes the weights that gain no more than they cost, and all but the `max_nonzero` best."""
    if penalty.is_convex:
        return
    net = np.where(penalty.counted[:, None], gains - cost, -np.inf)
    dropped = (net <= 0) & (np.asarray(cost) > 0)
    if penalty.max_nonzero is not None and penalty.max_nonzero < w.size:
        dropped.flat[
            np.argpartition(-net, penalty.max_nonzero, axis=None)[penalty.max_nonzero :]
        ] = True
    w[dropped & penalty.counted[:, None]] = 0
