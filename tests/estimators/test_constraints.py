"""`bounds` and `feature_groups` under every convex penalty, against CVXPY."""

import pickle
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Constrained, dense
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import log_loss

import pianomlr
from pianomlr import PianoClassifier, PianoClassifierCV, path

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings(
    "ignore:A better model", "ignore:The columns of y", "ignore:Solution may be inaccurate"
)

rng = np.random.default_rng(0)
N, D, INF = 60, 7, np.inf
X = rng.normal(0.3, 1, (N, D)) * (rng.random((N, D)) < 0.7) * [1, 2, 0.5, 1, 3, 1, 1]
SCORES = X[:, :4] @ rng.normal(size=(4, 4)) + rng.gumbel(size=(N, 4))
Y = {m: SCORES[:, :m].argmax(axis=1) for m in (2, 3, 4)}
FRAME = pd.DataFrame(X, columns=list("abcdefg"))
GROUPS = np.array(["v", "u", "v", "w", "u", "x", "u"])
LOW = -rng.choice([0, 0.1, 0.4, INF], (4, D))
HIGH = rng.choice([0, 0.2, 0.5, INF], (4, D))

PENALTIES = {
    "none": {"alpha": 0},
    "ridge": {"alpha": 1},
    "lasso": {"alpha": 1.5, "l1_ratio": 1},
    "elastic net": {"alpha": 2, "l1_ratio": 0.5, "standardize": True},
    "group lasso": {"alpha": 2, "l1_ratio": 1, "grouped": True},
    "groups": {"alpha": 2.5, "l1_ratio": 1, "grouped": True, "feature_groups": GROUPS},
    "groups and ridge": {
        "alpha": 3,
        "l1_ratio": 0.7,
        "grouped": True,
        "feature_groups": GROUPS,
        "standardize": True,
        "penalty_factor": np.array([1, 2, 1, 0, 2, 0.5, 2]),
    },
}


def bounds_of(kind, m):
    rows = 1 if m == 2 else m
    return {
        "none": None,
        "nonnegative": (0, INF),
        "features": (LOW[0], 0.3),
        "weights": (LOW[:rows], HIGH[:rows]),
    }[kind]


@cache
def solved(penalty, kind, m):
    options = PENALTIES[penalty] | {"bounds": bounds_of(kind, m)}
    oracle = Constrained(X, Y[m], **options)
    return options, oracle, oracle.optimum()


def assert_optimal(model, oracle, optimum):
    assert model.converged_
    assert oracle.value(model.coef_, model.intercept_) == pytest.approx(model.objective_, rel=1e-10)
    assert model.objective_ == pytest.approx(optimum, rel=1.1e-6)
    assert model.objective_ - optimum <= model.dual_gap_ + 1e-12 * optimum


def chunked(array):
    return pytest.importorskip("dask.array").from_array(array, chunks=(25, *array.shape[1:]))


CASES = [
    (penalty, kind, m)
    for penalty in PENALTIES
    for kind, m in [("nonnegative", 2), ("nonnegative", 3), ("features", 3), ("weights", 4)]
] + [(penalty, "none", m) for penalty in ("groups", "groups and ridge") for m in (2, 3)]
SOME = [("ridge", "weights", 4), ("lasso", "nonnegative", 2), ("groups", "features", 3)]
SOME += [("groups and ridge", "none", 3)]


@pytest.mark.parametrize(("penalty", "kind", "m"), CASES)
def test_the_optimum_and_its_gap(penalty, kind, m, either_solver):
    options, oracle, optimum = solved(penalty, kind, m)
    for matrix in (X, sparse.csr_array(X)):
        model = PianoClassifier(**options, prove=True).fit(matrix, Y[m])
        assert_optimal(model, oracle, optimum)
        assert model.dual_gap_ <= 1e-6 * model.objective_
    with pytest.warns(match="max_iter"):
        early = PianoClassifier(**options, max_iter=1).fit(X, Y[m])
    assert not early.dual_gap_ < oracle.value(early.coef_, early.intercept_) - optimum - 1e-10


