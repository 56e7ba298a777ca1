"""Facchinei, Scutari and Sagratella's sequential and hybrid forms of FLEXA."""

import numpy as np

from ...._runtime.types import Floats
from .flexa import STRIDE, best_responses, descend
from .stacked import Iterates, Stacked
from .sweep import Sweep

PARTS = 2


def gj_flexa(problem: Stacked, w: Floats) -> Iterates:
    """The weights that FLEXA selects move one after another."""
    sweep = Sweep(problem)

    def propose(w: Floats, gradient: Floats, tau: float) -> Floats:
        _, selected = best_responses(problem, w, gradient, tau)
        return sweep(w, selected, np.full(len(w), tau), exact=True, stride=STRIDE)

    return descend(problem, w, propose)


def inexact_gj(problem: Stacked, w: Floats) -> Iterates:
    """Each part of the features is swept in order, blind to the moves in the other parts."""
    sweep = Sweep(problem)
    part = (np.arange(len(w)) * PARTS // len(w))[:, None]

    def propose(w: Floats, gradient: Floats, tau: float) -> Floats:
        unsettled, taus = sweep.unsettled(w, gradient), np.full(len(w), tau)
        swept = [
            sweep(w, unsettled & (part == own), taus, exact=True, stride=STRIDE)
            for own in range(PARTS)
        ]
        return np.asarray(np.choose(part, swept))

    return descend(problem, w, propose)
