"""Sparse fits of many classes: the optimum, without an array of features or rows by classes."""

from functools import partial

import numpy as np
import pytest
from allocation import at_most
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Objective
from problems import draw
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import pianomlr
from pianomlr import PianoClassifier
from pianomlr._data import LocalData, Support, Weights
from pianomlr._fitting.options import Options
from pianomlr._fitting.training_data import training_data
from pianomlr._objective import duality
from pianomlr._solvers.sampled.watchdog import Watchdog

Lasso = partial(PianoClassifier, l1_ratio=1, sparse_coef=True, n_jobs=1)


def documents(n, d, m, words=4):
    """Each row has one of its class's two words, and some at random."""
    rng, y = np.random.default_rng(0), np.arange(n) % m
    own = rng.integers(d, size=(m, 2))[y, rng.integers(2, size=n)]
    columns = np.column_stack([own, rng.integers(d, size=(n, words - 1))]).ravel()
    entries = rng.uniform(0.5, 1.5, n * words), (np.arange(n).repeat(words), columns)
    return sparse.csr_array(entries, shape=(n, d)), y


@pytest.fixture
def scans(monkeypatch):
    """Counts the checks of optimality that streamed their classes."""
    calls, scan = [], LocalData.scan
    monkeypatch.setattr(LocalData, "scan", lambda *a: calls.append(1) or scan(*a))
    return calls


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_scan_lists_the_largest_entries_and_bounds_the_rest(single, form, threads):
    (n, d, m), rng = (150, 30, 37), np.random.default_rng(1)
    X, y = documents(n, d, m)
    mass, offset = rng.random(n), rng.normal(size=(n, m))
    support = Support(d, m, np.sort(rng.choice(d * m, 90, replace=False)))
    weights = Weights(support, rng.normal(size=support.size))
    judge, point = (
        Objective(X, y, mass, offset, alpha=0),
        (weights.dense_coef(), weights.intercepts),
    )
    gradient, close = X.T @ judge.residuals(*point), partial(assert_allclose, atol=1e-4 * single)

    data, _ = training_data(form(X), y, mass, offset, n_jobs=threads)
    scan = data.scan(weights, np.full(d, 1e-3), np.full(m, 3), single)
    listed = scan.gradient.support.keys
    assert scan.loss == pytest.approx(judge.value(*point), rel=1e-5 if single else 1e-12)
    close(scan.gradient.values[:-m], gradient.flat[listed])
    unbounded = data.scan(weights, np.full(d, np.inf), np.full(m, 3), single)
    close(unbounded.norms, np.linalg.norm(gradient, axis=1))
    close(unbounded.largest, np.abs(gradient).max(axis=1))
    rest = np.abs(gradient)
    rest.flat[support.keys] = 0
    best = np.argsort(-rest, axis=0)[:3] * m + np.arange(m)
    assert_array_equal(listed, np.union1d(support.keys, best))
    rest.flat[listed] = 0
    close(scan.largest, rest.max(axis=1))


@pytest.mark.parametrize(
    "settings",
    [
        {"alpha": 1.0},
        {"alpha": 2.0, "l1_ratio": 0.5, "fit_intercept": False},
        {"alpha": 8.0, "standardize": True},
        {"alpha": 8.0, "grouped": True},
    ],
    ids=["lasso", "net", "standardized", "groups"],
)
def test_a_streamed_fit_is_optimal_and_its_gap_is_true(settings, scans):
    X, y = documents(900, 60, 300)
    judge = Objective(X, y, **{"l1_ratio": 1} | settings)
    model, loose = (Lasso(tol=tol, **settings).fit(X, y) for tol in (1e-10, 1e-2))
    assert scans
    assert model.converged_
    assert 100 < model.coef_.nnz < 60 * 300
    assert model.objective_ == pytest.approx(judge.value(model.coef_, model.intercept_), rel=1e-12)
    assert max(np.abs(g).max() for g in judge.subgradient(model.coef_, model.intercept_)) < 1e-3
    assert model.dual_gap_ < 1e-3 * model.objective_
    assert loose.objective_ - model.objective_ <= min(loose.dual_gap_, 1e-2 * model.objective_)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("shift", [-3, 0, 3])
def test_the_streamed_gap_allows_for_all_that_relabelling_can_add(grouped, shift):
    rng = np.random.default_rng(0)
    X, y = rng.uniform(-1, 1, (60, 5)) + shift, np.arange(60) % 12
    problem = Options(l1_ratio=1, grouped=grouped).problem(training_data(X, y)[0])
    weights = Weights.from_coef(rng.normal(size=(12, 5)) / 10, rng.normal(size=12) / 5)
    gradient = problem.data.whole_gradient(weights).gradient
    over, under = np.maximum(gradient.intercepts, 0), np.maximum(-gradient.intercepts, 0)
    given = over[y] / 5  # of each row's label, shared among the under-predicted classes
    added = X.T @ (given[:, None] * (under / under.sum() - np.eye(12)[y]))

    slack = duality._slack(problem, over, under)
    assert (np.linalg.norm(added, 2 if grouped else np.inf, axis=1) <= slack).all()
    sizes = np.abs(gradient.dense_coef().T + added).ravel()
    assert (sizes <= duality._listed_sizes(problem, gradient, over, under)).all()


