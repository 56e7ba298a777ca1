"""Kinds of input that break logistic regressions: each gets the right fit or a clear error."""

import pickle

import numpy as np
import pandas as pd
import pytest
from allocation import at_most
from oracle import Objective
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning

from pianomlr import PianoClassifier, solve

pytestmark = pytest.mark.filterwarnings("error")
IRIS, SPECIES = load_iris(return_X_y=True)
l1_ratios = pytest.mark.parametrize("l1_ratio", [0.0, 1.0], ids=["ridge", "lasso"])
stores = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])


def sample(n=120, d=6, m=3, noise=1.0):
    """Columns that share a factor, the more so the less `noise`."""
    rng = np.random.default_rng([n, d, m])
    X = noise * rng.normal(size=(n, d)) + rng.normal(size=(n, 1))
    return X, (X @ rng.normal(size=(d, m)) / d**0.5 + rng.gumbel(size=(n, m))).argmax(axis=1)


X, y = sample()
COUNTS = np.round(X).clip(0, 3)  # exact in every type


def distance(model, X, y, sample_weight=None):
    """From the optimum, relatively. Also checks the reported objective and gap."""
    names = ("alpha", "l1_ratio", "fit_intercept")
    objective = Objective(X, y, sample_weight, **{name: getattr(model, name) for name in names})
    value = objective.value(model.coef_, model.intercept_)
    above = value - objective.improve(model.coef_, model.intercept_, 30 if X.size < 1e5 else 2)
    assert model.objective_ == pytest.approx(value, rel=1e-9)
    assert above - 1e-11 * value <= model.dual_gap_
    assert model.coef_.size > 500 or model.dual_gap_ <= model.tol * value
    return above / value


def edited(array, where, value):
    copy = np.array(array, dtype=object if value is None or isinstance(value, str) else float)
    copy[where] = value
    return copy


@stores
@l1_ratios
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("shape", [(120, 6, 2), (120, 6, 3), (600, 30, 6)], ids=str)
def test_a_scaled_and_a_shifted_column(shape, fit_intercept, l1_ratio, store):
    X, y = sample(*shape)
    X[:, 0] *= 1e4
    X[:, 1] += 1e4
    model = PianoClassifier(l1_ratio=l1_ratio, fit_intercept=fit_intercept).fit(store(X), y)
    assert distance(model, X, y) <= 1e-6


@pytest.mark.parametrize("shape", [(200, 10, 3), (1500, 50, 6)], ids=str)
def test_a_tighter_tolerance_gives_a_tighter_answer(shape):
    X, y = sample(*shape, noise=0.01)
    fits = [PianoClassifier(1e-4, tol=tol).fit(X, y) for tol in (1e-3, 1e-5, 1e-7, 1e-10)]
    best = fits[-1].objective_ * (1 - distance(fits[-1], X, y))
    excess = np.array([fit.objective_ / best - 1 for fit in fits])
    assert (excess <= [fit.tol for fit in fits]).all()
    assert (np.diff(excess) <= 1e-14).all()


@pytest.mark.parametrize("alpha", np.logspace(-4, 3, 8))
@pytest.mark.parametrize("rows", [slice(50, None), slice(100), slice(None)], ids=str)
def test_unscaled_iris_under_a_lasso(rows, alpha):
    X, y = IRIS[rows], SPECIES[rows]
    model = PianoClassifier(alpha, l1_ratio=1.0).fit(X, y)
    objective = Objective(X, y, alpha=alpha, l1_ratio=1.0)
    # A weight that is almost zero, where it should be zero, would violate these by up to 2 alpha.
    for violation in objective.subgradient(model.coef_, model.intercept_):
        assert np.abs(violation).max() <= 0.01 * alpha
    assert distance(model, X, y) <= 1e-6
    assert alpha < 1000 or not model.coef_.any()


@stores
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("alpha", "l1_ratio"), [(1.0, 0.0), (1.0, 1.0), (0.0, 0.0)])
def test_duplicate_constant_and_empty_columns_and_rows(alpha, l1_ratio, fit_intercept, store):
    odd = np.column_stack([X, X[:, 0], np.zeros(len(X)), np.full(len(X), 5.0)])
    for data in (odd, edited(odd, slice(10), 0), odd[:, -2:], odd[:, -2:-1]):
        model = PianoClassifier(alpha, l1_ratio=l1_ratio, fit_intercept=fit_intercept)
        assert distance(model.fit(store(data), y), data, y) <= 1e-6
        assert not model.coef_[:, ~data.any(axis=0)].any()


