from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import pianomlr
from pianomlr import PianoClassifier
from pianomlr._inference import wald


def likelihood_fit(X, y, sample_weight=None, offset=None, **options):
    return PianoClassifier(**{"alpha": 0, "tol": 1e-13} | options).fit(X, y, sample_weight, offset)


def textbook_errors(design, scores, base):
    """From the information matrix of the model in which class `base` has no weights."""
    others = np.delete(softmax(scores, axis=1), base, axis=1)
    information = sum(
        np.kron(np.diag(p) - np.outer(p, p), np.outer(x, x))
        for x, p in zip(design, others, strict=True)
    )
    return np.sqrt(np.diag(np.linalg.inv(information)))


def assert_same_inference(one, other):
    for column in ("estimate", "std_error"):
        assert_allclose(one.table[column], other.table[column], rtol=1e-5, atol=1e-7)
    assert_allclose([one.aic, one.bic], [other.aic, other.bic])


def test_hsbdemo_matches_the_published_fit(shared):
    data = np.load(shared / "data" / "hsbdemo.npz")
    summary = PianoClassifier(alpha=0).fit(data["X"], data["y"]).summary(reference="academic")
    estimates = [2.852198, -0.533281, -1.162823, -0.057929, 5.21826, 0.291386, -0.982665, -0.113604]
    errors = [1.166441, 0.443732, 0.51422, 0.021411, 1.163552, 0.476374, 0.595567, 0.02222]
    assert summary.table["class"].tolist() == ["general"] * 4 + ["vocation"] * 4
    assert_allclose(summary.table["estimate"], estimates, atol=1e-4)
    assert_allclose(summary.table["std_error"], errors, atol=1e-4)
    assert summary.log_likelihood == pytest.approx(-179.981726, abs=1e-6)
    assert summary.aic == pytest.approx(375.9635, abs=1e-4)
    assert summary.notes == []


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("m", "base"), [(2, 0), (2, 1), (4, 0), (4, 2)])
def test_the_table_is_the_textbook_one(draw, m, base, intercept):
    X, y = draw(150, 3, m)
    X, offset = X + 1, np.random.default_rng(1).normal(size=(150, m)) / 3
    model = likelihood_fit(X, y, offset=offset, fit_intercept=intercept)
    summary = model.summary(reference=base, level=0.9)
    table, scores = summary.table, model.predict_log_proba(X, offset)
    design = np.column_stack([np.ones(150), X]) if intercept else X

    odds = np.delete(scores - offset - (scores - offset)[:, [base]], base, axis=1)
    estimate = np.linalg.lstsq(design, odds, rcond=None)[0].T.ravel()
    error = textbook_errors(design, scores, base)
    low, high = stats.norm.interval(0.9, estimate, error)
    expected = {
        "estimate": estimate,
        "std_error": error,
        "z": estimate / error,
        "p": stats.chi2.sf((estimate / error) ** 2, 1),
        "low": low,
        "high": high,
        "odds_ratio": np.exp(estimate),
        "odds_low": np.exp(low),
        "odds_high": np.exp(high),
    }
    assert list(pd.DataFrame(table)) == ["class", "term", *expected]
    for column, values in expected.items():
        assert_allclose(table[column], values, rtol=1e-8)
    assert table["term"].tolist() == (["(intercept)"] * intercept + ["x0", "x1", "x2"]) * (m - 1)
    deviance = -2 * scores[np.arange(150), y].sum()
    assert summary.aic == pytest.approx(deviance + 2 * len(error))
    assert summary.bic == pytest.approx(deviance + np.log(150) * len(error))
    assert "90% low" in str(summary)


def test_a_two_by_two_table_has_woolfs_error():
    summary = likelihood_fit([[0.0], [1.0]], [[30, 10], [12, 25]]).summary()
    assert summary.table["odds_ratio"][1] == pytest.approx(30 * 25 / (10 * 12))
    assert summary.table["std_error"][1] ** 2 == pytest.approx(1 / 30 + 1 / 10 + 1 / 12 + 1 / 25)


def test_weights_count_as_repeated_rows(draw):
    X, y = draw()
    weight = np.arange(90) % 4
    weighted = likelihood_fit(X, y, weight).summary()
    assert_same_inference(weighted, likelihood_fit(X.repeat(weight, 0), y.repeat(weight)).summary())
    assert weighted.notes == []
    with pytest.warns(UserWarning, match="survey"):
        assert "fractions" in likelihood_fit(X, y, weight / 3).summary().notes[0]


def test_storage_and_inert_options_change_nothing(draw):
    X, y = draw()
    plain = likelihood_fit(X, y).summary()
    assert_same_inference(plain, likelihood_fit(sparse.csr_array(X), y, sparse_coef=True).summary())
    assert_same_inference(plain, likelihood_fit(X, y, standardize=True).summary())
    assert_same_inference(plain, likelihood_fit(X, y, alpha=5, penalty_factor=[0] * 5).summary())


