"""Columns, settings and rows are matched by name, whatever its type."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import pianomlr
from pianomlr import PianoClassifier as P
from pianomlr import TableClassifier as T
from pianomlr._validation.names import name_key, name_keys

pytestmark = pytest.mark.filterwarnings("error", "ignore:A better model")

LIBRARIES = [lambda frame: frame, pl.from_pandas, pa.Table.from_pandas]
OTHER_NAMES = [(2023, 2024), (1, 0), (0, 1), (0.5, 1.5), (("a", 1), ("a", 2))]
DIFFERENT = [("Q11", "Q1_1"), ("dose_15", "dose_1.5"), ("t_1", "t_-1"), ("1", "-1"), ("5", ".5")]


def reloaded(model, folder):
    model.save(folder / "model")
    return pianomlr.load(folder / "model")


@pytest.mark.parametrize("convert", LIBRARIES)
@pytest.mark.parametrize(("known", "given"), [*DIFFERENT, ("CD4", "CD4-"), ("Q1 1", "Q11")])
def test_a_mark_at_a_digit_makes_another_name(named, y, convert, known, given):
    with pytest.raises(ValueError, match=f"lacks 1 column that the model needs: '{known}'"):
        T().fit(named(known, "Q2"), y).predict(convert(named(given, "Q2")))


def test_other_spellings_are_the_same_name(named, y):
    for known, given in [("Body Mass", "body_mass"), ("Q1_1", "q1.1"), ("week-1", "Week 1")]:
        assert T().fit(named(known, "b"), y).score(named(given, "B")[["B", given]], y) == 80 / 120
    names = [name for pair in DIFFERENT for name in pair] + ["a-", "-2", "3"]
    assert name_keys(names) == list(map(name_key, names))


@pytest.mark.parametrize("drop", [(), 1])
@pytest.mark.parametrize("names", [("Q11", "Q1_1"), ("T", "t"), ("a b", "a_b")])
def test_no_column_serves_twice(named, y, names, drop):
    model = T(drop=drop).fit(named(*names), y)
    with pytest.raises(ValueError, match=f"needs: '{names[0]}'"):
        model.score(named(*names)[[names[1]]], y)


def test_a_doubled_name_is_refused(named, y):
    model = T().fit(named("a", "b"), y)
    twice = pd.concat([named("a", "b"), named("c", "a")], axis=1)
    arrow = pa.table(list(twice.to_numpy().T), list(twice))
    for call in (model.predict, lambda X: T().fit(X, y)):
        for X in (twice, arrow):
            with pytest.raises(ValueError, match="several columns named 'a'"):
                call(X)
    assert model.score(pd.concat([named("a", "b"), named("c", "c")], axis=1), y) == 80 / 120
    assert T(drop=[2, 3]).fit(twice, y).score(twice, y) == 80 / 120


@pytest.mark.parametrize("names", [*OTHER_NAMES, ("a", 7)])
def test_a_table_model_reads_names_of_any_type(named, y, names, tmp_path):
    X = named(*names)
    model = T().fit(X, y)
    expected = T().fit(named("a", "b"), y).predict_proba(named("a", "b"))
    for same in (model, reloaded(model, tmp_path), pickle.loads(pickle.dumps(model))):
        assert_allclose(same.predict_proba(X.iloc[:, ::-1]), expected)
    if names != ("a", 7):
        assert_allclose(model.predict_proba(pa.Table.from_pandas(X.iloc[:, ::-1])), expected)
    with pytest.raises(ValueError, match="lacks 1 column"):
        model.predict(named(names[1], 99))


def test_without_names_on_both_sides_columns_go_by_position(named, y):
    X = named(2023, 2024)
    model = T().fit(X, y)
    assert model.feature_names_in_.tolist() == ["2023", "2024"]
    for nameless in (X.to_numpy(), named(0, 1)):
        with pytest.warns(UserWarning, match="by position"):
            assert model.score(nameless, y) == 80 / 120
    assert T().fit(X.to_numpy(), y).score(named(1, 0), y) == 80 / 120
    assert T().fit(named(0, 1), y).feature_names_in_.tolist() == ["x0", "x1"]


def test_arguments_take_names_of_any_type(named, y):
    assert T(drop=2023).fit(named(2023, 2024), y).feature_names_in_.tolist() == ["2024"]
    assert T(drop=0).fit(named(2023, 2024), y).feature_names_in_.tolist() == ["2024"]
    assert T(drop=("a", 1)).fit(named(("a", 1), ("a", 2)), y).n_features_in_ == 1
    with pytest.raises(ValueError, match="name of one column and the position of another"):
        T(drop=1).fit(named(1, 2), y)


@pytest.mark.parametrize("names", OTHER_NAMES)
def test_an_estimator_refuses_any_names_in_another_order(named, y, names, tmp_path):
    X = named(*names)
    model = P().fit(X, y)
    others = pianomlr.PianoClassifierCV([1], cv=2).fit(X, y), pianomlr.path(X, y, alphas=2).model(1)
    for fitted in (model, reloaded(model, tmp_path), *others):
        assert_array_equal(fitted.predict(X), fitted.predict(X.to_numpy()))
        with pytest.raises(ValueError, match="order differs"):
            fitted.score(X.iloc[:, ::-1], y)
    assert model.fit(X.to_numpy(), y).score(X.iloc[:, ::-1], y) == 51 / 120


def test_an_estimator_notices_other_numbers_as_names(named, y):
    model = P().fit(named(2023, 2024), y)
    with pytest.raises(ValueError, match="lacks the column '2023'"):
        model.predict(named(2024, 2025))
    with pytest.warns(UserWarning, match="go by position"):
        assert model.score(named(0, 1), y) == 80 / 120


@pytest.mark.parametrize("kind", [P, T])
def test_indexes_that_disagree_are_warned_of(named, y, kind):
    X, weight = named("a", "b"), pd.Series(1.0, y.index[::-1])
    with pytest.warns(UserWarning, match="index of y is that of X in another order") as caught:
        model = kind().fit(X, y.sort_values())
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_array_equal(model.coef_, kind().fit(X, y.sort_values().to_numpy()).coef_)
    for name, call in [
        ("y", lambda: model.score(X, y.sort_values())),
        ("y", lambda: kind().fit(X[1:-1], y[2:])),
        ("sample_weight", lambda: kind().fit(X, y, weight)),
        ("offset", lambda: model.predict(X, offset=weight)),
    ]:
        with pytest.warns(UserWarning, match=f"index of {name} "):
            call()
    kind().fit(X[::2].reset_index(drop=True), y[::2])
    kind().fit(X[::-1], y[::-1])


def test_so_is_that_of_the_groups(named, d, y):
    with pytest.warns(UserWarning, match="index of groups"):
        pianomlr.PianoClassifierCV([1], cv=2).fit(named("a", "b"), y, groups=d.bed.sort_values())


def wrapped(kind, estimator):
    return estimator if kind is P else T(estimator, standardize=False)


@pytest.mark.parametrize("kind", [P, T])
@pytest.mark.parametrize(
    ("names", "high"),
    [
        ((0, 1), pd.Series({1: 5, 0: 0.1})),
        ((1, 0), pd.Series([5, 0.1])),
        ((1, 0), {1: 0.1}),
        ((2023, 2024), {2023: 0.1}),
        ((2024, 2023), pd.Series({2023: 5, 2024: 0.1})),
        ((("a", 1), ("a", 2)), {("a", 1): 0.1}),
        (("a", "b"), pd.Series([0.1, 5])),
        (("a", "b"), pd.Series([0.1, 5], [3, 8])),
    ],
)
def test_bounds_go_by_names_of_any_type(named, y, kind, names, high, tmp_path):
    model = wrapped(kind, P(bounds=(None, high))).fit(named(*names), y)
    assert model.coef_[0, 0] == 0.1
    assert clone(reloaded(model, tmp_path)).fit(named(*names), y).coef_[0, 0] == 0.1


def test_groups_go_by_names_of_any_type(named, y):
    X = pd.concat([named(7, 8), named(9, 10) ** 2], axis=1)
    model = P(0, grouped=True, feature_groups=pd.Series({9: "rain", 7: "rain"})).fit(X, y)
    assert model.summary(X, y).tests["df"].tolist() == [2, 1, 1]


@pytest.mark.parametrize("kind", [P, T])
def test_the_rows_of_bounds_go_by_class(named, d, y, kind, tmp_path):
    X = named("rain", "ph")
    B = pd.DataFrame({"rain": [0, 5, 5], "ph": [0, 5, 5]}, ["sand", "clay", "loam"])
    model = wrapped(kind, P(bounds=(-B, B))).fit(X, d.soil)
    for fitted in (model, clone(reloaded(model, tmp_path)).fit(X, d.soil)):
        assert fitted.coef_.any(axis=1).tolist() == [True, True, False]
    for wrong, labels in [
        (B.rename({"sand": "silt"}), d.soil),
        (B[1:2], d.soil.replace("sand", "loam")),
    ]:
        with pytest.raises(ValueError, match="the rows of high are"):
            wrapped(kind, P(bounds=(None, wrong))).fit(X, labels)


@pytest.mark.parametrize("factor", [pd.Series({"ph": 0, "rain": 1}), {"ph": 0}, pd.Series([1, 0])])
def test_penalty_factors_go_by_name(named, y, factor, tmp_path):
    X, model = named("rain", "ph"), P(1e3, l1_ratio=1, penalty_factor=factor)
    found = [
        model.fit(X, y).coef_,
        clone(reloaded(model, tmp_path)).fit(X, y).coef_,
        wrapped(T, model).fit(X, y).coef_,
        pianomlr.PianoClassifierCV([1e3], l1_ratios=1, penalty_factor=factor).fit(X, y).coef_,
        pianomlr.path(X, y, alphas=[1e3], penalty_factor=factor).coefs[0].toarray(),
    ]
    assert_allclose(np.vstack(found), [[0, -0.324]] * 5, atol=1e-3)


def test_a_penalty_factor_covers_a_category_and_a_series_serves_an_array(named, d, y):
    model = T(P(1e3, l1_ratio=1, penalty_factor={"soil=sand": 1, "soil": 0})).fit(d, y)
    assert set(model.feature_names_in_[model.coef_[0] != 0]) == {"soil=loam", "soil=clay"}
    model = P(1e3, l1_ratio=1, penalty_factor=pd.Series({"rain": 1, "ph": 0}))
    assert_allclose(model.fit(named(0, 1).to_numpy(), y).coef_, [[0, -0.324]], atol=1e-3)


@pytest.mark.parametrize("kind", [P, T])
@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (pd.Series({"ph": 0, "snow": 1}), "names 'snow', which is no column"),
        (pd.Series([0, 1], ["ph", "ph"]), "names 'ph' twice"),
        (pd.Series([0, 1], [1, 0]), "names 1, which is no column"),
        ({"ph": -1}, "is -1 for 'ph'"),
        ({"ph": "low"}, "is 'low' for 'ph'"),
    ],
)
def test_bad_penalty_factors_are_named(named, y, kind, factor, message):
    with pytest.raises(ValueError, match=message):
        wrapped(kind, P(penalty_factor=factor)).fit(named("rain", "ph"), y)


@pytest.mark.parametrize("kind", [P, pianomlr.LogisticRegression])
def test_what_is_saved_can_be_loaded(named, y, kind, tmp_path):
    X, model = named("a", "b").to_numpy(), kind()
    model.coef_, model.intercept_, model.classes_ = np.ones((1, 2)), np.zeros(1), np.arange(2)
    with pytest.raises(ValueError, match="Call fit first"):
        model.save(tmp_path / "model")
    model.fit(X, y).coef_ = np.ones((1, 3))
    with pytest.raises(ValueError, match="must keep their shapes"):
        model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
    model.fit(X, y).intercept_ = 0.5
    assert_array_equal(reloaded(model, tmp_path).predict_proba(X), model.predict_proba(X))
