"""The factored solver proves what it is meant to, declines the rest, and keeps to its budgets."""

import pickle
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Constrained, Objective
from scipy import sparse
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import scale

from benchmarks.algorithms import random_problems
from pianomlr import PianoClassifier, path, solve
from pianomlr._runtime.kernels import native
from pianomlr._solvers import choice
from pianomlr._solvers.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("error", "ignore:Solution may be inaccurate")
LASSO, NET, GROUPS = {"l1_ratio": 1}, {"l1_ratio": 0.5}, {"l1_ratio": 1, "grouped": True}
RIDGE = {"l1_ratio": 0}


class Call(NamedTuple):
    proven: int
    declined: bool
    passes: int
    hessians: int
    scans: int


@pytest.fixture
def calls(spy):
    """Of the native solver."""
    calls = []

    def note(outcome, *_):
        gaps = outcome[2]
        calls.append(Call(np.isfinite(gaps).sum(), np.isnan(gaps[-1]), *outcome[-1]))

    spy(native, "factored", note)
    return calls


def problem(n, d, m, density=1.0):
    rng = np.random.default_rng([n, d, m])
    X = (rng.normal(size=(n, d)) + rng.normal(size=(n, 1)) + 1) * (rng.random((n, d)) < density)
    y = (X[:, :4] @ rng.normal(size=(4, m)) + rng.gumbel(size=(n, m))).argmax(axis=1)
    y[:m] = np.arange(m)
    return X, y


COLUMN_GROUPS = GROUPS | {"feature_groups": np.array([2, 0, 2, 1, 0, 3]), "standardize": True}
SETTINGS = {
    "ridge": RIDGE,
    "lasso": LASSO,
    "net": NET | {"standardize": True},
    "none": {"alpha": 0},
    "groups": GROUPS,
    "groups of columns": COLUMN_GROUPS,
    "bounded groups": COLUMN_GROUPS | {"l1_ratio": 0.7, "bounds": (-0.1, np.inf)},
    "bounded ridge": RIDGE | {"bounds": (0, 0.4)},
    "bounded lasso": LASSO | {"bounds": (0, 0.4), "alpha": 0.5},
    "factors": LASSO | {"penalty_factor": np.array([0, 1, 2, 0, 0.5, 1])},
}
FORMS = [
    np.asarray,
    sparse.csr_array,
    lambda X: X.astype(np.float32),
    lambda X: sparse.csr_array(X, dtype=np.float32),
]


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_every_convex_fit_is_proven_in_one_call(settings, classes, calls):
    (X, y), settings = problem(90, 6, classes, density=0.7), {"alpha": 2.0} | settings
    X, weight = X.astype(np.float32).astype(np.float64), np.arange(1, 91) % 5 / 2
    oracle = Constrained(X, y, weight, **settings)
    optimum, counts = oracle.optimum(), np.eye(classes)[y] * weight[:, None]
    fits = [PianoClassifier(**settings).fit(form(X), y, weight) for form in FORMS]
    for model in [*fits, PianoClassifier(**settings).fit(X, counts)]:
        assert model.objective_ == pytest.approx(oracle.value(model.coef_, model.intercept_), 1e-12)
        assert model.objective_ - optimum <= model.dual_gap_ <= 1e-6 * model.objective_
    assert [call[:2] for call in calls] == [(1, False)] * 5


@pytest.mark.parametrize("settings", [RIDGE, LASSO, GROUPS], ids=str)
def test_a_path_with_offsets_is_one_call(settings, calls):
    X, y = problem(70, 40, 3)
    offset = np.random.default_rng(0).normal(size=(70, 3))
    found = path(X, y, offset=offset, alphas=30, **settings)
    assert calls[-1][:2] == (30, False)
    for i in (0, 9, 29):
        oracle = Objective(X, y, None, offset, alpha=found.alphas[i], **settings)
        weights, value = (found.coefs[i], found.intercepts[i]), found.objectives[i]
        assert value == pytest.approx(oracle.value(*weights), rel=1e-12)
        assert value - oracle.improve(*weights) <= found.dual_gaps[i] <= 1e-6 * value