def test_z_survives_awkward_units(draw):
    X, y = draw()
    plain = likelihood_fit(X, y).summary().table
    awkward = likelihood_fit(X * [1e4, 1, 1e-6, 1, 1] + [0, 1e4, 0, 0, 0], y).summary().table
    slopes = plain["term"] != "(intercept)"
    assert_allclose(awkward["z"][slopes], plain["z"][slopes], atol=1e-5)
    assert np.isfinite(awkward["z"]).all()


@pytest.mark.parametrize(
    ("extra", "unknown"),
    [
        (lambda X: X[:, 0], {"x0", "x3"}),
        (lambda X: 1e4 * X[:, 0] - X[:, 1], {"x0", "x1", "x3"}),
        (lambda X: 1 - X[:, 2], {"(intercept)", "x2", "x3"}),
        (lambda X: np.full(len(X), 7.0), {"x3"}),
        (lambda X: np.zeros(len(X)), {"x3"}),
    ],
    ids=["duplicate", "combination", "dummy trap", "constant", "zero"],
)
def test_collinear_columns_get_no_numbers_and_spoil_no_others(draw, extra, unknown):
    X, y = draw(120, 3)
    clean = likelihood_fit(X, y).summary()
    summary = likelihood_fit(np.column_stack([X, extra(X)]), y, tol=1e-11).summary()
    table = pd.DataFrame(summary.table).set_index(["class", "term"])
    blank = table.isna().all(axis=1)
    assert set(table[blank].index.get_level_values("term")) == unknown
    expected = pd.DataFrame(clean.table).set_index(["class", "term"]).loc[table[~blank].index]
    assert_allclose(table[~blank], expected, rtol=1e-3)
    assert summary.aic == pytest.approx(clean.aic)
    assert "collinear" in summary.notes[0]
    assert "nan" not in str(summary)


def test_a_model_with_nothing_to_estimate():
    model = likelihood_fit(np.zeros((4, 1)), [0, 1, 0, 1], fit_intercept=False)
    assert model.summary().aic == pytest.approx(8 * np.log(2))


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"alpha": 1}, "shrinks"),
        ({"alpha": 1, "penalty_factor": [0, 0, 0, 0, 1]}, "shrinks"),
        ({"alpha": 1, "l1_ratio": 1}, "selected"),
        ({"alpha": 0, "max_nonzero": 2, "grouped": True}, "selected"),
        ({"alpha": 0, "l0_alpha": 1}, "selected"),
        ({"alpha": 0, "class_weight": "balanced"}, "class_weight"),
    ],
)
def test_no_p_values_where_they_would_mislead(draw, monkeypatch, options, why):
    monkeypatch.delattr(wald, "Information")  # nor is any work spent on them
    X, y = draw()
    model = PianoClassifier(**options).fit(X, y)
    for summary in (model.summary(), model.summary(X, y)):
        assert summary.table is summary.aic is summary.bic is summary.log_likelihood is None
        assert summary.covariance is summary.tests is summary.pseudo_r2 is None
        assert why in summary.notes[0]


@pytest.mark.parametrize("kind", ["complete", "one class", "empty cell"])
def test_separation_gives_no_table(draw, kind):
    X, y = draw()
    if kind == "complete":
        y = X[:, :3].argmax(axis=1)
    else:
        X[:, 4] = y == 0 if kind == "one class" else (y != 0) & (np.arange(90) % 3 == 0)
    with pytest.warns(ConvergenceWarning):
        summary = PianoClassifier(alpha=0).fit(X, y).summary()
    assert summary.table is None
    assert "separate" in summary.notes[-1]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("tol", [1e-1, 1e-2, 1e-3])
def test_a_loose_tol_cannot_hide_separation(draw, tol):
    X, y = draw()
    X[:, 4] = (y != 0) & (np.arange(90) % 9 == 0)
    assert PianoClassifier(alpha=0, tol=tol).fit(X, y).summary().table is None


def test_an_unfinished_fit_says_so(draw):
    X, y = draw()
    with pytest.warns(ConvergenceWarning):
        summary = PianoClassifier(alpha=0, max_iter=1).fit(X, y).summary()
    assert summary.table is None
    assert "max_iter" in summary.notes[-1]
    rough = PianoClassifier(alpha=0, solver="piano", tol=1e-3).fit(X, y).summary()
    assert "smaller tol" in rough.notes[0]


def test_a_costly_table_waits_for_the_data(draw, monkeypatch, tmp_path):
    X, y = draw()
    weight, offset = 1 + np.arange(90) % 2, X[:, :3] / 5
    eager = likelihood_fit(X, y, weight, offset).summary()
    monkeypatch.setattr(wald, "_MOST_WORK", 0)
    likelihood_fit(X, y, weight, offset).save(tmp_path / "model")
    model = pianomlr.load(tmp_path / "model")
    assert model.summary().table is None
    assert "summary(X, y)" in model.summary().notes[0]
    assert_same_inference(model.summary(X, y, weight, offset), eager)
    for other in [(X, y), (X[:, :4], y, weight, offset), (X, y[::-1], weight, offset)]:
        with pytest.raises(ValueError, match="that fit was given"):
            model.summary(*other)