@pytest.mark.parametrize(("penalty", "kind", "m"), SOME)
def test_dask_and_many_sparse_columns(penalty, kind, m):
    options, oracle, optimum = solved(penalty, kind, m)
    assert_optimal(PianoClassifier(**options).fit(chunked(X), chunked(Y[m])), oracle, optimum)
    # Columns too faint to matter bring in the solver's routes for large problems.
    extra = 600
    faint = 1e-6 * sparse.random_array((N, extra), density=0.1, random_state=0)
    wide = {}
    if options.get("standardize"):
        options = options | {"standardize": False, "penalty_factor": None}
        oracle = Constrained(X, Y[m], **options | {"penalty_factor": 1})
        optimum = oracle.optimum()
    wide["bounds"] = [
        np.pad(side, ((0, 0), (0, extra)), "edge") for side in (oracle.low, oracle.high)
    ]
    if "feature_groups" in options:
        wide["feature_groups"] = [*GROUPS, *np.arange(extra) % 50]
    model = PianoClassifier(**options | wide, sparse_coef=True)
    model.fit(sparse.hstack([sparse.csr_array(X), faint], format="csr"), Y[m])
    model.coef_ = model.coef_[:, :D]
    assert_optimal(model, oracle, optimum)


@pytest.mark.parametrize(("penalty", "kind", "m"), SOME)
def test_paths_and_their_models(penalty, kind, m):
    options, oracle, optimum = solved(penalty, kind, m)
    shared = {"l1_ratio": 0} | {name: options[name] for name in options if name != "alpha"}
    found = path(X, Y[m], alphas=options["alpha"] * 1.3 ** np.arange(8), **shared)
    assert_optimal(found.model(0), oracle, optimum)
    again = clone(found.model(4)).fit(X, Y[m])
    assert again.objective_ == pytest.approx(found.objectives[4], rel=2e-6)
    if shared["l1_ratio"]:  # It starts where the first penalised weight enters.
        first, second = path(X, Y[m], alphas=2, alpha_min_ratio=0.98, tol=1e-10, **shared).coefs
        assert first.nnz == first[:, oracle.l1 == 0].nnz < second.nnz


def test_weights_lie_exactly_on_their_bounds_and_groups_are_whole():
    coef = PianoClassifier(bounds=(-0.1, 0.3), standardize=True).fit(X, Y[3]).coef_
    assert (coef.min(), coef.max()) == (-0.1, 0.3)
    used = PianoClassifier(**PENALTIES["groups"] | {"alpha": 8}).fit(X, Y[3]).coef_ != 0
    assert 0 < used.sum() < used.size
    assert_array_equal(used, np.tile(np.isin(GROUPS, GROUPS[used.any(axis=0)]), (3, 1)))


def test_settings_that_say_nothing_change_nothing():
    plain = PianoClassifier(2, l1_ratio=1, grouped=True)
    idle = clone(plain).set_params(bounds=(None, INF), feature_groups=range(D))
    assert_array_equal(idle.fit(X, Y[3]).coef_, plain.fit(X, Y[3]).coef_)


@pytest.mark.parametrize("place", [np.asarray, chunked])
@pytest.mark.parametrize("lacking", [[], [1], [0, 2]])
def test_folds_have_the_bounds_of_their_own_classes(place, lacking):
    """The classes are out of order, and the training rows may lack some."""
    y, names = Y[4], np.array(list("cadb"))
    seen = np.setdiff1d(np.arange(4), lacking)
    rows = np.flatnonzero(np.isin(y, seen))
    train, test = rows[::2], rows[1::2]
    options = {"grouped": True, "feature_groups": GROUPS, "tol": 1e-10}
    search = PianoClassifierCV([0.5], cv=[(train, test)], bounds=(LOW, HIGH), **options)
    search.fit(place(X), pd.DataFrame(np.eye(4)[y], columns=names))
    assert (search.coef_ >= LOW).all() and (search.coef_ <= HIGH).all()

    low, high = LOW[seen], HIGH[seen]
    bounds = (low[1] - high[0], high[1] - low[0]) if len(seen) == 2 else (low, high)
    model = PianoClassifier(0.5, l1_ratio=1, bounds=bounds, **options).fit(X[train], y[train])
    unseen = np.log1p(len(lacking) / (2 * len(train)))
    expected = log_loss(y[test], model.predict_proba(X[test]), labels=seen) + unseen
    assert search.best_score_ == pytest.approx(-expected, rel=1e-4)


