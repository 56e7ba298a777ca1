from dataclasses import FrozenInstanceError
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from allocation import at_most
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning

from benchmarks.harness.cases import objective
from pianomlr import PianoClassifier, path
from pianomlr._solvers import path as following

pytestmark = pytest.mark.filterwarnings("error")
grouping = pytest.mark.parametrize("grouped", [False, True])


def make(classes=3, n=80, d=200):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)) + 0.7 * rng.normal(size=(n, 1)) + 0.5
    X[np.abs(X) < 0.5] = 0
    y = (X[:, :4] @ rng.normal(size=(4, classes)) + rng.gumbel(size=(n, classes))).argmax(1)
    return X, y


def check_against_cold_fits(found, X, y, points, **options):
    options = {"l1_ratio": 1.0, **options}
    for i in points:
        alpha, value = found.alphas[i], found.objectives[i]
        judged = objective(X, y, found.coefs[i], found.intercepts[i], alpha, **options)
        assert value == pytest.approx(judged, rel=1e-10)
        cold = PianoClassifier(alpha, tol=1e-10, n_jobs=1, **options).fit(X, y)
        assert found.coefs[i].shape == cold.coef_.shape
        assert value <= cold.objective_ * (1 + 1e-6)
        assert value - cold.objective_ <= found.dual_gaps[i] < 0.02 * value


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "options", [{}, {"grouped": True}, {"l1_ratio": 0.5}, {"l1_ratio": 0.0}], ids=str
)
def test_points_are_the_cold_fits(options, form, classes):
    X, y = make(classes)
    found = path(form(X), y, alphas=24, alpha_min_ratio=0.02, n_jobs=1, **options)
    assert found.statuses == ["converged"] * 24 and found.max_nonzeros is None
    assert np.diff(np.log(found.alphas)) == pytest.approx(np.log(0.02) / 23)
    assert all(coef.format == "csr" and coef.data.all() for coef in found.coefs)
    check_against_cold_fits(found, X, y, [0, 1, 12, 23], **options)


@grouping
def test_a_wrong_forecast_is_corrected(monkeypatch, grouped, sampled):
    forecast = Mock(return_value=np.empty(0, np.int64))
    monkeypatch.setattr(following, "_foreseen", forecast)
    X, y = make()
    found = path(X, y, alphas=8, alpha_min_ratio=0.1, grouped=grouped, n_jobs=1)
    check_against_cold_fits(found, X, y, [1, 7], grouped=grouped)
    assert forecast.called


@grouping
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "twist", ["none", "offset", "sample_weight", "free", "standardize", "net", "no intercept"]
)
def test_the_first_alpha_is_the_least_with_all_zeros(twist, classes, grouped):
    X, y = make(classes, d=8)
    X[:, 5], rng = 3.0, np.random.default_rng(1)
    factor = np.array([0, 1, 2, 0.5, 1, 1, 1, 1]) if twist == "free" else np.ones(8)
    options = {
        "grouped": grouped,
        "penalty_factor": factor,
        "l1_ratio": 0.3 if twist == "net" else 1.0,
        "standardize": twist == "standardize",
        "fit_intercept": twist != "no intercept",
    }
    rows = {
        "offset": rng.normal(size=(len(y), classes)) if twist == "offset" else None,
        "sample_weight": rng.integers(0, 4, len(y)) if twist == "sample_weight" else None,
    }
    found = path(X, y, alphas=1, **options, **rows)
    above, below = (
        PianoClassifier(found.alphas[0] * ratio, tol=1e-13, **options).fit(X, y, **rows)
        for ratio in (1 + 1e-4, 1 - 1e-4)
    )
    assert not found.coefs[0].toarray()[:, factor > 0].any()
    assert not above.coef_[:, factor > 0].any() and below.coef_[:, factor > 0].any()
    assert found.objectives[0] == pytest.approx(above.objective_, rel=1e-9)
    assert found.intercepts[0] == pytest.approx(above.intercept_, abs=1e-4)


@grouping
def test_every_option_at_once(grouped):
    X, y = make(d=30)
    rng = np.random.default_rng(2)
    options = {"l1_ratio": 0.9, "standardize": True, "class_weight": "balanced", "grouped": grouped}
    options["penalty_factor"] = np.arange(30) % 29
    rows = {"offset": rng.normal(size=(len(y), 3)), "sample_weight": rng.uniform(size=len(y))}
    found = path(X, y, alphas=12, alpha_min_ratio=0.05, **options, **rows)
    cold = PianoClassifier(found.alphas[-1], tol=1e-10, **options).fit(X, y, **rows)
    assert found.objectives[-1] == pytest.approx(cold.objective_, rel=1e-6)
    assert (found.dual_gaps[1:] <= 1e-6 * found.objectives[1:]).all()


