"""Embeddings in narrow floats and in torch's tensors, and AnnData objects."""

import numpy as np
import pandas as pd
import pytest
from allocation import at_most
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import pianomlr
from pianomlr import (
    LogisticRegression,
    LogisticRegressionCV,
    PianoClassifier,
    PianoClassifierCV,
    TableClassifier,
)
from pianomlr._validation.inputs import as_matrix

each_model = pytest.mark.parametrize(
    "model",
    [
        PianoClassifier(),
        PianoClassifierCV([1], cv=2, scoring=lambda model, X, y: model.score(X, y)),
        LogisticRegression(),
        LogisticRegressionCV(Cs=[1], cv=2),
        TableClassifier(),
    ],
    ids=lambda model: type(model).__name__,
)


def tensor(X, dtype):
    torch = pytest.importorskip("torch")
    return torch.tensor(X, dtype=getattr(torch, dtype), requires_grad=True)


FORMS = {
    "float16": lambda X: X.astype(np.float16),
    "float16 by column": lambda X: np.asfortranarray(X, np.float16),
    "float16 frame": lambda X: pd.DataFrame(X.astype(np.float16)),
    "bfloat16": lambda X: X.astype(pytest.importorskip("ml_dtypes").bfloat16),
    "float16 tensor": lambda X: tensor(X, "float16"),
    "bfloat16 tensor": lambda X: tensor(X, "bfloat16"),
    "float32 tensor": lambda X: tensor(X, "float32"),
}


@each_model
@pytest.mark.parametrize("form", FORMS)
def test_the_fit_is_that_of_the_same_values(draw, model, form):
    X, y = draw()
    X = (8 * X).round() / 8  # which every one of these types holds exactly
    given = FORMS[form](X)
    found, expected = clone(model).fit(given, y), clone(model).fit(X, y)
    assert found.coef_.dtype == np.float64 or form == "float32 tensor"
    assert_allclose(found.predict_proba(given), expected.predict_proba(X), atol=1e-5)
    assert_array_equal(found.predict(given), expected.predict(X))


@pytest.mark.parametrize("model", [PianoClassifier(), LogisticRegression()], ids=str)
def test_a_float16_frame_keeps_its_names(draw, model):
    X, y = draw()
    frame = pd.DataFrame(X.astype(np.float16), columns=list("abcde"))
    with pytest.raises(ValueError, match="feature names should match"):
        model.fit(frame, y).predict(frame[list("edcba")])


@pytest.mark.parametrize("form", FORMS)
def test_there_is_one_float32_copy_at_most(draw, form):
    X = draw(2000, 100)[0]
    given = FORMS[form](X)
    with at_most(1.1 * 4 * X.size):
        matrix = as_matrix(given)
    assert matrix.dtype == np.float32 and matrix.flags.c_contiguous


def test_a_float32_tensor_is_not_copied_and_may_have_tensors_beside_it(draw):
    (X, y), torch = draw(), pytest.importorskip("torch")
    given, weight = tensor(X, "float32"), 1.0 + np.arange(90) % 3
    assert as_matrix(given).ctypes.data == given.data_ptr()
    found = PianoClassifier().fit(given, torch.tensor(y), tensor(weight, "bfloat16"))
    assert_allclose(found.coef_, PianoClassifier().fit(X, y, weight).coef_, atol=1e-4)
    assert found.score(given, torch.tensor(y)) == found.score(X, y)
    for other, advice in [(given.to("meta"), r"X\.cpu\(\)"), (given.to_sparse(), "to_dense")]:
        with pytest.raises(ValueError, match=advice):
            PianoClassifier().fit(other, y)


@each_model
def test_an_anndata_object_is_told_to_pass_its_matrix(draw, model):
    X, y = draw()
    cells, fitted = pytest.importorskip("anndata").AnnData(X), clone(model).fit(X, y)
    for call in (clone(model).fit, pianomlr.path, lambda X, y: fitted.predict(X)):
        with pytest.raises(ValueError, match=r"AnnData.* \.X"):
            call(cells, y)
