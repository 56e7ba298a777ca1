from pathlib import Path

import numpy as np
import pytest

from pianomlr._readers.reading import read_whole
from pianomlr._runtime.threads import one_blas_thread
from pianomlr._solvers import choice
from pianomlr._tables.data import ReadOptions


@pytest.fixture(scope="module", autouse=True)
def single_threaded_blas():
    """On small arrays its threads only spin, and starve the other worker. Fits keep their own."""
    with one_blas_thread():
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real data sets and files that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "cases.json").exists():
        pytest.skip("needs the real data in ../shared")
    return folder


@pytest.fixture(scope="session")
def draw():
    """Rows from a softmax model in which only the first three features matter."""

    def draw(n=90, d=5, m=3, seed=0):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, d))
        scores = X[:, :3] @ rng.normal(size=(min(d, 3), m))
        return X, (scores + rng.gumbel(size=(n, m))).argmax(axis=1)

    return draw


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read text or bytes as the file of that name."""
    folder = tmp_path_factory.mktemp("read")

    def read(content, name="data.csv", **options):
        path = folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_whole(str(path), ReadOptions(**options))

    return read


@pytest.fixture
def sampled(monkeypatch):
    """Keeps the factored solver out, as large data or Dask would."""
    monkeypatch.setattr(choice, "room_to_factor", lambda *_: None)


@pytest.fixture(params=["as chosen", "sampled"])
def either_solver(request):
    if request.param == "sampled":
        request.getfixturevalue("sampled")


@pytest.fixture
def tiny_chunks(monkeypatch):
    """Makes a few hundred bytes into several blocks."""
    monkeypatch.setattr("pianomlr._readers.source.CHUNK_BYTES", 128)
