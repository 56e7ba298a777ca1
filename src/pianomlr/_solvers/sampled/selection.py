"""Which weights the next working set holds: the nonzeros, and about as many promising zeros.

While far more want to move than that, the lasso is held at the multiple of its strength that admits
just those. With this continuation (Hale, Yin and Zhang 2008) each set starts near its own optimum.
"""

from typing import NamedTuple

import numpy as np

from ..._data import Scan, Support, Weights
from ..._objective.problem import Problem
from ..._runtime.types import Indices

CLOSE = 0.9  # of the threshold: such weights often enter before the next scan
_FIRST_UNITS = 10  # for each score. Beyond those, a set may double the nonzeros
_LEAST_FALL, _MOST_FALL = 0.5, 0.1  # bounds on the ratio of a set's multiple to the last
_NEARLY_ONE = 1.5  # a smaller multiple is not worth a round


class Selection(NamedTuple):
    newcomers: Indices  # the keys of some zeros
    violators: Indices  # and of those that should not be zero
    multiple: float = 1.0  # of the lasso
    is_complete: bool = True  # the newcomers include all violators of the true lasso


def select(problem: Problem, nonzero: Weights, scan: Scan, multiple: float) -> Selection:
    """After a set with this `multiple`, which is infinite at the start."""
    penalty, m = problem.penalty, nonzero.support.n_scores
    lowest = max(1, _MOST_FALL * multiple) if multiple < np.inf else 1
    keys, slope = penalty.exceeding(scan, CLOSE * lowest * problem.thresholds)
    l1, units = penalty.l1[keys // m], int(penalty.units(nonzero).sum())
    room = units + _FIRST_UNITS * (1 if penalty.grouped else m + 5)
    if multiple > 1:
        size = units + room
        fitting = np.partition(slope / l1, -size)[-size] if len(keys) > size else 1
        multiple = max(min(fitting, _LEAST_FALL * multiple), lowest)
        multiple = 1.0 if multiple < _NEARLY_ONE else multiple

    is_zero = slope > CLOSE * multiple * l1
    if penalty.grouped:
        is_zero &= penalty.pooled(nonzero.support.counts.astype(np.float64))[keys // m] == 0
    else:
        is_zero[nonzero.support.places_in(keys)] = False
    keys, excess = keys[is_zero], (slope - multiple * l1)[is_zero]
    violators = keys[excess > 0]
    if len(keys) > room:
        promise = excess / np.maximum(problem.scale[keys // m], 1e-300)
        keys = keys[np.argpartition(-promise, room)[:room]]
    is_complete = multiple == 1 and len(violators) <= room
    if scan.largest is not None and not penalty.grouped:
        is_complete &= bool((scan.largest <= problem.thresholds).all())
    return Selection(keys, violators, multiple, is_complete)


def widened(problem: Problem, support: Support, keys: Indices) -> Support:
    """The support with the units of `keys`, the unpenalised weights, and the rest of its fullest
    features, which may be cheaper once shifted by a constant."""
    d, m = support.n_features, support.n_scores
    whole = support.counts >= (1 if problem.penalty.grouped else m / 2)
    whole |= (problem.penalty.l1 == 0) & (problem.reach > 0)
    if problem.penalty.grouped:
        whole[keys // m] = True
        whole |= (problem.penalty.pooled(whole.astype(np.float64)) > 0) & (problem.reach > 0)
        return Support.of_features(d, m, np.flatnonzero(whole))
    parts = [support.keys, keys, Support.of_features(d, m, np.flatnonzero(whole)).keys]
    merged = np.sort(np.concatenate(parts))
    return Support(d, m, merged[np.diff(merged, prepend=-1) > 0])
