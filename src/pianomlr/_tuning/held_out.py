"""A fold's fits on its held-out rows: the scores of a whole run of them are one product."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from .._fitting.rows import Rows
from .._inference.products import product
from .._inference.scores import log_softmax
from .._runtime.types import Floats, Indices, Mask, Matrix
from .._solvers.fits import Fits
from .._validation.classes import class_factors

_BLOCK_VALUES = 2**19  # of the scores and the rows of X held at once


class Seen(NamedTuple):
    """The classes that have weight in a fold's training rows.

    Any other has the same small probability in every row and every candidate, so it keeps the
    held-out scores finite and favours no candidate.
    """

    labels: NDArray[Any]  # of the whole data
    mask: Mask
    log_odds: float = -np.inf  # of each other class, against all of these

    @classmethod
    def of(cls, labels: NDArray[Any], totals: Floats, class_weight: Any) -> tuple[Seen, Any]:
        """From the classes' `totals` in those rows. Also returns their factors, if any."""
        factors = None if class_weight is None else class_factors(class_weight, labels, totals)
        mask = (totals if factors is None else totals * factors) > 0
        if not mask.any():
            raise ValueError("cv gave a fold whose training rows are empty or have no weight.")
        # The odds of half an observation, and too low ever to be the likeliest class.
        return cls(labels, mask, -np.log(2 * max(totals.sum(), mask.sum()))), factors

    def places(self, n_scores: int) -> Indices:
        """The class of each of a fit's scores. Of two classes, the second has the only one."""
        return np.flatnonzero(self.mask)[-n_scores:]

    def complete(self, scores: Floats) -> Floats:
        """Sets those of the other classes, along axis 1."""
        if not self.mask.all():
            total = logsumexp(scores[:, self.mask], axis=1, keepdims=True)
            scores[:, ~self.mask] = total + self.log_odds
        return scores


class Models(NamedTuple):
    """Just what predicts, since it may travel to workers. `taken` are positions in `rows`."""

    coef: Matrix  # as `Fits.stacked_coef`
    intercepts: Floats
    seen: Seen

    @classmethod
    def of(cls, fits: Fits, seen: Seen) -> Models:
        return cls(fits.stacked_coef(), fits.intercepts, seen)

    def scores(self, rows: Rows, taken: Indices) -> Iterator[tuple[Rows, Floats]]:
        """Blocks of the rows, each with its scores of shape (models, classes, rows)."""
        (count, n_scores), m = self.intercepts.shape, len(rows.labels)
        height = max(1, _BLOCK_VALUES // (count * m + rows.X.size // max(rows.X.shape[0], 1)))
        for first in range(0, len(taken), height):
            block = rows.take(taken[first : first + height])
            own = product(block.X, self.coef).T.reshape(count, n_scores, -1)
            scores = np.zeros((count, m, own.shape[2]))
            scores[:, self.seen.places(n_scores)] = own + self.intercepts[:, :, None]
            if block.targets.offset is not None:
                scores += block.targets.offset.T
            yield block, self.seen.complete(scores)

    def losses(self, rows: Rows, taken: Indices, least_log: float) -> Iterator[Floats]:
        """Each model's log loss, summed over one block after another."""
        for block, scores in self.scores(rows, taken):
            logs = log_softmax(scores)[:, block.targets.label, _row_of_counts(block)]
            yield -(np.maximum(logs, least_log) * block.targets.count).sum(axis=1)

    def hits(self, rows: Rows, taken: Indices) -> Iterator[Floats]:
        """Likewise the counts of the likeliest class. Ties go to the first in sorted order."""
        order = rows.labels.argsort()
        for block, scores in self.scores(rows, taken):
            likeliest = order[scores[:, order].argmax(axis=1)][:, _row_of_counts(block)]
            yield ((likeliest == block.targets.label) * block.targets.count).sum(axis=1)


def _row_of_counts(rows: Rows) -> Indices:
    return np.arange(rows.targets.n_rows).repeat(np.diff(rows.targets.start))
