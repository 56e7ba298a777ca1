"""With hundreds of weights and next to no penalty, the sampled solver's verdict is still true."""

import numpy as np
import pytest
from problems import draw, rare_levels
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from pianomlr import PianoClassifier
from pianomlr._data import LocalData, SparseData
from pianomlr._solvers import row_space
from pianomlr._solvers.sampled import basis, margins

pytestmark = pytest.mark.filterwarnings("error")
stores = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])


def fit(X, y, alpha=0, **settings):
    return PianoClassifier(alpha, n_jobs=1, **settings).fit(X, y)


def powers(rng, n, degree):
    year = rng.integers(-3, 4, n)
    hidden = 0.15 * year**2 - (degree > 2) * (0.1 * year**3 - 0.7 * year)
    raw, centred = (np.vander(year + at, degree + 1, True)[:, 1:] for at in (2021.0, 0.0))
    return raw, centred, hidden


def timestamps(rng, n, filled=1.0):
    start, length = 1.7e9 + rng.uniform(0, 3e7, n), rng.uniform(0, 600, n)
    start, length = np.array([start, length]) * (rng.random(n) < filled)
    return (
        np.column_stack([start, start + length]),
        np.column_stack([start / 1e9, length]),
        length / 600,
    )


NEARLY_DEPENDENT = {
    "a year's square": lambda rng, n: powers(rng, n, 2),
    "a year's cube": lambda rng, n: powers(rng, n, 3),
    "timestamps": timestamps,
    "timestamps in some rows": lambda rng, n: timestamps(rng, n, 0.4),
}


