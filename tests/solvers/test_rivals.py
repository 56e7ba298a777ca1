"""The paper's rivals: each takes its own steps, and reaches the default solver's optimum."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp, softmax
from sklearn.exceptions import ConvergenceWarning

from pianomlr import PianoClassifier, solve
from pianomlr._runtime import memory
from pianomlr._solvers.paper.rivals import lbfgs, parallel

SMOOTH = ["irls", "lc", "consensus-admm"]
L1 = ["bohning", "admm", "flexa", "gj-flexa", "inexact-gj"]
CASES = [(solver, 0) for solver in SMOOTH + L1] + [(solver, 1) for solver in L1]

pytestmark = pytest.mark.filterwarnings("error")


def draw(n=40, d=4, m=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.7)
    y = (X[:, :2] @ rng.normal(size=(2, m)) / 2 + rng.gumbel(size=(n, m))).argmax(axis=1)
    return X, y, rng.random((m, d))


def objective(X, y, W, b=0, alpha=0, l1_ratio=0):
    scores = X @ W.T + b
    loss = (logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]).sum()
    return loss + alpha * (l1_ratio * np.abs(W).sum() + (1 - l1_ratio) * (W**2).sum() / 2)


def derivatives(X, y, W):
    """The loss's gradient, and its Hessian's diagonal."""
    P = softmax(X @ W.T, axis=1)
    return (P - np.eye(len(W))[y]).T @ X, (P * (1 - P)).T @ X**2


def soft(a, b):
    return np.sign(a) * np.maximum(np.abs(a) - b, 0)


def steps(X, y, solver, start, count=1, **options):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        return solve(X, y, solver=solver, init=start, max_iter=count, **options).coef


def assert_optimal(value, optimum, tol=1e-6):
    assert -1e-9 <= value / optimum - 1 <= tol


@pytest.mark.parametrize(("solver", "l1_ratio"), CASES)
@pytest.mark.parametrize(("m", "intercept"), [(2, False), (3, True)])
def test_solve_reaches_the_optimum(solver, l1_ratio, m, intercept):
    X, y, start = draw(m=m)
    penalty = {"alpha": 2 * l1_ratio, "l1_ratio": l1_ratio}
    best = solve(X, y, fit_intercept=intercept, tol=1e-11, **penalty)
    before = start.copy()
    result = solve(X, y, solver=solver, fit_intercept=intercept, init=start, **penalty)
    assert result.status == "converged"
    assert_optimal(result.objective, best.objective)
    assert result.objective == pytest.approx(
        objective(X, y, result.coef, result.intercept, **penalty), rel=1e-12
    )
    history = result.history.objective
    assert history[0] == pytest.approx(objective(X, y, start, **penalty), rel=1e-12)
    assert "admm" in solver or (np.diff(history) <= 0).all()
    assert result.intercept.any() == intercept
    np.testing.assert_array_equal(start, before)
    if l1_ratio:
        idle = np.abs(derivatives(X, y, best.coef)[0]) < 1
        assert idle.any()
        assert not result.coef[idle & (best.coef == 0)].any()


@pytest.mark.parametrize(("solver", "l1_ratio"), CASES)
@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_estimator_with_every_option(solver, l1_ratio, m, layout):
    X, y, _ = draw(m=m)
    rng = np.random.default_rng(1)
    extras = {"sample_weight": rng.integers(0, 3, len(y)), "offset": rng.normal(size=(len(y), m))}
    options = {"alpha": 3, "l1_ratio": l1_ratio / 2, "penalty_factor": [0, 1, 2, 1]}
    X = layout(X.astype(np.float32))
    best = PianoClassifier(tol=1e-11, **options).fit(X, y, **extras)
    model = PianoClassifier(solver=solver, **options).fit(X, y, **extras)
    assert model.converged_
    assert_optimal(model.objective_, best.objective_)
    np.testing.assert_allclose(model.predict_proba(X), best.predict_proba(X), atol=5e-3)


@pytest.mark.parametrize(("solver", "l1_ratio"), CASES)
def test_empty_constant_and_duplicate_columns_from_a_wild_start(solver, l1_ratio):
    X, y, start = draw(d=6)
    X[:, 2], X[:, 3], X[:, 4] = 0, 1, X[:, 0]
    options = {"alpha": l1_ratio, "l1_ratio": l1_ratio, "fit_intercept": True, "tol": 1e-4}
    result = solve(X, y, solver=solver, init=30 * start, **options)
    assert result.status == "converged"
    assert_optimal(result.objective, solve(X, y, **options | {"tol": 1e-11}).objective, 1e-4)


@pytest.mark.parametrize("solver", SMOOTH + L1)
@pytest.mark.parametrize(("stop", "status"), [("optimal", "converged"), ("change", "small_change")])
def test_a_start_at_the_optimum(solver, stop, status):
    X, y = np.array([[1.0], [1], [-2], [-2]]).repeat(4, axis=0), np.arange(16) % 2
    result = solve(X, y, solver=solver, alpha=1, stop=stop)
    assert result.status == status
    assert result.objective == pytest.approx(16 * np.log(2))


@pytest.mark.parametrize("solver", SMOOTH + L1)
def test_separable_classes_give_finite_weights_and_a_warning(solver):
    X, _, _ = draw(n=12)
    with pytest.warns(ConvergenceWarning):
        result = solve(X, X.sum(axis=1) > 0, solver=solver, max_iter=60)
    assert np.isfinite(result.coef).all()
    assert result.objective < result.history.objective[0] / 4


@pytest.mark.parametrize("solver", SMOOTH + L1)
def test_a_table_of_counts(solver):
    X, _, _ = draw(n=12)
    counts = np.random.default_rng(0).integers(0, 4, (12, 3))
    best = solve(X, counts, alpha=5, tol=1e-11)
    assert_optimal(solve(X, counts, solver=solver, alpha=5).objective, best.objective)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_bohning_takes_the_papers_soft_threshold_steps(layout):
    X, y, start = draw()
    W, B = start.copy(), np.diag(np.kron((np.eye(3) - 1 / 3) / 2, X.T @ X)).reshape(3, 4)
    for i in np.ndindex(W.shape):
        W[i] = soft(W[i] - derivatives(X, y, W)[0][i] / B[i], 2 / B[i])
    found = steps(layout(X), y, "bohning", start, alpha=2, l1_ratio=1)
    np.testing.assert_allclose(found, W, atol=1e-12)


@pytest.mark.parametrize("solver", ["flexa", "gj-flexa", "inexact-gj"])
def test_facchineis_methods_differ_in_what_each_weight_sees(solver):
    X, y, start = draw(d=5)
    tau = (X**2).sum() / (2 * 6)

    def responses(W):
        gradient, curvature = derivatives(X, y, W)
        return soft(W - gradient / (curvature + tau), 2 / (curvature + tau))

    way = np.abs(responses(start) - start)
    selected = way >= way.max() / 10
    assert 1 < selected.sum() < selected.size
    W = start.copy()
    for i, k in np.ndindex(W.shape):
        same_part = (np.arange(5) < 3) == (k < 3)
        seen = {"flexa": start, "gj-flexa": W, "inexact-gj": np.where(same_part, W, start)}[solver]
        best = responses(seen)[i, k]
        if selected[i, k] or solver == "inexact-gj":
            W[i, k] = best and W[i, k] + 0.9 * (best - W[i, k])
    np.testing.assert_allclose(steps(X, y, solver, start, alpha=2, l1_ratio=1), W, atol=1e-12)


def test_lc_minimises_its_bound(monkeypatch):
    monkeypatch.setattr(lbfgs, "REDUCTION", 1e-9)
    X, y, start = draw()
    a = 1 / np.exp(X @ start.T).sum(axis=1, keepdims=True)
    W = steps(X, y, "lc", start)
    np.testing.assert_allclose((a * np.exp(X @ W.T) - np.eye(3)[y]).T @ X, 0, atol=1e-5)


def test_admm_thresholds_the_proximal_point(monkeypatch):
    monkeypatch.setattr(lbfgs, "REDUCTION", 1e-9)
    X, y, start = draw()
    W = start.copy()
    for _ in range(1000):
        W -= (derivatives(X, y, W)[0] + W - start) / 20
    found = steps(X, y, "admm", start, alpha=0.3, l1_ratio=1)
    np.testing.assert_allclose(found, soft(W, 0.3), atol=1e-5)


@pytest.mark.parametrize("solver", ["lc", "consensus-admm"])
def test_threads_reach_the_optimum(solver, monkeypatch):
    monkeypatch.setattr(parallel, "WORK_PER_THREAD", 1)
    X, y, _ = draw()
    result = solve(X, y, solver=solver, alpha=3, n_jobs=2)
    assert_optimal(result.objective, solve(X, y, alpha=3, tol=1e-11).objective)


@pytest.mark.parametrize(
    ("solver", "options"),
    [(solver, {"l1_ratio": 1}) for solver in SMOOTH]
    + [(solver, {"max_nonzero": 2}) for solver in SMOOTH + L1]
    + [(solver, {"l1_ratio": 1, "grouped": True}) for solver in L1],
)
def test_refusals_name_a_solver_that_can(solver, options):
    X, y, _ = draw()
    with pytest.raises(ValueError, match=f"solver='{solver}' cannot .* solver='auto' can"):
        solve(X, y, solver=solver, alpha=1, **options)


@pytest.mark.parametrize(
    ("solver", "d"),
    [
        ("irls", 10**4),
        ("bohning", 10**4),
        ("lc", 10**5),
        ("admm", 10**5),
        ("consensus-admm", 10**5),
        ("flexa", 3 * 10**5),
    ],
)
def test_refuses_what_memory_cannot_hold(solver, d, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2**26)
    X = sparse.eye_array(6, d, format="csr")
    with pytest.raises(MemoryError, match=r"GiB.*solver='auto'"):
        solve(X, np.arange(6) % 3, solver=solver, alpha=1)
