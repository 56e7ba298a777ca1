"""What a fit says of itself is true: "converged", its gap, "no optimum" and its history."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Objective, dense
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning

from pianomlr import PianoClassifier, PianoClassifierCV, path, solve
from pianomlr._fitting.tracer import Tracer
from pianomlr._solvers.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("error")
stores = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])


def problem(n, d, m, density=1.0):
    """Correlated columns, and classes that overlap."""
    rng = np.random.default_rng([n, d, m])
    X = (rng.normal(size=(n, d)) + rng.normal(size=(n, 1))) * (rng.random((n, d)) < density)
    y = (X[:, :3] @ rng.normal(size=(3, m)) / 3 + rng.gumbel(size=(n, m))).argmax(axis=1)
    y[:m] = np.arange(m)
    return X if density == 1 else sparse.csr_array(X), y


def optimum(X, y, **settings):
    """Of a well-scaled smooth problem, by the oracle alone."""
    m = len(np.unique(y))
    m = 1 if m == 2 else m
    return Objective(X, y, **settings).improve(np.zeros((m, X.shape[1])), np.zeros(m), steps=100)


def check_proof(model, best):
    assert model.converged_
    assert model.objective_ == pytest.approx(best, rel=model.tol)
    assert model.objective_ - best * (1 + 1e-9) <= model.dual_gap_ <= model.tol * model.objective_


def powers_of_the_year(seed, degree):
    """The raw powers, the centred ones, which span the same scores, and y."""
    rng = np.random.default_rng(seed)
    year = rng.integers(1990, 2021, 500) * 1.0
    t, powers = (year - 2005) / 10, np.arange(1, degree + 1)
    return year[:, None] ** powers, t[:, None] ** powers, t**3 - t + rng.logistic(size=500) > 0


class TestPowersOfTheYear:
    def test_a_cubic_has_the_fit_and_the_errors_of_centred_columns(self):
        raw, centred, y = powers_of_the_year(35, 3)
        model = PianoClassifier(0).fit(raw, y)
        assert model.objective_ == pytest.approx(318.36, abs=0.005)
        ours, theirs = model.summary(), PianoClassifier(0).fit(centred, y).summary()
        assert ours.aic == pytest.approx(theirs.aic, rel=1e-6)
        # Column k holds the coefficients of t^k in the powers of the year.
        t = np.polynomial.Polynomial([-200.5, 0.1])
        change = np.column_stack([np.pad((t**k).coef, (0, 3 - k)) for k in range(4)])
        errors = np.sqrt(np.diag(change @ theirs.covariance @ change.T))
        assert_allclose(ours.table["std_error"], errors, rtol=1e-2)
        assert_allclose(ours.table["estimate"], change @ theirs.table["estimate"], rtol=1e-2)

    @pytest.mark.parametrize("seed", range(20, 40))
    def test_every_cubic_is_solved(self, seed):
        raw, centred, y = powers_of_the_year(seed, 3)
        check_proof(PianoClassifier(0).fit(raw, y), optimum(centred, y, alpha=0))

    @pytest.mark.parametrize("seed", [35, 36, 37])
    @pytest.mark.parametrize("degree", [4, 5, 6, 8])
    def test_a_higher_power_is_solved_or_says_that_it_is_not(self, degree, seed):
        raw, centred, y = powers_of_the_year(seed, degree)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            model = PianoClassifier(0, max_iter=100).fit(raw, y)
        best = optimum(centred, y, alpha=0)
        if model.converged_:
            assert degree < 8  # the rounding of such columns is more than their last direction
            check_proof(model, best)
        else:
            assert [warning.category for warning in caught] == [ConvergenceWarning]
            assert np.isnan(model.dual_gap_) or model.objective_ - model.dual_gap_ <= best

    def test_a_power_beyond_float64_soon_names_rounding_as_the_cause(self):
        raw, _, y = powers_of_the_year(35, 8)
        with pytest.warns(ConvergenceWarning, match="rounding errors"):
            PianoClassifier(0, max_iter=300).fit(raw, y)


def rare_column():
    """Column 0 is 1 on five rows, none of which is of class 1."""
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(5000, 11)), rng.integers(0, 3, 5000)
    X[:, 0] = 0
    X[[*np.flatnonzero(y == 0)[:3], *np.flatnonzero(y == 2)[:2]], 0] = 1
    return X, y


def separation(fit, *arguments, **keywords):
    """The result, and what its warning says of the separation."""
    with pytest.warns(ConvergenceWarning, match="no optimum exists") as caught:
        result = fit(*arguments, **keywords)
    (warning,) = caught
    return result, re.findall(r"The separation is of (.*)\.$", str(warning.message))[0]


class TestSeparation:
    @stores
    def test_a_rare_column_that_one_class_lacks(self, store):
        X, y = rare_column()
        model, named = separation(PianoClassifier(0).fit, store(X), y)
        assert named == "class 1, by column 0"
        assert not model.converged_
        assert model.summary().table is None
        result, named = separation(solve, store(X), y, fit_intercept=True)
        assert (result.status, named) == ("no_optimum", "class 1, by column 0")

    def test_columns_and_classes_go_by_their_names(self):
        X, y = rare_column()
        frame = pd.DataFrame(X[:, ::-1], columns=[*"abcdefghij", "rare"])
        _, named = separation(PianoClassifier(0).fit, frame, np.array(["ash", "elm", "oak"])[y])
        assert named == "class 'elm', by column 'rare'"

    def test_two_columns_that_separate_only_together(self):
        X, _ = problem(200, 5, 2)
        X = X[np.abs(X[:, 1] - X[:, 3]) > 0.3]
        y = np.where(X[:, 1] > X[:, 3], "yes", "no")
        _, named = separation(PianoClassifier(0).fit, X, y)
        assert named == "classes 'no', 'yes', by columns 1, 3"

    @pytest.mark.parametrize("empty", [0, 600], ids=["alone", "after empty columns"])
    @pytest.mark.parametrize("l1_ratio", [0, 1])
    def test_an_unpenalised_column_among_many(self, l1_ratio, empty):
        X, y = problem(300, 200, 3)
        X[:, 150] = (y != 1) & (np.arange(300) < 20)
        X, free = np.pad(X, ((0, 0), (empty, 0))), empty + 150
        model = PianoClassifier(
            20, l1_ratio=l1_ratio, penalty_factor=np.arange(200 + empty) != free
        )
        assert separation(model.fit, X, y)[1] == f"class 1, by column {free}"

    def test_a_class_without_weight_does_not_shift_the_names(self):
        X, y = rare_column()
        y, weight = y + 1, np.arange(5000) < 4990
        y[~weight] = 0
        assert separation(PianoClassifier(0).fit, X, y, weight)[1] == "class 2, by column 0"

    @pytest.mark.parametrize("seed", range(20))
    @pytest.mark.parametrize("classes", [2, 3])
    def test_one_huge_cell_is_not_separation(self, classes, seed):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(150, 3))
        y = (X @ rng.normal(size=(3, classes)) + rng.gumbel(size=(150, classes))).argmax(axis=1)
        X[0, 0] = 999999
        model = PianoClassifier(0).fit(X, y)
        objective = Objective(X, y, alpha=0)
        check_proof(model, objective.improve(model.coef_, model.intercept_))
        assert np.isfinite(model.summary().table["std_error"]).all()


@stores
@pytest.mark.parametrize(
    "settings",
    [{"standardize": True}, {"standardize": True, "l1_ratio": 1}, {"alpha": 0}],
    ids=str,
)
def test_a_column_that_is_constant_up_to_rounding_is_constant(settings, store):
    X, y = problem(200, 4, 3)
    ones = np.random.default_rng(0).dirichlet(np.ones(5), 200).sum(axis=1)
    assert 0 < np.ptp(ones) < 1e-15
    wider = store(np.column_stack([X, ones]))
    model, plain = (PianoClassifier(**settings).fit(data, y) for data in (wider, X))
    assert not model.coef_[:, -1].any()
    assert model.objective_ == pytest.approx(plain.objective_, rel=1e-6)
    assert_allclose(model.predict_proba(wider), plain.predict_proba(X), atol=1e-3)


# Larger weights are refused, as test_hard_inputs.py checks.
@pytest.mark.parametrize("factor", [1e-300, 1e-160, 1e-30, 1e-6, 1e6, 1e30, 1e140])
@pytest.mark.parametrize(
    ("shape", "alpha", "settings"),
    [
        ((120, 5, 3), 1, {}),
        ((120, 5, 2), 0, {}),
        ((120, 5, 3), 1, {"l1_ratio": 1, "grouped": True}),
        ((60, 200, 3), 4, {"l1_ratio": 1}),
    ],
    ids=["ridge", "none", "groups", "wide lasso"],
)
def test_weights_and_alpha_may_be_scaled_by_any_factor(shape, alpha, settings, factor):
    (X, y), weight = problem(*shape), np.random.default_rng(0).uniform(0.5, 2, shape[0])
    plain, scaled = (
        PianoClassifier(alpha * unit, prove=True, **settings).fit(X, y, weight * unit)
        for unit in (1.0, factor)
    )
    assert scaled.objective_ / factor == pytest.approx(plain.objective_, rel=1e-6)
    assert scaled.history_.objective[-1] / factor == pytest.approx(plain.objective_, rel=1e-6)
    assert 0 <= scaled.dual_gap_ / factor <= 1e-6 * plain.objective_
    assert_allclose(scaled.predict_proba(X), plain.predict_proba(X), atol=1e-3)


# All have more than the 500 weights up to which every fit is proven.
LARGER = {
    "ridge": ((600, 110, 5), {"alpha": 0.1}),
    "ridge in float32": ((3000, 80, 10), {"alpha": 1.0}),
    "ridge on few rows": ((30, 400, 3), {"alpha": 0.01}),
    "sparse ridge": ((400, 600, 2, 0.05), {"alpha": 0.1}),
    "lasso": ((300, 150, 4), {"alpha": 2.0, "l1_ratio": 1.0}),
    "streamed lasso": ((600, 12, 260, 0.3), {"alpha": 2.0, "l1_ratio": 1.0}),
    "net": ((400, 600, 2, 0.05), {"alpha": 1.0, "l1_ratio": 0.5}),
    "groups": ((300, 150, 4), {"alpha": 5.0, "l1_ratio": 1.0, "grouped": True}),
    "no penalty": ((2000, 130, 4), {"alpha": 0.0}),
}
larger = pytest.mark.parametrize(("shape", "settings"), LARGER.values(), ids=LARGER)


def check_gap(objective, coef, intercept, value, gap, tol=1e-6):
    """The gap is small, and no less than what the oracle can still gain."""
    assert value == pytest.approx(objective.value(coef, intercept), rel=1e-11)
    assert value * (1 - 1e-11) - objective.improve(coef, intercept, steps=2) <= gap <= tol * value


def check_model(objective, model):
    assert model.converged_
    check_gap(
        objective, model.coef_, model.intercept_, model.objective_, model.dual_gap_, model.tol
    )


class TestProve:
    @larger
    @pytest.mark.parametrize("tol", [1e-3, 1e-6])
    def test_a_larger_fit(self, shape, settings, tol):
        X, y = problem(*shape)
        model = PianoClassifier(prove=True, tol=tol, n_jobs=1, **settings).fit(X, y)
        check_model(Objective(X, y, **settings), model)

    @pytest.mark.parametrize("name", ["ridge", "ridge on few rows", "lasso", "net", "groups"])
    def test_unpenalised_features(self, name):
        shape, settings = LARGER[name]
        (X, y), penalised = problem(*shape), np.arange(shape[1]) > 1
        model = PianoClassifier(prove=True, penalty_factor=penalised, n_jobs=1, **settings)
        objective = Objective(X, y, **settings)
        objective.l1, objective.l2 = objective.l1 * penalised, objective.l2 * penalised
        check_model(objective, model.fit(X, y))

    @pytest.mark.parametrize("name", ["sparse ridge", "lasso", "net", "groups", "no penalty"])
    def test_solve(self, name):
        shape, settings = LARGER[name]
        X, y = problem(*shape)
        fit = solve(X, y, prove=True, n_jobs=1, **settings)
        assert fit.status == "converged"
        objective = Objective(X, y, fit_intercept=False, **settings)
        check_gap(objective, fit.coef, fit.intercept, fit.objective, fit.dual_gap)

    @pytest.mark.parametrize(
        "settings", [{"l1_ratio": 0}, {"l1_ratio": 1}, {"l1_ratio": 1, "grouped": True}], ids=str
    )
    def test_every_point_of_a_path(self, settings):
        X, y = problem(300, 150, 4)
        found = path(X, y, alphas=5, alpha_min_ratio=0.05, prove=True, n_jobs=1, **settings)
        assert found.statuses == ["converged"] * 5
        points = found.coefs, found.intercepts, found.objectives, found.dual_gaps
        for alpha, *point in zip(found.alphas, *points, strict=True):
            check_gap(Objective(X, y, alpha=alpha, **settings), *point)

    @pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
    def test_every_fold_and_the_refit(self, l1_ratio, monkeypatch):
        fits, along = [], Tracer.along_alphas

        def noted(*arguments):
            for run in along(*arguments):
                fits.extend(map(run.solution, range(len(run))))
                yield run

        monkeypatch.setattr(Tracer, "along_alphas", noted)
        (X, y), alphas = problem(300, 150, 4), [1e5, 300, 10, 1]
        model = PianoClassifierCV(alphas, l1_ratios=[l1_ratio], cv=2, prove=True, n_jobs=1)
        check_model(Objective(X, y, alpha=model.fit(X, y).alpha_, l1_ratio=l1_ratio), model)
        assert len(fits) >= 8
        assert all(fit.gap <= 1e-6 * fit.objective for fit in fits)

    def test_a_fit_that_cannot_be_proven_in_time_says_so(self):
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            model = PianoClassifier(0.1, prove=True, max_iter=2).fit(*problem(600, 110, 5))
        assert not model.converged_
        assert model.dual_gap_ > 1e-6 * model.objective_

    @pytest.mark.parametrize("settings", [{"max_nonzero": 2}, {"l0_alpha": 1.0}], ids=str)
    def test_l0_is_refused(self, settings):
        with pytest.raises(ValueError, match="prove=True needs a convex penalty"):
            PianoClassifier(prove=True, **settings).fit(*problem(50, 4, 2))


class TestHistory:
    @pytest.fixture
    def check(self, spy):
        """That a history holds what was recorded, as it was recorded, and never rises."""
        records = {}

        def note(_, monitor, *__, **___):
            _, seen = records.setdefault(id(monitor), (monitor, []))
            assert monitor.objectives[:-1] == seen
            seen.append(monitor.objectives[-1])

        def check(history, objective):
            assert history.objective.tolist() in [seen for _, seen in records.values()]
            assert (np.diff(history.objective) <= 0).all()
            assert (np.diff(history.seconds) >= 0).all()
            assert history.objective[-1] == pytest.approx(objective, rel=2e-6)

        spy(Monitor, "record", note)
        return check

    @larger
    def test_cold_and_warm_fits(self, shape, settings, check):
        X, y = problem(*shape)
        model = PianoClassifier(warm_start=True, n_jobs=1, **settings).fit(X, y)
        check(model.history_, model.objective_)
        assert len(model.history_.objective) == model.n_iter_ + 1
        model.coef_ *= -3
        check(model.fit(X, y).history_, model.objective_)

    @pytest.mark.parametrize("l1_ratio", [0, 1])
    def test_raw_columns_under_a_weak_penalty(self, l1_ratio, check):
        X, y = load_iris(return_X_y=True)
        model = PianoClassifier(1e-4, l1_ratio=l1_ratio).fit(X * [1, 10, 100, 1000], y)
        check(model.history_, model.objective_)

    @pytest.mark.parametrize("classes", [2, 3])
    def test_solve_from_a_poor_start(self, classes, check):
        init = np.random.default_rng(0).normal(3, 5, size=(classes, 5))
        fit = solve(*problem(80, 5, classes), alpha=0.5, l1_ratio=0.5, init=init)
        check(fit.history, fit.objective)


@larger
def test_sparse_coef_changes_the_storage_and_not_the_answer(shape, settings):
    X, y = problem(*shape)
    plain, frugal = (
        PianoClassifier(sparse_coef=flag, n_jobs=1, **settings).fit(X, y) for flag in (False, True)
    )
    assert sparse.issparse(frugal.coef_) and not sparse.issparse(plain.coef_)
    assert_array_equal(dense(frugal.coef_), plain.coef_)
    assert_array_equal(frugal.intercept_, plain.intercept_)
    assert_array_equal(frugal.history_.objective, plain.history_.objective)