@pytest.mark.parametrize("signs", [[1], [-1], [1, -1]])
def test_a_rare_word_bounds_what_relabelling_can_add(signs):
    rng, y = np.random.default_rng(0), np.minimum(np.arange(200), 11)
    X = rng.choice(signs, (200, 30)) * (rng.random((200, 30)) < 0.03)
    problem = Options(l1_ratio=1).problem(training_data(X.astype(float), y)[0])
    intercepts = np.log(np.bincount(y)) + np.eye(12)[11] / 10
    gradient = problem.data.whole_gradient(Weights.empty(30, intercepts)).gradient
    over, under = np.maximum(gradient.intercepts, 0), np.maximum(-gradient.intercepts, 0)
    given = (over / np.bincount(y))[y]
    added = X.T @ (given[:, None] * (under / under.sum() - np.eye(12)[y]))
    sizes, bounds = gradient.dense_coef().T, duality._listed_sizes(problem, gradient, over, under)
    assert (np.abs(sizes + added).ravel() <= bounds + 1e-12).all()
    assert (bounds - np.abs(sizes).ravel()).max() < over.max() / 2  # the range alone allows all


@pytest.mark.parametrize(
    "settings",
    [
        {"alpha": 0.01, "l1_ratio": 0},
        {"alpha": 0.05},
        {"alpha": 0.3, "bounds": (0, 4)},
        {"alpha": 0.5, "grouped": True},
    ],
    ids=["ridge", "lasso", "bounds", "groups"],
)
def test_weak_penalties_on_wide_rows_end_where_dense_ones_do(settings):
    X, y = documents(600, 20, 260)
    X = sparse.csr_array(X * np.geomspace(0.1, 10, 20))
    wide, dense = (Lasso(sparse_coef=False, **settings).fit(x, y) for x in (X, X.toarray()))
    assert wide.converged_
    assert wide.objective_ == pytest.approx(dense.objective_, rel=1e-6)


def test_an_unpenalised_feature_gets_all_its_weights(scans):
    X, y = documents(900, 60, 300)
    X = sparse.hstack([np.tile([-1.0, 0, 2], (300, 1)).T.reshape(-1, 1), X], format="csr")
    model = Lasso(penalty_factor=np.arange(61) > 0, tol=1e-10).fit(X, y)
    slope = X.T @ Objective(X, y).residuals(model.coef_, model.intercept_)
    assert scans
    assert np.abs(slope[0]).max() < 1e-3
    assert np.abs(slope[1:]).max() < 1 + 1e-3


class TestNoLargeArray:
    """Weights, gradient or scores would each take 48 MB or more, or half that in float32."""

    LIMIT = 20e6

    @pytest.fixture(scope="class")
    @staticmethod
    def data():
        return documents(4000, 6000, 1500)

    @pytest.fixture(scope="class")
    @staticmethod
    def model(data):
        with at_most(TestNoLargeArray.LIMIT):
            return Lasso(alpha=1.5, tol=1e-3).fit(*data)

    @pytest.fixture(autouse=True)
    def small_blocks(self, monkeypatch):
        """Predictions hold a few blocks of scores, by default as large as this small whole."""
        monkeypatch.setattr("pianomlr._estimators.linear_model._BLOCK_VALUES", 2**17)
        monkeypatch.setattr("pianomlr._tuning.held_out._BLOCK_VALUES", 2**17)

    def test_fit(self, model):
        assert model.converged_
        assert sparse.issparse(model.coef_)
        assert model.coef_.nnz > 500
        assert model.dual_gap_ < 0.05 * model.objective_

    def test_predictions(self, model, data):
        X, _ = data
        with at_most(self.LIMIT):
            predicted, (labels, shares) = model.predict(X), model.predict_top_k(X, 3)
        scores = (X[-50:] @ model.coef_.T).toarray() + model.intercept_
        expected = np.exp(scores) / np.exp(scores).sum(axis=1, keepdims=True)
        assert_array_equal(predicted[-50:], scores.argmax(axis=1))
        assert_array_equal(labels[:, 0], predicted)
        assert_allclose(shares[-50:], -np.sort(-expected, axis=1)[:, :3])

    def test_saving_loading_and_summary(self, model, tmp_path):
        with at_most(self.LIMIT):
            model.save(tmp_path / "model")
            loaded = pianomlr.load(tmp_path / "model")
            assert str(loaded.summary())
        assert (loaded.coef_ != model.coef_).nnz == 0

    def test_checkpoints(self, model, data, tmp_path):
        settings = {"alpha": 2.5, "tol": 1e-2, "checkpoint": tmp_path / "fit"}
        with at_most(self.LIMIT):
            first = Lasso(**settings).fit(*data)
            with pytest.warns(ConvergenceWarning, match="max_iter"):
                resumed = Lasso(max_iter=0, **settings).fit(*data)
        assert resumed.objective_ == pytest.approx(first.objective_, rel=1e-12)

    def test_path(self, model, data):
        with at_most(self.LIMIT):
            found = pianomlr.path(*data, alphas=2, alpha_min_ratio=0.5, tol=1e-3, n_jobs=1)
        assert found.coefs[0].nnz == 0 < found.coefs[1].nnz

    def test_cross_validation(self, data):
        search = pianomlr.PianoClassifierCV(
            alphas=[2.5], l1_ratios=[1], cv=2, tol=1e-2, sparse_coef=True, n_jobs=1
        )
        with at_most(self.LIMIT):
            search.fit(*data)
        assert sparse.issparse(search.coef_)
        assert search.coef_.nnz > 0


