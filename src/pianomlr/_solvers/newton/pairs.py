"""Limited-memory BFGS pairs, which restore the coupling that a curvature model drops."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..._runtime.kernels import native
from ..._runtime.types import Floats


class Pairs:
    """Recent steps s and the changes y of the gradient over them."""

    def __init__(self, size: int, capacity: int, dtype: type[np.floating], workspace: Any) -> None:
        self.s, self.y = np.empty((2, capacity, size), dtype)
        self.sy = np.zeros((capacity, capacity))  # s_i . y_j, where i is not newer than j
        self.order: list[int] = []  # the rows in use, oldest first
        self.workspace = workspace
        self._images: dict[int, Floats] = {}  # per row: the current model times s

    def clear(self) -> None:
        self.order.clear()

    def add(self, before: Floats, after: Floats, old_gradient: Floats, gradient: Floats) -> None:
        row = self.order.pop(0) if len(self.order) == len(self.s) else len(self.order)
        self.order.append(row)
        self._images.pop(row, None)
        native.add_scaled(self.s[row], after, -1.0, before, self.workspace)
        native.add_scaled(self.y[row], gradient, -1.0, old_gradient, self.workspace)
        self.sy[: len(self.order), row] = self._project(self.s, self.y[row])
        if not 0 < self.sy[row, row] < np.inf:  # a convex objective allows this only by rounding
            self.clear()

    def change_model(self, keep: int) -> None:
        """Drops all but the newest pairs: old ones describe old curvature, and mislead."""
        self._images.clear()
        if len(self.order) > keep:
            kept, self.order = self.order[len(self.order) - keep :], list(range(keep))
            self.s[:keep], self.y[:keep] = self.s[kept], self.y[kept]
            self.sy[:keep, :keep] = self.sy[kept][:, kept]

    def direction(self, model: Any, gradient: Floats, sum_zero: bool, out: Floats) -> None:
        """-H gradient, by the two-loop recursion with each loop as one triangular solve."""
        order, workspace = np.array(self.order, np.intp), self.workspace
        count = len(order)
        if count == 0:
            out[:] = gradient
            model.solve(out, -1.0, sum_zero)
            return
        # The model is scaled to agree with the newest pair.
        newest = order[-1]
        native.combine(out, 0.0, gradient, np.ones(1), self.y[newest], workspace)
        model.solve(out, 1.0, sum_zero)
        energy = np.empty(1)
        native.project(self.y[newest], out, energy, workspace)
        scale = self.sy[newest, newest] / energy[0] if energy[0] > 0 else 1.0
        upper, alpha, back = self.sy[order][:, order], np.empty(count), np.empty(count)
        alpha[order] = lapack.dtrtrs(upper, self._project(self.s, gradient)[order])[0]
        native.combine(out, 1.0, gradient, -alpha, self.y[:count], workspace)
        model.solve(out, scale, sum_zero)
        excess = upper.diagonal() * alpha[order] - self._project(self.y, out)[order]
        back[order] = lapack.dtrtrs(upper, excess, trans=1)[0]
        native.combine(out, -1.0, out, -back, self.s[:count], workspace)

    def low_rank(self, model: Any) -> tuple[Floats, Floats]:
        """U and `sign` such that the BFGS matrix is model + U diag(sign) U'."""
        count, size = len(self.order), self.s.shape[1]
        if count == 0:
            return np.empty((size, 0)), np.empty(0)
        for row in set(self.order) - self._images.keys():
            self._images[row] = np.empty(size)
            model.multiply(self.s[row], self._images[row])
        basis = np.array([*(self._images[row] for row in range(count)), *self.y[:count]])
        products = self.s[:count] @ basis.T
        # Each update adds y y' / s'y and removes B s s'B / s'B s; all are combinations of `basis`.
        rank = 8 * -(-count // 4)  # whole vectors for the kernel
        columns, sign = np.zeros((2 * count, rank)), np.zeros(rank)
        for age, i in enumerate(self.order):
            b = columns @ (sign * (products[i] @ columns))
            b[i] += 1
            if (energy := products[i] @ b) > 1e-8 * products[i, i]:
                columns[:, 2 * age] = b / np.sqrt(energy)
                columns[count + i, 2 * age + 1] = self.sy[i, i] ** -0.5
                sign[2 * age : 2 * age + 2] = -1, 1
        return basis.T @ columns, sign

    def _project(self, rows: Any, vector: Any) -> Floats:
        out = np.empty(len(self.order))
        native.project(rows[: len(out)], vector, out, self.workspace)
        return out