SEPARABLE = {
    "two classes": (IRIS[:100], SPECIES[:100]),
    "one class of three": (IRIS, SPECIES),
    "few rows": sample(20, 40),
    "one row": (np.column_stack([X, np.arange(len(X)) == 0]), y),
}


@stores
@pytest.mark.parametrize(("X", "y"), SEPARABLE.values(), ids=SEPARABLE)
def test_separable_classes_without_a_penalty(X, y, store):
    with pytest.warns(ConvergenceWarning, match="no optimum exists"):
        model = PianoClassifier(0.0).fit(store(X), y)
    assert not model.converged_
    assert model.n_iter_ < 200
    assert np.isfinite(model.coef_).all()


@pytest.mark.parametrize("size", [1, 20, 100])
def test_offsets_do_not_hide_separable_classes(size):
    offset = size * np.random.default_rng(0).normal(size=100)
    with pytest.warns(ConvergenceWarning, match="no optimum exists"):
        PianoClassifier(0.0).fit(*SEPARABLE["two classes"], offset=offset)


def test_one_light_row_gives_separable_classes_an_optimum():
    X, y, weight = np.arange(5.0)[:, None], [0, 0, 1, 1, 0], [1, 1, 1, 1, 1e-9]
    model = PianoClassifier(0.0).fit(X, y, sample_weight=weight)
    # With slope w about x = 1.5, the loss is 2 exp(-w / 2) + 2.5e-9 w, to nine digits.
    assert model.objective_ == pytest.approx(5e-9 * (1 + np.log(4e8)), rel=1e-3)
    assert model.converged_


def test_offsets_that_fit_every_row_are_not_separation():
    model = PianoClassifier(0.0).fit([[0], [0], [1], [1]], [0, 1, 0, 1], offset=[-20, 20, -20, 20])
    assert model.converged_ and model.objective_ == pytest.approx(4 * np.exp(-20))


def test_a_penalised_feature_that_separates_leaves_an_optimum():
    X = np.column_stack([[0, 1, 0, 1, 0, 1], [0, 0, 0, 0, 1e8, 1e8]])
    model = PianoClassifier(penalty_factor=[0, 1]).fit(X, [0, 0, 1, 1, 1, 1])
    assert model.converged_ and model.objective_ == pytest.approx(4 * np.log(2))


@l1_ratios
def test_very_wide_sparse_data_stays_sparse(l1_ratio):
    rng, (n, d, m) = np.random.default_rng(0), (500, 200_000, 20)
    X = sparse.csr_array(
        (np.ones(10 * n), (np.arange(n).repeat(10), rng.integers(d, size=10 * n))), (n, d)
    )
    model = PianoClassifier(0.5, l1_ratio=l1_ratio, n_jobs=1)
    with at_most(4 * (8 * d * m)):
        model.fit(X, np.arange(n) % m).predict(X)
    assert model.score(X, np.arange(n) % m) == 1


def with_wide_indices(X):
    X = sparse.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def unsorted(X):
    X = sparse.csr_array(X[:, ::-1])
    X.indices[:] = X.shape[1] - 1 - X.indices
    return X


def with_duplicates(X):
    X = sparse.csr_array(X)
    return sparse.csr_array((X.data.repeat(2) / 2, X.indices.repeat(2), 2 * X.indptr), X.shape)


def with_stored_zeros(X):
    X = sparse.csr_array(X + 1)
    X.data -= 1
    return X


def read_only(X):
    for array in (X.data, X.indices, X.indptr) if sparse.issparse(X) else (X,):
        array.flags.writeable = False
    return X


def unaligned(X):
    return np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(X.shape)


def field_of_records(X):
    records = np.zeros(len(X), [("flag", "i4"), ("values", "f8", X.shape[1])])
    records["values"] = X
    return records["values"]


def contents(arguments):
    return pickle.dumps(
        [a.to_numpy(float) if isinstance(a, pd.DataFrame) else a for a in arguments]
    )


