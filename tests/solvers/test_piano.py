"""solver="piano" against the paper's formulas, written out in plain NumPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax
from sklearn.datasets import load_iris

from pianomlr import PianoClassifier, solve
from pianomlr._fitting.training_data import training_data
from pianomlr._runtime.kernels import native
from pianomlr._solvers.paper.levels import find_levels

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]


def draw(seed, n=24, d=4, m=3, density=1.0):
    """The paper's simulation: normal features and a uniform start."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < density)
    return X, np.arange(n) % m, rng.random((m, d))


def loss(X, y, W):
    scores = X @ W.T
    return (logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]).sum()


def run(X, y, start, iterations, **options):
    limits = {"stop": "change", "tol": 0, "max_iter": iterations, "n_jobs": 1}
    return solve(X, y, solver="piano", init=start, **limits, **options)


def never_rises(objective):
    return np.isfinite(objective).all() and (np.diff(objective) <= 1e-12 * objective[:-1]).all()


class Surrogate:
    """The paper's g(w_il | w^k), with its names, and with sample weights s."""

    def __init__(self, X, y, W, s=1.0, offset=0.0):
        self.X, self.W, self.d = X, W, X.shape[1]
        self.z = X @ W.T + offset
        self.a = s / np.exp(self.z).sum(axis=1)
        self.v = (np.eye(len(W))[y].T * s) @ X

    def terms(self, i, k, w):
        return self.a * np.exp(self.d * self.X[:, k] * (w - self.W[i, k]) + self.z[:, i])

    def g(self, W):
        sums = [self.terms(i, k, w).sum() / self.d for (i, k), w in np.ndenumerate(W)]
        return np.reshape(sums, W.shape) - W * self.v

    def minimiser(self, i, k, l1=0.0, l2=0.0):
        """Tables 1 and 2: test h at zero, then widen [0, b] until the sign changes."""

        def h(w):
            return self.terms(i, k, w) @ self.X[:, k] - self.v[i, k] + l2 * w

        if abs(h(0)) <= l1:
            return 0.0
        side = -np.sign(h(0))
        b = 0.1 * side
        while side * h(b) + l1 < 0:
            b *= 2
        return brentq(lambda w: h(w) + side * l1, 0, b, xtol=1e-14)

    def minimisers(self, l1=0.0, l2=0.0):
        l1, l2 = np.broadcast_to(l1, self.d), np.broadcast_to(l2, self.d)
        best = [self.minimiser(i, k, l1[k], l2[k]) for i, k in np.ndindex(self.W.shape)]
        return np.reshape(best, self.W.shape)

    def gains(self, W, l2=0.0):
        return self.g(0 * W) - self.g(W) - l2 * W**2 / 2


def keep_largest(W, ranks, beta):
    return W * (ranks >= np.sort(ranks, axis=None)[-beta])


@pytest.mark.parametrize("root_finder", ["newton", "bisection"])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("l1", "l2"), [(0, 0), (2, 0), (0, 2), (2, 1)])
@pytest.mark.parametrize("intercept", [False, True])
def test_tables_1_and_2(root_finder, layout, l1, l2, intercept):
    X, y, start = draw(0, density=0.7)
    penalty = {"alpha": l1 + l2, "l1_ratio": l1 / (l1 + l2 or 1)}
    result = run(
        layout(X), y, start, 12, root_finder=root_finder, fit_intercept=intercept, **penalty
    )
    A = np.column_stack([X, np.ones(len(X))]) if intercept else X
    W = np.column_stack([start, np.zeros(3)]) if intercept else start
    penalised = np.arange(A.shape[1]) < 4
    for k, recorded in enumerate(result.history.objective):
        if k:
            W = Surrogate(A, y, W).minimisers(l1 * penalised, l2 * penalised)
        coef = W[:, :4]
        expected = loss(A, y, W) + l1 * np.abs(coef).sum() + l2 * (coef**2).sum() / 2
        assert recorded == pytest.approx(expected, rel=1e-10)
    assert k == 12
    np.testing.assert_allclose(result.coef, coef, atol=1e-10)
    np.testing.assert_array_equal(result.coef == 0, coef == 0)
    assert (coef == 0).any() == (l1 > 0)
    if intercept:
        np.testing.assert_allclose(result.intercept, W[:, 4] - W[:, 4].mean(), atol=1e-10)


