import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import parametrize_with_checks
from typer.testing import CliRunner

import pianomlr
from pianomlr import PianoClassifier, PianoClassifierCV, TableClassifier
from pianomlr._cli.app import app
from pianomlr._inference import wald

pytestmark = pytest.mark.filterwarnings("ignore::pianomlr._tables.messages.InputWarning")


@pytest.fixture
def plots():
    rng = np.random.default_rng(0)
    kind = rng.integers(3, size=150)
    frame = pd.DataFrame(
        {
            "height": (1000 + 20 * kind + 25 * rng.normal(size=150)).round(1),
            "soil": np.array(["clay", "loam", "sand"])[(kind + rng.poisson(1, 150)) % 3],
            "width": (rng.normal(size=150) / 100).round(4),
        }
    )
    return frame, pd.Series(np.array(["ash", "elm", "oak"])[kind], name="kind")


@pytest.fixture
def messy(plots):
    frame, y = plots
    rng, words = np.random.default_rng(1), ["grey bark", "rough leaf", "tall and old", "by a river"]
    frame = frame.assign(
        note=[" ".join(rng.choice(words, 4)) for _ in y],
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.permutation(150), "D"),
        survey=pd.to_datetime(rng.choice(["2021-03-01", "2021-09-01"], 150)),
        zone=pd.Categorical(rng.integers(1, 4, 150)),
        count=pd.array(rng.poisson(3, 150), "Int64"),
        pruned=pd.array(rng.random(150) < 0.5, "boolean"),
    )
    return frame.mask(rng.random(frame.shape) < 0.05), y