def test_points_come_in_the_order_asked_for():
    X, y = make(d=4)
    alphas = [1.0, 1e6, 0.0, 1.0, 5.0, 0.9]
    found = path(X, y, alphas=alphas)
    assert found.alphas.tolist() == alphas and found.coefs[1].nnz == 0
    cold = [PianoClassifier(alpha, l1_ratio=1).fit(X, y).objective_ for alpha in alphas]
    assert found.objectives == pytest.approx(cold, rel=2e-6)


@grouping
def test_a_path_over_sizes(grouped):
    X, y = make(d=12)
    sizes = [3, 0, 5, 1, 3, 100]
    found = path(X, y, max_nonzeros=sizes, alpha=0.5, grouped=grouped)
    assert found.max_nonzeros.tolist() == sizes and (found.alphas == 0.5).all()
    used = [len(np.unique(coef.indices)) if grouped else coef.nnz for coef in found.coefs]
    assert used == [3, 0, 5, 1, 3, 12 if grouped else 36]
    assert (np.diff(found.objectives[np.argsort(sizes, kind="stable")]) <= 1e-9).all()
    for coef, intercept, value in zip(found.coefs, found.intercepts, found.objectives, strict=True):
        assert value == pytest.approx(objective(X, y, coef, intercept, 0.5))
    assert path(X, y, max_nonzeros=2).max_nonzeros.tolist() == [1, 2]


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "options", [{}, {"fit_intercept": False}, {"max_nonzeros": [3, 1]}], ids=str
)
def test_criteria_count_the_nonzero_weights(classes, options, either_solver):
    (X, y), weight = make(classes), 1.0 + np.arange(80) % 3
    grid = {} if "max_nonzeros" in options else {"alphas": [3, 1e3, 10]}
    found = path(X, y, sample_weight=weight, standardize=True, tol=1e-10, **grid, **options)
    for point, coef in enumerate(found.coefs):
        deviance = -2 * weight @ found.model(point).predict_log_proba(X)[np.arange(80), y]
        degrees = coef.nnz + (classes - 1) * options.get("fit_intercept", True)
        assert found.aic[point] == pytest.approx(deviance + 2 * degrees)
        assert found.bic[point] == pytest.approx(deviance + np.log(weight.sum()) * degrees)


@pytest.mark.parametrize("weightless", [[], [1], [1, 2]], ids=str)
def test_criteria_without_a_penalty_are_the_summarys(draw, weightless):
    X, y = draw(200, m=4)
    weight = 1.0 - np.isin(y, weightless)
    found = path(X, y, alphas=[0, 5], l1_ratio=0, sample_weight=weight, tol=1e-10)
    summary = PianoClassifier(0, tol=1e-10).fit(X, y, weight).summary()
    assert (found.aic[0], found.bic[0]) == pytest.approx((summary.aic, summary.bic))


