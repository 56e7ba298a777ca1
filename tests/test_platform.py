"""One fit of each penalty, judged by NumPy: few enough to run under an emulator."""

import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax

from pianomlr import PianoClassifier

ALPHA = 3.0
PENALTIES = {
    "ridge": {},
    "lasso": {"l1_ratio": 1.0},
    "elastic net": {"l1_ratio": 0.5},
    "group lasso": {"l1_ratio": 1.0, "grouped": True},
    "max_nonzero": {"max_nonzero": 5},
    "l0_alpha": {"l0_alpha": 3.0},
}


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("name", PENALTIES)
def test_a_fit_is_a_fixed_point_of_the_proximal_gradient_step(draw, name, form):
    X, y = draw(200, 20, 4)
    model = PianoClassifier(ALPHA, tol=1e-10, n_jobs=2, **PENALTIES[name]).fit(form(X), y)
    W, l1 = model.coef_, ALPHA * model.l1_ratio
    residuals = softmax(X @ W.T + model.intercept_, axis=1) - np.eye(4)[y]
    step = W - residuals.T @ X - (ALPHA - l1) * W
    size = np.linalg.norm(step, axis=0) if model.grouped else np.abs(step)
    proximal = step * np.maximum(1 - l1 / size, 0)
    # L0 is optimal only on its own support.
    free = W != 0 if name in ("max_nonzero", "l0_alpha") else np.ones(W.shape, bool)
    assert model.converged_ and W.any() and W.all() == (name == "ridge")
    assert np.abs(proximal - W)[free].max() < 1e-3
    assert np.abs(residuals.sum(axis=0)).max() < 1e-3