def test_a_large_fit_stores_no_covariance(draw):
    model = PianoClassifier(alpha=0).fit(*draw(4000, 100, 4))
    assert model.converged_
    assert not any(isinstance(value, np.ndarray) for value in model._inference.values())


def test_a_refit_leaves_nothing_stale(draw):
    X, y = draw()
    model = likelihood_fit(X, y)
    before = str(model.summary())
    model.set_params(alpha=1, fit_intercept=False)
    assert str(model.summary()) == before
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X * np.nan, y)
    assert str(model.summary()) == before
    assert model.fit(X, y).summary().table is None
    assert len(model.set_params(alpha=0).fit(X[:, :2], y).summary().table["z"]) == 4


@pytest.mark.parametrize("options", [{"alpha": 0}, {"l1_ratio": 1, "sparse_coef": True}])
def test_saving_keeps_the_summary(draw, tmp_path, options):
    X, y = draw()
    model = PianoClassifier(**options).fit(pd.DataFrame(X, columns=list("abcde")), y.astype(str))
    model.save(tmp_path / "model")
    loaded = pianomlr.load(tmp_path / "model")
    assert str(loaded.summary(reference="2")) == str(model.summary(reference="2"))


@pytest.mark.parametrize("sparse_coef", [False, True])
@pytest.mark.parametrize("m", [2, 3])
def test_selected_and_top_features(draw, m, sparse_coef):
    X, y = draw(d=12, m=m)
    names = np.array([f"gene {i}" for i in range(12)])
    model = PianoClassifier(6, l1_ratio=1, sparse_coef=sparse_coef)
    summary = model.fit(pd.DataFrame(X, columns=names), y).summary(top=2)
    coef = sparse.csr_array(model.coef_).toarray()
    sizes = np.abs(coef).max(axis=0)
    assert 0 < len(summary.columns) < 12
    assert_array_equal(summary.columns, np.argsort(-sizes)[: np.count_nonzero(sizes)])
    assert summary.selected == names[summary.columns].tolist()
    assert list(summary.top) == ([1] if m == 2 else [0, 1, 2])
    for row, listed in zip(coef, summary.top.values(), strict=True):
        assert listed == [(names[i], row[i]) for i in np.argsort(-np.abs(row))[:2] if row[i]]


@pytest.mark.parametrize("sparse_coef", [False, True])
def test_units_do_not_decide_the_rank_in_a_standardised_fit(draw, tmp_path, sparse_coef):
    X, y = draw()
    units = np.array([1e3, 1e3, 1, 1e-3, 1e-3])
    plain = likelihood_fit(X / X.std(axis=0), y, alpha=1).summary(top=2)
    model = likelihood_fit(X * units, y, alpha=1, standardize=True, sparse_coef=sparse_coef)
    model.save(tmp_path / "model")
    summary = pianomlr.load(tmp_path / "model").summary(top=2)
    assert summary.selected == plain.selected
    for label, best in summary.top.items():
        assert list(dict(best)) == list(dict(plain.top[label]))
        assert all(model.coef_[label, int(name[1:])] == weight for name, weight in best)
    refitted = model.set_params(standardize=False).fit(X, y).summary()
    assert "deviation" in str(summary)
    assert "deviation" not in str(refitted)


def test_empty_and_huge_models_print_briefly(draw):
    empty = PianoClassifier(1e6, l1_ratio=1).fit(*draw()).summary()
    assert empty.selected == []
    assert "0 of 5 features" in str(empty)
    text = str(PianoClassifier().fit(draw(80, 100)[0], np.arange(80) % 40).summary())
    assert "and 60 more" in " ".join(text.split())
    assert "other 10 classes" in text


def test_names_stay_text(draw):
    X, y = draw()
    names = ["<script>x</script>", "$a$ & b", "red\x1b[31m\nline", "日本語", "_x"]
    summary = likelihood_fit(X, np.array(["<b>", "a", "\u202eb"])[y]).summary(feature_names=names)
    text = str(summary)
    assert not set(text) & {"\x1b", "\u202e"}
    assert r"red\x1b[31m\nline" in text
    plain, wide = (
        next(line for line in text.splitlines() if line.lstrip().startswith(name))
        for name in ("_x  ", "日本語  ")
    )
    assert len(plain) == len(wide) + 3

    tags, cells, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), cells.append
    parser.feed(summary._repr_html_())
    assert tags == {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    assert {"<script>x</script>", "$a$ & b", "<b>"} <= set(cells)
    assert set(summary.selected) == set(names)


@pytest.mark.parametrize(
    "bad",
    [{"reference": 9}, {"level": 95}, {"level": "x"}, {"top": -1}, {"feature_names": ["a"]}],
    ids=str,
)
def test_bad_arguments_are_named(draw, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        PianoClassifier().fit(*draw()).summary(**bad)


def test_summary_needs_a_fit():
    with pytest.raises(NotFittedError):
        PianoClassifier().summary()
