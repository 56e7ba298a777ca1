"""How far a step's model is trusted. cpp/newton/model.hpp turns that into a diagonal."""

import math

from .model import Move, Step

_RADIUS = 3.0  # a change of score beyond which exp() is nothing like its quadratic model
_MOST_RADIUS = 1e15  # the damping is then below rounding error
# The radius grows only as it is needed, since damping also guards against what a sample lacks.
_HELD_BACK, _GROWTH = 1.15, 5.0  # a step that makes this multiple of its gain earns that growth
_FLAT = 30  # times the radius: a move that the ridge makes as dear as the last step's gain


class TrustRegion:
    """Two kinds of damping, after Levenberg and Marquardt.

    No weight may move a score further than the `radius` on its own slope. A `ridge` holds the
    directions that have next to no curvature, such as the sum of a category's indicators. It
    vanishes with the gain, which keeps Newton's rate (Li, Fukushima, Qi and Yamashita 2004).
    """

    def __init__(self) -> None:
        self.radius, self._gain = _RADIUS, 0.0

    @property
    def ridge(self) -> float:
        return self._gain / (_FLAT * self.radius) ** 2

    def after_solve(self, step: Step) -> None:
        if step.gain < math.inf:
            self._gain = step.gain

    def after_move(self, move: Move) -> None:
        if move.is_mended:
            self.radius = max(self.radius * min(move.length, 0.5), _RADIUS)
        elif move.ratio >= _HELD_BACK:
            self.radius = min(self.radius * _GROWTH, _MOST_RADIUS)
