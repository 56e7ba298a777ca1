"""What a solver may ask of the data. Every answer is a sum over blocks of rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._runtime.kernels import native
from .._runtime.types import Floats, Indices, Matrix
from .support import Weights
from .targets import Targets

_PROBABILITY_WORK = 20.0  # multiplications that take as long as one probability
_MANY_SCORES = 256  # beyond which a vector of rows for each score no longer stays in cache
_SOME_SCORES = 64  # which are enough where there are more weights than values, as in text


@dataclass(frozen=True)
class Summary:
    """Of each column, over the rows that have weight."""

    mean: Floats
    variance: Floats
    low: Floats
    high: Floats

    @cached_property
    def extent(self) -> Floats:
        """The largest absolute value."""
        return np.maximum(self.high, -self.low)

    @cached_property
    def spread(self) -> Floats:
        """The largest value less the smallest, or zero if that is only rounding error."""
        return native.spread(self.low, self.high)

    def columns(self, features: Indices) -> Summary:
        return Summary(
            *(each[features] for each in (self.mean, self.variance, self.low, self.high))
        )


class Tangent(NamedTuple):
    """How to linearise the loss. The data remembers the probabilities at which it last did."""

    limited: bool = False  # whether a probability rises from its last value only as was foreseen
    unchecked: float = 0.0  # a probability that any may reach at once; at zero, none is remembered
    # An entry is sampled with a chance of its expected count times its score under these weights,
    # with (X - centre)^2 for X, over `noise`. Without them, all are.
    leverage: Floats | None = None
    noise: float = 1.0
    centre: Floats = np.empty(0)
    seed: int = 0
    probe: Floats | None = None  # the square of its score under these adds to that leverage
    wide: bool = False  # for wide rows: neither a lag nor a probe, but the next two
    caution: float = 0.0  # how much of its secant an unlikely label's curvature gets
    finds_lacking: bool = False


class Sample(NamedTuple):
    """Entries (row, class) of the curvature, as a CSR table over some rows of `matrix`.

    A row's Hessian is diag(c) - c c' / sum(c). With c = `weight`, their sum is unbiased. With
    c = `expected`, the expected counts as they are, it is below the true Hessian.
    """

    matrix: native.Matrix
    row: Indices
    start: Indices
    score: NDArray[np.int32]
    weight: Floats
    expected: Floats
    lacking: Floats | None = None  # for each weight, the Hessian's diagonal less the sample's

    @property
    def weighted(self) -> native.Curvature:
        entries = self.row, self.start, self.score, self.weight
        return native.Curvature(self.matrix, *entries, self.lacking)

    @property
    def unweighted(self) -> native.Curvature:
        return self._replace(weight=self.expected, lacking=None).weighted


class Linearisation(NamedTuple):
    loss: float
    errors: float  # that the model expects: the mass outside each row's likeliest class
    least_probability: float
    sample: Sample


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
        unit = self.loss or 1.0  # so that squares cannot overflow or vanish
        return unit * np.sqrt(
            listed.per_feature((self.gradient.values[: listed.n_weights] / unit) ** 2)
        )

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
    workspace: native.Workspace
    traffic: object = None  # with the workers that hold the rows, if any: for `verbose` to print

    @property
    def work_per_score(self) -> float:
        """In a pass, as a number of multiplications."""
        return self.entries + _PROBABILITY_WORK * self.n_rows

    @property
    def is_wide(self) -> bool:
        """Sparse rows with so many classes that a lag would outweigh the rest of a pass."""
        is_thin = self.entries < self.n_features * self.n_scores
        return self.is_sparse and self.n_scores > (_SOME_SCORES if is_thin else _MANY_SCORES)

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
    def mapped(self, change: Callable[[Matrix], Matrix]) -> Data:
        """The same rows with other columns, which `change` makes of any block of X."""

    def densified(self) -> Data:
        """The same rows, as a dense copy where that can be had."""
        return self

    @property
    def compressed(self) -> Data:
        """The same rows, as a sparse copy if that can be had and they are mostly zeros."""
        return self

    @abstractmethod
    def retargeted(self, change: Callable[[Targets], Targets]) -> Data:
        """The same rows with other targets, in which the rows keep their shares of the mass."""

    def with_one_score(self) -> Data:
        """The same two-class rows, on the difference of the two scores."""
        return self.retargeted(Targets.with_one_score)

    @abstractmethod
    def gradient(self, weights: Weights, out: Floats, single: bool = False) -> float:
        """The loss; its gradient over the weights' support goes to `out`."""

    @abstractmethod
    def linearise(
        self, weights: Weights, tangent: Tangent, out: Floats, single: bool = False
    ) -> Linearisation:
        """The loss and its quadratic model, whose gradient over the support goes to `out`."""

    @abstractmethod
    def hessian(self, weights: Weights, centre: Floats) -> Floats:
        """Of the loss over the weights' support, as if `centre` were taken off the columns."""

    @abstractmethod
    def class_sums(self) -> Floats:
        """X'Y, of shape (features, scores)."""

    @abstractmethod
    def whole_gradient(self, weights: Weights, single: bool = False) -> Scan:
        """The loss, and its gradient for every feature and score."""

    @abstractmethod
    def scan(self, weights: Weights, threshold: Floats, quota: Indices, single: bool) -> Scan:
        """The gradient on the weights' support, and each class's `quota` entries that most exceed
        their feature's `threshold`, found without holding a large gradient whole."""
