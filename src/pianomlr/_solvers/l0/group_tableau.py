"""The tableau for units that are groups of features: a pivot is a block of T, not one entry."""

import numpy as np

from ..._runtime.types import Floats, Indices, Mask
from .tableau import Slots, Tableau, lowest

_MOST_LEAVING = 32  # the cheapest to drop, whose swaps are rated: each costs a pass over T


class GroupTableau(Tableau):
    """Has one block, and forms all of T. A move lists the labels of groups."""

    def __init__(
        self, hessian: Floats, gradient: Floats, weights: Floats, slots: Slots, group: Indices
    ) -> None:
        """`group` labels each slot."""
        super().__init__(hessian, gradient, weights, slots)
        self._group = np.where(slots.movable[0], group, -1)
        movable = np.flatnonzero(slots.movable[0])
        movable = movable[group[movable].argsort(kind="stable")]
        self._labels, first, sizes = np.unique(group[movable], True, return_counts=True)
        self._members = np.split(movable, first[1:])
        self._is_inside, self._fees = slots.inside[0, movable[first]], self._fee[0, movable[first]]
        # Groups of one size are rated together.
        alike = [(np.flatnonzero(sizes == size), np.arange(size)) for size in np.unique(sizes)]
        self._batches = [(units, movable[first[units, None] + steps]) for units, steps in alike]

        inner, response = self._order[0], self._response[0]
        self._table = hessian[0] - self._cross[0].swapaxes(1, 2) @ response
        self._table[:, inner], self._table[:, :, inner] = response, response.swapaxes(1, 2)
        self._table[:, inner[:, None], inner] = -self._inverse[0]

    def after(self, move: Indices) -> Mask:
        return np.asarray(self.slots.inside ^ np.isin(self._group, move))

    def greedy(self, count: int, entering: bool, profitable: bool) -> Indices:
        table, v, waiting = self._table, self._v[0], self._is_inside != entering
        move: list[int] = []
        while len(move) < count and waiting.any():
            if move:
                table, v = self._pivoted(table, v, move[-1])
            change = self._changes(table, v, waiting)
            if not change.min() < (0 if profitable else np.inf):
                break
            move.append(int(change.argmin()))
            waiting[move[-1]] = False
        return self._labels[move]

    def neighbours(self, count: int, may_add: bool) -> list[Indices]:
        table, v, inside = self._table, self._v[0], self._is_inside
        alone = self._changes(table, v, np.ones_like(inside))
        singles = np.where(np.where(inside, self._fees < 0, may_add), alone, np.inf)
        ranked = [(singles[unit], [unit]) for unit in lowest(singles, count)]
        for out in lowest(np.where(inside, alone, np.inf), _MOST_LEAVING):
            swaps = alone[out] + self._changes(*self._pivoted(table, v, out), ~inside)
            ranked += [(swaps[into], [out, into]) for into in lowest(swaps, count)]
        return [self._labels[move] for _, move in sorted(ranked)[:count]]

    def _changes(self, table: Floats, v: Floats, among: Mask) -> Floats:
        """Of the objective, if one unit changed sides. Infinite for those not `among` these."""
        changes = np.full(len(among), np.inf)
        for units, slots in self._batches:
            units, slots = units[among[units]], slots[among[units]]
            whitened = v[:, slots][..., None, :] @ self._inverse_roots(table, slots)
            squares = (whitened**2).sum(axis=(0, 2, 3))
            changes[units] = self._fees[units] - self._side[0, 0, slots[:, 0]] * squares / 2
        return changes

    def _pivoted(self, table: Floats, v: Floats, unit: int) -> tuple[Floats, Floats]:
        """T and v of the other units, once this one has changed sides."""
        slots = self._members[unit]
        root, side = self._inverse_roots(table, slots[None])[:, 0], self._side[0, 0, slots[0]]
        factor = table[:, :, slots] @ root
        across = side * factor.swapaxes(1, 2)
        return table - factor @ across, v - (v[:, None, slots] @ root @ across)[:, 0]

    def _inverse_roots(self, table: Floats, slots: Indices) -> Floats:
        """For each layer and each row J of `slots`, an R with R R' = inv(|T_JJ|)."""
        unit = self._least[0][:, slots] ** -0.5
        blocks = table[:, slots[..., None], slots[:, None]] * self._side[0, 0, slots][..., None]
        values, vectors = np.linalg.eigh(blocks * unit[..., None] * unit[..., None, :])
        # In these units, only rounding can put an eigenvalue below this.
        values = np.maximum(values, 1 / slots.shape[1])
        return np.asarray(unit[..., None] * vectors / np.sqrt(values)[..., None, :])