FORMS = {
    **{
        kind: lambda X, kind=kind: X.astype(kind)
        for kind in ["f2", "f4", "g", ">f8", "i8", "u1", "O"]
    },
    **{
        kind: lambda X, kind=kind: sparse.csr_array(X).asformat(kind)
        for kind in ["csr", "csc", "coo", "bsr", "lil", "dok"]
    },
    "list": np.ndarray.tolist,
    "Fortran": np.asfortranarray,
    "spaced rows": lambda X: X.repeat(2, axis=0)[::2],
    "spaced columns": lambda X: X.repeat(2, axis=1)[:, ::2],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "read-only": read_only,
    "unaligned": unaligned,
    "field of records": field_of_records,
    "nullable frame": lambda X: pd.DataFrame(X).astype("Int64"),
    "csr_matrix": sparse.csr_matrix,
    "sparse f4": lambda X: sparse.csr_array(X, dtype=np.float32),
    "sparse integers": lambda X: unsorted(X.astype(np.int8)),
    "sparse read-only": lambda X: read_only(unsorted(X)),
    "int64 indices": with_wide_indices,
    "unsorted": unsorted,
    "duplicates": with_duplicates,
    "duplicates in COO": lambda X: with_duplicates(X).tocoo(),
    "stored zeros": with_stored_zeros,
}


@l1_ratios
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_x_gives_the_same_fit_and_is_left_alone(form, l1_ratio):
    arguments = form(COUNTS.copy()), y.copy(), 1.0 + y, np.eye(3)[y] / 4
    expected = PianoClassifier(l1_ratio=l1_ratio).fit(COUNTS, *arguments[1:])
    before = contents(arguments)
    model = PianoClassifier(l1_ratio=l1_ratio).fit(*arguments)
    np.testing.assert_allclose(
        model.predict_proba(arguments[0]), expected.predict_proba(COUNTS), atol=1e-7
    )
    assert contents(arguments) == before


@stores
def test_booleans_are_zeros_and_ones(store):
    fits = [PianoClassifier().fit(store((X > 0).astype(kind)), y) for kind in (bool, float)]
    assert np.array_equal(fits[0].coef_, fits[1].coef_)


@l1_ratios
@pytest.mark.parametrize("order", ["C", "F"])
def test_a_memory_mapped_file(order, l1_ratio, tmp_path):
    np.save(tmp_path / "X.npy", np.asarray(X, order=order))
    model = PianoClassifier(l1_ratio=l1_ratio).fit(np.load(tmp_path / "X.npy", mmap_mode="r"), y)
    np.testing.assert_allclose(model.coef_, PianoClassifier(l1_ratio=l1_ratio).fit(X, y).coef_)


def test_rows_that_lie_beyond_2_to_the_31_values():
    try:
        vast = np.zeros((20, 2**27), np.float32)  # only the pages written to take memory
    except MemoryError:
        pytest.skip("needs 10 GiB of address space")
    vast[:, :6] = COUNTS[:20]
    fits = [PianoClassifier(l1_ratio=0.5).fit(data, y[:20]) for data in (vast[:, :6], COUNTS[:20])]
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-9)


def test_more_than_2_to_the_31_weights():
    d, m = 2**21, 1100
    labels = np.arange(2 * m) % m
    narrow = sparse.csr_array(np.eye(5)[labels % 5] * (labels >= m - 5)[:, None])
    wide = sparse.hstack([sparse.csr_array((2 * m, d - 5)), narrow], format="csr")
    model = PianoClassifier(0.5, l1_ratio=1.0, sparse_coef=True, n_jobs=1)
    expected = model.fit(narrow, labels).coef_
    assert model.fit(wide, labels).coef_.nnz == expected.nnz == 5
    np.testing.assert_allclose(model.coef_[:, -5:].toarray(), expected.toarray())
    assert np.array_equal(model.predict(wide[-5:]), labels[-5:])


def test_float32_is_not_copied():
    X = np.random.default_rng(0).standard_normal((40_000, 200), np.float32)
    y, model = (X[:, 0] > X[:, 1]) ^ (X[:, 2] > 1), PianoClassifier(tol=1e-3, n_jobs=1)
    with at_most(X.nbytes):
        model.fit(X, y).predict(X)


