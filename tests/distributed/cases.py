"""Small data in chunks, and how to compare its fits."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_iris

from pianomlr import PianoClassifier

da = pytest.importorskip("dask.array", reason="needs pianomlr[dask]")
dd = pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")

IRIS, SPECIES = load_iris(return_X_y=True)  # sorted by class
NAMES = np.array(["setosa", "versicolor", "virginica"])
Model = partial(PianoClassifier, tol=1e-10, n_jobs=3)  # three shards on the local scheduler


def planted(n=300, d=150, m=4, seed=0):
    """Wide enough for working sets and Gram blocks, and sorted by class."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.3)
    y = (X[:, :6] @ rng.normal(size=(6, m)) * 2 + rng.gumbel(size=(n, m))).argmax(axis=1)
    order = y.argsort(kind="stable")
    return X[order], y[order]


def chunked(array, rows=40):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


def csr_chunks(array, rows=40):
    return chunked(array, rows).map_blocks(sparse.csr_array)


def of_unknown_size(array, rows=40):
    return chunked(array, rows)[da.ones(len(array), dtype=bool, chunks=(rows,))]


def iris_frame(partitions=5):
    frame = pd.DataFrame(IRIS, columns=list("abcd")).assign(species=NAMES[SPECIES])
    return frame, dd.from_pandas(frame, npartitions=partitions)


def assert_same_fit(found, expected):
    assert found.converged_
    assert found.objective_ == pytest.approx(expected.objective_, rel=1e-9)
    assert_array_equal(found.classes_, expected.classes_)
    coefs = (sparse.csr_array(model.coef_).toarray() for model in (found, expected))
    # A lasso need not decide what all classes have in common.
    assert_allclose(*(np.diff(c, axis=0) if len(c) > 1 else c for c in coefs), atol=1e-3)


CHUNKINGS = {
    "one class each": lambda: (chunked(IRIS, 50), chunked(SPECIES, 50)),
    "empty chunks": lambda: (chunked(IRIS, (0, 70, 0, 80, 0)), chunked(SPECIES, (149, 0, 1))),
    "unknown sizes": lambda: (of_unknown_size(IRIS), of_unknown_size(SPECIES, 33)),
    "csr": lambda: (csr_chunks(IRIS), SPECIES),
}