def tables(kind, seed=0, n=2000, d=180):
    """With the raw columns, and with columns that span the same scores; then y."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.3)
    raw, plain, hidden = NEARLY_DEPENDENT[kind](rng, n)
    y = draw(rng, np.column_stack([hidden, Z[:, :2]]))
    return np.hstack([Z, raw]), np.hstack([Z, plain]), y


def check_same(model, plain):
    assert model.converged_ and plain.converged_
    assert model.objective_ == pytest.approx(plain.objective_, rel=1e-6)
    assert model.objective_ - plain.objective_ <= model.dual_gap_ <= 1e-6 * model.objective_


class TestNearlyDependentColumns:
    @stores
    @pytest.mark.parametrize("kind", NEARLY_DEPENDENT)
    def test_without_a_penalty(self, kind, store):
        raw, plain, y = tables(kind)
        check_same(fit(store(raw), y), fit(plain, y))

    @pytest.mark.parametrize(
        "settings", [{}, {"l1_ratio": 1}, {"l1_ratio": 1, "grouped": True}], ids=str
    )
    @pytest.mark.parametrize("kind", ["a year's square", "timestamps"])
    def test_unpenalised_among_penalised_ones(self, kind, settings):
        raw, plain, y = tables(kind)
        settings = settings | {"alpha": 5, "penalty_factor": np.arange(182) < 180}
        check_same(fit(raw, y, **settings), fit(plain, y, **settings))

    @pytest.mark.parametrize(
        "settings", [{"alpha": 1e-12}, {"alpha": 1e-12, "l1_ratio": 1}], ids=str
    )
    def test_under_a_tiny_penalty(self, settings):
        raw, plain, y = tables("a year's square")
        assert fit(raw, y, **settings).objective_ == pytest.approx(
            fit(plain, y).objective_, rel=1e-6
        )

    @pytest.mark.parametrize("seed", range(4))
    def test_a_ridge_leaves_nothing_between_twins(self, seed):
        """The gain there is a few times tol, and no step on the diagonal would find it."""
        rng = np.random.default_rng(seed)
        X = sparse.random_array((4000, 1500), density=0.01, rng=rng).toarray()
        X[:, :2] = rng.normal(size=(4000, 1)) + 0.005 * rng.normal(size=(4000, 2))
        X, y = sparse.csr_array(X), draw(rng, X[:, 1:4])
        assert fit(X, y, 1).objective_ <= fit(X, y, 1, tol=1e-10).objective_ * (1 + 1e-6)

    def test_beside_columns_that_few_rows_have(self):
        raw, plain, y = tables("a year's square", n=30_000, d=2)
        flags = np.zeros((len(y), 30))
        for flag in range(30):
            flags[
                [np.flatnonzero(y == k)[7 * flag + np.arange(k + 1)][-1] for k in range(3)], flag
            ] = 1
        check_same(fit(np.hstack([raw, flags]), y), fit(np.hstack([plain, flags]), y))

    def test_an_exact_dependence_among_them_is_no_direction(self):
        raw, plain, y = tables("a year's square")
        check_same(fit(np.hstack([raw, raw[:, -2:] / 3]), y), fit(plain, y))

    def test_what_float32_has_blurred_is_not_called_converged(self, sampled):
        rng = np.random.default_rng(0)
        x = rng.uniform(40, 40.05, 2000).astype(np.float32)
        y = draw(rng, np.outer(((x - 40.025) / 0.015) ** 2, [0, 0.4]))
        with pytest.warns(ConvergenceWarning, match="nearly repeat"):
            assert np.isnan(fit(np.column_stack([x, x * x]), y).dual_gap_)

    def test_bounds_allow_no_basis_and_so_no_verdict(self):
        raw, _, y = tables("a year's cube")
        with pytest.warns(ConvergenceWarning, match="nearly repeat"):
            fit(raw, y, bounds=(-1e12, 1e12))


@pytest.mark.parametrize("classes", [2, 8])
def test_a_lasso_on_a_raw_census_table_is_proven(classes):
    rng, n = np.random.default_rng(classes), 6000
    levels = [np.eye(k)[rng.choice(k, n, p=rng.dirichlet(np.ones(k)))] for k in (9, 16, 15, 42)]
    amounts = [rng.integers(17, 90, n), np.minimum(rng.lognormal(12, 0.6, n), 1.5e6).round()]
    X = np.column_stack([*amounts, (rng.random(n) < 0.08) * rng.lognormal(8.5, 1, n), *levels])
    y = draw(rng, (X - X.mean(axis=0)) / (X.std(axis=0) + 0.1) @ rng.normal(size=(85, classes)) / 3)
    model = fit(X, y, 1, l1_ratio=1, prove=True)
    assert model.converged_ and model.dual_gap_ <= 1e-6 * model.objective_


class TestSeparation:
    """All have far more weights than a linear program is given."""

    def check(self, X, y, match=""):
        with pytest.warns(ConvergenceWarning, match=f"no optimum exists.*{match}"):
            model = fit(X, y)
        assert model.objective_ <= fit(X, y, 1e-6, tol=1e-4).objective_ * (1 + 1e-4)

    @pytest.mark.parametrize("seed", range(2))
    def test_a_rare_level_that_a_class_lacks(self, seed):
        self.check(*rare_levels(seed), r"of class \d, by column \d+\.")

    @pytest.mark.parametrize("seed", range(3))
    def test_such_a_level_beside_a_year_and_its_square(self, seed):
        raw, _, y = tables("a year's square", seed)
        level = np.random.default_rng(seed).integers(12, size=len(y))
        y[(level == 3) & (y == 2)] = 1
        self.check(np.hstack([np.eye(12)[level], raw]), y, "class 2, by column 3")

    def test_the_level_that_has_no_column(self):
        _, plain, y = tables("a year's square")
        level = np.random.default_rng(0).integers(5, size=len(y))
        y[(level == 0) & (y == 2)] = 1
        self.check(np.hstack([np.eye(5)[level, 1:], plain]), y, "class 2, by columns 0, 1, 2, 3")

    def test_one_class_apart_from_classes_that_overlap(self):
        rng = np.random.default_rng(0)
        X = rng.normal(size=(3000, 320))
        y = np.where(X @ rng.normal(size=320) > 10, 0, 1 + draw(rng, X[:, :3]))
        self.check(X, y)

    def test_more_weights_than_rows(self):
        rng = np.random.default_rng(0)
        self.check(rng.normal(size=(200, 300)), rng.integers(3, size=200))

    def test_the_linear_program_gets_the_time_that_is_left(self, spy):
        from scipy import optimize

        limits, (X, y) = [], (np.arange(12.0).reshape(6, 2) % 5, [0, 1, 1, 0, 1, 0])
        spy(optimize, "linprog", lambda *_, options, **__: limits.append(options["time_limit"]))
        with pytest.warns(ConvergenceWarning, match="no optimum"):
            fit(X + np.c_[y, y] * 9, y)
        assert limits and max(limits) <= margins._MOST_SECONDS


@pytest.mark.parametrize("route", ["basis", "row space"])
def test_no_factorisation_begins_that_would_outlast_max_time(route, monkeypatch, spy):
    raw, _, y = tables("timestamps")
    X, y, alpha = (raw, y, 0) if route == "basis" else (raw[:60], y[:60], 1)
    X, begun = X if route == "basis" else X[:, :-2], []
    spy(basis, "_triangle", lambda *_, **__: begun.append(1))
    spy(row_space, "RowSpace", lambda *_: begun.append(1))
    assert fit(X, y, alpha, max_time=600).converged_ and begun
    begun.clear()
    monkeypatch.setattr("pianomlr._solvers.monitor._PER_SECOND", 1)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fit(X, y, alpha, max_time=600, max_iter=1)
    assert not begun


def test_a_row_id_as_y_is_named_when_memory_is_short(monkeypatch):
    monkeypatch.setattr("pianomlr._runtime.memory.available_bytes", lambda: 2**25)
    with pytest.raises(MemoryError, match=r"50,000 classes in 50,000 rows.*row id"):
        fit(np.random.default_rng(0).normal(size=(50_000, 10)), np.arange(50_000), 1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_dense_array_that_is_mostly_zeros_is_fitted_as_a_sparse_one(dtype, spy):
    (X, y), kinds = rare_levels(), set()
    spy(LocalData, "linearise", lambda _, data, *__: kinds.add(type(data)))
    dense = fit(X.toarray().astype(dtype), y, 1)
    assert kinds == {SparseData}
    assert dense.objective_ == pytest.approx(fit(X, y, 1).objective_, rel=1e-9)


def test_a_small_wide_array_of_zeros_stays_dense_for_the_row_space(spy):
    rng, begun = np.random.default_rng(0), []
    spy(row_space, "RowSpace", lambda *_: begun.append(1))
    assert fit(1.0 * (rng.random((80, 6000)) < 0.05), np.arange(80) % 2, 1).converged_
    assert begun