def test_two_classes_out_of_order_keep_their_sign_in_folds():
    search = partial(PianoClassifierCV, [1.0], cv=[(np.r_[:40], np.r_[40:N])], bounds=(0, INF))
    table = pd.DataFrame(np.eye(2)[Y[2]], columns=["z", "a"])
    assert search().fit(X, table).best_score_ == pytest.approx(search().fit(X, Y[2]).best_score_)


@pytest.mark.filterwarnings("ignore:.*class")
@pytest.mark.parametrize("sparse_coef", [False, True])
@pytest.mark.parametrize("weightless", [[1], [0, 2], [0, 1, 2]])
def test_classes_without_weight_keep_to_the_bounds(weightless, sparse_coef):
    y, seen = Y[4], np.setdiff1d(np.arange(4), weightless)
    kept = np.isin(y, seen)
    model = PianoClassifier(0, bounds=(LOW.clip(-1), HIGH.clip(0, 1)), sparse_coef=sparse_coef)
    coef = dense(model.fit(X, y, 1.0 * kept).coef_)
    assert (coef >= LOW).all() and (coef <= HIGH).all() and not coef[weightless].any()
    if len(seen) > 1:
        oracle = Constrained(X[kept], y[kept], alpha=0)
        oracle.shape, (oracle.low, oracle.high) = (len(seen), D), (s[seen] for s in model.bounds)
        assert oracle.value(coef[seen], model.intercept_[seen]) == pytest.approx(oracle.optimum())


@pytest.mark.parametrize("penalty", ["lasso", "groups"])
def test_the_refit_of_relax_keeps_the_bounds(penalty):
    options = PENALTIES[penalty] | {"alpha": 5, "bounds": (-0.3, 0.4), "tol": 1e-10}
    plain, half, whole = (PianoClassifier(**options, relax=r).fit(X, Y[3]) for r in (0, 0.3, 1))
    used = plain.coef_ != 0
    oracle = Constrained(X, Y[3], alpha=0, bounds=(-0.3 * used, 0.4 * used))
    assert not used.all()
    assert oracle.value(whole.coef_, whole.intercept_) == pytest.approx(oracle.optimum())
    assert oracle.value(half.coef_, half.intercept_) < oracle.value(plain.coef_, plain.intercept_)


def test_a_warm_start_outside_the_bounds():
    options, oracle, optimum = solved("ridge", "weights", 4)
    model = PianoClassifier(warm_start=True).fit(X, Y[4])
    assert_optimal(model.set_params(**options).fit(X, Y[4]), oracle, optimum)


def test_a_checkpoint_resumes_only_the_same_problem(tmp_path):
    options, oracle, optimum = solved("groups", "features", 3)
    model = PianoClassifier(**options, checkpoint=tmp_path / "fit")
    steps = model.fit(X, Y[3]).n_iter_
    assert_optimal(model.fit(X, Y[3]), oracle, optimum)
    assert model.n_iter_ < steps
    for name, other in [("bounds", (0, 1)), ("bounds", None), ("feature_groups", [0] * D)]:
        with pytest.raises(ValueError, match=f"other {name}"):
            clone(model).set_params(**{name: other}).fit(X, Y[3])


