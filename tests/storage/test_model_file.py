import json
import pickle
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import reduce
from operator import getitem
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from safetensors.numpy import save_file
from sklearn.datasets import load_iris
from sklearn.model_selection import KFold

import pianomlr
from pianomlr._cli.applying import Predictor
from pianomlr._storage import model_file, packing, schema

X, y = load_iris(return_X_y=True, as_frame=True)
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.piano"


@pytest.fixture
def saved(path):
    pianomlr.PianoClassifier().fit(X, y).save(path)
    return path


@pytest.mark.parametrize(
    ("parameters", "labels"),
    [
        ({}, y),
        ({"l1_ratio": 1, "sparse_coef": True}, np.array(["é", "b", "c"])[y]),
        ({"l1_ratio": 1, "alpha": 30, "class_weight": {True: 2.0}}, y > 1),
        ({"penalty_factor": np.arange(4.0), "standardize": True}, y.astype(str).astype(object)),
    ],
)
def test_a_loaded_model_is_the_saved_one(path, parameters, labels):
    model = pianomlr.PianoClassifier(**parameters).fit(X, labels)
    model.save(path)
    loaded = pianomlr.load(path)
    assert type(loaded) is type(model) and type(loaded.coef_) is type(model.coef_)
    assert vars(loaded).keys() == vars(model).keys()
    np.testing.assert_equal(loaded.get_params(), model.get_params())
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X), strict=True)
    np.testing.assert_array_equal(loaded.history_.objective, model.history_.objective)


def test_code_among_the_parameters_is_left_out_with_a_warning(path):
    model = pianomlr.PianoClassifierCV([10, 1], cv=KFold(2, shuffle=True, random_state=0)).fit(X, y)
    with pytest.warns(UserWarning, match="cv=KFold"):
        model.save(path)
    loaded = pianomlr.load(path)
    assert (loaded.cv, loaded.alpha_) == (pianomlr.PianoClassifierCV().cv, model.alpha_)
    np.testing.assert_equal(loaded.cv_results_, model.cv_results_)
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))


def test_values_keep_their_types(path):
    content = {
        "plain": [None, True, 2**70, np.inf, np.nan, "é", (1, 2), {1: {"array": 2}}],
        "arrays": [
            np.zeros((0, 3)),
            np.array(1.5),
            np.arange(6.0).reshape(2, 3).T,
            np.ones(9)[::2],
        ],
    }
    model_file.write(path, content)
    loaded = model_file.read(path)
    assert repr(loaded) == repr(content) and loaded["arrays"][2].flags.fnc


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["2020-02-29", "1900-01-01"], "datetime64[D]"),
        np.array([1, 2], ">m8[15m]"),
        np.array([b"a", b"\xff\xfe"]),
        [np.datetime64("2020-01-01T00:00:00.000000001"), np.timedelta64(3, "h")],
        [date(2020, 2, 29), time(1, 2, 3, 4), timedelta(-1, 2, 3), datetime(2020, 1, 1, 12)],
        [datetime(2020, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris"))],
        [Decimal("1.10"), Fraction(1, 3), UUID(int=5), b"\0", (1, "a"), {"x"}],
        [(1, 2), (3, 4)],
        [pd.Timestamp("2020-06-01 00:00:00.000000001", tz=ZoneInfo("Asia/Tokyo"))],
        [pd.Timedelta(5), pd.Period("2020Q3"), pd.Interval(0.5, 2.0, "left")],
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
def test_labels_of_every_kind_keep_their_types(path, labels):
    if isinstance(labels, list):
        labels = np.fromiter(labels, object)
    model_file.write(path, {"labels": labels})
    loaded = model_file.read(path)["labels"]
    assert list(map(repr, loaded)) == list(map(repr, labels)) and (loaded == labels).all()


def test_a_model_of_dates_is_saved(path):
    days = np.datetime64("2024-01-01") + y.to_numpy()
    model = pianomlr.PianoClassifier().fit(X, days)
    model.save(path)
    np.testing.assert_array_equal(pianomlr.load(path).predict(X), model.predict(X), strict=True)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("name", schema.FITTED)
def test_the_schema_lists_every_fitted_attribute(name):
    model = getattr(pianomlr, name)().fit(X[::3], y[::3])
    fitted = vars(model).keys() - model.get_params(deep=False).keys()
    assert fitted - schema.FITTED[name].keys() == set()
    assert schema.absent(name, vars(model)) == []


class Subclass(pianomlr.PianoClassifier):
    def __init__(self, strength=3.0):
        super().__init__(alpha=strength, l1_ratio=0.5)
        self.strength = strength


def test_a_subclass_is_saved_as_the_class_that_it_extends(path):
    model = Subclass().fit(X, y)
    model.threshold_, model.hook = 0.25, print
    with pytest.warns(UserWarning, match="hook=print is code"):
        model.save(path)
    loaded = pianomlr.load(path)
    assert loaded.get_params() == pianomlr.PianoClassifier(3.0, l1_ratio=0.5).get_params()
    assert (loaded.strength, loaded.threshold_) == (3.0, 0.25)
    np.testing.assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))


