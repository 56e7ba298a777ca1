"""The meat of the sandwich estimate: outer products of scores, summed a block of rows at a time.

The scores are by the parameters of an `Information`.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse

from .._data import Data, LocalData
from .._objective.fisher import outer_by_row
from .._runtime.types import Floats, Indices
from .information import Information
from .rows import residuals
from .sampling import Sample


def robust_meat(data: Data, information: Information) -> Floats:
    """HC0. A weight or a count stands for that many independent observations."""
    return np.asarray(data.total(partial(_by_observation, information=information)))


def _by_observation(data: LocalData, information: Information) -> Floats:
    table, size = data.targets.table, information.rank
    meat = np.zeros((size, size))
    for rows in data.row_blocks((size + data.n_features) * int(np.diff(table.indptr).max())):
        seen = table[rows].tocoo()
        surprise = -information.fitted.probabilities(data, rows)[seen.row]
        surprise[np.arange(seen.nnz), seen.col] += 1
        surprise *= np.sqrt(seen.data)[:, None]
        scores = outer_by_row(information.basis.rows(data, rows)[seen.row], surprise[:, 1:])
        meat += scores.T @ scores
    return meat


def clustered_meat(
    data: LocalData, information: Information, sample: Sample, centred: bool
) -> Floats:
    """From each cluster's total score, times G / (G - 1) for the G clusters of its stratum.

    If `centred` on their stratum's mean, this is Taylor linearisation (Binder, 1983).
    """
    size, counts = information.rank, np.bincount(sample.stratum)
    meat, sums = np.zeros((size, size)), np.zeros((len(counts), size))
    for clusters, totals in _cluster_totals(data, information, sample):
        stratum = sample.stratum[clusters]
        totals = totals * np.sqrt(counts / (counts - 1))[stratum, None]
        meat += totals.T @ totals
        sums[stratum[0] : stratum[-1] + 1] += _sums_by(stratum, totals)
    return meat - centred * (sums.T / counts) @ sums


def _cluster_totals(
    data: LocalData, information: Information, sample: Sample
) -> Iterator[tuple[Indices, Floats]]:
    """Rows are visited in the order of their clusters, so memory does not grow with those."""
    unfinished = np.zeros(information.rank)
    for block in data.row_blocks(information.rank + data.n_features):
        rows, cluster = sample.rows[block], sample.cluster[block]
        if not len(rows):
            break
        surprise = residuals(data, rows, information.fitted.probabilities(data, rows))
        totals = _sums_by(cluster, outer_by_row(information.basis.rows(data, rows), surprise))
        totals[0] += unfinished
        goes_on = cluster[-1] in sample.cluster[block.stop : block.stop + 1]
        unfinished = totals[-1] * goes_on
        if finished := len(totals) - goes_on:
            yield cluster[0] + np.arange(finished), totals[:finished]


def _sums_by(group: Indices, rows: Floats) -> Floats:
    """The groups' numbers rise without gaps."""
    membership = np.ones(len(group)), (group - group[0], np.arange(len(group)))
    return np.asarray(sparse.csr_array(membership) @ rows)
