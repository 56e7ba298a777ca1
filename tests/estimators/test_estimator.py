"""`PianoClassifier` as a scikit-learn estimator: its options, its reports and its predictions."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import Objective
from scipy import sparse
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import parametrize_with_checks

from pianomlr import PianoClassifier, solve

X, y = load_iris(return_X_y=True)
NAMES = ["sepal length", "sepal width", "petal length", "petal width"]
SPECIES = np.array(["setosa", "versicolor", "virginica"])
two_and_three_classes = pytest.mark.parametrize("labels", [y // 2, y], ids=["two", "three"])


@parametrize_with_checks([PianoClassifier(), PianoClassifier(0.1, l1_ratio=0.5)])
def test_scikit_learns_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or the check of array namespaces skips itself
    check(estimator)


def test_a_pipeline_in_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), PianoClassifier(l1_ratio=1.0))
    grid = {"pianoclassifier__alpha": [1000.0, 0.1]}
    search = GridSearchCV(pipeline, grid, cv=3, scoring="neg_log_loss", error_score="raise")
    assert search.fit(X, SPECIES[y]).best_params_ == {"pianoclassifier__alpha": 0.1}
    assert (search.predict(X) == SPECIES[y]).mean() > 0.95


@pytest.mark.parametrize("sparse_coef", [False, True])
def test_pickling_keeps_the_fit(sparse_coef):
    model = PianoClassifier(l1_ratio=1.0, sparse_coef=sparse_coef).fit(X, y)
    twin = pickle.loads(pickle.dumps(model))
    assert np.array_equal(twin.predict_proba(X), model.predict_proba(X))
    assert np.array_equal(twin.history_.objective, model.history_.objective)


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_data_frames(library):
    frame = library.DataFrame(dict(zip(NAMES, X.T, strict=True)))
    weight = 1 + np.arange(len(y)) % 3
    model = PianoClassifier().fit(frame, library.Series(SPECIES[y]), library.Series(weight))
    assert np.array_equal(model.coef_, PianoClassifier().fit(X, y, weight).coef_)
    assert model.feature_names_in_.tolist() == NAMES
    assert model.predict(frame[:1]).tolist() == ["setosa"]
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[NAMES[::-1]])
    assert not hasattr(model.fit(X, y), "feature_names_in_")


@pytest.mark.parametrize(
    "labels",
    [
        y.tolist(),
        y * 10.0,
        y - 5,
        y.astype(np.uint8),
        y.astype(np.uint64) + 2**63,
        SPECIES[y].astype(object),
        pd.Categorical(SPECIES[y]),
        pd.Series(y, dtype="Int64"),
        pd.Series(y, index=np.arange(len(y))[::-1]),
        pd.Series(SPECIES[y], dtype="string"),
        pl.Series(SPECIES[y], dtype=pl.Categorical),
    ],
    ids=lambda labels: f"{type(labels).__name__} of {getattr(labels, 'dtype', 'int')}",
)
def test_labels_come_back_as_given(labels):
    predicted = PianoClassifier().fit(X, labels).predict(X[[0, 60, 110]])
    assert predicted.tolist() == np.asarray(labels)[[0, 60, 110]].tolist()


@two_and_three_classes
@pytest.mark.parametrize("sparse_coef", [False, True])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, sparse.csc_matrix])
def test_predictions_follow_from_the_weights(store, sparse_coef, labels):
    offset = np.random.default_rng(0).normal(size=(len(y), labels.max() + 1))
    model = PianoClassifier(l1_ratio=1.0, sparse_coef=sparse_coef).fit(X, labels, offset=offset)
    assert sparse.issparse(model.coef_) == sparse_coef
    log_p = Objective(X, labels, offset=offset).log_probabilities(model.coef_, model.intercept_)
    np.testing.assert_allclose(model.predict_log_proba(store(X), offset), log_p, atol=1e-12)
    np.testing.assert_allclose(model.predict_proba(store(X), offset), np.exp(log_p), atol=1e-12)
    assert np.array_equal(model.predict(store(X), offset), log_p.argmax(axis=1))
    best, shares = model.predict_top_k(store(X), 5, offset)
    assert np.array_equal(best, (-log_p).argsort(axis=1))
    np.testing.assert_allclose(shares, np.exp(-np.sort(-log_p, axis=1)), atol=1e-12)
    twin = model.to_sklearn()
    np.testing.assert_allclose(model.decision_function(store(X)), twin.decision_function(X))
    np.testing.assert_allclose(model.predict_proba(store(X)), twin.predict_proba(X), atol=1e-12)


def test_predictions_for_many_rows_are_those_for_few():
    model = PianoClassifier().fit(X, y)
    many = model.predict_proba(np.tile(X, (2100, 1)))
    np.testing.assert_allclose(many[-len(X) :], model.predict_proba(X), rtol=1e-12)


@two_and_three_classes
def test_log_probabilities_stay_finite_far_from_the_data(labels):
    model = PianoClassifier().fit(X, labels)
    assert model.predict_proba(1e4 * X).min() == 0
    assert np.isfinite(model.predict_log_proba(1e4 * X)).all()


@two_and_three_classes
def test_what_a_fit_reports(labels):
    model = PianoClassifier().fit(X, labels)
    objective, seconds = model.history_
    assert model.coef_.shape == (1 if labels.max() == 1 else 3, 4)
    assert len(model.intercept_) == 1 or abs(model.intercept_.sum()) < 1e-12
    assert model.converged_ is True
    assert len(objective) == len(seconds) == model.n_iter_ + 1
    assert objective[-1] == model.objective_
    assert (np.diff(objective) <= 0).all()
    assert (np.diff(seconds) >= 0).all()
    assert 0 <= model.dual_gap_ < 1e-3 * model.objective_
    assert not PianoClassifier(fit_intercept=False).fit(X, labels).intercept_.any()


def test_c_stands_for_the_inverse_of_alpha():
    assert np.array_equal(
        PianoClassifier(C=4).fit(X, y).coef_, PianoClassifier(0.25).fit(X, y).coef_
    )
    unpenalised = PianoClassifier(C=np.inf).fit(X[50:], y[50:])
    assert np.array_equal(unpenalised.coef_, PianoClassifier(0).fit(X[50:], y[50:]).coef_)


@pytest.mark.parametrize("class_weight", ["balanced", {0: 5.0, 2: 0.5}], ids=str)
def test_class_weights_multiply_sample_weights(class_weight):
    rows = slice(30, 130)
    weight = compute_sample_weight(class_weight, y[rows])
    model = PianoClassifier(class_weight=class_weight).fit(X[rows], y[rows], np.full(100, 2.0))
    expected = PianoClassifier().fit(X[rows], y[rows], 2 * weight)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-8)


@two_and_three_classes
@pytest.mark.parametrize(
    "options",
    [{}, {"l1_ratio": 1.0}, {"l1_ratio": 0.5, "grouped": True, "sparse_coef": True}],
    ids=str,
)
def test_a_warm_start_goes_on_from_the_last_fit(options, labels):
    model = PianoClassifier(warm_start=True, **options).fit(X, labels)
    first, cold = (
        pickle.loads(pickle.dumps(model)),
        clone(model).set_params(alpha=0.9).fit(X, labels),
    )
    held = model.coef_
    assert model.fit(X, labels).history_.objective[0] == pytest.approx(first.objective_, rel=1e-12)
    assert model.n_iter_ <= 2
    assert model.set_params(alpha=0.9).fit(X, labels).n_iter_ < cold.n_iter_
    assert model.objective_ == pytest.approx(cold.objective_, rel=1e-6)
    assert (held != first.coef_).sum() == 0


@pytest.mark.filterwarnings("ignore:warm_start cannot")
@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
@pytest.mark.parametrize(
    ("data", "labels", "options"),
    [
        (X[:, :2], y, {}),
        (X, y // 2, {}),
        (X, SPECIES[y], {}),
        (X, y, {"fit_intercept": False}),
        (X * 1000, 2 - y, {}),
        (X * [1, 0, 0, 0], y, {}),
        (X * [0, 1, 1, 1] + [7, 0, 0, 0], y, {}),
    ],
    ids=["features", "classes", "labels", "intercept", "far", "empty", "constant"],
)
def test_a_warm_start_on_another_problem_finds_its_optimum(data, labels, options, l1_ratio):
    model = PianoClassifier(l1_ratio=l1_ratio, warm_start=True, max_iter=500).fit(X, y)
    model.set_params(**options)
    cold = clone(model).fit(data, labels)
    assert model.fit(data, labels).converged_
    assert model.objective_ == pytest.approx(cold.objective_, rel=2e-6)


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
@pytest.mark.parametrize("width", [4, 400])
@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 2}, {"max_time": 0}], ids=str)
def test_a_limit_ends_the_fit_with_a_warning_that_names_it(limit, width, l1_ratio):
    wide = np.column_stack([X, np.random.default_rng(0).normal(size=(len(X), width - 4))])[::3]
    [(name, value)] = limit.items()
    with pytest.warns(ConvergenceWarning, match=f"reached {name}.*above the optimum") as caught:
        model = PianoClassifier(l1_ratio=l1_ratio, **limit).fit(wide, y[::3])
    assert [warning.filename for warning in caught] == [__file__]
    assert model.converged_ is False
    assert model.n_iter_ == value
    value = Objective(wide, y[::3], l1_ratio=l1_ratio).value(model.coef_, model.intercept_)
    assert model.objective_ == pytest.approx(value, rel=1e-12)


def test_solve_stops_by_the_papers_rule_without_a_warning():
    with warnings.catch_warnings(action="error"):
        result = solve(X, y, alpha=1.0, stop="change")
    changes = -np.diff(result.history.objective) / result.history.objective[:-1]
    assert result.status == "small_change"
    assert changes[-1] <= 1e-3 < changes[:-1].min()


def test_only_verbose_prints(capfd):
    PianoClassifier().fit(X, y)
    assert capfd.readouterr() == ("", "")
    model = PianoClassifier(verbose=1).fit(X, y)
    printed, progress = capfd.readouterr()
    assert printed == ""
    assert f"{model.n_iter_} iterations" in progress
    assert f"{model.objective_:.10g}" in progress


FAILURES = {
    "bad data": ({}, np.full((150, 2), np.nan), ValueError),
    "bad option": ({"tol": -1}, X[:, :2], ValueError),
    "bad names": ({}, pd.DataFrame(X[:, :2], columns=["a", 1]), TypeError),
    "wrong solver": ({"solver": "piano", "grouped": True, "l1_ratio": 1}, X[:, :2], ValueError),
    "warning as error": ({"max_iter": 1}, X[:, :2], ConvergenceWarning),
}


@pytest.mark.filterwarnings("error", "ignore:warm_start cannot")
@pytest.mark.parametrize(("options", "data", "error"), FAILURES.values(), ids=FAILURES)
def test_a_failed_fit_leaves_the_model_as_it_was(options, data, error):
    fitted = PianoClassifier(warm_start=True).fit(pd.DataFrame(X, columns=NAMES), SPECIES[y])
    for model in (fitted, clone(fitted)):
        before = pickle.dumps(vars(model.set_params(**options)))
        with pytest.raises(error):
            model.fit(data, y)
        assert pickle.dumps(vars(model)) == before
    with pytest.raises(NotFittedError):
        model.predict(X)
