"""Budgets of the sampled solver's work, so that a slower algorithm fails on any machine.

Each is about 1.5 times the count when it was set. Lower it when the solver has got better.
"""

from collections import Counter

import numpy as np
import pytest
from scipy import sparse
from sklearn import datasets
from sklearn.preprocessing import scale

from pianomlr import PianoClassifier, path
from pianomlr._data import LocalData
from pianomlr._runtime.kernels import native

pytestmark = pytest.mark.filterwarnings("error")


def raw(name):
    return getattr(datasets, f"load_{name}")(return_X_y=True)


def tidy(name):
    X, y = raw(name)
    return scale(X), y


def word_counts(n, d, m):
    rng, y = np.random.default_rng(0), np.arange(n) % m
    rates = 5 / np.arange(1, d + 1) * rng.gamma(0.5, 2, size=(m, d))
    return sparse.csr_array(rng.poisson(rates[y]).astype(np.float64)), y


def embeddings(n, d, m):
    rng, y = np.random.default_rng(0), np.arange(n) % m
    X = (rng.normal(size=(m, d))[y] + 1.5 * rng.normal(size=(n, d)) + 1) / np.arange(
        1, d + 1
    ) ** 0.5
    return X / np.linalg.norm(X, axis=1, keepdims=True), y


LASSO, NET, GROUPS = {"l1_ratio": 1}, {"l1_ratio": 0.5}, {"l1_ratio": 1, "grouped": True}
# The data, the settings, and the most passes over X and products with the Hessian.
BUDGETS = {
    "tidy digits, ridge": ((tidy, "digits"), {}, 18, 78),
    "raw digits, ridge": ((raw, "digits"), {}, 23, 122),
    "tidy digits, lasso": ((tidy, "digits"), LASSO, 39, 125),
    "raw digits, lasso": ((raw, "digits"), LASSO, 38, 257),
    "tidy wine, groups": ((tidy, "wine"), GROUPS, 14, 45),
    "raw wine, net": ((raw, "wine"), NET, 14, 50),
    "raw cancer, ridge": ((raw, "breast_cancer"), {}, 17, 15),
    "raw cancer, lasso": ((raw, "breast_cancer"), LASSO, 17, 45),
    "words, ridge": ((word_counts, 1200, 800, 8), {}, 20, 38),
    "words, groups": ((word_counts, 600, 800, 8), GROUPS, 44, 129),
    "words in many classes, lasso": ((word_counts, 900, 100, 300), LASSO | {"alpha": 3}, 42, 176),
    "embeddings, weak ridge": ((embeddings, 1500, 48, 30), {"alpha": 0.01}, 18, 44),
    "embeddings, no penalty": ((embeddings, 1000, 6, 5), {"alpha": 0}, 14, 35),
}


PATH_BUDGETS = {
    "words, lasso": ((word_counts, 1200, 800, 8), LASSO, 250, 840),
    "tidy digits, groups": ((tidy, "digits"), GROUPS, 250, 560),
    "embeddings, ridge": ((embeddings, 1500, 48, 30), {"l1_ratio": 0}, 125, 62),
}


@pytest.fixture
def spent(spy, sampled):
    spent = Counter()
    for name in ("linearise", "gradient", "whole_gradient", "scan"):
        spy(LocalData, name, lambda *_, **__: spent.update(passes=1))
    spy(native.Model, "solve", lambda outcome, *_, **__: spent.update(products=outcome[2]))
    return spent


@pytest.mark.parametrize(("data", "settings", "passes", "products"), BUDGETS.values(), ids=BUDGETS)
def test_a_fit_keeps_to_its_budget(data, settings, passes, products, spent):
    make, *arguments = data
    assert PianoClassifier(n_jobs=1, **settings).fit(*make(*arguments)).converged_
    assert 0 < spent["passes"] <= passes, spent
    assert 0 < spent["products"] <= products, spent


@pytest.mark.parametrize(
    ("data", "settings", "passes", "products"), PATH_BUDGETS.values(), ids=PATH_BUDGETS
)
def test_a_path_keeps_to_its_budget(data, settings, passes, products, spent, spy):
    (make, *arguments), levels = data, []
    spy(LocalData, "linearise", lambda _, __, at, *___: levels.append(at.intercepts.mean()))
    found = path(*make(*arguments), alphas=40, alpha_min_ratio=0.03, n_jobs=1, **settings)
    assert found.statuses == ["converged"] * 40
    assert np.abs(levels).max() < 1  # extrapolation would let it run, and float32 lose its digits
    assert 0 < spent["passes"] <= passes, spent
    assert 0 < spent["products"] <= products, spent
