"""What a quadratic model says of adding, dropping and swapping units, with all others refitted.

Sweep the Hessian H on the units inside the support, A, leaving the candidates C:

    T = [ -inv(H_AA)        inv(H_AA) H_AC              ]     v = [ the best weights on A    ]
        [  H_CA inv(H_AA)   H_CC - H_CA inv(H_AA) H_AC  ]         [ minus the gradient there ]

Moving any set J to the other side then changes the objective by -v_J' inv(T_JJ) v_J / 2.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._runtime.types import Floats, Indices, Mask

_DAMPING = 1e-8  # of the diagonal: columns may repeat, and the loss ignores a shift of all classes


class Slots(NamedTuple):
    """Arrays of shape (blocks, slots)."""

    inside: Mask
    movable: Mask  # not an intercept, an uncounted feature or padding
    price: Floats


class Restriction(NamedTuple):
    """The model on one support, whose slots are listed first in each block's `order`."""

    order: Indices  # (blocks, depth)
    used: Mask  # (blocks, 1, depth)
    inverse: Floats  # (blocks, layers, depth, depth); zero where not used
    best: Floats  # (blocks, layers, depth)


class Tableau:
    """Arrays are (blocks, layers, slots[, slots]), and only slots of one layer interact.

    A unit is one slot of a block in all its layers. A move lists units as block * width + slot.
    T's block for C is never formed.
    """

    def __init__(self, hessian: Floats, gradient: Floats, weights: Floats, slots: Slots) -> None:
        """Takes over `hessian`, whose diagonal must be positive."""
        self.slots, self.width, self._hessian = slots, weights.shape[-1], hessian
        own = np.einsum("...ii->...i", hessian)
        own *= 1 + _DAMPING
        self._linear = _times(hessian, weights) - gradient  # the model is x'Hx / 2 - linear'x
        inside = slots.inside[:, None]
        # Bounds on the size of T's diagonal that rounding must not break.
        self._least = np.where(inside, 1 / own, _DAMPING * own)
        self._side = np.where(inside, -1.0, 1.0)
        self._fee = np.where(slots.movable, self._side[:, 0] * slots.price, np.inf)

        self._order, self._used, self._inverse, best = self.restricted(slots.inside)
        self._inner = np.arange(len(hessian))[:, None], slice(None), self._order
        self._cross = hessian[self._inner].swapaxes(1, 2)  # H's rows for A
        self._response = self._inverse @ self._cross * ~inside[..., None, :]
        diagonal = own - (self._response * self._cross).sum(axis=-2)
        self._v = self._linear - (best[..., None, :] @ self._cross)[..., 0, :]
        self._place(diagonal, -np.einsum("...ii->...i", self._inverse))
        self._place(self._v, best)
        self._diagonal = self._bounded(diagonal, slice(None))

    def after(self, move: Indices) -> Mask:
        """The slots that are inside once these units have changed sides."""
        inside = self.slots.inside.copy()
        inside.flat[move] ^= True
        return inside

    def restricted(self, inside: Mask) -> Restriction:
        sizes = inside.sum(axis=1)
        order = np.argsort(~inside, axis=1, kind="stable")[:, : sizes.max()]
        used = (np.arange(order.shape[1]) < sizes[:, None])[:, None]
        block = np.arange(len(order))[:, None]
        part = self._hessian[block[..., None], :, order[..., None], order[:, None]]
        part = part.transpose(0, 3, 1, 2)
        # At unit diagonal, so that the columns' scales cost no digits.
        unit = used / np.sqrt(np.einsum("...ii->...i", part))
        units = unit[..., None] * unit[..., None, :]
        part = part * units
        np.einsum("...ii->...i", part)[:] = 1
        inverse = np.linalg.inv(part) * units
        best = _times(inverse, self._linear[block, :, order].swapaxes(1, 2))
        return Restriction(order, used, inverse, best)

    def greedy(self, count: int, entering: bool, profitable: bool) -> Indices:
        """Up to `count` units that enter, or leave, each the best after those before it.

        With `profitable`, only as long as each is expected to lower the objective.
        """
        v, diagonal = self._v.copy(), self._diagonal.copy()
        fee = np.where(self.slots.inside == entering, np.inf, self._fee)
        change, sign = _change(v, diagonal) + fee, 1 if entering else -1
        factors: dict[int, list[Floats]] = defaultdict(list)  # of a pivoted Cholesky, by block
        move: list[int] = []
        while len(move) < count and change.min() < (0 if profitable else np.inf):
            move.append(int(change.argmin()))
            block, slot = divmod(move[-1], self.width)
            column, pivot = self._column(block, slot), diagonal[block, :, slot, None]
            if factors[block]:
                earlier = np.array(factors[block])
                column = column - sign * np.einsum("tl,tls->ls", earlier[..., slot], earlier)
            factors[block].append(column / np.sqrt(sign * pivot))
            v[block] -= column * (v[block, :, slot, None] / pivot)
            diagonal[block] = self._bounded(diagonal[block] - column**2 / pivot, block)
            fee[block, slot] = np.inf
            change[block] = _change(v[block], diagonal[block]) + fee[block]
        return np.array(move, np.int64)

    def neighbours(self, count: int, may_add: bool) -> list[Indices]:
        """The `count` most promising swaps, additions and, if units have a price, removals."""
        inside, width = self.slots.inside, self.width
        alone = _change(self._v, self._diagonal) + self._fee
        leaving, entering = np.where(inside, alone, np.inf), np.where(inside, np.inf, alone)
        singles = np.where(np.where(inside, self.slots.price > 0, may_add), alone, np.inf)
        ranked = [(singles.flat[unit], [unit]) for unit in lowest(singles, count)]

        # A swap within a block: the entry is judged at the point that the exit leads to.
        ratio = self._response / self._diagonal[self._inner].swapaxes(1, 2)[..., None]
        v = self._v[..., None, :] - ratio * self._v[self._inner].swapaxes(1, 2)[..., None]
        diagonal = np.abs(self._diagonal[..., None, :]) - ratio * self._response
        swaps = leaving[self._inner[::2]][..., None] - (v * v / diagonal).sum(axis=1) / 2
        swaps += np.where(inside, np.inf, self._fee)[:, None]
        for best in lowest(swaps, count).tolist():
            row, into = divmod(best, width)
            first = row // self._order.shape[1] * width
            ranked.append((swaps.flat[best], [first + self._order.flat[row], first + into]))

        if len(inside) > 1:
            outs, ins = lowest(leaving, count), lowest(entering, count)
            apart = leaving.flat[outs][:, None] + entering.flat[ins]
            apart[outs[:, None] // width == ins // width] = np.inf
            for best in lowest(apart, count):
                ranked.append((apart.flat[best], [outs[best // len(ins)], ins[best % len(ins)]]))
        return [np.array(move, np.int64) for _, move in sorted(ranked)[:count]]

    def _column(self, block: int, slot: int) -> Floats:
        """Of T, for the slots on this one's side, and zero for the others."""
        inside, order = self.slots.inside[block], self._order[block]
        if inside[slot]:
            column = np.zeros(self._v.shape[1:])
            column[:, order] = -self._inverse[block, :, inside[:slot].sum()]
            return column
        explained = _times(self._cross[block].swapaxes(1, 2), self._response[block, ..., slot])
        return np.asarray((self._hessian[block, :, slot] - explained) * ~inside)

    def _place(self, whole: Floats, inner: Floats) -> None:
        """Overwrites the inside slots."""
        whole[self._inner] = np.where(
            self._used.swapaxes(1, 2), inner.swapaxes(1, 2), whole[self._inner]
        )

    def _bounded(self, diagonal: Floats, block: int | slice) -> Floats:
        side = self._side[block]
        return np.asarray(side * np.maximum(side * diagonal, self._least[block]))


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(matrices @ vectors[..., None])[..., 0]


def _change(v: Floats, diagonal: Floats) -> Floats:
    return np.asarray(-(v * v / diagonal).sum(axis=-2) / 2)


def lowest(values: Floats, count: int) -> Indices:
    """The flat positions of the `count` lowest finite values, in no order."""
    flat = values.ravel()
    found = np.argpartition(flat, count)[:count] if count < len(flat) else np.arange(len(flat))
    return found[np.isfinite(flat[found])]
