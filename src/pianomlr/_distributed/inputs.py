"""Checking a Dask X, y, weights and offsets where they lie, and turning them into shards."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._data import Targets
from .._runtime.types import Floats, Indices, Matrix
from .._validation.classes import Classes, weigh_classes
from .._validation.inputs import as_matrix, as_sample_weight
from .._validation.targets import as_offset, encode_targets, is_table, weighted_targets
from .cluster import Cluster, Remote, task
from .folds import ShardedRows
from .rows import aligned_rows, header, join
from .sharded import Shard, ShardedData, matrix_bytes

_SHARD_BYTES = 2**26  # smaller chunks are joined, because every shard costs a task in every round


class Survey(NamedTuple):
    """Of one chunk."""

    bytes: int
    is_sparse: bool
    classes: NDArray[Any]
    class_totals: Floats


@dataclass(eq=False)
class Chunk:
    """Checked rows, labelled by the classes that occur in them."""

    first_row: int
    X: Matrix
    targets: Targets
    classes: NDArray[Any]
    offset: Any

    def __sizeof__(self) -> int:
        return Shard(self.X, self.targets).__sizeof__() + getattr(self.offset, "nbytes", 0)

    def survey(self) -> Survey:
        totals = self.targets.class_totals
        return Survey(matrix_bytes(self.X), sparse.issparse(self.X), self.classes, totals)


def sharded_data(
    X: Any,
    y: Any,
    sample_weight: Any,
    offset: Any,
    class_weight: Any,
    n_jobs: int | None,
    one_score: bool,
) -> tuple[ShardedData, Classes]:
    """Like `training_data`. Only class totals and column summaries come to this process."""
    chunks = _Chunks(X, y, sample_weight, offset, n_jobs)
    factors, classes = weigh_classes(class_weight, chunks.labels, chunks.totals)
    shards = chunks.into_shards(factors, classes, one_score and classes.modelled.sum() == 2)
    return ShardedData(chunks.cluster, shards), classes


def sharded_rows(
    X: Any, y: Any, sample_weight: Any, offset: Any, n_jobs: int | None
) -> ShardedRows:
    """For cross-validation, where each fold weighs the classes for itself."""
    chunks = _Chunks(X, y, sample_weight, offset, n_jobs)
    every = Classes(chunks.labels, np.ones(len(chunks.labels), bool))
    shards = chunks.into_shards(None, every, one_score=False)
    return ShardedRows(chunks.cluster, shards, chunks.labels, is_table(y))


class _Chunks:
    """The checked chunks, kept on the workers, and the `labels` and `totals` of all classes."""

    def __init__(self, X: Any, y: Any, sample_weight: Any, offset: Any, n_jobs: int | None) -> None:
        header(X)
        self.cluster = cluster = Cluster(n_jobs)
        rows = aligned_rows(cluster, X, y=y, sample_weight=sample_weight, offset=offset)
        self._kept = cluster.keep([task(_chunk, *row) for row in rows])
        del rows  # the workers free what nothing refers to
        self._surveys = surveys = cluster.gather([task(Chunk.survey, c) for c in self._kept])
        if is_table(y):
            self.labels = surveys[0].classes
            self._positions = [np.arange(len(self.labels))] * len(surveys)
        else:
            self.labels = np.unique(np.concatenate([survey.classes for survey in surveys]))
            self._positions = [self.labels.searchsorted(survey.classes) for survey in surveys]
        self.totals = np.zeros(len(self.labels))
        for survey, own in zip(surveys, self._positions, strict=True):
            self.totals[own] += survey.class_totals

    def into_shards(
        self, factors: Floats | None, classes: Classes, one_score: bool
    ) -> list[Remote]:
        """Lets the chunks go, so it serves once."""
        is_sparse = any(survey.is_sparse for survey in self._surveys)
        build = partial(
            _shard, factors=factors, classes=classes, one_score=one_score, is_sparse=is_sparse
        )
        groups = _groups([survey.bytes for survey in self._surveys], self.cluster.threads)
        chunks, self._kept = self._kept, []
        return self.cluster.keep([task(build, self._positions[g], *chunks[g]) for g in groups])


def _groups(sizes: Sequence[int], threads: int) -> list[slice]:
    """Runs of neighbouring chunks, about equal in size and equally many for each thread."""
    ends = np.cumsum(sizes, dtype=np.float64)
    count = threads * np.ceil(ends[-1] / threads / _SHARD_BYTES)
    group = np.floor((ends - np.array(sizes) / 2) / ends[-1] * count)
    starts = np.flatnonzero(np.diff(group, prepend=-1)).tolist()
    return list(map(slice, starts, [*starts[1:], len(sizes)]))


# The rest runs on the workers.


@contextmanager
def _naming_chunk(first_row: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In the chunk that starts at row {first_row}: {error}") from None


def _chunk(n_rows: int, first_row: int, X: Any, y: Any, weight: Any, offset: Any) -> Chunk:
    with _naming_chunk(first_row):
        if X.shape[0] != n_rows:
            raise ValueError(f"X has {X.shape[0]} rows here, but its chunks declare {n_rows}.")
        weightless = weight is not None and np.all(np.asarray(weight) == np.zeros(1))
        weight = np.zeros(n_rows) if weightless else as_sample_weight(weight, n_rows)
        return Chunk(first_row, as_matrix(X), *encode_targets(y, weight), offset)


def _shard(
    positions: Sequence[Indices],
    *chunks: Chunk,
    factors: Floats | None,
    classes: Classes,
    one_score: bool,
    is_sparse: bool,
) -> Shard:
    """`positions` says where each chunk's classes stand among all classes."""
    tables, offsets = [], []
    for chunk, own in zip(chunks, positions, strict=True):
        label = own[chunk.targets.label].astype(np.int32)
        tables.append(replace(chunk.targets, label=label, n_classes=len(classes.labels)).table)
        if chunk.offset is not None:
            with _naming_chunk(chunk.first_row):
                offsets.append(as_offset(chunk.offset, chunk.targets.n_rows, classes.labels))
    offset = join(*offsets) if offsets else None
    targets = weighted_targets(Targets.from_table(join(*tables)), factors, classes, offset)
    X = join(*(sparse.csr_array(chunk.X) if is_sparse else chunk.X for chunk in chunks))
    if is_sparse and X.nnz < 2**31:  # or the kernels' view for each fold would narrow its own copy
        X.indices, X.indptr = (part.astype(np.int32, copy=False) for part in (X.indices, X.indptr))
    return Shard(X, targets.with_one_score() if one_score else targets)