def constrained(seed):
    """One of the benchmark's random problems, with random bounds, groups and factors."""
    case, rng = random_problems.draw(seed), np.random.default_rng([seed, 1])
    d, m = case.X.shape[1], case.y.max() + 1
    settings = case.settings | {"alpha": case.settings["alpha"] or 0.1}
    labels = np.arange(d)
    if settings["grouped"] and rng.random() < 0.6:
        labels = settings["feature_groups"] = rng.integers(d // 2 + 1, size=d)
    if rng.random() < 0.5:
        settings["penalty_factor"] = rng.choice([0.01, 1, 1, 5], d + 1)[labels]
    if rng.random() < 0.6:
        sides = rng.choice([0, 0.05, 1, np.inf], (2, m if m > 2 else 1, d))
        settings["bounds"] = -sides[0], sides[1]
    return case, settings


def check_gaps_along_a_path(seed, monkeypatch):
    """A loose `tol` leaves real distances, which the sampled solver's far better points show."""
    case, settings = constrained(seed)
    alphas, tol = settings.pop("alpha") * np.geomspace(300, 1, 8), 10.0 ** -(1 + seed % 4)
    rows = {"sample_weight": case.sample_weight, "offset": case.offset}
    with warnings.catch_warnings(), monkeypatch.context() as patch:
        warnings.simplefilter("ignore", ConvergenceWarning)
        found = path(case.X, case.y, alphas=alphas, tol=tol, max_iter=300, **rows, **settings)
        patch.setattr(choice, "room_to_factor", lambda *_: None)
        tight = path(case.X, case.y, alphas=alphas, tol=1e-8, max_iter=60, **rows, **settings)
    for i, alpha in enumerate(alphas):
        oracle = Constrained(case.X, case.y, *rows.values(), alpha=alpha, **settings)
        value, better = (oracle.value(p.coefs[i], p.intercepts[i]) for p in (found, tight))
        assert found.objectives[i] == pytest.approx(value, rel=1e-8)
        assert not found.dual_gaps[i] < value * (1 - 1e-9) - better
        assert found.statuses[i] != "converged" or value - better <= tol * value


@pytest.mark.parametrize(
    "seed", [seed for seed in range(100, 150) if random_problems.draw(seed).traits[0] == "small"]
)
def test_no_gap_is_below_the_true_distance(seed, monkeypatch, calls):
    check_gaps_along_a_path(seed, monkeypatch)
    assert calls[-1].proven > 0


class TestDeclining:
    def test_the_sampled_solver_goes_on_halfway_along_a_path(self, calls, monkeypatch):
        X, y = problem(150, 60, 4)
        whole = path(X, y, alphas=20)
        monkeypatch.setattr(choice, "_most_weights", lambda *_: 60)
        halves = path(X, y, alphas=20)
        assert 3 < calls[1].proven < 17 and calls[1].declined
        assert halves.statuses == ["converged"] * 20
        assert_allclose(halves.objectives, whole.objectives, rtol=1e-6)
        for i in (0, calls[1].proven - 1, calls[1].proven, 19):
            assert halves.model(i).history_.objective[-1] == pytest.approx(halves.objectives[i])

    def test_and_within_one_fit_with_one_history(self, calls, monkeypatch):
        X, y = problem(150, 60, 4)
        whole = PianoClassifier(2, **LASSO).fit(X, y)
        monkeypatch.setattr(choice, "_most_weights", lambda *_: 100)
        halves = PianoClassifier(2, **LASSO).fit(X, y)
        assert [call.declined for call in calls] == [False, True] and calls[1].passes > 2
        assert halves.objective_ == pytest.approx(whole.objective_, rel=1e-6)
        assert_array_equal(halves.history_.objective[:2], whole.history_.objective[:2])
        assert (np.diff(halves.history_.objective) <= 0).all()

    def test_a_lasso_that_will_outgrow_it_is_given_up_at_once(self, calls):
        PianoClassifier(0.5, tol=0.01, **LASSO).fit(*problem(1500, 200, 5))
        assert calls[0].declined and calls[0].hessians <= 3

    def test_a_warm_start_with_too_many_nonzeros_is_not_tried(self, calls):
        X, y = problem(1500, 200, 5)
        model = PianoClassifier(warm_start=True).fit(X, y)
        assert model.set_params(alpha=3, **LASSO).fit(X, y).converged_
        assert not calls

    @pytest.mark.parametrize("classes", [2, 3])
    @pytest.mark.parametrize("rows", [1, 2, 3, 10, None], ids=str)
    def test_separable_classes_soon(self, rows, classes, calls):
        """By a level with so many rows of one class, or else by a column that is y itself."""
        X, y = problem(200, 5, classes)
        X[:, 4] = np.isin(np.arange(200), np.flatnonzero(y == 1)[:rows]) if rows else y
        with pytest.warns(ConvergenceWarning, match="no optimum exists"):
            PianoClassifier(0).fit(X, y)
        assert calls[0].declined and calls[0].passes < 80

    @pytest.mark.parametrize("settings", [{"alpha": 0}, {"alpha": 1e-20, **LASSO}], ids=str)
    @pytest.mark.parametrize("seed", range(4))
    def test_a_gain_that_hides_between_two_columns_is_never_called_none(self, seed, settings):
        """The second differs from the first by so little that its own slope looks like rounding."""
        rng = np.random.default_rng(seed)
        first, hidden = rng.normal(size=(2, 300))
        y = first + hidden + rng.logistic(size=300) > 0
        best = PianoClassifier(0).fit(np.column_stack([first, hidden]), y).objective_
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            X = np.column_stack([first, first + 1e-14 * hidden])
            model = PianoClassifier(max_iter=300, **settings).fit(X, y)
        assert not model.converged_ or model.objective_ < 1.01 * best

    def test_tied_columns_are_not_copied_before_they_are_counted(self, calls):
        X, y = sparse.eye_array(3000, format="csr"), np.arange(3000) % 2
        assert PianoClassifier(0.1, **LASSO).fit(X, y).converged_
        assert path(X, y, alphas=3).statuses == ["converged"] * 3
        assert calls[0] == Call(proven=0, declined=True, passes=1, hessians=0, scans=2)
        assert calls[1].declined and calls[1].passes < 10

    def test_a_column_whose_variance_underflows_is_not_left_out_of_the_proof(self, calls):
        X, y = problem(100, 4, 2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            PianoClassifier(0, max_iter=50).fit(X * [1e-170, 1, 1, 1], y)
        assert calls[0].declined


def test_a_sparse_warm_start_leaves_no_constant_on_the_weights():
    X, y = problem(200, 5, 3)
    model = PianoClassifier(5, warm_start=True, sparse_coef=True, **LASSO).fit(X, y)
    warm = model.set_params(alpha=0).fit(X, y).coef_.toarray()
    assert_allclose(warm, PianoClassifier(0).fit(X, y).coef_, atol=1e-4)


class TestLimits:
    def test_the_papers_rule_does_not_end_a_fit_at_a_column_of_large_noise(self):
        X, y = problem(3000, 5, 3)
        X[:, 4] = 1e4 * np.random.default_rng(0).normal(size=3000)
        rough, best = (solve(X, y, alpha=1, stop=rule, **LASSO) for rule in ("change", "optimal"))
        assert rough.objective < 1.01 * best.objective

    def test_max_iter_may_be_any_whole_number(self):
        assert PianoClassifier(max_iter=10**30).fit(*problem(50, 4, 2)).converged_

    @pytest.mark.parametrize("most", [1, 2, 5])
    def test_max_iter_returns_the_best_point_of_the_history(self, most, calls):
        X, y = problem(100, 30, 3)
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            model = PianoClassifier(0.05, max_iter=most, **LASSO).fit(X, y)
        history = model.history_.objective
        assert calls[0].declined and model.n_iter_ == most and history[1] < history[0]
        value = Objective(X, y, alpha=0.05, **LASSO).value(model.coef_, model.intercept_)
        assert [model.objective_, history[-1]] == pytest.approx([value, value], rel=1e-12)

    def test_a_fit_within_tol_at_max_iter_has_converged(self):
        X, y = problem(100, 30, 3)
        polished = PianoClassifier().fit(X, y).history_.objective
        enough = int(np.argmax(polished < (1 + 1e-7) * polished[-1]))
        assert enough < len(polished) - 1
        assert PianoClassifier(max_iter=enough).fit(X, y).converged_

    def test_a_small_max_iter_gets_newtons_own_count_of_steps(self):
        X, y = bundled("digits", rows=200)
        X, y = X[y < 3], y[y < 3]
        assert PianoClassifier().fit(X, y).n_iter_ > 14
        assert PianoClassifier(max_iter=12).fit(X, y).converged_

    def test_a_watched_fit_takes_the_same_steps(self, tmp_path, calls):
        X, y = problem(100, 30, 3)
        plain = PianoClassifier(**LASSO).fit(X, y)
        watched = PianoClassifier(checkpoint=tmp_path / "fit", **LASSO).fit(X, y)
        assert_array_equal(watched.history_.objective, plain.history_.objective)
        assert_array_equal(watched.coef_, plain.coef_)
        assert calls[0] == calls[1]
        assert watched.fit(X, y).n_iter_ <= 1

    def test_it_stops_when_its_time_is_up(self, calls, monkeypatch):
        monkeypatch.setattr(Monitor, "seconds_left", 1e-12)
        with pytest.warns(ConvergenceWarning):
            PianoClassifier(max_iter=1).fit(*problem(100, 30, 3))
        assert calls == [Call(proven=0, declined=True, passes=1, hessians=0, scans=0)]

    def test_threads_change_only_the_rounding(self, calls):
        X, y = problem(4000, 150, 3)
        alone, *shared = (path(X, y, alphas=10, alpha_min_ratio=0.05, n_jobs=n) for n in (1, 3, 3))
        assert [call.proven for call in calls] == [10] * 3
        assert_array_equal(shared[0].objectives, shared[1].objectives)
        assert_allclose(shared[0].objectives, alone.objectives, rtol=1e-6)


def test_a_paths_matrices_are_whole_scipy_arrays():
    found = path(*problem(60, 8, 3), alphas=6)
    for coef in pickle.loads(pickle.dumps(found)).coefs:
        coef.check_format(full_check=True)
        assert coef.has_canonical_format and coef.data.all() and coef.shape == (3, 8)
    before = found.coefs[3].toarray()
    found.coefs[2].data *= 2
    found.coefs[4].resize((3, 2))
    assert_array_equal(found.coefs[3].toarray(), before)


def bundled(name, prepare=np.asarray, rows=None):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return prepare(X[:rows]), y[:rows]


# The data, the settings, and the most passes, Hessians and scans: about a fifth above the counts.
BUDGETS = {
    "raw wine, ridge": ((bundled, "wine"), RIDGE, 17, 5, 0),
    "raw cancer, lasso": ((bundled, "breast_cancer"), LASSO, 44, 25, 12),
    "raw wine, groups": ((bundled, "wine"), GROUPS | {"alpha": 1e-3}, 75, 27, 9),
    "digits, lasso": ((bundled, "digits", scale, 700), LASSO | {"alpha": 2}, 43, 8, 13),
    "genes, lasso": ((problem, 60, 3000, 4), LASSO | {"alpha": 0.05}, 45, 14, 12),
    "genes, groups": ((problem, 60, 3000, 3), GROUPS | {"alpha": 0.5}, 34, 14, 10),
    "no penalty": ((problem, 1000, 10, 5), {"alpha": 0}, 16, 4, 0),
}
PATH_BUDGETS = {
    "wine, ridge": ((bundled, "wine", scale), RIDGE, 370, 5, 0),
    "digits, lasso": ((bundled, "digits", scale), LASSO, 598, 22, 68),
    "genes, lasso": ((problem, 60, 3000, 4), LASSO, 440, 13, 14),
    "genes, groups": ((problem, 60, 3000, 3), GROUPS, 522, 24, 20),
}


@pytest.mark.parametrize(
    ("is_path", "budget"),
    [(False, each) for each in BUDGETS.values()] + [(True, each) for each in PATH_BUDGETS.values()],
    ids=[*BUDGETS, *(f"path of {name}" for name in PATH_BUDGETS)],
)
def test_the_work_keeps_to_its_budget(is_path, budget, calls):
    (make, *arguments), settings, *most = budget
    if is_path:
        path(*make(*arguments), alphas=100, n_jobs=1, **settings)
    else:
        PianoClassifier(n_jobs=1, **settings).fit(*make(*arguments))
    assert not calls[0].declined
    assert np.less_equal(calls[0][2:], most).all(), calls[0]
