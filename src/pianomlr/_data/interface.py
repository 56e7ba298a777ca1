"""What a solver may ask of the data. Every answer is a sum over blocks of rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.kernels import native
from .._runtime.types import Floats, Indices
from .support import Weights


class Summary(NamedTuple):
    """Of each column, over the rows that have weight."""

    mean: Floats
    variance: Floats
    low: Floats
    high: Floats

    @property
    def extent(self) -> Floats:
        """The largest absolute value."""
        return np.maximum(self.high, -self.low)

    def columns(self, features: Indices) -> Summary:
        return Summary(*(values[features] for values in self))


@dataclass(frozen=True)
class Blocks:
    """A request for one Gram block per score (or none at all), each from `quota` sampled rows."""

    start: Indices
    features: NDArray[np.int32]
    quota: Indices
    centre: Floats  # subtracted from dense columns, to save digits
    phase: float  # in [0, 1): picks the sample
    dtype: type[np.floating]


class Moments(NamedTuple):
    """With h = mass p (1 - p): X'h and (X * X)'h over a support, and the Gram blocks."""

    sums: Floats
    squares: Floats
    grams: NDArray[np.floating]


class Scan(NamedTuple):
    """The loss and its gradient: whole, or listed in part with per-feature bounds on the rest."""

    loss: float
    gradient: Weights
    largest: Floats | None = None  # no unlisted entry of a feature is larger
    norms: Floats | None = None  # of each feature's whole gradient, if no threshold is finite

    def feature_norms(self) -> Floats:
        if self.norms is not None:
            return self.norms
        listed = self.gradient.support
        return np.sqrt(listed.per_feature(self.gradient.values[: listed.n_weights] ** 2))

    def exceeding(self, threshold: Floats) -> tuple[Indices, Floats]:
        """The keys and sizes of the listed entries that exceed their feature's `threshold`."""
        listed, values = self.gradient.support, self.gradient.values
        places = native.exceeding(listed.native, values, threshold)
        return places if listed.is_full else listed.keys[places], np.abs(values[places])


class Data(ABC):
    """With `single`, a pass may compute in float32; its results are float64 either way."""

    n_rows: int
    n_features: int
    n_scores: int
    entries: int  # stored values of X
    is_sparse: bool
    class_totals: Floats
    least_count: float  # the smallest weight above zero that a row gives to a class
    offset_spread: float  # no two classes' offsets in one row differ by more
    workspace: Any

    @property
    @abstractmethod
    def summary(self) -> Summary: ...

    @abstractmethod
    def total(self, question: Callable[[Any], Any]) -> Any:
        """The sum of the answers to `question`, which is given each block as `LocalData`."""

    @abstractmethod
    def columns(self, features: Indices, single: bool = False) -> Data:
        """The same rows with only these features, which must increase.

        With `single`, the copy may be rounded to float32.
        """

    @abstractmethod
    def with_one_score(self) -> Data:
        """The same two-class rows, on the difference of the two scores."""

    @abstractmethod
    def gradient(self, weights: Weights, out: Floats, single: bool = False) -> float:
        """The loss; its gradient over the weights' support goes to `out`."""

    @abstractmethod
    def curvature(self, weights: Weights, blocks: Blocks, single: bool = False) -> Moments: ...

    @abstractmethod
    def hessian(self, weights: Weights, centre: Floats) -> Floats:
        """Of the loss over the weights' support, as if `centre` were taken off the columns."""

    @abstractmethod
    def class_sums(self) -> Floats:
        """X'Y, of shape (features, scores)."""

    @abstractmethod
    def score_spread(self, weights: Weights) -> float:
        """The largest difference between two classes' scores in one row, offsets aside."""

    @abstractmethod
    def whole_gradient(self, weights: Weights, single: bool = False) -> Scan:
        """The loss, and its gradient for every feature and score."""

    @abstractmethod
    def scan(self, weights: Weights, threshold: Floats, quota: Indices, single: bool) -> Scan:
        """The gradient on the weights' support, and each class's `quota` entries that most exceed
        their feature's `threshold`, found without holding a large gradient whole."""
