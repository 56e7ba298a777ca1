"""A fitted formula: how its features follow from the inputs, which are numbers and indicators."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ..._runtime.types import Floats, Indices
from ..columns import DENSE_WIDTH, Features
from .trees import evaluate, inputs_of

_BLOCK_VALUES = 2**20  # Of the dense rows that are built at once.


@dataclass(frozen=True)
class Factor:
    tree: object
    labels: list[str]  # One for each of its columns.
    is_category: bool


@dataclass(frozen=True)
class Product:
    """Each column of each factor times each of the others; the first factor's vary fastest.

    A term has several where it must stand in for terms of lower order that the formula lacks.
    """

    term: str
    factors: list[Factor]

    @property
    def width(self) -> int:
        return prod(len(factor.labels) for factor in self.factors)

    def names(self) -> list[str]:
        backwards = product(*(factor.labels for factor in reversed(self.factors)))
        return [":".join(reversed(labels)) for labels in backwards]

    def evaluate(self, inputs: Floats, by: int | None = None) -> tuple[Floats, Floats | None]:
        value, slope = evaluate(self.factors[0].tree, inputs, by)
        for factor in self.factors[1:]:
            other, its_slope = evaluate(factor.tree, inputs, by)
            pairs = (slope, other), (value, its_slope)
            parts = [_crossed(a, b) for a, b in pairs if a is not None and b is not None]
            value, slope = _crossed(value, other), np.sum(parts, axis=0) if parts else None
        return value, slope


@dataclass(frozen=True)
class Formula:
    text: str
    products: list[Product]

    @cached_property
    def places(self) -> list[Indices]:
        """Of each product's features."""
        ends = np.cumsum([one.width for one in self.products])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @cached_property
    def names(self) -> list[str]:
        return [name for one in self.products for name in one.names()]

    @cached_property
    def terms(self) -> dict[str, Indices]:
        """The features of each."""
        terms: dict[str, Indices] = {}
        for one, place in zip(self.products, self.places, strict=True):
            terms[one.term] = np.append(terms.get(one.term, place[:0]), place)
        return terms

    @cached_property
    def stepped(self) -> set[int]:
        """The inputs by which some feature has steps, of which a derivative knows nothing."""
        factors = (factor for one in self.products for factor in one.factors)
        return set().union(*(inputs_of(factor.tree, in_steps=True) for factor in factors))

    def features(self, inputs: Features) -> Features:
        """CSR where categories have many levels. Values may be NaN or infinite."""
        with np.errstate(all="ignore"):
            blocks = (
                np.hstack([one.evaluate(rows)[0] for one in self.products])
                for rows in self._blocks(inputs)
            )
            if not self._is_sparse:
                return np.vstack(list(blocks))
            import scipy.sparse as sp

            return sp.vstack(list(map(sp.csr_array, blocks)), format="csr")

    def slopes(self, inputs: Features, by: int) -> tuple[Indices, Floats]:
        """The features that depend on one input, and each row's derivatives of them by it."""
        rows, moved, slopes = _dense(inputs), [np.arange(0)], [np.empty((inputs.shape[0], 0))]
        for one, place, needed in zip(self.products, self.places, self._inputs, strict=True):
            with np.errstate(all="ignore"):
                if by in needed and (slope := one.evaluate(rows, by)[1]) is not None:
                    moved.append(place)
                    slopes.append(slope)
        return np.concatenate(moved), np.hstack(slopes)

    def check(self, n_inputs: int, n_features: int) -> None:
        """Raises a TypeError unless it is whole. One from a file need not be."""
        try:
            factors = [factor for one in self.products for factor in one.factors]
            with np.errstate(all="ignore"):
                shapes = [evaluate(one.tree, np.empty((0, n_inputs)))[0].shape for one in factors]
        except (ValueError, LookupError, ArithmeticError, RecursionError) as error:
            raise TypeError(f"the formula cannot be evaluated: {error!r}") from None
        is_whole = all(one.factors for one in self.products)
        is_whole &= shapes == [(0, len(factor.labels)) for factor in factors]
        if not is_whole or sum(one.width for one in self.products) != n_features:
            raise TypeError("the formula does not match its features")

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Formula":
        products = [
            Product(one["term"], [Factor(**factor) for factor in one["factors"]])
            for one in stored["products"]
        ]
        return cls(stored["text"], products)

    @cached_property
    def _inputs(self) -> Sequence[set[int]]:
        return [set().union(*(inputs_of(f.tree) for f in one.factors)) for one in self.products]

    @cached_property
    def _is_sparse(self) -> bool:
        stored = sum(
            prod(len(factor.labels) for factor in one.factors if not factor.is_category)
            for one in self.products
        )
        return len(self.names) > DENSE_WIDTH * stored

    def _blocks(self, inputs: Features) -> Iterator[Floats]:
        height = max(1, _BLOCK_VALUES // (inputs.shape[1] + len(self.names)))
        for first in range(0, max(1, inputs.shape[0]), height):
            yield _dense(inputs[first : first + height])


def _dense(rows: Features) -> Floats:
    return np.asarray(rows if isinstance(rows, np.ndarray) else rows.toarray())


def _crossed(fast: Floats, slow: Floats) -> Floats:
    return (slow[:, :, None] * fast[:, None, :]).reshape(len(fast), fast.shape[1] * slow.shape[1])
