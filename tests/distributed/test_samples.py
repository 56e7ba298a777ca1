"""The sampled rows that come to the client fit in its memory, and their traffic is told."""

import re
from functools import partial

import numpy as np
import pytest
from scipy import sparse

from pianomlr import PianoClassifier, PianoClassifierCV

da = pytest.importorskip("dask.array", reason="needs the extra `dask`")

from pianomlr._distributed import cluster, sharded  # noqa: E402

Model = partial(PianoClassifier, tol=1e-8, n_jobs=2)
rng = np.random.default_rng(0)
X = rng.normal(size=(12_000, 10))
Y = (X[:, :3] + rng.gumbel(size=(12_000, 3))).argmax(axis=1)


def chunked(array):
    return da.from_array(array, chunks=(1000, -1))


@pytest.fixture
def samples(monkeypatch):
    """The bytes of every sample that arrives."""
    sizes, joined = [], sharded.joined

    def measured(parts):
        sizes.append(sum(sharded.matrix_bytes(array) for part in parts for array in part))
        return joined(parts)

    monkeypatch.setattr(sharded, "joined", measured)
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
    assert room / 2 < max(samples) <= room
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
