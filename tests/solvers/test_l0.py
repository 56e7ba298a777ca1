import pickle
import warnings
from itertools import combinations

import numpy as np
import pytest
from allocation import at_most
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning

from benchmarks.harness.cases import load_data, objective
from benchmarks.selection.subsets import global_optimum, puzzle
from pianomlr import PianoClassifier, path, solve
from pianomlr._solvers.l0 import blocks
from pianomlr._solvers.l0.pool import Pool
from pianomlr._solvers.l0.tableau import Slots, Tableau

pytestmark = pytest.mark.filterwarnings("error")
grouping = pytest.mark.parametrize("grouped", [False, True])


def make(classes=3, n=120, d=30, seed=0):
    """Correlated columns off centre, of which the first four matter."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) + 0.7 * rng.normal(size=(n, 1))
    y = (1.5 * X[:, :4] @ rng.normal(size=(4, classes)) + rng.gumbel(size=(n, classes))).argmax(1)
    return X + 0.5, y


def fit(X, y, sample_weight=None, offset=None, **options):
    return PianoClassifier(n_jobs=1, **options).fit(X, y, sample_weight, offset)


def features(model):
    return np.flatnonzero(abs(model.coef_).sum(axis=0))


def size(model):
    return len(features(model)) if model.grouped else (model.coef_ != 0).sum()


def check_honest(model, X, y):
    convex = objective(
        X, y, model.coef_, model.intercept_, model.alpha, model.l1_ratio, model.grouped
    )
    assert model.objective_ == pytest.approx(convex + model.l0_alpha * size(model), 1e-9, 1e-9)
    assert model.max_nonzero is None or size(model) <= model.max_nonzero
    assert (np.diff(model.history_.objective) <= 0).all()
    assert model.history_.objective[-1] == model.objective_
    assert np.isnan(model.dual_gap_)


def test_the_global_optimum_of_small_problems():
    problems = [puzzle(seed) for seed in range(2000, 2020)]
    excess = np.array(
        [fit(p.X, p.y, **p.options).objective_ / global_optimum(p) - 1 for p in problems]
    )
    assert excess.min() > -1e-8
    assert (excess < 1e-6).mean() >= 0.95


@pytest.mark.parametrize(("n_blocks", "layers"), [(1, 1), (1, 3), (3, 1)])
def test_the_tableau_agrees_with_solving_each_support(n_blocks, layers):
    rng = np.random.default_rng(1)
    shape = (n_blocks, layers, 6)
    root = rng.normal(size=(*shape, 9)) + rng.normal(size=(n_blocks, layers, 1, 9))
    hessian, pull = root @ root.swapaxes(-1, -2), 4 * rng.normal(size=shape)
    inside = np.array([rng.permutation(6) < 3 + block % 2 for block in range(n_blocks)])
    price = rng.uniform(0.1, 1, inside.shape)
    weights = rng.normal(size=shape) * inside[:, None]
    gradient = (hessian @ weights[..., None])[..., 0] - pull
    tableau = Tableau(hessian.copy(), gradient, weights, Slots(inside, price > 0, price))

    def value(move):
        kept = tableau.after(np.array(move, dtype=int))
        total = price[kept].sum()
        for block, layer in np.ndindex(n_blocks, layers):
            on = kept[block]
            right = pull[block, layer, on]
            total -= right @ np.linalg.solve(hessian[block, layer][on][:, on], right) / 2
        return total

    ins, outs = np.flatnonzero(inside), np.flatnonzero(~inside)
    moves = [[i, j] for i in ins for j in outs] + [[unit] for unit in range(inside.size)]
    ranked = [move.tolist() for move in tableau.neighbours(7, may_add=True)]
    assert ranked == sorted(moves, key=value)[:7]
    for entering, side in ((True, outs), (False, ins)):
        expected = []
        for _ in range(3):
            expected.append(min(set(side) - set(expected), key=lambda u: value([*expected, u])))
        assert tableau.greedy(3, entering, profitable=False).tolist() == expected


@grouping
@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize(
    "options",
    [
        {"max_nonzero": 9},
        {"max_nonzero": 3, "alpha": 0},
        {"max_nonzero": 4, "fit_intercept": False},
        {"l0_alpha": 2.0},
        {"l0_alpha": 0.5, "max_nonzero": 5},
        {"max_nonzero": 8, "alpha": 3.0, "l1_ratio": 1.0},
        {"l0_alpha": 2.0, "l1_ratio": 0.5},
    ],
    ids=str,
)
def test_dense_and_sparse_fits_are_honest_and_optimal_on_their_support(options, classes, grouped):
    X, y = make(classes)
    X[np.abs(X) < 0.3] = 0
    model = fit(X, y, grouped=grouped, **options)
    check_honest(model, X, y)
    assert model.converged_ and size(model) >= 2
    twin = fit(sparse.csr_array(X), y, grouped=grouped, sparse_coef=True, **options)
    check_honest(twin, X, y)
    assert twin.objective_ == pytest.approx(model.objective_, rel=1e-5)

    p = model.predict_proba(X) - np.eye(classes)[y]
    w, on = model.coef_, model.coef_ != 0
    norm = np.linalg.norm(w, axis=0) * np.ones_like(w) if grouped else np.abs(w)
    pull = model.l1_ratio * w[on] / norm[on] + (1 - model.l1_ratio) * w[on]
    assert np.abs((p.T @ X)[-len(w) :][on] + model.alpha * pull).max() < 0.05


def test_a_decoy_that_growth_takes_first_is_swapped_out():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 60))
    X[:, 2] = X[:, 0] + X[:, 1] + 0.6 * X[:, 2]
    y = 2 * (X[:, 0] + X[:, 1]) + rng.logistic(size=400) > 0
    assert features(fit(X, y, max_nonzero=1)).tolist() == [2]
    assert features(fit(X, y, max_nonzero=2)).tolist() == [0, 1]


def test_no_worse_than_the_lasso_supports_refitted():
    X, y = make(d=80)
    for coef in path(X, y, alphas=6, alpha_min_ratio=0.15, grouped=True, n_jobs=1).coefs[1:]:
        chosen = np.unique(coef.indices)
        found = fit(X, y, max_nonzero=len(chosen), grouped=True)
        assert found.objective_ <= fit(X[:, chosen], y).objective_ * (1 + 1e-6)


def test_an_l1_part_is_minimised_too():
    X, y = make(2, d=6)
    options = {"alpha": 4.0, "l1_ratio": 0.8}
    best = min(fit(X[:, pair], y, **options).objective_ for pair in combinations(range(6), 2))
    assert fit(X, y, max_nonzero=2, **options).objective_ == pytest.approx(best, rel=2e-6)


@grouping
@pytest.mark.parametrize("classes", [2, 3])
def test_limits_of_nothing_and_of_everything(classes, grouped):
    X, y = make(classes, d=6)
    entropy = -np.bincount(y) @ np.log(np.bincount(y) / len(y))
    for options in ({"max_nonzero": 0}, {"l0_alpha": 1e6}):
        empty = fit(X, y, grouped=grouped, **options)
        assert empty.converged_ and not empty.coef_.any()
        assert empty.objective_ == pytest.approx(entropy)
    for options in ({"max_nonzero": 10**12}, {"l0_alpha": 1e-12}):
        full = fit(X, y, grouped=grouped, **options)
        assert full.objective_ == pytest.approx(fit(X, y).objective_, rel=1e-5)


@grouping
@pytest.mark.parametrize("options", [{"max_nonzero": 0}, {"max_nonzero": 2}, {"l0_alpha": 1e6}])
def test_an_unpenalised_feature_is_always_in_and_never_counted(options, grouped):
    X, y = make()
    factor = np.arange(30) != 20
    model = fit(X, y, penalty_factor=factor, grouped=grouped, **options)
    assert model.coef_[:, 20].all()
    used = model.coef_[:, factor] != 0
    assert (used.any(axis=0) if grouped else used).sum() == options.get("max_nonzero", 0)
    if not used.any():
        assert model.objective_ == pytest.approx(fit(X[:, [20]], y, alpha=0).objective_, rel=2e-6)


def test_penalty_factor_scales_the_price():
    X, y = make()
    dear = features(fit(X, y, l0_alpha=3.0, grouped=True, alpha=0))[0]
    factor = np.where(np.arange(30) == dear, 1e4, 1)
    assert dear not in features(
        fit(X, y, l0_alpha=3.0, grouped=True, alpha=0, penalty_factor=factor)
    )


@grouping
def test_weights_offsets_and_scales_mean_what_they_do_elsewhere(grouped):
    X, y = make(d=10)
    rng, options = np.random.default_rng(0), {"max_nonzero": 3, "grouped": grouped}
    counts = rng.integers(0, 3, len(y))
    repeated = fit(X.repeat(counts, axis=0), y.repeat(counts), **options)
    assert fit(X, y, counts, **options).objective_ == pytest.approx(repeated.objective_, rel=2e-6)

    plain = fit(X, y, standardize=True, **options)
    stretched = fit(X * np.logspace(-4, 4, 10) + 1e3, y, standardize=True, **options)
    assert np.array_equal(stretched.coef_ != 0, plain.coef_ != 0)
    assert stretched.objective_ == pytest.approx(plain.objective_, rel=2e-6)

    offset = rng.normal(size=(len(y), 3))
    model = fit(X, y, offset=offset, **options)
    loss = -model.predict_log_proba(X, offset)[np.arange(len(y)), y].sum()
    assert model.objective_ == pytest.approx(loss + (model.coef_**2).sum() / 2)


def test_two_classes_with_an_offset_and_no_weights():
    X, y = make(2, d=4)
    model = fit(X, y, offset=X[:, 0], max_nonzero=0)
    assert model.predict_proba(X, X[:, 0])[:, 1].sum() == pytest.approx(y.sum(), rel=1e-3)


@grouping
@pytest.mark.parametrize("alpha", [0, 1.0])
def test_duplicate_constant_and_empty_columns(alpha, grouped):
    X, y = make(d=5)
    padded = np.column_stack([np.zeros(len(y)), X, np.full(len(y), 7.0), X])
    options = {"alpha": alpha, "max_nonzero": 4, "grouped": grouped}
    model = fit(padded, y, **options)
    check_honest(model, padded, y)
    assert not {0, 6} & set(features(model))
    assert model.objective_ <= fit(X, y, **options).objective_ * (1 + 2e-6)


@grouping
@pytest.mark.parametrize("options", [{"max_nonzero": 8}, {"l0_alpha": 1.0}])
def test_a_support_that_separates_the_classes(options, grouped):
    X = np.random.default_rng(0).normal(size=(60, 40))
    y = np.digitize(X[:, 7], [-0.5, 0.5])
    with pytest.warns(ConvergenceWarning, match="no optimum"):
        model = fit(X, y, alpha=0, grouped=grouped, **options)
    check_honest(model, X, y)
    assert model.score(X, y) == 1 and np.isfinite(model.coef_).all()
    if "l0_alpha" in options:
        assert features(model).tolist() == [7]


def test_nothing_is_tried_once_unpenalised_features_separate_the_classes(monkeypatch):
    X = np.random.default_rng(0).normal(size=(30, 6))
    moves, refit = [], Pool.refit
    monkeypatch.setattr(Pool, "refit", lambda *given: moves.extend(given[1]) or refit(*given))
    with pytest.warns(ConvergenceWarning, match="no optimum"):
        model = fit(X, X[:, 0] > 0, l0_alpha=0.1, penalty_factor=np.arange(6))
    assert features(model).tolist() == [0] and not moves


def test_one_class_apart_from_the_rest():
    X, y = load_iris(return_X_y=True)
    with pytest.warns(ConvergenceWarning, match="no optimum"):
        model = fit(X, y, alpha=0, max_nonzero=2, grouped=True)
    rest = y > 0
    best = min(
        fit(X[rest][:, pair], y[rest], alpha=0).objective_ for pair in combinations(range(4), 2)
    )
    assert model.objective_ == pytest.approx(best, rel=1e-4)


@grouping
def test_warm_starts(grouped):
    X, y = make()
    model = fit(X, y, grouped=grouped, warm_start=True)
    for options in ({"max_nonzero": 6}, {"max_nonzero": 2}, {"max_nonzero": None, "l0_alpha": 4.0}):
        check_honest(model.set_params(**options).fit(X, y), X, y)
        before = model.objective_
        assert model.fit(X, y).history_.objective[0] == pytest.approx(before, rel=1e-12)
    model.fit(1000 * X, 2 - y)
    check_honest(model, 1000 * X, 2 - y)
    assert model.converged_ and size(model) >= 2


@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 2}, {"max_time": 0}])
def test_limits_leave_a_feasible_model_that_can_be_continued(limit):
    X, y = make()
    with pytest.warns(ConvergenceWarning, match=next(iter(limit))):
        model = fit(X, y, max_nonzero=9, warm_start=True, **limit)
    check_honest(model, X, y)
    assert model.n_iter_ == limit.get("max_iter", 0) and not model.converged_
    model = pickle.loads(pickle.dumps(model)).set_params(max_iter=1000, max_time=None).fit(X, y)
    assert model.converged_ and size(model) == 9


@grouping
def test_solve_takes_a_dense_start_for_two_classes(grouped):
    X, y = make(2)
    init = np.random.default_rng(0).normal(size=(2, 30))
    options = {"max_nonzero": 3, "alpha": 1.0, "n_jobs": 1}
    result = solve(X, y, init=init, grouped=grouped, **options)
    assert ((result.coef != 0).any(axis=0) if grouped else result.coef != 0).sum() == 3
    assert result.objective == pytest.approx(objective(X, y, result.coef, np.zeros(2), 1.0))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        paper = solve(X, y, init=init, solver="piano", max_iter=100, **options)
    assert result.objective < paper.objective


@grouping
def test_a_support_wider_than_the_model(monkeypatch, grouped):
    X, y = make(d=90)
    options = {"max_nonzero": 20 if grouped else 50, "grouped": grouped}
    wide = fit(X, y, **options)
    monkeypatch.setattr(blocks, "_MODEL_VALUES", 1)
    narrow = fit(X, y, **options)
    check_honest(narrow, X, y)
    assert size(narrow) == size(wide) and narrow.objective_ < 1.2 * wide.objective_


@pytest.mark.parametrize(("grouped", "limit"), [(False, 300), (True, 3)])
def test_many_classes_need_no_array_of_features_by_classes(grouped, limit):
    n, d, m = 900, 60_000, 300
    rng, y = np.random.default_rng(0), np.arange(n) % m
    words = np.column_stack([y * 200, rng.integers(d, size=(n, 3))])
    X = sparse.csr_array((np.ones(4 * n), words.ravel(), np.arange(0, 4 * n + 1, 4)), (n, d))
    with at_most(8 * d * m / 3):
        model = fit(X, y, max_nonzero=limit, grouped=grouped, sparse_coef=True)
    assert size(model) == limit and not (features(model) % 200).any()


def test_five_genes_of_khan(shared):
    X, y, _ = load_data(shared, "khan", "standardize")
    by_abess = fit(X[:, [245, 841, 1002, 1979, 2049]], y)
    assert fit(X, y, max_nonzero=5, grouped=True).objective_ <= by_abess.objective_
