"""The default solver against CVXPY, and against the optimality conditions on each of its routes."""

import numpy as np
import pytest
from oracle import Objective, dense
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from pianomlr import PianoClassifier, solve

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:Solution may be inaccurate", "ignore:'C' was deprecated"
)

PENALTIES = {
    "ridge": {},
    "lasso": {"l1_ratio": 1.0},
    "net": {"l1_ratio": 0.5},
    "group": {"l1_ratio": 1.0, "grouped": True},
    "group net": {"l1_ratio": 0.7, "grouped": True},
}
penalties = pytest.mark.parametrize("penalty", PENALTIES.values(), ids=PENALTIES)


def problem(n, d, m, density=1.0):
    rng = np.random.default_rng([n, d, m])
    X = (rng.normal(size=(n, d)) + rng.normal(size=(n, 1))) * (rng.random((n, d)) < density)
    y = (X[:, :3] @ rng.normal(size=(3, m)) + rng.gumbel(size=(n, m))).argmax(axis=1)
    y[:m] = np.arange(m)
    return X if density == 1 else sparse.csr_array(X), y


def compare_with_cvxpy(objective, coef, intercept, value, gap):
    """By objective and probabilities, since a lasso's weights need not be unique."""
    reference = objective.cvxpy_optimum(len(intercept))
    optimum = objective.value(*reference)
    assert value == pytest.approx(objective.value(coef, intercept), rel=1e-11)
    assert value == pytest.approx(optimum, rel=1e-6)
    assert value - optimum <= gap <= 1e-6 * value
    ours, theirs = (np.exp(objective.log_probabilities(*w)) for w in [(coef, intercept), reference])
    np.testing.assert_allclose(ours, theirs, atol=2e-3)


def check_estimator_on(X, y, sample_weight=None, offset=None, **settings):
    model = PianoClassifier(**settings).fit(X, y, sample_weight, offset)
    assert model.dual_gap_ <= model.tol * model.objective_
    objective = Objective(X, y, sample_weight, offset, **settings)
    compare_with_cvxpy(objective, model.coef_, model.intercept_, model.objective_, model.dual_gap_)


@penalties
@pytest.mark.parametrize("alpha", [3.0, 0.03, 1e-4])
@pytest.mark.parametrize("classes", [2, 4])
def test_the_optimum_is_cvxpys(classes, alpha, penalty, either_solver):
    check_estimator_on(*problem(50, 5, classes), alpha=alpha, **penalty)


@penalties
def test_separable_classes_under_a_weak_penalty(penalty, either_solver):
    check_estimator_on(*problem(15, 20, 3), alpha=1e-3, **penalty)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("classes", [2, 3])
def test_no_penalty(classes, fit_intercept, either_solver):
    check_estimator_on(*problem(80, 4, classes), alpha=0.0, fit_intercept=fit_intercept)


@penalties
@pytest.mark.parametrize("classes", [2, 3])
def test_weights_offsets_and_standardised_sparse_columns(classes, penalty, either_solver):
    (X, y), rng = problem(50, 5, classes, density=0.5), np.random.default_rng(0)
    weight, offset = rng.exponential(size=50), rng.normal(size=(50, classes))
    check_estimator_on(
        X * np.logspace(-2, 2, 5), y, weight, offset, alpha=0.5, standardize=True, **penalty
    )


@penalties
@pytest.mark.parametrize("classes", [2, 3])
def test_solve_has_a_row_for_every_class(classes, penalty):
    X, y = problem(40, 5, classes)
    init = np.random.default_rng(0).normal(size=(classes, 5))
    result = solve(X, y, alpha=0.5, init=init, **penalty)
    objective = Objective(X, y, alpha=0.5, fit_intercept=False, **penalty)
    assert result.coef.shape == (classes, 5)
    assert result.status == "converged"
    assert result.history.objective[0] <= objective.value(init, np.zeros(classes)) * (1 + 1e-12)
    compare_with_cvxpy(objective, result.coef, result.intercept, result.objective, result.dual_gap)


@pytest.mark.parametrize("classes", [2, 4])
def test_the_weights_are_scikit_learns(classes):
    X, y = problem(100, 5, classes)
    ours = PianoClassifier(C=0.3, tol=1e-12).fit(X, y)
    theirs = LogisticRegression(C=0.3, solver="newton-cg", tol=1e-10).fit(X, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)


SETS, ROUGH = {"working sets"}, {"sampled", "float32"}
# The shape, its routes under a ridge, and those under a lasso or groups.
LARGER = {
    "many rows": ((3000, 40, 10), {"sampled"}, {"sampled"}),
    "many rows and weights": ((3000, 80, 10), ROUGH, SETS | ROUGH),
    "few rows": ((30, 400, 3), {"row space"}, SETS),
    "many features": ((500, 2000, 5, 0.01), set(), SETS),
    "mostly empty columns": ((60, 3000, 3, 0.005), {"row space"}, SETS),
    "many classes": ((600, 12, 260, 0.3), ROUGH, SETS | ROUGH | {"streamed"}),
    "two classes": ((400, 600, 2, 0.05), set(), SETS),
}


@pytest.mark.parametrize("penalty", ["ridge", "lasso", "group net"])
@pytest.mark.parametrize(("shape", "smooth", "kinked"), LARGER.values(), ids=LARGER)
def test_larger_problems_are_solved(shape, smooth, kinked, penalty, routes):
    (X, y), settings = problem(*shape), {"alpha": 2.0, **PENALTIES[penalty]}
    model = PianoClassifier(n_jobs=1, sparse_coef=penalty == "lasso", **settings).fit(X, y)
    assert routes == (smooth if penalty == "ridge" else kinked)
    objective, coef = Objective(X, y, **settings), dense(model.coef_)
    assert model.objective_ == pytest.approx(objective.value(coef, model.intercept_), rel=1e-11)
    distance = model.objective_ - objective.improve(coef, model.intercept_, steps=2)
    assert distance <= 1e-6 * model.objective_
    assert distance <= model.dual_gap_
    assert np.abs(objective.subgradient(coef, model.intercept_)[0]).max() < 0.1 * model.alpha
    assert (np.diff(model.history_.objective) <= 0).all()


@penalties
@pytest.mark.parametrize("shape", [(60, 5, 2), (60, 5, 4), (300, 6, 260, 0.4)], ids=str)
def test_the_gap_is_a_true_bound_far_from_the_optimum(shape, penalty):
    X, y = problem(*shape)
    offset = np.random.default_rng(0).normal(size=(len(y), shape[2]))
    models = [PianoClassifier(0.5, max_iter=most, n_jobs=1, **penalty) for most in (0, 1, 3, 12)]
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fits = [model.fit(X, y, offset=offset) for model in models]
    assert all(fit.objective_ - fit.dual_gap_ <= fits[-1].objective_ for fit in fits)
    assert fits[-1].dual_gap_ < fits[0].dual_gap_
