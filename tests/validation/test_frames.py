"""Data frames of each library as X, y and offset; tables and dates as y."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_iris, make_multilabel_classification

import pianomlr
from pianomlr import PianoClassifier, PianoClassifierCV
from pianomlr._validation.inputs import as_matrix

X, y = (part[::3] for part in load_iris(return_X_y=True))
NAMES, SPECIES = ["a", "b", "c", "d"], np.array(["ash", "elm", "oak"])
COUNTS = np.random.default_rng(0).poisson(0.3 + 3 * np.eye(3)[y])
pytestmark = pytest.mark.filterwarnings("error", "ignore:A better model")


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame, pa.table], ids=["pandas", "polars", "arrow"])
def frame(request):
    def frame(values, names=NAMES, **changed):
        return request.param(dict(zip(map(str, names), values.T.tolist(), strict=True)) | changed)

    return frame


def test_the_names_of_x_are_kept_and_checked(frame):
    for model in (PianoClassifier(), PianoClassifierCV([1], cv=2)):
        assert model.fit(frame(X), y).feature_names_in_.tolist() == NAMES
        assert model.score(frame(X), y) > 0.9
        with pytest.raises(ValueError, match=r"(?s)feature names should match.*order"):
            model.predict(frame(X, "abdc"))
        with pytest.raises(ValueError, match=r"(?s)feature names should match.*[ ']d\b"):
            model.predict(frame(X, "abce"))
    assert pianomlr.path(frame(X), y, alphas=1).feature_names.tolist() == NAMES


@pytest.mark.parametrize(
    "column",
    [[None] + [1.0] * 49, [np.inf] * 50, ["Oslo"] * 50],
    ids=["missing", "infinite", "text"],
)
def test_an_error_names_the_column(frame, column):
    model, bad = PianoClassifier().fit(frame(X), y), frame(X, c=column)
    for use in (
        lambda: model.fit(bad, y),
        lambda: model.predict(bad),
        lambda: PianoClassifierCV().fit(bad, y),
        lambda: pianomlr.path(bad, y),
        lambda: model.fit(X, frame(COUNTS, "abc", c=column)),
        lambda: model.fit(X, y, offset=frame(COUNTS, "abc", c=column)),
    ):
        with pytest.raises(ValueError, match="column 'c'"):
            use()


def test_dates_missing_values_and_lazy_frames_are_named():
    numbers = pd.DataFrame(X, columns=NAMES)
    with pytest.raises(ValueError, match="column 'day'"):
        PianoClassifier().fit(numbers.assign(day=pd.Timestamp("2020")), y)
    with pytest.raises(ValueError, match="column 'c'"):
        PianoClassifier().fit(X, y, offset=numbers[NAMES[:3]].assign(c=pd.NA))
    with pytest.raises(ValueError, match="lazy"):
        PianoClassifier().fit(pl.from_pandas(numbers).lazy(), y)


def test_offsets_go_to_the_classes_that_they_name(frame):
    offset, order = X[:, :3] / 3, [2, 0, 1]
    named = frame(offset[:, order], SPECIES[order])
    for model in (PianoClassifier(), PianoClassifierCV([1], cv=2)):
        expected = model.fit(X, SPECIES[y], offset=offset).predict_proba(X, offset)
        score = getattr(model, "best_score_", None)
        assert_array_equal(model.fit(X, SPECIES[y], offset=named).predict_proba(X, named), expected)
        assert getattr(model, "best_score_", None) == score
    assert_array_equal(model.predict_proba(X, frame(offset, "uvw")), expected)
    with pytest.raises(ValueError, match="column 'fir'"):
        model.predict(X, frame(offset, ["ash", "fir", "oak"]))
    numbered = PianoClassifier().fit(X, y + 1)
    for same in (frame(offset[:, ::-1], [3, 2, 1]), pd.DataFrame(offset)):
        assert_array_equal(numbered.predict_proba(X, same), numbered.predict_proba(X, offset))


def test_one_column_of_offsets_may_name_the_first_class(frame):
    model, offset = PianoClassifier().fit(X, SPECIES[y // 2]), X[:, :1]
    assert_allclose(model.predict_proba(X, frame(offset, ["ash"])), model.predict_proba(X, -offset))
    assert_allclose(model.predict_proba(X, frame(offset, ["elm"])), model.predict_proba(X, offset))


def test_a_table_is_scored_by_its_counts_and_names(frame):
    model, weight = PianoClassifier().fit(X, frame(COUNTS, SPECIES)), np.arange(50) % 4
    assert_array_equal(model.classes_, SPECIES)
    row, label = np.divmod(np.arange(150).repeat(COUNTS.ravel()), 3)
    expected = model.score(X[row], SPECIES[label], weight[row])
    for table in (COUNTS, sparse.csr_array(COUNTS), frame(COUNTS[:, ::-1], SPECIES[::-1])):
        assert model.score(X, table, weight) == pytest.approx(expected)
    renamed = np.array(["ash", "fir", "oak"])
    assert model.score(X, frame(COUNTS, renamed)) == model.score(X[row], renamed[label])
    with pytest.raises(ValueError, match="2 columns"):
        model.score(X, COUNTS[:, :2])


def test_unsorted_columns_keep_their_order_with_a_warning(frame):
    with pytest.warns(UserWarning, match="metrics and scorers need it sorted") as caught:
        model = PianoClassifier().fit(X, frame(COUNTS[:, :2], ["success", "failure"]))
    assert model.classes_.tolist() == ["success", "failure"]
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_several_labels_in_a_row_warn(store):
    data, labels = make_multilabel_classification(40, 5, random_state=0)
    for model in (PianoClassifier(), PianoClassifierCV([1], cv=2)):
        with pytest.warns(UserWarning, match="OneVsRestClassifier") as caught:
            model.fit(data, store(labels))
        assert len(caught) == 1
    PianoClassifier().fit(X, store(np.eye(3)[y]))


@pytest.mark.parametrize("dtype", [float, bool, np.uint8])
@pytest.mark.parametrize("numbers", [{}, {"size": X[:, 0]}], ids=["dummies", "mixed"])
def test_sparse_columns_stay_sparse(numbers, dtype):
    table = pd.DataFrame({"kind": SPECIES[y], "town": list("pqrst") * 10} | numbers)
    thin, dense = (pd.get_dummies(table, sparse=flag, dtype=dtype) for flag in (True, False))
    assert sparse.issparse(as_matrix(thin))
    assert_array_equal(as_matrix(thin).toarray(), dense.to_numpy(float))
    model = PianoClassifierCV([1], cv=2, scoring="accuracy").fit(thin, y)
    assert model.feature_names_in_.tolist() == dense.columns.tolist()
    assert_allclose(model.predict_proba(thin), model.predict_proba(dense))


def test_a_sparse_column_filled_with_nan_is_not_read_as_zeros():
    table = pd.get_dummies(SPECIES[y], sparse=True, dtype=float)
    table["gaps"] = pd.arrays.SparseArray([np.nan, 1.0] * 25)
    with pytest.raises(ValueError, match=r"NaN.*column 'gaps'"):
        PianoClassifier().fit(table, y)


DAYS = np.array(["2020-01-01", "2021-06-01", "2022-03-04"], "M8[D]")[y]
TEXT, GAP = [*SPECIES[y[:-1]].tolist(), None], np.arange(50) == 49


@pytest.mark.parametrize(
    "labels",
    [DAYS, DAYS - DAYS[0], pd.Series(DAYS.astype("M8[ns]")), pl.Series(DAYS), pa.array(DAYS)],
    ids=["days", "spans", "pandas", "polars", "arrow"],
)
def test_dates_are_fitted_weighted_and_saved(labels, tmp_path):
    first = np.asarray(labels)[0]
    model = PianoClassifier(class_weight={first: 2}).fit(X, labels)
    assert_array_equal(model.coef_, PianoClassifier(class_weight={0: 2}).fit(X, y).coef_)
    model.save(tmp_path / "model")
    loaded = pianomlr.load(tmp_path / "model")
    assert loaded.classes_.dtype == model.classes_.dtype
    assert loaded.score(X, labels) == model.score(X, labels) > 0.9


MISSING = {
    "NaT": np.where(GAP, np.datetime64("NaT"), DAYS),
    "span": np.where(GAP, np.timedelta64("NaT"), DAYS - DAYS[0]),
    "objects": [datetime.date(2020, 1, 1 + label) for label in y[:-1]] + [None],
    "pandas dates": pd.Series(DAYS).mask(GAP),
    "pandas integers": pd.Series(y, dtype="Int64").mask(GAP),
    "pandas booleans": pd.Series(y > 0, dtype="boolean").mask(GAP),
    "pandas text": pd.Series(TEXT, dtype="string"),
    "categorical": pd.Categorical(TEXT),
    "polars enum": pl.Series(TEXT, dtype=pl.Enum(SPECIES.tolist())),
    "polars dates": pl.Series([*DAYS[:-1].tolist(), None]),
    "arrow dictionary": pa.array(TEXT).dictionary_encode(),
    "arrow column": pa.chunked_array([pa.array(TEXT).dictionary_encode()]),
    "arrow integers": pa.array(y, mask=GAP),
    "one column": pa.table({"y": pa.array(TEXT).dictionary_encode()}),
}


@pytest.mark.parametrize("kind", MISSING)
def test_any_missing_label_is_refused(kind):
    with pytest.raises(ValueError, match=r"y (has a missing label|contains NaN).* row 49"):
        PianoClassifier().fit(X, MISSING[kind])
