"""How far a step's model is trusted. cpp/newton/model.hpp turns that into a diagonal."""

import math

from .model import Move, Step

_RADIUS = 3.0  # a change of score beyond which exp() is nothing like its quadratic model
_MOST_RADIUS = 1e15  # the damping is then below rounding error
# The first radius, the ratio of a step's fall to its predicted gain that earns more, and how much.
_WARY = _RADIUS, 1.15, 5.0  # only as it is needed: damping also guards against what a sample lacks
_BOLD = 4 * _RADIUS, 0.5, 2.0  # where each class can be cut back on its own
_FLAT = 30  # times the radius: a move that the ridge makes as dear as the last step's gain


class TrustRegion:
    """Two kinds of damping, after Levenberg and Marquardt.

    No weight may move a score further than the `radius` on its own slope. A `ridge` holds the
    directions that have next to no curvature, such as the sum of a category's indicators. It
    vanishes with the gain, which keeps Newton's rate (Li, Fukushima, Qi and Yamashita 2004).
    """

    def __init__(self, is_bold: bool) -> None:
        self.radius, self._good, self._growth = _BOLD if is_bold else _WARY
        self._gain = 0.0

    @property
    def ridge(self) -> float:
        return self._gain / (_FLAT * self.radius) ** 2

    def after_solve(self, step: Step) -> None:
        if step.gain < math.inf:
            self._gain = step.gain

    def after_move(self, move: Move) -> None:
        if move.is_mended:
            self.radius = max(self.radius * min(move.length, 0.5), _RADIUS)
        elif move.ratio >= self._good:
            self.radius = min(self.radius * self._growth, _MOST_RADIUS)
