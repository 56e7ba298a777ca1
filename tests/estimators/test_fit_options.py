"""Penalty factors, offsets, standardising, tables as y, groups, and the fitted model's extras."""

import numpy as np
import pandas as pd
import pytest
from allocation import at_most
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression

from pianomlr import PianoClassifier
from pianomlr._estimators import linear_model

PENALTIES = {
    "ridge": {},
    "lasso": {"l1_ratio": 1},
    "net": {"l1_ratio": 0.5},
    "group": {"l1_ratio": 1, "grouped": True},
    "group net": {"l1_ratio": 0.3, "grouped": True},
}
each_penalty = pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)
two_and_three_classes = pytest.mark.parametrize("m", [2, 3])
dense_and_sparse = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


def fit(X, y, sample_weight=None, offset=None, **options):
    model = PianoClassifier(**{"alpha": 3, "tol": 1e-12, "n_jobs": 1} | options)
    return model.fit(X, y, sample_weight, offset)


def assert_same_fit(one, other):
    assert one.objective_ == pytest.approx(other.objective_, rel=1e-9)
    assert_allclose(one.coef_, other.coef_, atol=1e-4)
    assert_allclose(one.intercept_, other.intercept_, atol=1e-4)


def cvxpy_fit(X, counts, offset, alpha, factor, l1_ratio=0.0, grouped=False):
    """The optimal objective and weights, by an interior-point method."""
    cp = pytest.importorskip("cvxpy")
    (n, d), m = X.shape, counts.shape[1]
    W, b = cp.Variable((d, 1 if m == 2 else m)), cp.Variable((1, 1 if m == 2 else m))
    scores = X @ W + np.ones((n, 1)) @ b
    scores = (cp.hstack([np.zeros((n, 1)), scores]) if m == 2 else scores) + offset
    loss = counts.sum(axis=1) @ cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(counts, scores))
    lasso = factor @ cp.norm(W, 2 if grouped else 1, axis=1)
    ridge = cp.sum_squares(np.diag(np.sqrt(factor)) @ W) / 2
    penalty = l1_ratio * lasso + (1 - l1_ratio) * ridge
    problem = cp.Problem(cp.Minimize(loss + alpha * penalty))
    return problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND), W.value.T


@two_and_three_classes
@each_penalty
def test_factors_offsets_and_counts_together_match_cvxpy(draw, m, penalty):
    X, rng = draw(30)[0], np.random.default_rng(1)
    counts, offset = rng.poisson(np.exp(X[:, :m])), rng.normal(size=(30, m))
    factor = np.array([0, 0.5, 1, 2, 9])
    model = fit(X, counts, offset=offset, penalty_factor=factor, **penalty)
    optimum, _ = cvxpy_fit(X, counts, offset, 3, factor, **penalty)
    assert model.objective_ == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
@pytest.mark.parametrize(("n", "d", "m"), [(50, 8, 3), (20, 140, 4)], ids=["tall", "wide"])
def test_the_group_lasso_on_defaults_matches_cvxpy(draw, n, d, m, l1_ratio):
    X, y = draw(n, d, m)
    X += X[:, :1] / 2
    optimum, coef = cvxpy_fit(X, np.eye(m)[y], 0, 3 / l1_ratio, np.ones(d), l1_ratio, True)
    for form in (np.asarray, sparse.csr_array):
        model = PianoClassifier(3 / l1_ratio, l1_ratio=l1_ratio, grouped=True).fit(form(X), y)
        assert model.objective_ == pytest.approx(optimum, rel=1e-6)
        assert model.objective_ - optimum - 1e-7 * optimum <= model.dual_gap_ < 1e-2 * optimum
        used = np.linalg.norm(coef, axis=0) > 1e-5
        assert 0 < used.sum() < d
        assert_array_equal(model.coef_ != 0, np.tile(used, (m, 1)))


@two_and_three_classes
@dense_and_sparse
@each_penalty
def test_a_factor_of_zero_at_a_huge_alpha_gives_the_unpenalised_fit(draw, m, form, penalty):
    X, y = draw(m=m)
    model = fit(form(X), y, alpha=1e9, penalty_factor=[1, 0, 1, 1, 1], **penalty)
    alone = LogisticRegression(C=1e12, tol=1e-10).fit(X[:, [1]], y)
    assert_allclose(model.predict_proba(X), alone.predict_proba(X[:, [1]]), atol=1e-5)
    assert model.converged_
    if penalty:
        assert not np.delete(model.coef_, 1, axis=1).any()


