import numpy as np
import pytest
from inference import textbook
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn.exceptions import ConvergenceWarning

import pianomlr
from pianomlr import PianoClassifier

pytestmark = pytest.mark.filterwarnings("error")


def fit(X, y, weight=None, offset=None, **options):
    options = {"alpha": 0, "tol": 1e-12, "firth": True} | options
    return PianoClassifier(**options).fit(X, y, weight, offset)


@pytest.fixture
def separated(draw):
    X, _ = draw(40, 3)
    return X + 1, X.argmax(axis=1)


def test_a_saturated_table_gains_a_half_in_each_cell():
    counts = np.array([[9, 0, 3], [0, 4, 5], [1, 1, 0]])
    model = fit(np.eye(3)[:, 1:], counts)
    expected = (counts + 0.5) / (counts + 0.5).sum(axis=1, keepdims=True)
    assert_allclose(model.predict_proba(np.eye(3)[:, 1:]), expected, rtol=1e-5)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("m", [2, 3])
def test_it_minimises_the_textbooks_objective(separated, m, intercept, monkeypatch):
    monkeypatch.setattr("pianomlr._data.local._BLOCK_VALUES", 1)
    X, y = separated[0][:, :2] * [1, 3], separated[1] % m
    weight, offset = np.arange(40) % 4, np.random.default_rng(1).normal(size=(40, m)) / 3
    design = textbook.with_ones(X) if intercept else X

    def loss(theta):
        return -weight @ np.log(textbook.probabilities(theta, design, offset)[np.arange(40), y])

    def objective(theta):
        curvature = textbook.information(theta, design, weight, offset)
        return loss(theta) - np.linalg.slogdet(curvature)[1] / 2

    best = optimize.minimize(objective, np.zeros((m - 1) * design.shape[1]))
    model = fit(X, y, weight, offset, fit_intercept=intercept)
    summary = model.summary()
    theta = summary.table["estimate"]
    assert_allclose(theta, best.x, atol=1e-3)
    assert model.objective_ == pytest.approx(best.fun, abs=1e-8)
    assert summary.log_likelihood == pytest.approx(-loss(theta))
    inverse = np.linalg.inv(textbook.information(theta, design, weight, offset))
    assert_allclose(summary.covariance, inverse, rtol=1e-7)
    assert summary.notes == []
    assert summary.tests["chi2"][0] == summary.wald("x0")["chi2"]


def test_the_warning_about_separation_leads_to_a_whole_analysis(separated, tmp_path):
    X, y = separated
    model = PianoClassifier(0, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="firth=True"):
        assert "firth=True" in model.fit(X, y).summary().notes[-1]
    model.set_params(firth=True).fit(X, y).save(tmp_path / "model")
    model, close = pianomlr.load(tmp_path / "model"), fit(X, y).summary().table
    assert model.firth and model.converged_
    assert "Firth's fit" in str(model.summary(X, y))
    assert (
        abs(model.summary().table["estimate"] - close["estimate"]) < close["std_error"] / 100
    ).all()
    assert np.isfinite(model.marginal_effects(X, y=y)["std_error"]).all()
    assert "sandwich" in model.summary(X, y, errors="robust").notes[-1]


def test_units_storage_and_redundant_columns_change_no_prediction(separated):
    X, y = separated
    expected = fit(X, y).predict_proba(X)
    redundant = np.column_stack([X, X[:, 0] - X[:, 1], np.ones(40)])
    for other in (X * [1e6, 1, 1e-6] + [0, 1e5, 0], sparse.csr_array(X), redundant):
        assert_allclose(fit(other, y).predict_proba(other), expected, atol=1e-5)


def test_it_takes_fewer_steps_than_scoring_would(draw, monkeypatch):
    def steps():
        tables = (draw(30, 4, seed=seed)[0] for seed in range(8))
        return sum(fit(X, X.argmax(axis=1)).n_iter_ for X in tables)

    with_memory = steps()
    monkeypatch.setattr("pianomlr._solvers.firth._MEMORY", 0)
    assert 1.5 * with_memory < steps()


def test_it_keeps_to_its_limits_and_resumes(separated, tmp_path):
    with pytest.warns(ConvergenceWarning, match="max_time"):
        fit(*separated, max_time=0)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        early = fit(*separated, max_iter=3, checkpoint=tmp_path / "fit")
    assert early.summary().table is None
    resumed = fit(*separated, checkpoint=tmp_path / "fit")
    assert resumed.history_.objective[0] == pytest.approx(early.objective_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 1}, "no other penalty: give alpha=0"),
        ({"max_nonzero": 2}, "no other penalty"),
        ({"l0_alpha": 1}, "no other penalty"),
        ({"bounds": (0, 1)}, "does not work with bounds"),
        ({"solver": "piano"}, "does not work with solver='piano'"),
        ({"prove": True}, "does not work with prove"),
        ({"firth": "yes"}, "firth must be"),
    ],
)
def test_it_refuses_other_penalties(separated, options, message):
    with pytest.raises(ValueError, match=message):
        fit(*separated, **options)


@pytest.mark.parametrize(("n", "d", "size"), [(30, 1000, "2,002"), (100_001, 499, "1,000")])
def test_it_refuses_large_problems(n, d, size):
    with pytest.raises(ValueError, match=f"limited to 2,000 parameters.* has {size} parameters"):
        fit(sparse.eye_array(n, d, format="csr"), np.arange(n) % 3)