@pytest.mark.parametrize(
    "settings", [{}, {"sparse_coef": True}, {"l1_ratio": 1}, {"solver": "piano"}], ids=str
)
def test_dense_weights_beyond_memory_are_refused_before_allocating(settings, monkeypatch):
    monkeypatch.setattr("pianomlr._runtime.memory.available_bytes", lambda: 2**30)
    X, y = documents(20_000, 30_000, 10_000)
    with at_most(20e6), pytest.raises(MemoryError, match=r"needs about [\d.,]+ GiB.*sparse_coef"):
        PianoClassifier(n_jobs=1, **settings).fit(X, y)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_memory_mapped_matrix_is_read_in_place(dtype, tmp_path):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((20_000, 200), dtype), rng.integers(3, size=20_000)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    with at_most(X.nbytes / 2):
        model = PianoClassifier(n_jobs=1).fit(mapped, y)
    assert_array_equal(model.coef_, PianoClassifier(n_jobs=1).fit(X, y).coef_)


@pytest.mark.parametrize("shift", [0, 100])
def test_a_class_that_starts_far_too_low_holds_up_no_other(shift):
    X, y = documents(400, 10, 40)
    model = Lasso(warm_start=True).fit(X, y)
    best, cold = model.objective_, model.n_iter_
    model.intercept_[9] -= 8  # a plain Newton step would raise it by thousands
    model.intercept_ += shift  # which changes no probability
    model.fit(X, y)
    assert model.converged_
    assert model.objective_ == pytest.approx(best, rel=1e-6)
    assert model.n_iter_ <= 2 * cold


def test_a_class_that_one_sample_misses_does_not_flood_the_next(spy):
    y, sizes = np.arange(3000) % 500, []
    spy(LocalData, "linearise", lambda found, *_: sizes.append(len(found.sample.score)))
    pianomlr.path(sparse.eye_array(500, format="csr")[y], y, alphas=[4], tol=1e-2, n_jobs=1)
    assert 0 < max(sizes) < 3000 * 500 / 10


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_wide_lasso_may_have_only_intercepts_to_fit(tol):
    X, y = documents(900, 60, 300)
    offset = np.random.default_rng(0).normal(size=(900, 300))
    model = Lasso(alpha=1e3, tol=tol).fit(X, y, offset=offset)
    residuals = Objective(X, y, offset=offset).residuals(model.coef_, model.intercept_)
    assert model.converged_
    assert model.coef_.nnz == 0
    assert np.abs(residuals.sum(axis=0)).max() < 100 * tol**0.5


def test_line_searches_leave_a_wide_ridge_balanced(spy):
    rng, y, cuts = np.random.default_rng(0), np.arange(520) % 260, []
    X = sparse.csr_array(rng.exponential(size=(520, 6)) ** 3 * (rng.random((520, 6)) < 0.4))
    spy(Watchdog, "move", lambda move, *_: cuts.append(move.length < 1))
    model = PianoClassifier(1e-3, n_jobs=1).fit(X, y)
    assert any(cuts)
    assert np.abs(model.coef_.sum(axis=0)).max() < 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_a_wide_lasso_leaves_nothing_between_twins(seed):
    rng, n, d, m = np.random.default_rng(seed), 4000, 100, 500
    X = rng.poisson(1 / np.arange(1, d + 1), (n, d)).astype(float)
    y = draw(rng, X @ (rng.normal(0, 3, (d, m)) * (rng.random((d, m)) < 0.1)))
    y[:m] = np.arange(m)
    X[:, 1::2] = X[:, ::2] * rng.normal(1, 0.005, (n, d // 2))
    X = sparse.csr_array(X)
    model, proven = Lasso(alpha=6).fit(X, y), Lasso(alpha=6, tol=1e-8, prove=True).fit(X, y)
    value = Objective(X, y, alpha=6, l1_ratio=1).value
    least = value(proven.coef_.toarray(), proven.intercept_)
    assert model.converged_ and proven.converged_
    assert value(model.coef_.toarray(), model.intercept_) <= least * (1 + model.tol)
