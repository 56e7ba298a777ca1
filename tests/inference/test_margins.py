"""Margins and discrete effects of a matrix, and errors where columns nearly cancel."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from inference import textbook
from numpy.testing import assert_allclose
from scipy import sparse, stats

import pianomlr
from pianomlr import PianoClassifier
from pianomlr._inference.covariance import Covariance
from pianomlr._objective import fisher


def fit(X, y, *rows, **options):
    return PianoClassifier(0, tol=1e-12, **options).fit(X, y, *rows)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("m", [2, 3])
def test_margins_are_the_textbooks(draw, m, storage, monkeypatch):
    monkeypatch.setattr("pianomlr._data.local._BLOCK_VALUES", 1)
    X, y = draw(120, 3, m)
    X, weight, offset = np.maximum(X, 0), np.arange(120) % 3, X[:, :m] / 4
    model, rows = fit(X, y, weight, offset), {"sample_weight": weight, "offset": offset}
    summary = model.summary(X, y, errors="robust", **rows)

    def means(theta):
        grid = [
            textbook.with_ones(X * [0, 1, 0] + [a, 0, c]) for c in (0, 1, 2) for a in (0.2, 0.5)
        ]
        return np.array([weight @ textbook.probabilities(theta, at, offset) for at in grid]).T / 120

    value, error = textbook.delta_method(means, summary.table["estimate"], summary.covariance)
    at = {2: range(3), "x0": np.array([0.2, 0.5])}
    found = model.margins(storage(X), at, 0.9, y=y, errors="robust", **rows)
    assert list(found) == ["class", 2, "x0", "probability", "std_error", "low", "high"]
    assert found["class"].tolist() == np.arange(m).repeat(6).tolist()
    assert (found[2].tolist(), found["x0"].tolist()) == ([0, 0, 1, 1, 2, 2] * m, [0.2, 0.5] * 3 * m)
    assert_allclose([found["probability"], found["std_error"]], [value, error], rtol=1e-6)
    assert_allclose([found["low"], found["high"]], stats.norm.interval(0.9, value, error), 1e-5)


def test_without_at_they_are_the_classes_shares(draw):
    X, y = draw()
    assert_allclose(fit(X, y).margins(X)["probability"], np.bincount(y) / 90, atol=1e-6)


def test_dask_gives_the_same(draw):
    array = pytest.importorskip("dask.array")
    X, y = draw(d=2)
    found, expected = (fit(X, y).margins(rows, {0: 1}) for rows in (array.from_array(X, 50), X))
    assert_allclose(found["std_error"], expected["std_error"])


def test_a_penalised_fit_has_margins_without_errors(draw):
    X, y = draw()
    frame = pd.DataFrame(X, columns=["class", *"bcde"])
    model = PianoClassifier().fit(frame, y)
    with pytest.warns(UserWarning, match="margins have no standard errors"):
        found = model.margins(frame, {"class": 2})
    assert_allclose(found["probability"], model.predict_proba(frame.assign(**{"class": 2})).mean(0))
    assert (found["class"].tolist(), found["at_class"].tolist()) == ([0, 1, 2], [2, 2, 2])
    assert np.isnan(found["low"]).all()


def test_a_prediction_that_the_data_cannot_determine_is_withheld(draw):
    X, y = draw(d=2)
    twice = np.column_stack([X, 2 * X[:, 0]])
    with pytest.warns(UserWarning, match="cannot determine"):
        found = fit(twice, y).margins(twice, {0: 1, 2: [2, 3]})
    expected = fit(X, y).margins(X, {0: 1})
    assert_allclose(found["std_error"][::2], expected["std_error"], rtol=1e-4)
    assert np.isnan(found["probability"][1::2]).all()


def test_discrete_effects_of_a_matrix_are_statsmodels_dummies(draw):
    discrete = pytest.importorskip("statsmodels.discrete.discrete_model")
    X, y = draw(150, 3, 2)
    X[:, 1], X[:, 2] = X[:, 1] > 0, X[:, 2].clip(0, 1)
    theirs = discrete.Logit(y, textbook.with_ones(X)).fit(disp=0).get_margeff(dummy=True)
    found = fit(X, y).marginal_effects(X, discrete=True)
    assert_allclose(found["effect"][3:], theirs.margeff, rtol=1e-5)
    assert_allclose(found["std_error"][3:], theirs.margeff_se, rtol=1e-5)
    X[:, 0] = (X[:, 1] == 0) & (X[:, 0] > 0)
    with pytest.warns(UserWarning, match="'x0' and 'x1' are never both 1"):
        fit(X, y).marginal_effects(X, discrete=True)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"age": 1}, "at names 'age', which is no column"),
        ({5: 1}, "at names 5"),
        ({"x0": "high"}, "'x0' takes finite numbers, not 'high'"),
        ({"x0": [1, np.nan]}, "finite numbers, not nan"),
        ({"x0": []}, "no value for 'x0'"),
        ({"x0": 1, 0: 2}, "one column twice"),
        (["x0"], "at must be a dict"),
    ],
)
def test_a_bad_at_is_named(draw, at, message):
    X, y = draw()
    with pytest.raises(ValueError, match=message):
        fit(X, y).margins(X, at)


@pytest.mark.parametrize("years", [10, 35])
@pytest.mark.parametrize("errors", ["model", "survey"])
def test_a_raw_cubic_of_the_year_has_the_errors_of_a_centred_one(years, errors):
    rng = np.random.default_rng(0)
    year = 1990 + rng.integers(years, size=600)
    y = ((year - 1990)[:, None] / years * [0, 1, -1] + rng.gumbel(size=(600, 3))).argmax(axis=1)

    def analysis(origin):
        X = (year[:, None] - origin) ** np.arange(1.0, 4)
        model = fit(X, y, firth=True)
        summary = model.summary(X, y, errors=errors)
        at = dict(enumerate((1999.0 - origin) ** np.arange(1, 4)))
        margins = model.margins(X, at, y=y, errors=errors)
        leading = summary.table["z"][3::4], summary.wald(["x0", "x1", "x2"])["chi2"]
        assert np.isfinite(summary.table["std_error"]).all()
        return np.hstack([summary.aic, *leading, margins["probability"], margins["std_error"]])

    assert_allclose(analysis(0), analysis(1995), rtol=1e-5)


def test_rounding_to_float32_does_not_hide_collinearity(draw):
    X, y = draw(d=3)
    wide = np.column_stack([X, X[:, 0] + X[:, 1]]).astype(np.float32)
    table = fit(wide, y, firth=True).summary().table
    assert set(table["term"][np.isnan(table["z"])]) == {"x0", "x1", "x3"}


def test_a_covariance_that_was_saved_whole_gives_the_same_errors():
    file = Path(__file__).parents[1] / "fixtures/release_a5cc02e/sklearn_1_9/unpenalised.piano"
    model = pianomlr.load(file)
    joint, root = model._inference["joint"], Covariance.of(model._inference).root
    assert_allclose(np.tensordot(root, root, (2, 2)), joint, atol=1e-12)
    summary = model.summary()
    assert_allclose(np.diag(summary.covariance), summary.table["std_error"] ** 2)
    assert summary.wald(summary.selected)["df"] == model.n_features_in_ * joint.shape[1]


@pytest.mark.parametrize(("gap", "needs_qr"), [(1, False), (1e-2, False), (1e-5, True)])
def test_only_columns_that_nearly_cancel_need_the_qr(draw, gap, needs_qr, monkeypatch):
    X, y = draw(120, 3, 3)
    calls, triangle = [], fisher._triangle
    monkeypatch.setattr(fisher, "_triangle", lambda *a, **k: calls.append(1) or triangle(*a, **k))
    close = np.column_stack([X[:, :2], X[:, 0] + gap * X[:, 2]])
    errors = fit(close, y).summary().table["std_error"].reshape(2, 4)
    assert bool(calls) == needs_qr
    expected = fit(X, y).summary().table["std_error"].reshape(2, 4)
    assert_allclose(errors[:, 3] * gap, expected[:, 3], rtol=1e-7)