@stores
@l1_ratios
@pytest.mark.parametrize(
    "options", [{}, {"standardize": True}, {"class_weight": "balanced"}], ids=str
)
@pytest.mark.parametrize("classes", [3, 2])
def test_whole_weights_repeat_and_delete_rows(classes, options, l1_ratio, store):
    weight = np.arange(len(y)) % 4 * (y < classes)
    model = PianoClassifier(l1_ratio=l1_ratio, tol=1e-12, **options)
    repeated = model.fit(store(X.repeat(weight, axis=0)), y.repeat(weight)).predict_proba(X)
    kept = model.classes_
    found = model.fit(store(X), y, weight).predict_proba(X)
    np.testing.assert_allclose(found[:, kept], repeated, atol=1e-6)


@l1_ratios
@pytest.mark.parametrize("sentinel", [1e30, 1e150])
@pytest.mark.parametrize("shape", [(120, 6, 3), (3000, 50, 12), (20, 300, 3)], ids=str)
def test_a_row_without_weight_may_hold_any_number(shape, sentinel, l1_ratio):
    (X, y), model = sample(*shape), PianoClassifier(shape[0] / 40, l1_ratio=l1_ratio, n_jobs=1)
    deleted = model.fit(X[1:], y[1:]).objective_
    model.fit(edited(X, 0, sentinel), y, np.arange(len(y)) > 0)
    assert model.objective_ == pytest.approx(deleted, rel=2e-6)


@l1_ratios
@pytest.mark.parametrize("unit", [1e-100, 1e-20, 1e20, 1e100])
def test_the_units_of_weights_and_columns_do_not_matter(unit, l1_ratio):
    expected = PianoClassifier(l1_ratio=l1_ratio).fit(X, y).objective_
    weighted = PianoClassifier(unit, l1_ratio=l1_ratio).fit(X, y, np.full(len(y), unit))
    scaled = PianoClassifier(unit ** (2 - l1_ratio), l1_ratio=l1_ratio).fit(X * unit, y)
    assert [weighted.objective_ / unit, scaled.objective_] == pytest.approx(
        [expected] * 2, rel=1e-6
    )


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
@pytest.mark.parametrize("index", [-1, 120, 2**31 - 1])
def test_sparse_indices_out_of_range(form, index):
    bad, model = sparse.csr_array(COUNTS).asformat(form), PianoClassifier().fit(X, y)
    (bad.col if form == "coo" else bad.indices)[3] = index
    for use in (lambda: model.fit(bad, y), lambda: model.predict(bad)):
        with pytest.raises(ValueError, match="X has sparse indices out of range"):
            use()


@pytest.mark.parametrize(("where", "value"), [(0, 1), (5, -3), (5, 10**6), (-1, 10**6)])
def test_corrupt_row_pointers(where, value):
    bad = sparse.csr_array(COUNTS)
    bad.indptr[where] = value
    with pytest.raises(ValueError, match="X is a corrupt sparse matrix"):
        PianoClassifier().fit(bad, y)