def command(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def unpenalised(**options):
    return PianoClassifier(0, tol=1e-13, **options)


@parametrize_with_checks([TableClassifier(PianoClassifier(tol=1e-14, n_jobs=1))])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_wraps_the_drop_in_classes(plots, tmp_path):
    frame, y = plots
    TableClassifier(pianomlr.LogisticRegression(C=np.inf, tol=1e-9)).fit(frame, y).save(
        tmp_path / "m"
    )
    model, expected = pianomlr.load(tmp_path / "m"), TableClassifier(unpenalised()).fit(frame, y)
    assert type(model.estimator) is pianomlr.LogisticRegression and model.coef_.shape == (3, 4)
    assert_allclose(model.predict_proba(frame), expected.predict_proba(frame), atol=1e-4)
    with pytest.raises(TypeError, match="LogisticRegression has no summaries"):
        model.summary()


def test_every_library_and_the_command_line_fit_one_model(messy, tmp_path):
    arrow = pytest.importorskip("pyarrow")
    frame, y = messy
    frame["zone"] = frame.zone.cat.rename_categories(str)
    frame.assign(kind=y).to_csv(tmp_path / "t.csv", index=False)
    command("fit", tmp_path / "t.csv", "-t", "kind", "--category", "zone", "-o", tmp_path / "m")
    expected, before = pianomlr.load(tmp_path / "m"), frame.copy()
    assert type(expected) is TableClassifier
    tables = frame, pl.from_pandas(frame), arrow.Table.from_pandas(frame)
    for table in tables:
        model = TableClassifier().fit(table, y)
        names = model.feature_names_in_.tolist()
        assert {"soil=(missing)", "note:bark", "survey=2021-03-01", "zone=2", "count"} <= set(names)
        assert not any(name.startswith("day") for name in names)
        for other in tables:
            assert_allclose(model.predict_proba(other), model.predict_proba(table), atol=1e-12)
    # A file spells truth values as words, which makes them a category.
    model = TableClassifier(category=["pruned"]).fit(frame, y)
    for same in (model, clone(expected).fit(frame, y)):
        assert_allclose(same.predict_proba(frame), expected.predict_proba(frame), atol=1e-6)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    "estimator", [None, PianoClassifierCV([9, 3, 0.1], cv=2, sparse_coef=True)]
)
def test_saving_and_pickling_keep_everything(messy, tmp_path, estimator):
    frame, y = messy
    model = TableClassifier(estimator, text="note", drop=[2]).fit(frame, y)
    model.save(tmp_path / "m")
    assert b"pianomlr._" not in pickle.dumps(model)
    for copy in (pianomlr.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        assert repr(copy) == repr(model) and str(copy.summary()) == str(model.summary())
        assert_array_equal(
            copy.predict_proba(frame[frame.columns[::-1]]), model.predict_proba(frame)
        )
    frame.assign(kind=y).to_csv(tmp_path / "t.csv", index=False)
    printed = command("predict", tmp_path / "m", tmp_path / "t.csv").split()[1:]
    assert printed == model.predict(frame).tolist()
    assert f"{model.score(frame, y):.4f}" in command("evaluate", tmp_path / "m", tmp_path / "t.csv")


def test_it_cross_validates_and_tunes(plots):
    frame, y = plots
    model = TableClassifier()
    search = GridSearchCV(model, {"estimator__alpha": [1e6, 1]}, cv=3).fit(frame, y)
    assert search.best_params_ == {"estimator__alpha": 1} and model.estimator is None
    scores = cross_val_score(model, pl.DataFrame(frame.to_dict("list")), y, cv=3)
    assert scores.mean() == pytest.approx(search.best_score_)


@pytest.mark.parametrize("deferred", [False, True])
@pytest.mark.parametrize("intercept", [True, False])
def test_inference_is_in_the_columns_own_units(plots, monkeypatch, deferred, intercept):
    frame, y = plots
    rows = {"sample_weight": 1 + np.arange(150) % 2, "offset": np.eye(3)[np.arange(150) % 3]}
    with monkeypatch.context() as patch:
        patch.setattr(wald, "_MOST_WORK", 0 if deferred else np.inf)
        model = TableClassifier(unpenalised(fit_intercept=intercept)).fit(frame, y, **rows)
    X = pd.get_dummies(frame, prefix_sep="=", dtype=float)[model.feature_names_in_]
    assert X.shape[1] == 5 - intercept
    plain = unpenalised(fit_intercept=intercept).fit(X, y, **rows)
    for options in ({}, {"clusters": np.arange(150) // 3}):
        found = model.summary(frame, y, **rows, **options)
        expected = plain.summary(X, y, **rows, **options)
        pd.testing.assert_frame_equal(*map(pd.DataFrame, (found.table, expected.table)), atol=1e-4)
        assert_allclose(found.covariance, expected.covariance, rtol=1e-4)
    effects = model.marginal_effects(frame, **rows), plain.marginal_effects(X, **rows)
    pd.testing.assert_frame_equal(*map(pd.DataFrame, effects), rtol=1e-4)

    without = unpenalised(fit_intercept=intercept).fit(frame[["height", "width"]], y, **rows)
    assert found.tests["chi2"][1] == found.wald("soil")["chi2"]
    found = model.summary(frame, y, **rows)
    assert found.tests["term"].tolist() == ["height", "soil", "width"]
    assert found.tests["df"].tolist() == [2, 6 - 2 * intercept, 2]
    assert found.tests["chi2"][1] == pytest.approx(2 * (without.objective_ - plain.objective_))


def test_a_penalised_summary_is_per_unit_and_ranked_per_deviation(plots):
    frame, y = plots[0][["height", "width"]], plots[1]
    for sparse_coef in (False, True):
        model = TableClassifier(PianoClassifier(tol=1e-12, sparse_coef=sparse_coef)).fit(frame, y)
        expected = PianoClassifier(tol=1e-12, standardize=True).fit(frame, y).summary()
        assert model.summary().selected == expected.selected == ["height", "width"]
        assert dict(model.summary().top["oak"]) == pytest.approx(dict(expected.top["oak"]), 1e-4)


def test_an_old_file_has_its_table_in_own_units(plots, tmp_path):
    frame, y = plots
    model = TableClassifier(unpenalised()).fit(frame, y)
    whole = model.summary().table
    for key in ("root", "centre", "null_log_likelihood"):
        del model.classifier._inference[key]
    model.save(tmp_path / "m")
    old = pianomlr.load(tmp_path / "m")
    table, slopes = old.summary().table, whole["term"] != "(intercept)"
    assert_allclose(table["estimate"], whole["estimate"])
    assert_allclose(table["std_error"], np.where(slopes, whole["std_error"], np.nan))
    assert_allclose(old.summary(frame, y).table["std_error"], whole["std_error"])


def test_a_fixture_says_per_unit_of_weights_that_are():
    folder = Path(__file__).parents[1] / "fixtures" / "release_0_1_0"
    model, frame = pianomlr.load(folder / "table.piano"), pd.read_csv(folder / "table.csv")
    rise = model.decision_function(frame.eval("height = height + 1")) - model.decision_function(
        frame
    )
    assert dict(model.summary(top=99).top["ash"])["height"] == pytest.approx(rise[0, 0])
    assert (model.category, model.text, model.standardize) == (("soil",), ("note",), True)


def test_weights_and_counts_are_repeated_rows(plots):
    frame, y = plots
    frame.loc[:20, "height"], weight = np.nan, np.arange(150) % 3
    model, rows = TableClassifier(PianoClassifier(20, tol=1e-12)), frame.index.repeat(weight)
    expected = clone(model).fit(frame.loc[rows], y[rows]).predict_proba(frame)
    assert_allclose(model.fit(frame, y, weight).predict_proba(frame), expected, atol=1e-6)
    counts = pd.get_dummies(y).mul(weight, axis=0)
    assert_allclose(model.fit(frame, counts).predict_proba(frame), expected, atol=1e-6)


def test_arrays_go_by_position(plots):
    frame, y = plots
    model = TableClassifier(category=1).fit(frame.to_numpy(), y)
    assert model.feature_names_in_[0] == "x0"
    expected = TableClassifier().fit(frame, y).predict_proba(frame)
    assert_allclose(model.predict_proba(frame.to_numpy().tolist()), expected)
    with pytest.raises(ValueError, match="expecting 3 features"):
        model.predict(frame.assign(more=1).to_numpy())


def test_advice_names_arguments(messy):
    frame, y = messy
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = TableClassifier().fit(frame.assign(tags=[["a"]] * 150), y)
        model.predict(frame.assign(height=1e9))
    said = " ".join(str(warning.message) for warning in caught)
    assert "category=['day']" in said and "holds lists" in said and "far outside" in said
    stray = frame.assign(height=["tall", *frame.height[1:]])
    for call in (lambda: model.predict(frame[["soil"]]), lambda: model.fit(stray, y)):
        with pytest.raises(ValueError, match="'height'") as error:
            call()
        said += str(error.value)
    assert "number=['height']" in said and "--" not in said
    assert model.score(frame, y) > 0.5  # the failed fit left the last one as it was


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drop": ["depth"]}, "drop: X has no column 'depth'"),
        ({"text": [3]}, "text: X has no column '3'"),
        ({"number": None}, "number must list columns"),
        ({"number": "soil", "text": "soil"}, "given as number and text"),
        ({"drop": [0, 1, 2]}, "no usable column"),
        ({"standardize": "yes"}, "standardize must be"),
        ({"estimator": DecisionTreeClassifier()}, "estimator must be"),
        ({"estimator": PianoClassifier}, "estimator must be"),
    ],
)
def test_bad_arguments_are_named(plots, options, message):
    with pytest.raises(ValueError, match=message):
        TableClassifier(**options).fit(*plots)


def test_bad_tables_are_named(plots):
    frame, y = plots
    lazy = pl.DataFrame(frame.to_dict("list")).lazy()
    for X, message in [(frame[:0], "no rows"), (frame.height, "two-dim"), (lazy, "collect")]:
        with pytest.raises(ValueError, match=message):
            TableClassifier().fit(X, y)
    with pytest.raises(TypeError, match="sparse"):
        TableClassifier().fit(sparse.eye(150), y)
    for call in (TableClassifier().predict, TableClassifier().summary, TableClassifier().save):
        with pytest.raises(NotFittedError):
            call(frame)
