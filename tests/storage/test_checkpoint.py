"""A fit resumes from its own checkpoint, and from no other file."""

import errno
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import pianomlr
from pianomlr import PianoClassifier
from pianomlr._fitting.options import Options
from pianomlr._fitting.training_data import training_data
from pianomlr._storage import checkpoint, model_file
from pianomlr._storage.digest import digest

Model = partial(PianoClassifier, tol=1e-10, n_jobs=1)


def planted(n=200, d=150, m=4):
    rng = np.random.default_rng(0)
    X = rng.integers(-3, 4, (n, d)) * (rng.random((n, d)) < 0.3) * 1.0
    return X, (X[:, :6] @ rng.normal(size=(6, m)) + rng.gumbel(size=(n, m))).argmax(axis=1)


X, Y = planted()


@pytest.fixture
def file(tmp_path):
    return tmp_path / "fit.checkpoint"


@pytest.fixture
def every_iteration(monkeypatch):
    monkeypatch.setattr(checkpoint, "_PAUSE", 0)
    monkeypatch.setattr(checkpoint, "_SHARE", np.inf)


def interrupt_after(writes, monkeypatch):
    write, left = model_file.write, iter(range(writes - 1))

    def write_then_interrupt(*arguments):
        write(*arguments)
        if next(left, None) is None:
            monkeypatch.setattr(model_file, "write", write)
            raise KeyboardInterrupt

    monkeypatch.setattr(model_file, "write", write_then_interrupt)


EMPTY_COLUMNS = sparse.hstack([sparse.csr_array((200, 400)), X], format="csr")
ROUTES = {
    "ridge": (X, Y, {}),
    "two classes": (X, Y == 0, {}),
    "working sets": (X, Y, {"alpha": 6, "l1_ratio": 1, "sparse_coef": True}),
    "groups": (X, Y, {"alpha": 12, "l1_ratio": 1, "grouped": True}),
    "dropped columns": (EMPTY_COLUMNS, Y, {}),
    "dropped columns and working sets": (EMPTY_COLUMNS, Y, {"alpha": 6, "l1_ratio": 1}),
    "row space": (*planted(n=40, d=400), {}),
    "L0": (X, Y, {"max_nonzero": 6}),
    "the paper's": (X[:, :2], Y, {"solver": "piano", "alpha": 50, "tol": 1e-9}),
}


@pytest.mark.parametrize("route", ROUTES)
def test_an_interrupted_fit_resumes_where_it_was(route, file, every_iteration, monkeypatch):
    X, y, settings = ROUTES[route]
    whole = Model(**settings).fit(X, y)
    interrupt_after(1 if settings.get("l1_ratio") else 3, monkeypatch)  # a lasso takes few rounds
    with pytest.raises(KeyboardInterrupt):
        Model(**settings, checkpoint=file).fit(X, y)
    resumed = Model(**settings, checkpoint=file).fit(X, y)
    # It starts at one of the whole fit's iterates, neither the first nor the optimum.
    start = resumed.history_.objective[0]
    assert np.isclose(whole.history_.objective[1:], start, rtol=1e-6).any()
    assert route == "L0" or start > whole.objective_ * (1 + 1e-6)
    assert resumed.converged_
    assert resumed.objective_ == pytest.approx(whole.objective_, rel=2e-9)


