"""Relaxed fits, and estimators from the points of a path."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.special import logsumexp, softmax
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import pianomlr
from pianomlr import PianoClassifier, PianoClassifierCV, path
from pianomlr._fitting import relaxation


def refit_of_nonzeros(model, X, y, weight, offset, ridge):
    """Weights and intercepts side by side, from SciPy."""
    start = np.column_stack([model.coef_, model.intercept_])
    free, design = start != 0, np.column_stack([X, np.ones(len(X))])
    m, ridge = offset.shape[1], np.append(ridge, 0)

    def objective(values):
        W = np.zeros(start.shape)
        W[free] = values
        z = offset + np.pad(design @ W.T, ((0, 0), (m - len(W), 0)))
        loss = weight @ (logsumexp(z, axis=1) - z[np.arange(len(y)), y])
        residuals = weight[:, None] * (softmax(z, axis=1) - np.eye(m)[y])
        gradient = residuals.T[-len(W) :] @ design + ridge * W
        return loss + (ridge * W**2).sum() / 2, gradient[free]

    start[free] = optimize.minimize(objective, start[free], jac=True, tol=1e-9).x
    return start


@pytest.mark.parametrize(
    ("m", "options"),
    [
        (2, {"l1_ratio": 1}),
        (3, {"l1_ratio": 1}),
        (3, {"l1_ratio": 0.8, "standardize": True}),
        (3, {"l1_ratio": 1, "grouped": True}),
        (3, {"l1_ratio": 0.8, "max_nonzero": 2}),
    ],
    ids=str,
)
def test_the_weights_blend_the_fit_and_its_refit(draw, m, options):
    X, y = draw(150, 8, m)
    X, weight = X * np.linspace(1, 2, 8), 1.0 + np.arange(150) % 2
    offset = np.random.default_rng(1).normal(size=(150, m)) / 3
    plain, model = (
        PianoClassifier(25, tol=1e-12, relax=relax, **options).fit(X, y, weight, offset)
        for relax in (0, 0.75)
    )
    assert 0 < np.count_nonzero(plain.coef_) < plain.coef_.size
    variance = np.cov(X.T, aweights=weight, ddof=0).diagonal() if plain.standardize else np.ones(8)
    refit = refit_of_nonzeros(plain, X, y, weight, offset, 25 * (1 - plain.l1_ratio) * variance)
    assert_allclose(model.coef_, 0.25 * plain.coef_ + 0.75 * refit[:, :-1], atol=1e-5)
    assert_allclose(model.intercept_, 0.25 * plain.intercept_ + 0.75 * refit[:, -1], atol=1e-5)
    assert_array_equal(model.coef_ == 0, plain.coef_ == 0)
    assert model.converged_ and model.objective_ == pytest.approx(plain.objective_)
    assert model.summary().table is None


def test_storage_changes_nothing(draw, tmp_path):
    array = pytest.importorskip("dask.array")
    X, y = draw()
    model = PianoClassifier(8, l1_ratio=1, relax=1, tol=1e-10)
    expected = clone(model).fit(X, y).coef_
    assert_allclose(clone(model).fit(array.from_array(X, (50, 5)), y).coef_, expected, atol=1e-4)
    model.set_params(sparse_coef=True).fit(sparse.csr_array(X), y).save(tmp_path / "model")
    loaded = pianomlr.load(tmp_path / "model")
    assert loaded.relax == 1
    assert_allclose(loaded.coef_.toarray(), expected, atol=1e-4)


def test_nothing_to_relax(draw):
    X, y = draw()
    empty = PianoClassifier(1e6, l1_ratio=1, relax=1).fit(X, y)
    assert_allclose(empty.predict_proba(X[:1])[0], np.bincount(y) / 90)
    with pytest.warns(UserWarning, match="relax changes nothing"):
        ridge = PianoClassifier(relax=1).fit(X, y)
    assert_array_equal(ridge.coef_, PianoClassifier().fit(X, y).coef_)


def test_a_refit_without_an_optimum_says_so(draw):
    X, _ = draw()
    with pytest.warns(ConvergenceWarning, match="refit for relax.*separate"):
        model = PianoClassifier(5, l1_ratio=1, relax=0.5).fit(X, X[:, 0] > 0)
    assert not model.converged_ and np.isfinite(model.coef_).all()


@pytest.mark.parametrize("scoring", ["neg_log_loss", lambda model, X, y: model.relax * model.alpha])
def test_cross_validation_is_a_grid_search_with_one_refit_a_point(draw, monkeypatch, scoring):
    X, y = draw(120, 6)
    grid, common = {"alpha": [12, 8, 5], "relax": [0, 0.5, 1]}, {"cv": 2, "scoring": scoring}
    single = PianoClassifier(l1_ratio=1, tol=1e-10)
    expected = GridSearchCV(single, grid, **common).fit(X, y)
    refits, solve = [], relaxation.solve_on_support
    monkeypatch.setattr(relaxation, "solve_on_support", lambda *a: refits.append(1) or solve(*a))
    model = PianoClassifierCV(grid["alpha"], relaxes=[1, 0, 0.5], tol=1e-10, **common)
    with pytest.warns(UserWarning, match="beyond the candidates"):
        model.fit(X, y)
    assert len(refits) == 2 * 3 + 1
    found = pd.DataFrame(model.cv_results_).sort_values(
        "param_alpha", ascending=False, kind="stable"
    )
    assert found.param_relax.tolist() == grid["relax"] * 3
    assert_allclose(found.mean_test_score, expected.cv_results_["mean_test_score"], atol=1e-5)
    assert {"alpha": model.alpha_, "relax": model.relax_} == expected.best_params_
    assert_allclose(model.coef_, expected.best_estimator_.coef_, atol=1e-4)


def test_the_default_grid_relaxes_saves_and_plots(draw, tmp_path):
    X, y = draw(150, 20, 2)
    PianoClassifierCV(relaxes=[0, 1], cv=2).fit(X, y).save(tmp_path / "model")
    model, plain = pianomlr.load(tmp_path / "model"), PianoClassifierCV(cv=2).fit(X, y)
    unrelaxed = model.cv_results_["mean_test_score"][model.cv_results_["param_relax"] == 0]
    assert_allclose(unrelaxed, plain.cv_results_["mean_test_score"])
    assert (model.relaxes, model.relax_, plain.relax_) == ([0, 1], 1, 0)
    assert np.count_nonzero(model.coef_) < np.count_nonzero(plain.coef_)
    assert "relax=1" in str(model.summary())
    legend = pianomlr.plot_cv(model, Figure().add_subplot()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["relax=0", "relax=1", "chosen"]


@pytest.mark.parametrize("bad", [-0.1, 1.5, np.nan, "half", True, [], [[0, 1]], object()], ids=type)
def test_bad_values_are_named(draw, bad):
    with pytest.raises(ValueError, match="relax must"):
        PianoClassifier(l1_ratio=1, relax=bad).fit(*draw())
    with pytest.raises(ValueError, match="relaxes must"):
        PianoClassifierCV(relaxes=bad).fit(*draw())


@pytest.mark.parametrize(
    "options",
    [
        {"alphas": [3, 1e4, 0], "standardize": True},
        {"alphas": [3, 1], "l1_ratio": 0, "class_weight": "balanced", "fit_intercept": False},
        {"max_nonzeros": [2, 1], "grouped": True, "alpha": 2},
    ],
    ids=str,
)
def test_a_point_of_a_path_is_the_estimator_that_its_clone_fits(draw, tmp_path, options):
    X, y = draw()
    X, y = pd.DataFrame(X * [1, 5, 1, 1, 1], columns=list("abcde")), y.astype(str)
    fits = pickle.loads(pickle.dumps(path(X, y, tol=1e-12, **options)))
    for index in range(-1, len(fits.coefs) - 1):
        model = fits.model(index)
        again = clone(model).fit(X, y)
        assert vars(model).keys() == vars(again).keys()
        assert model.history_.objective[-1] == pytest.approx(again.objective_)
        assert_array_equal(model.coef_, fits.coefs[index].toarray())
        model.save(tmp_path / "model")
        loaded = pianomlr.load(tmp_path / "model")
        assert_allclose(loaded.predict_proba(X), again.predict_proba(X), atol=1e-5)
        for name in ("selected", "notes", "aic"):
            assert getattr(loaded.summary(), name) == pytest.approx(getattr(again.summary(), name))


def test_a_point_must_be_on_the_path(draw):
    fits = path(*draw(), alphas=2)
    with pytest.raises(IndexError, match="index is 2, but the path has 2 points"):
        fits.model(2)
    with pytest.raises(ValueError, match="index must be"):
        fits.model(0.5)
    with pytest.raises(ValueError, match="Run path again"):
        replace(fits).model(0)
