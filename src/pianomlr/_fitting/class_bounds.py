"""Bounds on each class's weights, and what they leave to a fit of only some of the classes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._objective.bounds import Bounds
from .._runtime.types import Floats
from .._validation.per_feature import Features, as_bounds


class ClassBounds(NamedTuple):
    """Of the shape (classes, features), or (1, features) if all classes have the same."""

    low: Floats
    high: Floats
    labels: NDArray[Any]

    @classmethod
    def of(cls, bounds: Any, features: Features, labels: NDArray[Any]) -> ClassBounds | None:
        """From the user's argument. None if it bounds nothing."""
        low, high = as_bounds(bounds, features, labels)
        if np.isinf(low).all() and np.isinf(high).all():
            return None
        if len(labels) == 2:  # coef_ is the second class's, and the first's weights are zero.
            low, high = (np.vstack([np.zeros_like(side), side]) for side in (low, high))
        return cls(low, high, labels)

    def among(self, labels: NDArray[Any]) -> ClassBounds:
        """Of these classes, in this order."""
        if len(self.low) == 1:
            return self._replace(labels=labels)
        order = self.labels.argsort()
        rows = order[self.labels.searchsorted(labels, sorter=order)]
        return ClassBounds(self.low[rows], self.high[rows], labels)

    def on_scores(self) -> Bounds | None:
        """Two classes share one score, whose weights are the second's less the first's."""
        low, high = self.low, self.high
        if len(self.labels) == 2:
            low, high = low[-1:] - high[:1], high[-1:] - low[:1]
        if np.isinf(low).all() and np.isinf(high).all():
            return None
        return Bounds(np.ascontiguousarray(low.T), np.ascontiguousarray(high.T))

    def split(self, difference: Floats) -> Floats:
        """Two classes' weights, from their one score's: the nearest to halves within the bounds."""
        second = (difference / 2).clip(self.low[0] + difference, self.high[0] + difference)
        second = second.clip(self.low[-1], self.high[-1])
        return np.vstack([(second - difference).clip(self.low[0], self.high[0]), second])