def test_a_factor_of_zero_is_always_in_and_never_counted(draw):
    model = fit(*draw(), max_nonzero=1, grouped=True, penalty_factor=[1, 1, 1, 1, 0], tol=1e-6)
    used = model.coef_.any(axis=0)
    assert used[4]
    assert used.sum() == 2


@each_penalty
def test_factors_are_not_rescaled(draw, penalty):
    X, y = draw()
    assert_same_fit(fit(X, y, alpha=1, penalty_factor=[3] * 5, **penalty), fit(X, y, **penalty))


@two_and_three_classes
def test_an_offset_that_the_features_explain_moves_the_weights(draw, m):
    X, y = draw(m=m)
    plain = fit(X, y, alpha=0)
    offset = plain.decision_function(X) / 4
    model = fit(X, y, offset=offset, alpha=0)
    assert_allclose(model.coef_, 0.75 * plain.coef_, atol=1e-5)
    assert_allclose(model.predict_proba(X, offset), plain.predict_proba(X), atol=1e-5)


def test_every_prediction_takes_the_offset_block_by_block(draw, monkeypatch):
    monkeypatch.setattr(linear_model, "_BLOCK_VALUES", 100)
    X, y = draw()
    model, offset = fit(X, y), 500 * X[:, 2:]
    scores = X @ model.coef_.T + model.intercept_ + offset
    assert_allclose(model.decision_function(X, offset), scores)
    assert_allclose(model.predict_proba(X, offset), softmax(scores, axis=1), atol=1e-12)
    assert_allclose(model.predict_log_proba(X, offset), log_softmax(scores, axis=1), atol=1e-12)
    assert_array_equal(model.predict(X, offset), scores.argmax(axis=1))
    assert_array_equal(model.predict_top_k(X, 3, offset)[0], np.argsort(-scores))


@dense_and_sparse
@pytest.mark.parametrize(
    "penalty", [*PENALTIES.values(), {"max_nonzero": 3}], ids=[*PENALTIES, "L0"]
)
def test_standardize_is_the_fit_of_scaled_columns_in_the_original_units(draw, form, penalty):
    X, y = draw()
    X, weight = X * [1e4, 1, 1e-3, 1, 0] + [0, 1e4, 0, 0, 7], np.arange(90) % 3
    rows = X.repeat(weight, axis=0)
    deviation = np.append(rows.std(axis=0)[:4], 1)
    scaled = (X - rows.mean(axis=0)) / deviation
    model = fit(form(X), y, weight, standardize=True, **penalty)
    twin = fit(scaled, y, weight, **penalty)
    assert model.objective_ == pytest.approx(twin.objective_, rel=1e-8)
    assert_allclose(model.coef_ * deviation, twin.coef_, atol=1e-4)
    assert_allclose(model.predict_proba(X), twin.predict_proba(scaled), atol=1e-4)


def test_standardize_never_densifies():
    n, d, rng = 500, 50_000, np.random.default_rng(0)
    where = rng.integers(n, size=5000), rng.integers(d, size=5000)
    X, y = sparse.csr_array((rng.random(5000), where), shape=(n, d)), np.arange(n) % 3
    before = X.copy()
    with at_most(8 * n * d / 10):
        fit(X, y, alpha=100, standardize=True, tol=1e-4)
    assert (before != X).nnz == 0


@two_and_three_classes
@each_penalty
def test_counts_and_shares_give_the_fit_of_the_expanded_rows(draw, m, penalty):
    X = draw(40)[0]
    counts = np.random.default_rng(0).poisson(np.exp(X[:, :m]))
    counts[0] = 0
    row, label = np.divmod(np.arange(counts.size).repeat(counts.ravel()), m)
    options = {"standardize": True, "class_weight": "balanced", **penalty}
    expanded, totals = fit(X[row], label, **options), counts.sum(axis=1)
    assert_same_fit(fit(X, counts, **options), expanded)
    assert_same_fit(fit(X, sparse.csr_array(counts), **options), expanded)
    assert_same_fit(fit(X, counts / np.maximum(totals, 1)[:, None], totals, **options), expanded)