def test_kill_9_in_the_middle_of_a_write(file, tmp_path):
    np.savez(tmp_path / "data.npz", X=X, y=Y)
    code = """if True:
        import os, sys, numpy, psutil, pianomlr
        from pianomlr._storage import checkpoint
        from pianomlr._storage import model_file
        checkpoint._PAUSE, checkpoint._SHARE = 0, numpy.inf
        save, writes = model_file.save_file, []
        def save_half_and_die(tensors, path, metadata):
            save(tensors, path, metadata)
            writes.append(path)
            if len(writes) == 5:
                os.truncate(path, os.path.getsize(path) // 2)
                psutil.Process().kill()
        model_file.save_file = save_half_and_die
        pianomlr.PianoClassifier(checkpoint=sys.argv[2], n_jobs=1).fit(**numpy.load(sys.argv[1]))
    """
    ended = subprocess.run([sys.executable, "-c", code, tmp_path / "data.npz", file], check=False)
    assert ended.returncode == -9 or (sys.platform == "win32" and ended.returncode)
    whole, resumed = Model().fit(X, Y), Model(checkpoint=file).fit(X, Y)
    assert whole.objective_ * 1.000001 < resumed.history_.objective[0] < whole.history_.objective[1]
    assert resumed.objective_ == pytest.approx(whole.objective_, rel=1e-9)


def test_limits_may_change_and_the_end_is_kept(file):
    with pytest.warns(ConvergenceWarning):
        short = Model(checkpoint=str(file), max_iter=3, tol=1e-3).fit(X, Y)
    full = Model(checkpoint=file, alpha=1, sparse_coef=True, random_state=5).fit(X, Y)
    again = Model(checkpoint=file, C=1).fit(X, Y)
    assert full.history_.objective[0] == pytest.approx(short.objective_, rel=1e-12)
    assert again.history_.objective[0] == pytest.approx(full.objective_, rel=1e-12)


def edited(array, where, value):
    array = array.copy()
    array[where] = value
    return array


@pytest.mark.parametrize(
    ("settings", "data", "cause"),
    [
        ({"alpha": 2}, {}, r"alpha=1.0, and this fit has alpha=2"),
        ({"C": 4}, {}, r"alpha=0.25"),
        ({"l1_ratio": 0.5}, {}, "l1_ratio=0.5"),
        ({"grouped": True}, {}, "grouped=True"),
        ({"max_nonzero": 3}, {}, "max_nonzero=3"),
        ({"l0_alpha": 1}, {}, "l0_alpha=1"),
        ({"penalty_factor": np.arange(150)}, {}, "another penalty_factor"),
        ({"fit_intercept": False}, {}, "fit_intercept=False"),
        ({"standardize": True}, {}, "standardize=True"),
        ({"solver": "piano"}, {}, "solver='piano'"),
        ({"class_weight": "balanced"}, {}, "other values of .*class_weight"),
        ({}, {"X": X[1:], "y": Y[1:]}, "200 rows, and X has 199"),
        ({}, {"X": X[:, 1:]}, "150 features, and X has 149"),
        ({}, {"y": Y + 1}, "other classes"),
        ({}, {"X": edited(X, (199, 149), 1e-300)}, "other values of X"),
        ({}, {"y": Y[::-1]}, "other values"),
        ({}, {"sample_weight": edited(np.ones(200), 7, 2)}, "other values"),
        ({}, {"offset": edited(np.zeros((200, 4)), (0, 1), 1)}, "other values"),
    ],
)
def test_other_data_or_settings_are_refused(file, settings, data, cause):
    Model(checkpoint=file, tol=0.1).fit(X, Y)
    before = file.read_bytes()
    with pytest.raises(ValueError, match=f"Cannot resume.*{cause}"):
        Model(checkpoint=file, **settings).fit(**{"X": X, "y": Y} | data)
    assert file.read_bytes() == before


def rewrite(file, **changes):
    model_file.write(file, model_file.read(file) | changes)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda file: file.write_text("a,b\n1,2\n"), "cannot be read as a checkpoint"),
        (lambda file: file.write_bytes(file.read_bytes()[:-9]), "cut short"),
        (lambda file: Model(tol=0.1).fit(X, Y).save(file), "a saved model, not a checkpoint"),
        (partial(rewrite, checkpoint=2), "a newer pianomlr wrote it"),
        (partial(rewrite, settings={}), "incomplete"),
        (partial(rewrite, coef=np.zeros((4, 3))), "weights are damaged"),
        (partial(rewrite, intercept=np.full(4, np.nan)), "weights are damaged"),
    ],
)
def test_other_files_are_refused_and_left_alone(file, spoil, cause):
    Model(checkpoint=file, tol=0.1).fit(X, Y)
    spoil(file)
    before = file.read_bytes()
    with pytest.raises(ValueError, match=cause):
        Model(checkpoint=file).fit(X, Y)
    assert file.read_bytes() == before


