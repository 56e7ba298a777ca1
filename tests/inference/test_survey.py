"""Survey errors, Wald tests, and the warning about weights."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from inference import textbook
from numpy.testing import assert_allclose
from scipy import stats

from pianomlr import PianoClassifier

N = 240
STRATA, CLUSTERS = np.arange(N) % 5, np.arange(N) // 5 % 6


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("pianomlr._data.local._BLOCK_VALUES", 1)


@pytest.fixture
def survey(draw):
    X, y = draw(N, 3)
    return X + 2, y, np.random.default_rng(1).uniform(200, 3000, N)


def fit(X, y, weight=None, **options):
    return PianoClassifier(0, tol=1e-12, **options).fit(X, y, weight)


def linearised(theta, design, y, weight, clusters, strata):
    scores = pd.DataFrame(textbook.scores(theta, design, y, weight))
    totals = scores.groupby([strata, clusters]).sum()
    meat = sum(len(part) * np.cov(part.T) for _, part in totals.groupby(level=0))
    bread = np.linalg.inv(textbook.information(theta, design, weight))
    return bread @ meat @ bread


@pytest.mark.parametrize("m", [2, 4])
@pytest.mark.parametrize("clusters", [None, CLUSTERS], ids=["rows", "clusters"])
@pytest.mark.parametrize("strata", [None, STRATA], ids=["whole", "strata"])
@pytest.mark.filterwarnings("error")
def test_errors_and_tests_are_the_textbooks(draw, survey, m, clusters, strata):
    X, y, weight = survey[0], draw(N, 3, m)[1], survey[2]
    design = {"errors": "survey", "clusters": clusters, "strata": strata}
    summary = fit(X, y, weight).summary(X, y, weight, **design)
    theta = summary.table["estimate"]
    units = np.arange(N) if clusters is None else clusters, 0 * y if strata is None else strata
    covariance = linearised(theta, textbook.with_ones(X), y, weight, *units)
    assert_allclose(summary.covariance, covariance, rtol=1e-7)
    assert_allclose(summary.table["std_error"] ** 2, np.diag(covariance))
    for row, term in enumerate(["x0", "x1", "x2"]):
        at = summary.table["term"] == term
        chi2 = theta[at] @ np.linalg.solve(covariance[at][:, at], theta[at])
        expected = {"chi2": chi2, "df": m - 1, "p": stats.chi2.sf(chi2, m - 1)}
        assert summary.wald(term) == pytest.approx(expected)
        assert {key: summary.tests[key][row] for key in expected} == pytest.approx(expected)
    assert not any("smaller tol" in note for note in summary.notes)


def test_a_joint_test_is_the_same_for_any_reference_and_after_pickling(draw):
    X, y = draw()
    summary = fit(X, y).summary(reference=2)
    at = np.isin(summary.table["term"], ["x0", "x3"])
    theta = summary.table["estimate"][at]
    chi2 = theta @ np.linalg.solve(summary.covariance[at][:, at], theta)
    for one in (summary, pickle.loads(pickle.dumps(fit(X, y).summary()))):
        assert one.wald(["x3", "x0", "x3"])["chi2"] == pytest.approx(chi2)
        assert one.wald(("x3", "x0"))["df"] == 4


def test_the_weights_scale_the_order_of_rows_and_the_labels_do_not_matter(survey):
    X, y, weight = survey
    expected = fit(X, y, weight).summary(X, y, weight, clusters=CLUSTERS, strata=STRATA)
    order = np.random.default_rng(0).permutation(N)
    rows = X[order], y[order], weight[order] / 1e4
    labels = [f"{s}/{c}" for s, c in zip(STRATA[order], CLUSTERS[order], strict=True)]
    found = fit(*rows).summary(*rows, clusters=labels, strata=pd.Series(STRATA[order]).map(str))
    assert_allclose(found.covariance, expected.covariance, rtol=1e-5)
    assert "survey errors from 30 clusters in 5 strata" in str(found)


def test_rows_without_weight_are_out_of_the_design(survey):
    X, y, weight = survey
    kept = (STRATA != 2) & (CLUSTERS != 1)
    clusters = np.where(kept, CLUSTERS, np.nan)
    found = fit(X, y, weight * kept).summary(X, y, weight * kept, clusters=clusters, strata=STRATA)
    rows = X[kept], y[kept], weight[kept]
    expected = fit(*rows).summary(*rows, clusters=CLUSTERS[kept], strata=STRATA[kept])
    assert_allclose(found.covariance, expected.covariance, rtol=1e-5)


def test_a_test_that_the_clusters_cannot_bear_is_withheld(survey):
    X, y, weight = survey
    summary = fit(X, y, weight).summary(X, y, weight, errors="survey", clusters=CLUSTERS)
    assert np.isfinite(summary.wald(["x0", "x1"])["p"])
    with pytest.warns(UserWarning, match="6 degrees of freedom, and the clusters give only 5"):
        assert np.isnan(summary.wald(["x0", "x1", "x2"])["p"])


def test_a_column_that_lies_in_one_cluster_has_no_test(survey):
    """Its score is zero in every cluster, so its error would be nothing but rounding."""
    X, y, _ = survey
    inside = CLUSTERS == 0
    X = np.column_stack([inside, X[:, 0] * ~inside])
    summary = fit(X, y, fit_intercept=False).summary(X, y, clusters=CLUSTERS)
    assert np.isnan(summary.tests["p"]).tolist() == [True, False]
    assert summary.notes[-1] == "No test of x0: its covariance is singular."


def test_a_group_is_tested_on_what_the_data_determine(draw):
    X, y = draw(N, 2)
    levels = np.eye(3)[np.arange(N) % 3]
    trap = fit(np.column_stack([X, levels]), y).summary()
    clean = fit(np.column_stack([X, levels[:, 1:]]), y).summary()
    assert trap.wald(["x2", "x3", "x4"]) == pytest.approx(clean.wald(["x2", "x3"]), rel=1e-4)
    with pytest.warns(UserWarning, match="other columns can stand in"):
        assert trap.wald("x2")["df"] == 0


@pytest.mark.parametrize("errors", ["model", "robust"])
@pytest.mark.parametrize("change", [np.asarray, np.round, lambda w: w / w.mean()])
def test_a_surveys_weights_get_a_warning(survey, change, errors):
    X, y, weight = *survey[:2], change(survey[2])
    model = fit(X, y, weight)
    for method in (model.summary, model.marginal_effects, model.margins):
        with pytest.warns(UserWarning, match="errors='survey'") as caught:
            method(X, y=y, sample_weight=weight, errors=errors)
        assert [one.filename for one in caught] == [__file__]
    with pytest.warns(UserWarning, match="survey"):
        assert "survey" in model.summary().notes[0]


def test_counts_and_shares_get_none(survey):
    X, y, weight = survey
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], N)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(X, y, np.arange(N) % 9).summary()
        fit(X[:40], y[:40], weight[:40].round()).summary()
        fit(X, (1000 * shares).round()).summary()
        assert "shares" in fit(X, shares).summary().notes[0]
        fit(X, y, weight).summary(X, y, weight, clusters=np.arange(N))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"strata": STRATA, "clusters": CLUSTERS * (STRATA != 3)},
            "Stratum 3 has only one cluster",
        ),
        ({"strata": ["north"] + ["south"] * (N - 1)}, "Stratum 'north' has only one row"),
        ({"strata": STRATA[1:]}, "strata has shape"),
        ({"strata": [None, *STRATA[1:]]}, "strata has a missing label in row 0"),
        ({"strata": STRATA, "errors": "robust"}, "strata belongs to errors='survey'"),
        ({"errors": "survey", "y": None}, "errors='survey' needs"),
        ({"errors": "survey", "sample_weight": None}, "these differ"),
    ],
)
def test_a_bad_design_is_named(survey, options, message):
    X, y, weight = survey
    with pytest.raises(ValueError, match=message):
        fit(X, y, weight).summary(X, **{"y": y, "sample_weight": weight} | options)


def test_wald_names_what_it_lacks(draw):
    with pytest.raises(ValueError, match=r"no term 'age'. Its terms are 'x0', 'x1'"):
        fit(*draw()).summary().wald(["x0", "age"])
    with pytest.raises(ValueError, match="at least one term"):
        fit(*draw()).summary().wald([])
    with pytest.raises(ValueError, match="the penalty shrinks"):
        PianoClassifier().fit(*draw()).summary().wald("x0")