def test_a_tables_columns_name_the_classes_even_if_empty(draw):
    X, y = draw()
    table = pd.DataFrame(np.eye(4)[y], columns=["z", "b", "k", "never"])
    with pytest.warns(UserWarning, match="sorted"):
        model = fit(X, table, offset=X[:, :4])
    assert model.classes_.tolist() == ["z", "b", "k", "never"]
    assert_same_fit(model._of_weighted_classes(), fit(X, y, offset=X[:, :3]))


@two_and_three_classes
@pytest.mark.parametrize("sparse_coef", [False, True])
@pytest.mark.filterwarnings("error")
def test_to_sklearn_predicts_the_same_and_shares_nothing(draw, m, sparse_coef):
    X, y = draw(m=m)
    X = pd.DataFrame(X, columns=list("abcde"))
    model = fit(X, np.array(["no", "yes", "maybe"])[y], l1_ratio=1, sparse_coef=sparse_coef)
    twin, expected = model.to_sklearn(), model.predict_proba(X)
    assert type(twin) is LogisticRegression
    assert_array_equal(twin.predict(X), model.predict(X))
    assert_allclose(twin.predict_proba(X), expected)
    assert_allclose(twin.decision_function(X), model.decision_function(X))
    twin.coef_[:], twin.intercept_[:] = 0, 0
    assert_array_equal(model.predict_proba(X), expected)


@dense_and_sparse
@pytest.mark.parametrize(("m", "k"), [(2, 1), (2, 5), (20, 3), (20, 18), (20, 99)])
def test_top_k_is_the_head_of_the_sorted_probabilities(draw, form, m, k):
    X, names = draw(60)[0], np.array([f"class {i}" for i in range(m)])
    model = fit(X, names[np.arange(60) % m], tol=1e-4)
    labels, probabilities = model.predict_top_k(form(X), k)
    everything = model.predict_proba(X)
    assert_array_equal(labels, model.classes_[np.argsort(-everything)[:, :k]])
    assert_allclose(probabilities, -np.sort(-everything)[:, :k])


def test_top_k_breaks_ties_as_predict_does(draw):
    X = draw()[0]
    model = fit(X, np.arange(90) % 3, alpha=1e6, l1_ratio=1, fit_intercept=False)
    assert model.predict_top_k(X[:1], 3)[0].tolist() == [[0, 1, 2]]
    assert model.predict(X[:1]) == 0


@pytest.mark.parametrize("k", [0, -1, 1.5, True, None])
def test_a_bad_k_is_named(draw, k):
    X, y = draw()
    with pytest.raises(ValueError, match="k must"):
        fit(X, y).predict_top_k(X, k)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": 2, "C": 2}, "alpha=2 and C=2"),
        ({"solver": "piano", "grouped": True, "l1_ratio": 1}, "grouped=True; solver='auto' can"),
        ({"solver": "piano", "grouped": True, "max_nonzero": 2}, "grouped=True; solver='auto' can"),
        ({"solver": "irls", "max_nonzero": 2}, "cannot solve .* L0"),
        ({"penalty_factor": [1, 1]}, "penalty_factor has shape"),
        ({"penalty_factor": [1, 1, 1, 1, -1]}, "penalty_factor must be finite and not negative"),
        ({"penalty_factor": [1, 1, 1, 1, np.inf]}, "penalty_factor must be finite"),
        ({"penalty_factor": {"a": 0}}, "penalty_factor must hold one number"),
        ({"standardize": "yes"}, "standardize must be True or False"),
        ({"offset": np.zeros(90)}, "offset has shape"),
        ({"offset": np.full((90, 3), np.nan)}, "offset contains NaN"),
        ({"y": -np.ones((90, 3))}, "table y .* not negative"),
        ({"y": np.full((90, 3), np.nan)}, "table y contains NaN"),
        ({"y": np.full((90, 2), "a")}, "table y must be numeric"),
        ({"y": np.zeros((90, 3))}, "no class"),
        ({"y": np.ones((90, 1)) * [0, 1, 0]}, "only one class"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_and_contradictory_options_are_named(draw, arguments, message):
    X, y = draw()
    with pytest.raises(ValueError, match=message):
        fit(**{"X": X, "y": y} | arguments)