@pytest.mark.parametrize("root_finder", ["newton", "bisection"])
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("beta", "price", "l2"), [(5, 0, 0), (5, 0, 1), (None, 0.1, 0), (None, 0.1, 1), (7, 0.1, 0)]
)
def test_table_3_and_its_penalised_form(root_finder, layout, beta, price, l2):
    X, y, start = draw(1, density=0.7)
    options = {"max_nonzero": beta, "l0_alpha": price, "alpha": l2, "root_finder": root_finder}
    result = run(layout(X), y, start, 6, **options)
    W = keep_largest(start, np.abs(start), beta or start.size)
    for _ in range(6):
        surrogate = Surrogate(X, y, W)
        best = surrogate.minimisers(l2=l2)
        gains = surrogate.gains(best, l2)
        W = keep_largest(best, gains, beta or W.size) * (gains > price)
    assert 0 < np.count_nonzero(W) < W.size
    np.testing.assert_allclose(result.coef, W, atol=1e-10)
    expected = loss(X, y, W) + price * np.count_nonzero(W) + l2 * (W**2).sum() / 2
    assert result.objective == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("m", [2, 3])
def test_estimator_with_weights_and_offsets(layout, m):
    """Two classes share one score: the first class's weights stay at zero."""
    X, y, _ = draw(2, m=m, density=0.7)
    rng = np.random.default_rng(2)
    s, offset = rng.integers(0, 4, len(y)), rng.normal(size=(len(y), m))
    model = PianoClassifier(1.5, l1_ratio=0.5, solver="piano", tol=0, max_iter=5, n_jobs=1)
    model.fit(layout(X), y, sample_weight=s, offset=offset)
    A, strength = np.column_stack([X, np.ones(len(X))]), [0.75] * 4 + [0]
    W = np.zeros((m, 5))
    W[:, 4] = np.log(np.bincount(y, s) / s[y == 0].sum())
    for _ in range(5):
        W = Surrogate(A, y, W, s, offset).minimisers(strength, strength)
        W[0] *= m > 2
    np.testing.assert_allclose(model.coef_, W[m == 2 :, :4], atol=1e-10)
    intercept = W[1:, 4] if m == 2 else W[:, 4] - W[:, 4].mean()
    np.testing.assert_allclose(model.intercept_, intercept, atol=1e-10)


@pytest.mark.parametrize("seed", range(10))
def test_surrogate_majorises_and_the_step_descends_by_at_least_its_fall(seed):
    X, y, start = draw(seed)
    surrogate = Surrogate(X, y, start)
    constant = loss(X, y, start) - surrogate.g(start).sum()
    step = run(X, y, start, 1)
    bound = surrogate.g(step.coef).sum() + constant
    assert step.objective <= bound < loss(X, y, start)
    rng = np.random.default_rng(seed)
    for size in (1e-3, 0.1, 2):
        W = start + size * rng.normal(size=start.shape)
        assert surrogate.g(W).sum() + constant >= max(loss(X, y, W), bound)


@pytest.mark.parametrize("root_finder", ["newton", "bisection"])
@pytest.mark.parametrize(
    "penalty",
    [
        {},
        {"alpha": 0.5},
        {"alpha": 0.5, "l1_ratio": 1},
        {"alpha": 1e-3, "l1_ratio": 0.5},
        {"max_nonzero": 3},
        {"l0_alpha": 0.1},
        {"max_nonzero": 3, "l0_alpha": 0.1, "alpha": 0.1, "l1_ratio": 0.5},
    ],
    ids=str,
)
def test_objective_never_rises(root_finder, penalty):
    for seed in range(12 if root_finder == "bisection" else 40):
        rng = np.random.default_rng(seed)
        d, m, density = rng.choice([2, 12, 200]), rng.integers(2, 5), rng.choice([0.2, 1])
        X, y, start = draw(seed, 15, d, m, density)
        X = (np.abs(X) if seed % 3 == 0 else X) * 10 ** rng.uniform(-2, 2, d)
        start = (start - seed % 2 / 2) * rng.choice([0, 1, 1e3])
        options = {"fit_intercept": seed % 4 == 0, "sample_weight": np.arange(15) % 7, **penalty}
        result = run(X, y, start, 8, root_finder=root_finder, **options)
        assert never_rises(result.history.objective), seed
        assert np.isfinite(result.coef).all(), seed


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("m", [2, 3])
def test_reaches_the_optimum(l1_ratio, m):
    X, y, _ = draw(3, n=40, m=m)
    fits = [
        PianoClassifier(l1_ratio=l1_ratio, solver=solver, tol=tol, n_jobs=1).fit(X, y)
        for solver, tol in [("piano", 1e-6), ("auto", 1e-10)]
    ]
    assert fits[0].converged_
    assert -1e-9 <= fits[0].objective_ / fits[1].objective_ - 1 <= 1e-6
    assert fits[0].objective_ - fits[1].objective_ <= fits[0].dual_gap_


