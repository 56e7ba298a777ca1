"""Limits on the weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._data import Support
from .._runtime.types import Floats, Indices


class Bounds(NamedTuple):
    """low <= 0 <= high, both of the shape (features, 1) or both of (features, scores)."""

    low: Floats
    high: Floats

    def columns(self, features: Indices, scale: Floats | float = 1.0) -> Bounds:
        """For these columns, each multiplied by its `scale`."""
        return Bounds(*(side[features] / np.reshape(scale, (-1, 1)) for side in self))

    def cone(self) -> Bounds:
        """The directions in which weights can move for ever."""
        return Bounds(*(np.where(np.isinf(side), side, 0.0) for side in self))

    def at_zero(self) -> Bounds:
        """The directions in which weights can leave zero."""
        return Bounds(np.where(self.low < 0, -np.inf, 0.0), np.where(self.high > 0, np.inf, 0.0))

    def over(self, support: Support) -> tuple[Floats, Floats]:
        """Of each weight."""
        place = support.feature, support.score % self.low.shape[1]
        return self.low[place], self.high[place]
