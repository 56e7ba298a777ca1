"""The sampled rows of a Newton step, on their way from the shards to this process."""

from collections.abc import Sequence
from typing import NamedTuple
from uuid import uuid4
from weakref import WeakKeyDictionary

import numpy as np
from dask.utils import format_bytes
from numpy.typing import NDArray
from scipy import sparse

from .._data.interface import Sample, Tangent
from .._data.local import DenseData, LocalData, SparseData
from .._runtime.types import Floats, Indices, Matrix

_MOST_NOISE = 0.25  # fits take up to three times the steps there, and ten times at twice that
_FILL = 0.8  # of the room, which a thinned sample aims at: the next may be a little larger
_STORED_SAMPLES = 2  # enough for all rows, if so many are drawn that most are drawn again

_NAMES: WeakKeyDictionary[LocalData, str] = WeakKeyDictionary()


class Held(NamedTuple):
    """The rows of a shard that this process has, and their places in its `Store`."""

    shard: str = ""
    row: Indices = np.empty(0, np.int64)
    place: Indices = np.empty(0, np.int64)


class Part(NamedTuple):
    """A shard's `Sample`. `X` has those of its rows whose `place` is -1: the others are held."""

    shard: str
    X: Matrix
    row: Indices
    place: Indices
    entries: Indices  # of each row
    score: NDArray[np.int32]
    weight: Floats
    expected: Floats


def name_of(data: LocalData) -> str:
    """Of one copy of a shard. Another has another lag, and may have its rows in another order."""
    return _NAMES.setdefault(data, uuid4().hex)


def part_within(
    allowance: float, data: LocalData, sample: Sample, held: Held
) -> tuple[int, Part | None]:
    """On a worker: the sample's bytes, and the part unless they exceed the `allowance`."""
    X, row, name = data.X, sample.row, name_of(data)
    places = np.full(data.n_rows, -1)
    if held.shard == name:
        places[held.row] = held.place
    arrays = row, places[row], np.diff(sample.start), sample.score, sample.weight, sample.expected
    size = sum(array.nbytes for array in arrays)
    if data.is_sparse:
        values = int(np.diff(X.indptr)[row].sum())
        size += values * (X.data.itemsize + X.indices.itemsize) + (len(row) + 1) * X.indptr.itemsize
    else:
        size += len(row) * data.n_features * X.itemsize
    return size, Part(name, X[row[places[row] < 0]], *arrays) if size <= allowance else None


class Store:
    """Joins parts into samples. Dense rows stay for later steps, in at most `room` bytes.

    Rows are only ever added to an array, so earlier samples stay true.
    """

    def __init__(self, room: float, n_shards: int) -> None:
        self._room, self.held = room, [Held()] * n_shards
        self._rows, self._used = np.empty((0, 0)), 0

    def joined(self, parts: Sequence[Part]) -> Sample:
        _, blocks, _, _, entries, *rest = zip(*parts, strict=True)
        start = np.concatenate([[0], *entries]).cumsum()
        if sparse.issparse(blocks[0]):
            self.held = [Held(part.shard) for part in parts]
            matrix = SparseData.view(sparse.vstack(blocks, format="csr"))
            return Sample(matrix, np.arange(len(start) - 1), start, *map(np.concatenate, rest))
        if not self._rows.size or self._used + sum(map(len, blocks)) > len(self._rows):
            parts = self._renewed(parts)
        places = [self._add(number, part) for number, part in enumerate(parts)]
        matrix = DenseData.view(self._rows[: self._used])
        return Sample(matrix, np.concatenate(places), start, *map(np.concatenate, rest))

    def _renewed(self, parts: Sequence[Part]) -> list[Part]:
        """Moves to another array with only the rows that the parts need."""
        needed, (_, width) = sum(len(part.row) for part in parts), parts[0].X.shape
        dtype = np.result_type(*(part.X.dtype for part in parts))
        most = int(self._room / max(width * dtype.itemsize, 1))
        height = max(needed, min(_STORED_SAMPLES * needed, most))
        old, self._rows, self._used = self._rows, np.empty((height, width), dtype), 0
        moved = []
        for number, part in enumerate(parts):
            place, is_held = part.place.copy(), part.place >= 0
            if is_held.any():
                place[is_held] = self._append(old[place[is_held]])
            self.held[number] = Held(part.shard, part.row[is_held], place[is_held])
            moved.append(part._replace(place=place))
        return moved

    def _add(self, number: int, part: Part) -> Indices:
        """Returns the places of all the part's rows."""
        held = self.held[number] if self.held[number].shard == part.shard else Held()
        place, is_new = part.place.copy(), part.place < 0
        place[is_new] = self._append(part.X)
        rows, places = np.append(held.row, part.row[is_new]), np.append(held.place, place[is_new])
        self.held[number] = Held(part.shard, rows, places)
        return place

    def _append(self, rows: Matrix) -> Indices:
        first, self._used = self._used, self._used + len(rows)
        self._rows[first : self._used] = rows
        return np.arange(first, self._used)


class Quota:
    """Keeps the parts of each sample within `room` bytes together.

    A sample shrinks at most as its noise grows, so `_least_noise` is the least that may fit.
    """

    def __init__(self, room: float, n_shards: int) -> None:
        self._room, self._least_noise, self._has_no_probe = room, 0.0, False
        self.allowances = np.full(n_shards, room / n_shards)

    def thinned(self, tangent: Tangent) -> Tangent:
        """More noise does not thin what a probe adds, so that goes once the noise is used up."""
        probe = None if self._has_no_probe else tangent.probe
        return tangent._replace(noise=max(tangent.noise, self._least_noise), probe=probe)

    def learn(self, sizes: Sequence[int], tangent: Tangent) -> None:
        """From the bytes that the shards drew, whether or not they sent them."""
        total, noise = max(sum(sizes), 1), tangent.noise
        is_short = total > self._room and noise >= _MOST_NOISE
        self._has_no_probe |= is_short
        if is_short and tangent.probe is None:
            room = format_bytes(int(self._room))
            raise MemoryError(
                f"A step of this fit must bring {format_bytes(total)} of sampled rows from Dask "
                f"to this process, which has room for {room}: a quarter of "
                "its available memory, shared among any folds. Fit from a machine with more "
                "memory, or with fewer weights in play: fewer columns, or a stronger penalty."
            )
        self._least_noise = min(noise * total / (_FILL * self._room), _MOST_NOISE)
        foreseen = np.array(sizes) * min(1, self._room / total)
        self.allowances = foreseen + max(self._room - total, 0) / len(sizes)