def test_names_and_classes():
    X, y = load_iris(return_X_y=True, as_frame=True)
    found = path(X, np.array(["c", "b", "a"])[y], alphas=2)
    assert found.feature_names.tolist() == list(X) and found.classes.tolist() == ["a", "b", "c"]
    assert found.intercepts.sum(axis=1) == pytest.approx(0, abs=1e-9)
    assert path(pd.DataFrame(X.to_numpy()), y, alphas=1).feature_names is None
    with pytest.raises(FrozenInstanceError):
        found.alphas = None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_features_that_cannot_help(l1_ratio):
    found = path(np.ones((6, 2)), [0, 0, 0, 0, 1, 1], alphas=3, l1_ratio=l1_ratio)
    assert (found.alphas > 0).all() and not any(coef.nnz for coef in found.coefs)
    assert found.intercepts == pytest.approx(np.log(0.5))
    xor = path([[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1, 1, 0], l1_ratio=l1_ratio)
    assert xor.objectives == pytest.approx(4 * np.log(2))
    free = path([[0], [0], [0], [1], [1]], [0, 0, 1, 0, 1], l1_ratio=l1_ratio, penalty_factor=[0])
    assert free.objectives == pytest.approx(3 * np.log(3))


@pytest.mark.parametrize(
    ("limit", "most", "points"), [("max_time", 0, 12), ("max_iter", 0, 12), ("max_iter", 1, 4)]
)
def test_limits_leave_every_point_a_status_and_one_warning(limit, most, points):
    X, y = make()
    with pytest.warns(ConvergenceWarning, match=limit) as caught:
        found = path(X, y, alphas=points, **{limit: most})
    assert len(caught) == 1 and len(found.coefs) == points and found.statuses[-1] == limit
    last = objective(X, y, found.coefs[-1], found.intercepts[-1], found.alphas[-1], 1.0)
    assert found.objectives[-1] == pytest.approx(last)


def test_another_solver():
    X, y = make(2, d=4)
    options = {"alphas": [8.0, 6.0], "tol": 1e-4}
    expected = path(X, y, **options).objectives
    assert path(X, y, solver="piano", **options).objectives == pytest.approx(expected, rel=2e-4)


def test_progress_goes_to_standard_error(capsys):
    path(*make(d=4), alphas=4, verbose=1)
    captured = capsys.readouterr()
    assert "4/4" in captured.err and not captured.out


@grouping
def test_many_classes_need_no_array_of_features_by_classes(grouped):
    n, d, m = 900, 40_000, 300
    rng, y = np.random.default_rng(0), np.arange(n) % m
    words = np.column_stack([y * 100, rng.integers(d, size=(n, 3))]).ravel()
    X = sparse.csr_array((rng.exponential(size=4 * n), words, np.arange(0, 4 * n + 1, 4)), (n, d))
    with at_most(8 * d * m / 3):
        found = path(X, y, alphas=4, alpha_min_ratio=0.6, grouped=grouped, n_jobs=1)
    gradient = X[:, np.unique(words)].T @ (np.eye(m)[y] - 1 / m)
    largest = np.linalg.norm(gradient, axis=1) if grouped else np.abs(gradient)
    assert found.alphas[0] == pytest.approx(largest.max(), rel=1e-10)
    cold = PianoClassifier(found.alphas[-1], l1_ratio=1, grouped=grouped, sparse_coef=True)
    assert found.objectives[-1] == pytest.approx(cold.fit(X, y).objective_, rel=1e-6)
    assert found.coefs[-1].nnz > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alphas": 0}, "alphas must be a count of at least 1"),
        ({"alphas": True}, "alphas must be a count"),
        ({"alphas": 0.5}, "alphas must be a count or a sequence"),
        ({"alphas": []}, "alphas must be a count or a sequence"),
        ({"alphas": [1, -1]}, "Each of alphas"),
        ({"alphas": [np.nan]}, "Each of alphas"),
        ({"alphas": [1], "alpha_min_ratio": 0.1}, "alpha_min_ratio applies to a count"),
        ({"alpha_min_ratio": 0}, "alpha_min_ratio must be above 0"),
        ({"alpha_min_ratio": 2}, "alpha_min_ratio must be a finite number from 0 to 1"),
        ({"alpha": 1.0}, "did you mean alphas"),
        ({"max_nonzeros": [1.5]}, "Each of max_nonzeros must be a whole number"),
        ({"max_nonzeros": [10**30]}, "Each of max_nonzeros must be a whole number"),
        ({"max_nonzeros": [1], "alphas": [1.0]}, "not both"),
        ({"l1_ratio": 2}, "l1_ratio"),
        ({"solver": "piano", "grouped": True}, "solver='auto' can"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        path(*make(d=4), **options)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_wide_ridge_path_shares_its_basis_while_that_is_precise_enough(
    form, monkeypatch, sampled
):
    (X, y), built = make(4), Mock(wraps=following.RowSpace)
    X *= np.geomspace(1e-3, 10, X.shape[1])
    options = {"l1_ratio": 0.0, "penalty_factor": np.linspace(0.5, 2, X.shape[1])}
    monkeypatch.setattr(following, "RowSpace", built)
    found = path(form(X), y, alphas=np.geomspace(1e3, 1e-3, 20), n_jobs=1, **options)
    assert found.statuses == ["converged"] * 20
    assert built.call_count == 2  # by the rows' product, and then by QR
    for i in (0, 7, 13, 19):
        cold = PianoClassifier(found.alphas[i], tol=1e-10, **options).fit(X, y)
        assert found.objectives[i] == pytest.approx(cold.objective_, rel=1e-6)
        assert found.objectives[i] - cold.objective_ <= found.dual_gaps[i]


def test_a_round_on_a_foreseen_set_counts_as_an_iteration(sampled):
    found = path(*make(4), alphas=30, alpha_min_ratio=0.1, n_jobs=1)
    for i in range(1, 30):
        model = found.model(i)
        assert model.n_iter_ >= 1
        assert model.history_.objective[0] > model.history_.objective[-1]
        assert model.history_.objective[-1] == pytest.approx(model.objective_, rel=1e-12)


def test_a_wide_ridge_path_without_time_builds_no_basis(monkeypatch):
    monkeypatch.setattr(following, "RowSpace", built := Mock())
    with pytest.warns(ConvergenceWarning, match="max_time"):
        path(*make(4), alphas=3, l1_ratio=0, max_time=0)
    built.assert_not_called()