def test_names_reach_their_columns_also_after_saving(tmp_path):
    options = PENALTIES["groups"] | {"bounds": ([0, -INF, -INF, 0, *[-INF] * 3], HIGH[0])}
    expected = PianoClassifier(**options).fit(X, Y[3]).coef_
    options["bounds"] = {"d": 0, "a": 0}, pd.Series(HIGH[0], FRAME.columns)[::-1]
    options["feature_groups"] = pd.Series(GROUPS, FRAME.columns).drop(["d", "f"])[::-1]
    model = PianoClassifier(**options).fit(FRAME, Y[3])
    model.save(tmp_path / "model")
    for copy in (pianomlr.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy.coef_, expected, atol=1e-12)
        assert_allclose(clone(copy).fit(FRAME, Y[3]).coef_, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("m", "bounds", "is_active"),
    [
        (2, (-50, 50), False),
        (2, (0, INF), True),
        (3, (-0.2, 0.2), True),
        (3, (0, INF), False),  # a shift of all classes meets it
        (3, (np.outer([0, -50, -50], np.ones(D)), np.outer([0, 50, 50], np.ones(D))), False),
    ],
)
def test_an_active_bound_withholds_inference(m, bounds, is_active):
    fit = partial(PianoClassifier, alpha=0, tol=1e-12)
    summary = fit(bounds=bounds).fit(X, Y[m]).summary(X, Y[m])
    if is_active:
        assert summary.table is summary.tests is None and "at their bounds" in summary.notes[-1]
    else:
        expected = fit().fit(X, Y[m]).summary()
        for column in ("estimate", "std_error"):
            assert_allclose(summary.table[column], expected.table[column], atol=1e-4)


def test_likelihood_ratio_tests_go_by_group():
    model = PianoClassifier(0, grouped=True, feature_groups=GROUPS, tol=1e-12).fit(X, Y[3])
    tests = model.summary(X, Y[3]).tests
    assert tests["term"].tolist() == ["v", "u", "w", "x"] and tests["df"].tolist() == [4, 6, 2, 2]
    rest = [PianoClassifier(0, tol=1e-12).fit(X[:, g != GROUPS], Y[3]) for g in tests["term"]]
    assert_allclose(tests["chi2"], [2 * (r.objective_ - model.objective_) for r in rest], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": 0}, "bounds must be a pair"),
        ({"bounds": [(0, 1)] * D}, "bounds must be a pair"),
        ({"bounds": (0.1, 1)}, "bounds must include zero .* low is 0.1"),
        ({"bounds": (-1, {"c": -0.5})}, "include zero .* high is -0.5 for column 'c'"),
        ({"bounds": (INF, INF)}, "bounds must include zero"),
        ({"bounds": (np.nan, 1)}, "bounds must not be NaN"),
        ({"bounds": (0, "much")}, "bounds: high must hold real numbers"),
        ({"bounds": ([0, 0], 1)}, r"bounds: low has shape \(2,\).*\(3, 7\)"),
        ({"bounds": (LOW, 1)}, r"bounds: low has shape \(4, 7\)"),
        ({"bounds": (0, FRAME.abs().iloc[:3, ::-1])}, "the columns of high are not those of X"),
        ({"bounds": ({"z": 0}, 1)}, "bounds names 'z', which is no column"),
        ({"bounds": (0, 1), "max_nonzero": 2}, "bounds need a convex penalty"),
        ({"bounds": (0, 1), "solver": "piano"}, "solver='piano' cannot .* bounds"),
        ({"feature_groups": GROUPS, "grouped": False}, "feature_groups needs grouped=True"),
        ({"feature_groups": GROUPS[1:]}, r"feature_groups has shape \(6,\)"),
        ({"feature_groups": [[0, 1], *[[2]] * 6]}, "feature_groups must hold numbers or text"),
        ({"feature_groups": {"a": [0, 1]}}, "feature_groups must map each column to one label"),
        ({"feature_groups": [0, np.nan, *[1] * 5]}, "missing label for column 'b'"),
        ({"feature_groups": GROUPS, "solver": "piano"}, "cannot .* feature_groups"),
        (
            {"feature_groups": GROUPS, "penalty_factor": np.arange(D)},
            "penalty_factor must be the same .* 0 for column 'a' and 2 for column 'c'",
        ),
    ],
)
def test_bad_settings_are_named(options, message):
    options = {"grouped": "feature_groups" in options} | options
    with pytest.raises(ValueError, match=message):
        PianoClassifier(**options).fit(FRAME, Y[3])
    if "max_nonzero" in options:
        options["max_nonzeros"] = options.pop("max_nonzero")
    for call in (partial(path, **options), PianoClassifierCV(**options).fit):
        with pytest.raises(ValueError, match=message):
            call(FRAME, Y[3])