def test_an_unknown_parameter_is_named(saved):
    content = model_file.read(saved)
    content["parameters"]["novelty"] = 1
    model_file.write(saved, content)
    with pytest.warns(UserWarning, match="sets 'novelty', which PianoClassifier does not take"):
        assert pianomlr.load(saved).score(X, y) > 0.9


def test_a_missing_attribute_is_named(saved):
    content = model_file.read(saved)
    del content["state"]["history_"]
    model_file.write(saved, content)
    with pytest.raises(ValueError, match=r"damaged.*lacks history_"):
        pianomlr.load(saved)


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("reading",), 1),
        (("reading", "missing"), {}),
        (("reading", "table", "others", 0), []),
        (("reading", "table", "target"), 1),
        (("reading", "table", "columns", 0, "name"), 1),
        (("reading", "table", "columns", 1, "levels", 0), 1),
        (("reading", "table", "columns", 1, "levels"), ["too few"]),
        (("reading", "table", "columns", 2, "idf"), None),
        (("reading", "table", "columns", 2, "idf"), np.ones(1)),
        (("state", "intercept_"), np.array(["a", "b", "c"])),
        (("state", "classes_"), "abc"),
        (("state", "feature_names_in_"), np.arange(15)),
    ],
    ids=str,
)
def test_a_value_of_the_wrong_kind_is_refused_on_opening(path, place, value):
    content = model_file.read(FIXTURES / "release_0_1_0/table.piano")
    reduce(getitem, place[:-1], content)[place[-1]] = value
    model_file.write(path, content)
    for open_it in (pianomlr.load, Predictor.load):
        with pytest.raises(ValueError, match="is damaged"):
            open_it(path)


def test_mostly_zero_weights_take_little_room(path):
    weights = sp.random_array((20, 50_000), density=1e-4, random_state=0).toarray()
    model_file.write(path, {"weights": weights})
    assert path.stat().st_size < 3000
    np.testing.assert_array_equal(model_file.read(path)["weights"], weights)


def test_a_declared_size_beyond_the_limit_is_refused(path, monkeypatch):
    model_file.write(path, {"weights": np.zeros(1000)})
    monkeypatch.setattr(packing, "MAX_UNPACKED_BYTES", 7999)
    with pytest.raises(ValueError, match="the limit is"):
        model_file.read(path)


def test_an_unfitted_model_is_not_saved(path):
    with pytest.raises(ValueError, match="not fitted"):
        pianomlr.PianoClassifier().save(path)


def test_a_file_cut_anywhere_is_refused(saved):
    whole = saved.read_bytes()
    for length in range(0, len(whole), 37):
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged" if length > 150 else "model file"):
            pianomlr.load(saved)


def test_a_changed_byte_is_noticed(saved):
    content = bytearray(saved.read_bytes())
    content[-20] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="checksum"):
        pianomlr.load(saved)


def test_foreign_files_are_refused(path):
    save_file({"weights": np.ones(3)}, path)
    for content in (path.read_bytes(), pickle.dumps([1]), b"a,b\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a pianomlr model"):
            pianomlr.load(path)
    model_file.write(path, {"estimator": "load"})
    with pytest.raises(ValueError, match="unknown estimator"):
        pianomlr.load(path)


def test_a_newer_file_is_refused(path):
    save_file({"anything": np.ones(3)}, path, {"format": "pianomlr", "version": "2"})
    with pytest.raises(ValueError, match="newer pianomlr"):
        pianomlr.load(path)


def test_a_full_disk_leaves_the_old_file_whole(saved):
    resource = pytest.importorskip("resource")
    before, limits = saved.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match="Could not write"):
            model_file.write(saved, {"weights": np.ones(10_000)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


@pytest.mark.filterwarnings("ignore:Filled in 1 missing")
@pytest.mark.parametrize("name", ["table", "sparse"])
def test_version_1_files_open_for_ever(name):
    """The fixtures must never be written again: they stand for users' old files."""
    expected = json.loads((FIXTURES / "version_1.json").read_text())[name]
    model = pianomlr.load(FIXTURES / f"version_1_{name}.piano")
    rows = pd.DataFrame(expected["X"]) if name == "table" else np.array(expected["X"])
    assert model.predict(rows).tolist() == expected["labels"]
    np.testing.assert_allclose(model.predict_proba(rows), expected["probabilities"], rtol=1e-10)
    assert len(model.summary().columns) == abs(model.coef_).sum(axis=0).astype(bool).sum()


def test_a_checkpoint_is_named_as_one(path):
    pianomlr.PianoClassifier(checkpoint=path, n_jobs=1).fit(X, y)
    with pytest.raises(ValueError, match="is a checkpoint, not a model"):
        pianomlr.load(path)
