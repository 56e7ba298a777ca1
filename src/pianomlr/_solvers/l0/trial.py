"""Trying a support: a short descent on the curvature that proposed it, given up once it cannot win.

Most proposals lose. This finds out in a few passes, without building a model for each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._data import Support, Weights
from ..._objective.problem import Problem
from ..._runtime.types import Floats, Indices

_STEPS = 25
_LENGTHS = [0.3**halving for halving in range(8)]
_HOPE = 3  # the fall still to come is taken to be below this many times the latest


class Point(NamedTuple):
    value: float
    gradient: Floats
    x: Floats


@dataclass(frozen=True)
class Trial:
    """Coordinates x are the weights and intercepts for columns shifted by a `centre` per weight."""

    problem: Problem
    support: Support
    centre: Floats

    def centred(self, weights: Weights) -> Floats:
        return self._shifted(weights.values, 1)

    def weights(self, x: Floats) -> Weights:
        return Weights(self.support, self._shifted(x, -1))

    def evaluate(self, x: Floats) -> Point:
        gradient, n = np.empty(len(x)), self.support.n_weights
        value = self.problem.evaluate(self.weights(x), gradient)
        gradient[:n] -= self.centre * gradient[n:][self.support.score]
        return Point(value if value < np.inf else np.inf, gradient, x)

    def descend(
        self, point: Point, slot: Indices, inverse: Floats, tol: float, target: float
    ) -> tuple[Point, bool]:
        """L-BFGS from blocks of an `inverse` Hessian over the coordinates `slot` (-1 for none).

        Also returns whether the case is settled: converged, or hopelessly above `target`.
        """

        def precondition(vector: Floats) -> Floats:
            result = np.zeros(len(vector) + 1)
            result[slot] = (inverse @ vector[slot, None])[..., 0]
            return result[:-1]

        pairs: list[tuple[Floats, Floats, float]] = []
        fall, scale = np.inf, 1.0
        for _ in range(_STEPS):
            step, shares = -point.gradient, []
            for s, y, sy in reversed(pairs):
                shares.append(s.dot(step) / sy)
                step -= shares[-1] * y
            step = scale * precondition(step)
            for s, y, sy in pairs:
                step += (shares.pop() - y.dot(step) / sy) * s
            promised = -point.gradient.dot(step)
            hope = max(promised, min(fall, 1e3 * promised))
            if hope <= max(tol * point.value, (point.value - target) / _HOPE):
                return point, True

            for length in _LENGTHS:
                reached = self.evaluate(point.x + length * step)
                if reached.value < point.value:
                    break
            else:
                break
            s, y = length * step, reached.gradient - point.gradient
            if (sy := s.dot(y)) > 0 and (energy := y.dot(precondition(y))) > 0:
                pairs.append((s, y, sy))
                scale = sy / energy
            point, fall = reached, point.value - reached.value
        return point, False

    def _shifted(self, values: Floats, sign: int) -> Floats:
        support, n, values = self.support, self.support.n_weights, values.copy()
        values[n:] += sign * np.bincount(support.score, self.centre * values[:n], support.n_scores)
        return values
