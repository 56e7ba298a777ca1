"""Robust errors, covariance, likelihood-ratio tests, pseudo-R² and marginal effects."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, stats
from scipy.special import log_softmax, softmax

import pianomlr
from pianomlr import PianoClassifier
from pianomlr._inference import wald

KINDS = ["model", "robust", "clustered"]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("pianomlr._data.local._BLOCK_VALUES", 1)


def fit(X, y, sample_weight=None, offset=None, **options):
    return PianoClassifier(**{"alpha": 0, "tol": 1e-13} | options).fit(X, y, sample_weight, offset)


def asking(kind, clusters):
    options = {"errors": "model" if kind == "model" else "robust"}
    return options | {"clusters": clusters if kind == "clustered" else None}


def everything(model, X, y, sample_weight=None, offset=None, **options):
    summary = model.summary(X, y, sample_weight, offset, **options)
    effects = model.marginal_effects(X, y=y, sample_weight=sample_weight, offset=offset, **options)
    parts = summary.covariance, summary.tests["chi2"], summary.pseudo_r2
    return np.concatenate([*map(np.ravel, parts), effects["effect"], effects["std_error"]])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("m", "base", "intercept"), [(2, 1, True), (4, 2, True), (3, 0, False)])
def test_statsmodels_agrees(draw, m, base, intercept, kind):
    discrete = pytest.importorskip("statsmodels.discrete.discrete_model")
    X, y = draw(200, 4, m)
    X, clusters = X * [1, 10, 0.1, 1] + 1, np.random.default_rng(1).integers(0, 35, 200)
    order = np.array([base, *np.delete(np.arange(m), base)])  # statsmodels' reference is first

    def theirs(X, **options):
        design = np.column_stack([np.ones(len(X)), X]) if intercept else X
        return discrete.MNLogit(order.argsort()[y], design).fit(disp=0, **options)

    model, options = fit(X, y, fit_intercept=intercept), asking(kind, clusters)
    summary = model.summary(X, y, reference=base, **options)
    result, factor = theirs(X, cov_type="HC0" if kind == "robust" else "nonrobust"), 1
    if kind == "clustered":
        result = theirs(X, cov_type="cluster", cov_kwds={"groups": clusters, "use_correction": 0})
        factor = 35 / 34
    assert_allclose(summary.covariance, factor * result.cov_params(), rtol=1e-5, atol=1e-7)
    assert_allclose(summary.table["std_error"] ** 2, np.diag(summary.covariance))
    assert summary.pseudo_r2 == pytest.approx(result.prsquared, abs=1e-6)

    chi2 = [2 * (result.llf - theirs(np.delete(X, column, 1)).llf) for column in range(4)]
    if kind != "model":
        places = np.arange(result.params.size).reshape(m - 1, -1)[:, intercept:].T
        tested = (result.wald_test(np.eye(result.params.size)[at], scalar=True) for at in places)
        chi2 = [test.statistic / factor for test in tested]
    assert list(summary.tests) == ["term", "chi2", "df", "p"]
    assert summary.tests["df"].tolist() == [m - 1] * 4
    assert_allclose(summary.tests["chi2"], chi2, atol=1e-6)
    assert_allclose(summary.tests["p"], stats.chi2.sf(chi2, m - 1), rtol=1e-5)

    effects, margins = model.marginal_effects(X, 0.9, y=y, **options), result.get_margeff()
    effect = margins.margeff.T[order.argsort()].ravel()
    error = np.sqrt(factor) * margins.margeff_se.T[order.argsort()].ravel()
    assert list(effects) == ["class", "term", "effect", "std_error", "low", "high"]
    assert effects["class"].tolist() == np.arange(m).repeat(4).tolist()
    assert effects["term"].tolist() == ["x0", "x1", "x2", "x3"] * m
    assert_allclose(effects["effect"], effect, atol=1e-7)
    assert_allclose(effects["std_error"], error, rtol=1e-5)
    assert_allclose(
        [effects["low"], effects["high"]], stats.norm.interval(0.9, effect, error), 1e-4
    )


@pytest.mark.parametrize("m", [2, 3])
def test_offsets_against_numerical_derivatives(draw, m):
    """statsmodels' MNLogit has no offsets."""
    X, y = draw(120, 2, m)
    offset, design = np.random.default_rng(1).normal(size=(120, m)), np.insert(X, 0, 1, axis=1)

    def scores(theta, design=design):
        return offset + np.insert(design @ theta.reshape(m - 1, -1).T, 0, 0, axis=1)

    def by_row(theta, design=design):
        return log_softmax(scores(theta, design), axis=1)[np.arange(120), y]

    def derivative(function, at):
        steps = 1e-4 * np.eye(len(at))
        return np.stack([function(at + h) - function(at - h) for h in steps], axis=-1) / 2e-4

    def best(design):
        start = np.zeros((m - 1) * design.shape[1])
        return -optimize.minimize(lambda theta: -by_row(theta, design).sum(), start).fun

    def effects(theta):
        def mean(step):
            return softmax(scores(theta, design + np.append(0, step)), axis=1).mean(axis=0)

        return derivative(mean, np.zeros(2)).ravel()

    model = fit(X, y, offset=offset)
    summary = model.summary(X, y, offset=offset, errors="robust")
    theta = summary.table["estimate"]
    bread = np.linalg.inv(derivative(lambda at: derivative(by_row, at).sum(axis=0), theta))
    influence = derivative(by_row, theta) @ bread
    assert_allclose(summary.covariance, influence.T @ influence, atol=1e-6)
    assert summary.pseudo_r2 == pytest.approx(1 - best(design) / best(design[:, :1]))
    chi2 = [2 * (best(design) - best(np.delete(design, column, 1))) for column in (1, 2)]
    assert_allclose(model.summary(X, y, offset=offset).tests["chi2"], chi2, atol=1e-6)
    found, jacobian = model.marginal_effects(X, offset=offset), derivative(effects, theta)
    assert_allclose(found["effect"], effects(theta), atol=1e-7)
    assert_allclose(found["std_error"] ** 2, np.diag(jacobian @ -bread @ jacobian.T), rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_weights_and_counts_are_repeated_rows(draw, kind):
    X, y = draw(60, 3)
    clusters, weight = np.arange(60) % 8, np.arange(60) % 4  # two clusters weigh nothing
    counts = np.random.default_rng(1).poisson(0.3 + np.eye(3)[y])
    for target, table in [(y, np.eye(3, dtype=int)[y]), (counts, counts)]:
        row, label = np.divmod(np.arange(180).repeat((table * weight[:, None]).ravel()), 3)
        short = everything(fit(X, target, weight), X, target, weight, **asking(kind, clusters))
        long = everything(fit(X[row], label), X[row], label, **asking(kind, clusters[row]))
        assert_allclose(short, long, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_storage_changes_nothing(draw, kind):
    X, y = draw(d=3)
    X, clusters = np.maximum(X, 0).astype(np.float32), np.arange(90) // 40
    expected = everything(fit(X.astype(float), y), X.astype(float), y, **asking(kind, clusters))
    names = pl.Series(np.array(["c", "a", "b"])[clusters])
    for stored in (X, sparse.csr_array(X), pd.DataFrame(X)):
        found = everything(fit(stored, y, sparse_coef=True), stored, y, **asking(kind, names))
        assert_allclose(found, expected, atol=1e-5)


def test_dask_gives_the_same(draw):
    array = pytest.importorskip("dask.array")
    X, y = draw(d=2)
    model, chunked = fit(X, y), array.from_array(X, (50, 2))
    found = everything(model, chunked, y, errors="robust")
    assert_allclose(found, everything(model, X, y, errors="robust"), atol=1e-7)
    assert_allclose(*(model.marginal_effects(rows)["std_error"] for rows in (X, chunked)))
    with pytest.raises(ValueError, match="clusters needs X in memory"):
        model.summary(chunked, y, clusters=np.arange(90))


def test_a_large_fits_effects_need_no_y(draw, monkeypatch, tmp_path):
    X, y = draw()
    rows = {"sample_weight": 1 + np.arange(90) % 2, "offset": X[:, :3] / 5}
    eager = fit(X, y, **rows).marginal_effects(X, **rows)
    monkeypatch.setattr(wald, "_MOST_WORK", 0)
    fit(X, y, **rows).save(tmp_path / "model")
    model = pianomlr.load(tmp_path / "model")
    assert_allclose(model.marginal_effects(X, **rows)["std_error"], eager["std_error"])
    for other, given in [(X + 0.01, rows), (X, {}), (X, rows | {"offset": None})]:
        with pytest.warns(UserWarning, match="that fit was given"):
            assert np.isnan(model.marginal_effects(other, **given)["std_error"]).all()


def test_a_penalised_fit_has_effects_without_errors(draw):
    X, y = draw()
    model = PianoClassifier(5, l1_ratio=1).fit(X, y)
    with pytest.warns(UserWarning, match="selected"):
        effects = model.marginal_effects(X, y=y, errors="robust")
    slopes = [model.predict_proba(X + h) - model.predict_proba(X - h) for h in 1e-5 * np.eye(5)]
    assert_allclose(effects["effect"], np.mean(slopes, axis=1).T.ravel() / 2e-5, atol=1e-8)
    assert np.isnan([effects[key] for key in ("std_error", "low", "high")]).all()
    assert model.summary(X, y, errors="robust").table is None


def test_collinear_columns_are_not_tested_and_spoil_no_others(draw):
    X, y = draw(120, 3)
    wide = np.column_stack([X, 2 * X[:, 0], np.ones(120)])
    clean, model = fit(X, y), fit(wide, y, tol=1e-11)
    summary, expected = (
        model.summary(wide, y, errors="robust"),
        clean.summary(X, y, errors="robust"),
    )
    assert summary.tests["df"].tolist() == [0, 2, 2, 0, 0]
    assert np.isnan(summary.tests["p"]).tolist() == [True, False, False, True, True]
    assert_allclose(summary.tests["chi2"][1:3], expected.tests["chi2"][1:], atol=1e-6)
    known, kept = ~np.isnan(summary.table["z"]), expected.table["term"] != "x0"
    assert np.isnan(summary.covariance[~known]).all()
    assert_allclose(summary.covariance[known][:, known], expected.covariance[kept][:, kept], 1e-3)
    errors = model.marginal_effects(wide)["std_error"].reshape(3, 5)
    assert np.isnan(errors[:, [0, 3, 4]]).all()
    assert_allclose(
        errors[:, 1:3], clean.marginal_effects(X)["std_error"].reshape(3, 3)[:, 1:], 1e-4
    )


def test_a_far_origin_costs_no_digits(draw):
    X, y = draw()
    far = X + np.array([1e6, 0, 0, 0, 0])
    found, expected = (
        everything(fit(rows, y), rows, y, errors="robust")[144:] for rows in (far, X)
    )
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("intercept", [True, False])
def test_the_only_feature_is_tested_against_none(draw, intercept):
    X, y = draw(d=1)
    summary = fit(X, y, fit_intercept=intercept).summary(X, y)
    shares = np.bincount(y) / 90 if intercept else np.full(3, 1 / 3)
    expected = 2 * (summary.log_likelihood - np.log(shares)[y].sum())
    assert summary.tests["chi2"] == pytest.approx([expected])


def test_tests_do_not_inherit_a_loose_tol(draw):
    X, y = draw()
    loose = fit(X, y, solver="piano", tol=1e-3).summary(X, y)
    assert_allclose(loose.tests["chi2"], fit(X, y).summary(X, y).tests["chi2"], atol=1e-6)


def test_tests_belong_to_the_fit_that_was_summarised(draw):
    X, y = draw()
    model = fit(X, y)
    bare, early, late = model.summary(), model.summary(X, y), model.summary(X, y)
    assert bare.tests is None
    assert "summary(X, y)" in bare.notes[0]
    expected = model.summary(X, y).tests["chi2"]
    assert X[0].tobytes() not in pickle.dumps(early)
    model.fit(X[:50], y[:50])
    assert_allclose(early.tests["chi2"], expected)
    X[0] += 1
    with pytest.raises(ValueError, match="these differ"):
        _ = late.tests


def test_a_model_with_only_each_terms_own_covariance(draw):
    X, y = draw()
    model = fit(X, y)
    whole = model.summary(reference=1)
    later = ("root", "centre", "null_log_likelihood")
    model._inference = {key: value for key, value in model._inference.items() if key not in later}
    for summary in (model.summary(reference=1), model.summary(X[:9], y[:9], reference=1)):
        assert_allclose(summary.table["std_error"], whole.table["std_error"])
        assert summary.covariance is summary.pseudo_r2 is None
        assert "summary(X, y)" in str(summary).replace("\n", " ")
    assert_allclose(model.summary(X, y, reference=1).covariance, whole.covariance)
    with pytest.warns(UserWarning, match="that fit was given"):
        model.marginal_effects(X)
    assert np.isfinite(model.marginal_effects(X, y=y)["std_error"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "HC3"}, "errors must be one of"),
        ({"errors": "robust", "y": None}, "errors='robust' needs"),
        ({"errors": "robust", "sample_weight": 2}, "these differ"),
        ({"clusters": np.arange(90), "y": None}, "clusters needs"),
        ({"clusters": np.arange(89)}, "clusters has shape"),
        ({"clusters": "school"}, "clusters has shape"),
        ({"clusters": np.zeros(90)}, "only one cluster"),
        ({"clusters": [*"ab" * 44, "a", np.nan]}, "missing label in row 89"),
        ({"clusters": pd.array([None, *range(89)])}, "missing label in row 0"),
        ({"clusters": np.ma.masked_equal(np.arange(90), 3)}, "missing label in row 3"),
        ({"level": 1}, "level"),
        ({"feature_names": ["a"]}, "feature_names"),
    ],
)
def test_bad_arguments_are_named(draw, options, message):
    X, y = draw()
    model = fit(X, y)
    for method in (model.summary, model.marginal_effects):
        with pytest.raises(ValueError, match=message):
            method(X, **{"y": y} | options)


def test_effects_check_their_rows(draw):
    X, y = draw()
    frame = pd.DataFrame(X, columns=list("abcde"))
    model = fit(frame, y)
    assert model.marginal_effects(frame[:1])["term"].tolist() == list("abcde") * 3
    for bad, message in [(frame[list("bacde")], "same order"), (frame * np.nan, "NaN")]:
        with pytest.raises(ValueError, match=message):
            model.marginal_effects(bad)
