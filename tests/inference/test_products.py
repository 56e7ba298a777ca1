"""Sparse rows times weights: the right product, without a copy of the weights."""

import gc
import pickle

import numpy as np
import pytest
from allocation import at_most
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pianomlr import LogisticRegression, LogisticRegressionCV, PianoClassifier, PianoClassifierCV
from pianomlr._inference import products
from pianomlr._inference.products import product

WIDTH = 2**17
STORES = {
    "by class": np.ascontiguousarray,
    "by feature": np.asfortranarray,
    "float32": lambda coef: np.asfortranarray(coef, np.float32),
    "csr": sparse.csr_array,
    "csr matrix": sparse.csr_matrix,
    "csc": sparse.csc_array,
}


def random(shape, density, seed):
    rng = np.random.default_rng(seed)
    return rng.integers(1, 9, shape) * (rng.random(shape) < density) * 0.5


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize(("n", "density"), [(1, 0), (1, 0.2), (5, 0.05), (200, 0.5)])
@pytest.mark.parametrize("m", [1, 4])
def test_the_product_is_numpys(store, n, density, m):
    rows, coef = random((n, 60), density, 0), random((m, 60), 0.3, 1)
    for form in (np.asarray, sparse.csr_array, sparse.csr_matrix):
        found = product(form(rows), STORES[store](coef))
        assert (type(found), found.dtype) == (np.ndarray, np.float64)
        assert_array_equal(found, rows @ coef.T)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_edits_of_sparse_weights_show_and_their_index_ends_with_them():
    row, coef = sparse.csr_array(random((1, 60), 0.5, 0)), sparse.csr_array(random((4, 60), 0.3, 1))

    def check():
        assert_array_equal(product(row, coef), row.toarray() @ coef.toarray().T)

    check()
    coef.data[::2] = 0
    check()
    coef.eliminate_zeros()
    check()
    coef[2, row.indices] = 7
    check()
    key, coef = id(coef), None
    gc.collect()
    assert key not in products._INDICES


@pytest.fixture(scope="module")
def hashed():
    rng = np.random.default_rng(0)
    y = np.arange(120) % 8
    words = np.sort(rng.integers(40, size=(120, 10)) + 20 * y[:, None]) * 601
    X = sparse.csr_array((np.ones(1200), words.ravel(), np.arange(0, 1201, 10)), (120, WIDTH))
    X.sum_duplicates()
    return X, y


@pytest.mark.parametrize(
    ("model", "change"),
    [
        (PianoClassifier(), None),
        (PianoClassifier(class_weight={0: 0}), None),
        (PianoClassifier(sparse_coef=True), None),
        (PianoClassifierCV([1], cv=2, sparse_coef=True), None),
        (LogisticRegression(), None),
        (LogisticRegression(), "by class"),
        (LogisticRegression(), "float32"),
        (LogisticRegression(), "csr matrix"),
        (LogisticRegressionCV(Cs=[1], cv=2), None),
    ],
    ids=str,
)
def test_one_row_takes_no_memory_like_the_width(hashed, model, change):
    X, y = hashed
    expected, row = model.fit(X, y).predict_proba(X), X[:1]
    model = pickle.loads(pickle.dumps(model))
    if change:
        model.coef_ = STORES[change](model.coef_)
    before = pickle.dumps(model)
    model.predict(row)
    with at_most(WIDTH / 2):
        found = model.predict_proba(row)
    assert_allclose(found, expected[:1], rtol=1e-5)
    assert len(pickle.dumps(model)) < len(before) + 200


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_drop_in_class_holds_one_copy_of_the_weights(hashed, dtype):
    X, y = hashed[0].astype(dtype), np.arange(120) % 40
    with at_most(1.5 * X.dtype.itemsize * 40 * WIDTH):
        assert LogisticRegression(solver="saga").fit(X, y).coef_.flags.f_contiguous


@pytest.mark.parametrize(
    "model", [PianoClassifier(sparse_coef=True), LogisticRegression()], ids=str
)
def test_rows_may_be_untidy_but_not_corrupt(hashed, model):
    model.fit(*hashed)
    row = sparse.csr_array(([1.0, 2.0, 3.0], [1202, 601, 1202], [0, 3]), (1, WIDTH))
    assert_allclose(model.decision_function(row), model.decision_function(row.toarray()))
    row.data[0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        model.predict(row)
    row.data[0], row.indices[0] = 1, -1
    with pytest.raises(ValueError, match="out of range"):
        model.predict(row)
