"""The sampled rows that come to the client fit in its memory, and their traffic is told."""

import re
from functools import partial

import numpy as np
import pytest
from scipy import sparse

from pianomlr import PianoClassifier, PianoClassifierCV
from pianomlr._data import Sample
from pianomlr._fitting.training_data import training_data

da = pytest.importorskip("dask.array", reason="needs the extra `dask`")

from pianomlr._distributed import cluster  # noqa: E402
from pianomlr._distributed.samples import Store, part_within  # noqa: E402
from pianomlr._distributed.sharded import matrix_bytes  # noqa: E402

Model = partial(PianoClassifier, tol=1e-8, n_jobs=2)
rng = np.random.default_rng(0)
X = rng.normal(size=(12_000, 10))
Y = (X[:, :3] + rng.gumbel(size=(12_000, 3))).argmax(axis=1)


def chunked(array):
    return da.from_array(array, chunks=(1000, -1))


@pytest.fixture
def samples(monkeypatch):
    """The bytes of every sample that arrives."""
    sizes, joined = [], Store.joined

    def measured(store, parts):
        sizes.append(sum(matrix_bytes(array) for part in parts for array in part[1:]))
        return joined(store, parts)

    monkeypatch.setattr(Store, "joined", measured)
    return sizes


@pytest.fixture
def set_room(monkeypatch):
    return lambda room: monkeypatch.setattr(cluster, "available_bytes", lambda: 4 * room)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_a_sample_is_thinned_to_fit_and_the_optimum_stays(kind, samples, set_room):
    rows = chunked(X).map_blocks(kind)
    Model().fit(rows, Y)
    set_room(room := max(samples) / 4)
    samples.clear()
    found = Model().fit(rows, Y)
    assert room / 2 < max(samples) <= room
    assert found.converged_
    assert found.objective_ == pytest.approx(Model().fit(X, Y).objective_, rel=1e-8)


def test_one_shard_of_many_may_have_nearly_all_the_room(samples, set_room, monkeypatch):
    monkeypatch.setattr("pianomlr._distributed.inputs._SHARD_BYTES", X.nbytes // 12)
    weight = (np.arange(len(X)) < 1000) * 1.0
    set_room(room := 50_000)
    found = Model().fit(chunked(X), Y, weight)
    assert room / 4 < max(samples) <= room
    assert found.objective_ == pytest.approx(Model().fit(X, Y, weight).objective_, rel=1e-8)


def test_a_sample_that_cannot_fit_is_refused_before_it_travels(samples, set_room):
    set_room(2000)
    with pytest.raises(MemoryError, match=r"sampled rows from Dask.*more memory"):
        Model().fit(chunked(X), Y)
    assert not samples


def test_folds_share_the_room(set_room):
    set_room(60_000)
    assert Model(tol=1e-3).fit(chunked(X), Y).converged_
    with pytest.raises(MemoryError, match="shared among any folds"):
        PianoClassifierCV([1.0], l1_ratios=0, cv=10, n_jobs=2).fit(chunked(X), Y)


def test_verbose_tells_the_rounds_and_bytes(samples, capsys):
    Model(verbose=1).fit(chunked(X), Y)
    told = r"Dask: (\d+) rounds: .* sent, (.*) received, (.*) in the largest\n$"
    rounds, *sizes = re.search(told, capsys.readouterr().err).groups()
    received, largest = map(cluster.dask.utils.parse_bytes, sizes)
    assert len(samples) < int(rounds) < len(samples) + 6
    assert received == pytest.approx(sum(samples), rel=0.05)
    assert largest == pytest.approx(max(samples), rel=0.05)


def test_held_rows_travel_once_and_stay_true_through_moves_and_lost_shards():
    def shard(first):
        rows = first + rng.permutation(100)
        return training_data(X[rows], Y[rows])[0]

    store, shards, sent, kept = Store(1e6, 2), [shard(0), shard(100)], [], []
    for step, size in enumerate([0, 5, 5, 5, 60, 100, 100, 30, 100]):
        if step == 7:
            shards[1] = shard(100)
        rows, none = np.sort(rng.choice(100, size, replace=False)), np.empty(0)
        drawn = Sample(None, rows, np.zeros(size + 1, np.int64), none, none, none)
        pairs = zip(shards, store.held, strict=True)
        parts = [part_within(np.inf, data, drawn, held)[1] for data, held in pairs]
        places = store.joined(parts).row
        kept.append((store._rows, places, np.vstack([data.X[rows] for data in shards])))
        sent.append([len(part.X) for part in parts])
    for array, places, expected in kept:
        np.testing.assert_array_equal(array[places], expected)
    assert sent[-3:] == [[0, 0], [0, 30], [0, 70]]
