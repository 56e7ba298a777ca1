"""The default grid reaches the best alpha, and a grid that may not have says so."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris, load_wine
from sklearn.model_selection import cross_val_score

from pianomlr import PianoClassifier, PianoClassifierCV, path

X, y = load_iris(return_X_y=True)
INCOME = np.random.default_rng(0).normal(6e4, 3e4, 150)
WITH_INCOME = np.column_stack([X, INCOME])
pytestmark = pytest.mark.filterwarnings("error")


def search(*alphas, **options):
    return PianoClassifierCV(*alphas, **{"cv": 2, "n_jobs": 1} | options)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (WITH_INCOME, {}),
        (WITH_INCOME, {"l1_ratios": 0, "scoring": "accuracy"}),
        (WITH_INCOME, {"grouped": True, "l1_ratios": 0.5}),
        (X, {"l1_ratios": 1e-6}),
        (X, {"penalty_factor": [1, 1e-6, 1, 1]}),
        (X * 1e-6, {"l1_ratios": 0}),
    ],
    ids=["income", "ridge", "groups", "tiny ratio", "tiny factor", "tiny units"],
)
def test_the_default_grid_goes_on_until_the_score_has_turned(data, options):
    model = search(**options).fit(data, y)
    assert model.score(data, y) > 0.96
    assert 0 < model.best_index_ < len(model.cv_results_["param_alpha"]) - 1


def test_a_ridge_in_huge_units_starts_high_enough():
    noise = np.random.default_rng(0).normal(size=(150, 20)) * 1e6
    assert search(l1_ratios=0, cv=3).fit(noise, y).best_score_ == pytest.approx(
        -np.log(3), abs=0.01
    )


def test_a_column_that_helps_only_beside_another_is_reached():
    rng = np.random.default_rng(0)
    signal, shared = rng.normal(size=(2, 600))
    data = np.column_stack([1e6 * (signal + shared), shared])
    labels = 4 * signal + rng.logistic(size=600) > 0
    assert search().fit(data, labels).score(data, labels) > 0.85


def test_raw_wine_does_as_well_as_an_untuned_ridge():
    data, labels = load_wine(return_X_y=True)
    ridge = cross_val_score(PianoClassifier(), data, labels, scoring="neg_log_loss")
    model = search(cv=5).fit(data, labels)
    assert model.best_score_ > ridge.mean() - ridge.std() / 10
    assert model.best_score_ > -0.1


def test_separable_classes_end_the_grid_once_the_score_is_level():
    model = search(cv=3).fit(X, y > 0)
    assert model.best_score_ > -1e-3
    assert len(model.cv_results_["param_alpha"]) < 60


def test_the_grid_goes_on_at_its_spacing_with_the_scores_of_one_path():
    model = search(l1_ratios=[1, 0.01], tol=1e-10).fit(X[50:], y[50:])
    results = model.cv_results_
    lasso = results["param_alpha"][results["param_l1_ratio"] == 1]
    assert_allclose(lasso[:30], path(X[50:], y[50:], alphas=30).alphas)
    assert_allclose(lasso[1:] / lasso[:-1], lasso[1] / lasso[0])
    net = results["param_l1_ratio"] == 0.01
    assert net.sum() > len(lasso)
    listed = search(results["param_alpha"][net], l1_ratios=0.01, tol=1e-10).fit(X[50:], y[50:])
    assert_allclose(results["mean_test_score"][net], listed.cv_results_["mean_test_score"], 1e-3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X, {"alphas": [20, 10]}, "smallest alpha of the grid, 10,"),
        (X, {"alphas": 3, "alpha_min_ratio": 0.1}, "smallest alpha"),
        (X, {"alphas": [1e-3, 1e-5], "l1_ratios": 0}, "largest alpha of the grid, 0.001,"),
        (X, {"max_nonzeros": [0, 1]}, "largest of max_nonzeros"),
        (WITH_INCOME, {"alphas": 5}, "columns in small units"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_grid_that_may_be_too_short_warns(data, options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        search(**options).fit(data, y)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_grid_whose_ends_cannot_be_passed_does_not_warn(draw):
    assert search([1e6, 1e-3]).fit(draw(d=20)[0], np.arange(90) % 3).alpha_ == 1e6
    assert search([1e6, 0]).fit(*draw()).alpha_ == 0
