"""L-BFGS for the rivals' inner problems.

SciPy's takes one problem at a time and forgets its pairs between calls. The rivals meet many
small problems at once, and nearly the same ones at each outer iteration.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from ...._runtime.types import Floats

PAIRS = 10
COPIES = 2 * PAIRS + 12  # of the variables, alive at once
REDUCTION = 0.3  # a solve ends when the gradient has shrunk to this share of its first length
MAX_STEPS = 50

Function = Callable[[Floats], tuple[Floats, Floats]]


class Lbfgs:
    """Each row of `x` is a convex problem, with its own pairs and its own line search."""

    def __init__(self) -> None:
        self.pairs: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=PAIRS)
        self.scale: Floats | None = None

    def minimise(self, function: Function, x: Floats) -> Floats:
        """`function` returns a column of values, and the gradients in rows. It may overflow."""
        with np.errstate(all="ignore"):
            value, gradient = function(x)
            goal = REDUCTION * np.linalg.norm(gradient)
            for _ in range(MAX_STEPS):
                step, value, new_gradient = _backtrack(
                    function, x, value, gradient, self._direction(gradient)
                )
                if not step.any():
                    break
                self._remember(step, new_gradient - gradient)
                x, gradient = x + step, new_gradient
                if np.linalg.norm(gradient) <= goal:
                    break
        return x

    def _direction(self, gradient: Floats) -> Floats:
        if self.scale is None:
            self.scale = 1 / np.maximum(np.sqrt(dots(gradient, gradient)), 1)
        direction, shares = -gradient, []
        for s, y, inverse in reversed(self.pairs):
            shares.append(inverse * dots(s, direction))
            direction -= shares[-1] * y
        direction *= self.scale
        for s, y, inverse in self.pairs:
            direction += (shares.pop() - inverse * dots(y, direction)) * s
        return direction

    def _remember(self, s: Floats, y: Floats) -> None:
        assert self.scale is not None
        sy, yy = dots(s, y), dots(y, y)
        curved = sy > 1e-12 * dots(s, s) / self.scale
        self.pairs.append((s, y, np.where(curved, 1 / sy, 0)))
        # A step that met no curvature was too short.
        self.scale = np.where(curved, sy / yy, self.scale * (1 + s.any(axis=1, keepdims=True)))


def dots(a: Floats, b: Floats) -> Floats:
    """Of each row of a with the same row of b, as a column."""
    return np.asarray((a[:, None] @ b[:, :, None])[:, 0])


def _backtrack(
    function: Function, x: Floats, value: Floats, gradient: Floats, direction: Floats
) -> tuple[Floats, Floats, Floats]:
    """Steps that meet Armijo's condition, and the function there. A step lost in rounding is 0."""
    slope, length = dots(gradient, direction), np.ones_like(value)
    while True:
        length = np.where(-length * slope > 1e-15 * np.abs(value), length, 0)
        step = np.where(length > 0, length * direction, 0)
        new_value, new_gradient = function(x + step)
        fall = length * slope
        done = (new_value <= value + 1e-4 * fall) | (length == 0)
        if done.all():
            return step, new_value, new_gradient
        parabola = -fall / (2 * (new_value - value - fall))
        length = np.where(done, length, length * np.fmin(np.fmax(parabola, 0.1), 0.5))