def test_slow_progress_is_not_called_convergence():
    X, y = load_iris(return_X_y=True)
    early = solve(X, y, solver="piano", alpha=1, stop="change")
    changes = -np.diff(early.history.objective) / early.history.objective[:-1]
    assert early.status == "small_change"
    assert changes[-1] <= 1e-3 < changes[:-1].min()
    assert early.objective > 1.2 * solve(X, y, alpha=1).objective
    assert solve(X, y, solver="piano", alpha=1, tol=1e-3, max_iter=400).status == "max_iter"


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("l1", "intercept"), [(0, False), (60, True)])
@pytest.mark.parametrize("odd_entry", [1.0, 0.5])
def test_whole_numbers_are_merged_and_give_the_same_step(layout, l1, intercept, odd_entry):
    rng = np.random.default_rng(0)
    X = rng.choice([-2.0, 0, 1, 4], size=(6000, 4)) + np.array([0, 0, 2, 5])
    X[7, 0], y, start = odd_entry, np.arange(6000) % 3, rng.random((3, 4)) / 4
    assert (find_levels(training_data(layout(X), y)[0]) is None) == (odd_entry == 0.5)
    result = run(layout(X), y, start, 1, alpha=l1, l1_ratio=1, fit_intercept=intercept)
    A = np.column_stack([X, np.ones(len(X))]) if intercept else X
    W = np.column_stack([start, np.zeros(3)]) if intercept else start
    expected = Surrogate(A, y, W).minimisers(l1 * (np.arange(A.shape[1]) < 4))
    np.testing.assert_allclose(result.coef, expected[:, :4], atol=1e-10)


def test_levels_whose_probabilities_underflow_give_the_same_step(monkeypatch):
    X = np.random.default_rng(0).integers(1, 4, size=(6000, 4)).astype(float)
    y, start = np.arange(6000) % 3, np.outer([0, 1, 300], np.ones(4))
    merged = run(X, y, start, 2)
    monkeypatch.setattr("pianomlr._solvers.paper.piano.find_levels", lambda data: None)
    np.testing.assert_allclose(merged.coef, run(X, y, start, 2).coef, rtol=1e-12)


def test_float32_and_threads_give_the_same_iterates():
    X, y, start = draw(4, n=300, d=60)
    X = X.astype(np.float32)
    expected = run(X.astype(np.float64), y, start, 3).coef
    other = solve(X, y, solver="piano", init=start, max_iter=3, n_jobs=2).coef
    np.testing.assert_allclose(other, expected, atol=1e-10)


@pytest.mark.parametrize("alpha", [0, 1])
def test_rows_without_weight_are_as_good_as_deleted(alpha):
    X, y, start = draw(5)
    weight = np.arange(len(y)) % 4
    X[weight > 0, 0] = 0
    X[:, 1] = np.abs(X[:, 1]) * np.where(weight > 0, y > 0, -1)
    repeated = np.arange(len(y)).repeat(weight)
    np.testing.assert_allclose(
        run(X, y, start, 4, alpha=alpha, sample_weight=weight).coef,
        run(X[repeated], y[repeated], start, 4, alpha=alpha).coef,
        atol=1e-10,
    )


# The corrections, numbered as in docs/paper.md.


def test_correction_1_the_gradient_has_a_plus_sign():
    X, y, start = draw(0)
    r = (softmax(X @ start.T, axis=1) - np.eye(3)[y]).T @ X
    nudges = 1e-6 * np.eye(start.size).reshape(-1, *start.shape)
    slopes = [(loss(X, y, start + e) - loss(X, y, start - e)) / 2e-6 for e in nudges]
    np.testing.assert_allclose(r.ravel(), slopes, atol=1e-6)
    step = solve(X, y, solver="bohning", init=start, max_iter=1).coef - start
    np.testing.assert_allclose(step, -2 * r @ np.linalg.inv(X.T @ X), atol=1e-9)
    assert loss(X, y, start + step) < loss(X, y, start) < loss(X, y, start - step)


@pytest.mark.parametrize("solver", ["irls", "bohning"])
def test_correction_2_the_hessian_and_its_bound_are_singular(solver):
    X, y, start = draw(0)
    start /= 4
    P = softmax(X @ start.T, axis=1)
    matrix = {
        "irls": sum(
            np.kron(np.diag(p) - np.outer(p, p), np.outer(x, x)) for p, x in zip(P, X, strict=True)
        ),
        "bohning": np.kron((np.eye(3) - 1 / 3) / 2, X.T @ X),
    }[solver]
    assert np.linalg.matrix_rank(matrix) == start.size - X.shape[1]
    r = ((P - np.eye(3)[y]).T @ X).ravel()
    step = solve(X, y, solver=solver, init=start, max_iter=1).coef - start
    np.testing.assert_allclose(step.ravel(), -np.linalg.pinv(matrix, 1e-10) @ r, atol=1e-9)


