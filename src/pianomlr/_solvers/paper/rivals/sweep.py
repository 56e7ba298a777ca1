"""A Gauss-Seidel sweep: weights move one at a time, and each sees the moves before it."""

import numpy as np
from scipy.special import expit

from ...._runtime.types import Floats, Indices, Mask
from .stacked import Stacked


class Sweep:
    """With the other classes fixed, one class is a binary problem in its log odds.

    So a weight costs one pass over its column's nonzeros, whatever the number of classes.
    """

    def __init__(self, problem: Stacked) -> None:
        self.problem, self.is_sparse = problem, problem.data.is_sparse
        self.empty = (problem.squared_norms == 0)[:, None]
        if self.is_sparse:
            columns = problem.X.tocsc()
            self.x, self.rows = columns.data, columns.indices.astype(np.int64)
            self.start, self.mass_x = columns.indptr.tolist(), self.x * problem.mass[self.rows]
        else:
            self.x = np.ascontiguousarray(problem.X.T)
            self.mass_x = self.x * problem.mass

    def unsettled(self, w: Floats, gradient: Floats) -> Mask:
        """All weights but the zeros that are optimal as things stand."""
        return np.asarray((w != 0) | (np.abs(gradient) > self.problem.l1))

    def __call__(
        self, w: Floats, chosen: Mask, curvature: Floats, exact: bool = False, stride: float = 1
    ) -> Floats:
        """Moves each chosen weight `stride` of the way to the minimiser of its quadratic model.

        The model has its feature's `curvature` plus, if `exact`, the loss's own.
        """
        problem = self.problem
        w = np.where(chosen & self.empty & (problem.l1 + problem.l2 > 0), 0, w)
        scores = np.ascontiguousarray(problem.scores(w).T)
        for i, own in enumerate(scores):
            others = np.logaddexp.reduce(np.delete(scores, i, axis=0)) if len(scores) > 1 else 0
            log_odds, moved = own - others, []
            features = np.flatnonzero(chosen[:, i] & ~self.empty[:, 0])
            facts = w[:, i], problem.class_sums[:, i], curvature, problem.l1[:, 0], problem.l2[:, 0]
            for feature, old, v, h, l1, l2 in zip(
                features.tolist(), *(fact[features].tolist() for fact in facts), strict=True
            ):
                rows, x, mass_x = self._column(feature)
                p = expit(log_odds[rows])
                if exact:
                    h += float((mass_x * x).dot(p - p * p))
                linear = h * old - (float(mass_x.dot(p)) - v)
                best = (linear - l1 if linear > l1 else linear + l1 if linear < -l1 else 0) / (
                    h + l2
                )
                new = old + stride * (best - old) if best else 0
                if new != old:
                    log_odds[rows] += (new - old) * x
                moved.append(new)
            w[features, i], own[:] = moved, log_odds + others
        return w

    def _column(self, feature: int) -> tuple[Indices | slice, Floats, Floats]:
        if not self.is_sparse:
            return slice(None), self.x[feature], self.mass_x[feature]
        span = slice(self.start[feature], self.start[feature + 1])
        return self.rows[span], self.x[span], self.mass_x[span]