def test_a_bad_path_fails_before_the_fit(tmp_path):
    for path in (True, ""):
        with pytest.raises(ValueError, match="checkpoint must be None or the path"):
            Model(checkpoint=path).fit(None, None)
    for path, cause in ((tmp_path, "Not an ordinary file"), (tmp_path / "a/b", "No such folder")):
        with pytest.raises(OSError, match=cause):
            Model(checkpoint=path).fit(None, None)


def test_an_empty_file_is_a_fresh_start(file):
    file.touch()
    assert_array_equal(Model(checkpoint=file).fit(X, Y).coef_, Model().fit(X, Y).coef_)
    assert file.stat().st_size > 0


def test_a_full_disk_does_not_cost_the_fit(file, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(model_file, "save_file", no_space)
    with pytest.warns(RuntimeWarning, match="could not be written.*No space"):
        assert Model(checkpoint=file).fit(X, Y).converged_
    assert not list(file.parent.iterdir())


@pytest.mark.parametrize(("cost", "writes"), [(0.001, 889), (1.0, 20)])
def test_writing_takes_a_bounded_share_of_the_time(cost, writes, file, monkeypatch):
    clock = SimpleNamespace(now=0.0, writes=0, monotonic=lambda: clock.now)

    def write(*_):
        clock.now, clock.writes = clock.now + cost, clock.writes + 1

    monkeypatch.setattr(checkpoint, "time", clock)
    monkeypatch.setattr(checkpoint.Checkpoint, "write", write)
    writer = checkpoint.Checkpoint(file, Options(), *training_data(X, Y))
    while clock.now < 1000:
        writer.observe(lambda: None)
        clock.now += 0.125
    assert writes <= clock.writes <= min(1000, 1 + 0.02 * 1000 / cost)


def test_a_saved_model_does_not_carry_the_path(file, tmp_path):
    model = Model(checkpoint=file).fit(X, Y)
    model.save(tmp_path / "model")
    loaded = pianomlr.load(tmp_path / "model")
    assert (model.checkpoint, loaded.checkpoint) == (file, None)
    assert_allclose(loaded.coef_, model.coef_)


def digest_of(X, y=Y):
    return digest(training_data(X, y, n_jobs=3)[0])


def test_the_digest_ignores_the_form_of_the_data():
    forms = X.astype(np.float32), sparse.csc_array(X), np.asfortranarray(X), np.where(X, X, -0.0)
    assert {*map(digest_of, forms), digest_of(X[::-1], Y[::-1])} == {digest_of(X)}


def test_the_digest_sees_every_small_edit():
    row = np.array([[1.0, 2, 4, 0], [0, 0, 1, 1]])
    signs = 1 - 2 * (np.arange(8)[:, None] >> np.arange(4) & 1)
    edits = [row * sign for sign in signs] + [row[:, ::-1], row[::-1], 2 * row, row * (1 + 3e-16)]
    assert len({digest_of(edit, [0, 1]) for edit in edits}) == len(edits)


def test_dask_data_resumes_whatever_its_chunks(file):
    da = pytest.importorskip("dask.array", reason="needs pianomlr[dask]")
    first = Model(checkpoint=file, tol=0.1).fit(X, Y)
    resumed = Model(checkpoint=file, tol=0.1, n_jobs=3).fit(da.from_array(X, (33, 150)), Y)
    assert resumed.history_.objective[0] == pytest.approx(first.objective_, rel=1e-12)