BAD_DATA = [
    ({"X": edited(X, (7, 2), np.nan)}, "X contains NaN.*column 2"),
    ({"X": edited(X, (0, 4), -np.inf).astype(np.float32)}, "X contains.*infinity.*column 4"),
    ({"X": sparse.csr_array(edited(X, (7, 2), np.inf))}, "X contains.*infinity.*column 2"),
    ({"X": edited(X, (7, 2), 1e200)}, "X contains.*too large.*column 2"),
    ({"X": edited(X, (7, 2), np.nan), "sample_weight": np.arange(120) != 7}, "X contains NaN"),
    ({"X": edited(X, (7, 2), None)}, "X contains NaN"),
    ({"X": np.ma.masked_greater(X, 3)}, "X.*masked"),
    ({"X": edited(X, (7, 2), "seven")}, "X .*'seven'"),
    ({"X": pd.DataFrame({"size": X[:, 0], "town": "Oslo"})}, "X .*'Oslo'"),
    ({"X": X[:0], "y": y[:0]}, "0 sample"),
    ({"X": sparse.csr_array(X[:0]), "y": y[:0]}, r"X has shape \(0, 6\)"),
    ({"X": X[:, :0]}, "0 feature"),
    ({"X": X[:, 0]}, "2D array"),
    ({"X": X + 1j}, "Complex"),
    ({"y": None}, "y is None"),
    ({"y": y[1:]}, r"X has 120 rows, but y has shape \(119,\)"),
    ({"y": y.reshape(-1, 1, 1)}, r"y has shape \(120, 1, 1\)"),
    ({"y": 0 * y}, "y has only one class"),
    ({"y": X[:, 0]}, "Unknown label type: continuous"),
    ({"y": edited(y, 7, np.nan)}, "y contains NaN.*row 7"),
    ({"y": edited(y.astype(str), 7, None)}, "y has a missing label.*row 7"),
    ({"y": [*y[:7].astype(str), np.nan, *y[8:].astype(str)]}, "y has a missing label.*row 7"),
    ({"y": edited(y, 7, "seven")}, "y mixes text"),
    ({"y": edited(y, 7, "seven").tolist()}, "y mixes text"),
    ({"sample_weight": np.ones(119)}, r"sample_weight has shape \(119,\)"),
    ({"sample_weight": np.zeros(120)}, "sample_weight is zero in every row"),
    ({"sample_weight": edited(y, 7, -1)}, "sample_weight is negative in row 7"),
    ({"sample_weight": edited(y, 7, np.nan)}, "sample_weight contains NaN"),
    ({"sample_weight": edited(y, 7, "seven")}, "sample_weight must be numeric"),
    ({"sample_weight": np.ma.masked_equal(y, 2)}, "sample_weight has masked"),
    ({"y": np.ma.masked_equal(y, 2)}, "y has masked"),
    ({"sample_weight": y + 1j}, "sample_weight must be numeric"),
    ({"sample_weight": np.full(120, 1e307)}, "sample_weight.*too large"),
    ({"offset": np.zeros(120)}, r"offset has shape \(120,\).*\(120, 3\)"),
    ({"offset": np.full((120, 3), np.inf)}, "offset contains NaN or infinity"),
]


@pytest.mark.parametrize(("arguments", "message"), BAD_DATA, ids=[text for _, text in BAD_DATA])
def test_bad_data_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        PianoClassifier().fit(**{"X": X, "y": y, **arguments})


BAD_OPTIONS = {
    "alpha": [-1, np.nan, np.inf, "1", None, True, 10**400],
    "C": [0, -1, np.nan, 1e-320],
    "l1_ratio": [-0.1, 1.1, None],
    "tol": [-1, np.nan],
    "max_iter": [-1, 2.5, None],
    "max_time": [-1, np.nan],
    "fit_intercept": ["no", None],
    "warm_start": ["no"],
    "solver": ["lbfgs", None],
    "n_jobs": [0, 1.5, "all", True],
    "verbose": [-1, "yes"],
    "random_state": ["seed", 0.5],
    "class_weight": [
        "even",
        [1, 2, 3],
        {0: -1},
        {0: np.nan},
        {"0": 2},
        {0: [1, 2], 1: [1, 2], 2: [1, 2]},
    ],
}


@pytest.mark.parametrize("name", BAD_OPTIONS)
def test_a_bad_option_is_named(name):
    for value in BAD_OPTIONS[name]:
        with pytest.raises(ValueError, match=f"^{name} "):
            PianoClassifier(**{name: value}).fit(X, y)


def test_contradictory_options_are_named():
    with pytest.raises(ValueError, match=r"alpha=2 and C=3"):
        PianoClassifier(2, C=3).fit(X, y)
    with pytest.raises(ValueError, match=r"solver='piano' cannot.*grouped.*'auto' can"):
        PianoClassifier(solver="piano", grouped=True, l1_ratio=1).fit(X, y)
    with pytest.raises(ValueError, match="root_finder='bisection' belongs to solver='piano'"):
        solve(X, y, root_finder="bisection")


@pytest.mark.parametrize("init", [np.zeros((6, 3)), np.full((3, 6), np.nan), "zeros"], ids=repr)
def test_a_bad_start_is_named(init):
    with pytest.raises(ValueError, match=r"^init "):
        solve(X, y, init=init)


@pytest.mark.parametrize("options", [{}, {"l1_ratio": 1.0}, {"sparse_coef": True}], ids=str)
def test_a_fit_too_large_for_memory_is_refused_before_it_allocates(options):
    n = 300_000  # features and classes: 670 GiB of weights
    X, model = sparse.eye_array(n, format="csr"), PianoClassifier(**options)

    def refused():
        with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GiB.*sparse_coef=True"):
            model.fit(X, np.arange(n))

    with at_most(2**28):
        refused()