@pytest.mark.parametrize("bisect", [False, True])
@pytest.mark.parametrize(
    ("v", "x", "l1", "minimiser"),
    [
        (-10, [5, -4], 0, -0.260878),
        (20, [3, 4], 0, 0.291094),
        (-10, [5, -4], 1, -0.241198),
        (20, [3, 4], 1, 0.277000),
        (0, [5, -4], 1, 0),
    ],
    ids=["f1", "f2", "f3", "f4", "f5"],
)
def test_correction_3_the_worked_examples(bisect, v, x, l1, minimiser):
    """Each is -v w + sum exp(x w) + l1 |w|. The kernel's slope is sum q x exp(x w) - v."""
    w, column = np.zeros(1), native.dense(np.array([x], float))
    v, l1, l2 = np.array([[v], [l1], [0]], float)
    native.piano_step(column, np.zeros(2), v, l1, l2, 1.0, bisect, w, None, native.Workspace(1))
    assert w[0] == pytest.approx(minimiser, abs=1e-6)


def test_correction_4_table_2_tests_h_at_zero():
    """At the optimum |h(w)| = 1 for each nonzero weight, so a test there would zero them all."""
    X, y, _ = draw(0)
    lasso = {"alpha": 1, "l1_ratio": 1}
    optimum = solve(X, y, tol=1e-13, **lasso).coef
    h = (softmax(X @ optimum.T, axis=1) - np.eye(3)[y]).T @ X
    assert optimum.any()
    assert np.abs(h).max() <= 1 + 1e-5
    np.testing.assert_allclose(run(X, y, optimum, 1, **lasso).coef, optimum, atol=1e-5)


@pytest.mark.parametrize("root_finder", ["newton", "bisection"])
def test_correction_5_large_d_does_not_overflow(root_finder):
    X, y, start = draw(0, n=20, d=2000, m=2)
    d = X.shape[1]
    assert (d * X * start[0]).max() > np.log(np.finfo(float).max)
    result = run(X, y, start, 1, root_finder=root_finder)
    log_p = X @ start.T - logsumexp(X @ start.T, axis=1, keepdims=True)
    for i, step in enumerate(result.coef - start):
        slope = (X * np.exp(log_p[:, [i]] + d * X * step)).sum(axis=0) - X[y == i].sum(axis=0)
        np.testing.assert_allclose(slope, 0, atol=1e-8)
    assert result.objective < result.history.objective[0]


@pytest.mark.parametrize("root_finder", ["newton", "bisection"])
def test_correction_6_weights_without_a_minimiser(root_finder):
    X, y, start = draw(0)
    X[:, 0], X[:, 1], X[:, 2] = 2.0 * (y > 0), -4.0 * (y > 0), 0
    step = run(X, y, start, 1, root_finder=root_finder).coef - start
    np.testing.assert_allclose(step[0, :2], [-1 / 2, 1 / 4])
    assert not step[:, 2].any()
    assert never_rises(run(X, y, start, 100, root_finder=root_finder).history.objective)


def small_l0_runs():
    for seed in range(40):
        yield draw(seed, n=5, d=12, m=2)


def test_correction_7_table_3_must_rank_by_the_gain():
    rises = 0
    for X, y, start in small_l0_runs():
        W = keep_largest(start, start, 6)
        result = run(X, y, start, 30, max_nonzero=6)
        assert result.history.objective[0] == pytest.approx(loss(X, y, W))
        assert result.objective == pytest.approx(loss(X, y, result.coef))
        assert never_rises(result.history.objective)
        assert np.count_nonzero(result.coef) <= 6
        best = run(X, y, W, 1).coef
        printed = keep_largest(best, -Surrogate(X, y, W).g(best), 6)
        rises += loss(X, y, printed) > loss(X, y, W)
    assert rises > 0


def test_correction_8_table_3_seldom_changes_its_first_choice_of_support():
    stuck = [
        np.array_equal(*(run(X, y, 0 * start, k, max_nonzero=6).coef != 0 for k in (1, 30)))
        for X, y, start in small_l0_runs()
    ]
    assert np.mean(stuck) > 0.75


def test_correction_9_poker_hand_has_ten_features(shared):
    with np.load(shared / "data" / "poker.npz") as file:
        assert file["X"].shape == (25010, 10)
