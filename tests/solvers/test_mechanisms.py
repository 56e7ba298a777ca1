"""Each mechanism of the sampled solver earns its place: without it, some fits take far more work.

Work is counted, over a few seeds, in passes over X, products or sampled entries.
"""

from collections import Counter
from copy import deepcopy
from functools import partial

import numpy as np
import pytest
from problems import glosses, pixels, rare_levels, routes, spectra, twins, words
from scipy import sparse
from sklearn.preprocessing import PolynomialFeatures

from pianomlr import PianoClassifier
from pianomlr._data import LocalData
from pianomlr._runtime.kernels import native

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

LASSO = {"l1_ratio": 1}
WIDE_LASSO = (partial(glosses, n=4000, d=8000, m=500), LASSO | {"alpha": 0.1})
# What takes it away, the fit, and the work that then grows by a quarter or more.
MECHANISMS = {
    "the lag": (
        {"watchdog._UNCHECKED": 0, "watchdog._WEAK_UNCHECKED": 0},
        (words, {"alpha": 1e-6}),
        "products",
    ),
    "the radius": ({"damping._RADIUS": 1e15}, (routes, LASSO), "passes"),
    "the vanishing ridge": ({"damping._FLAT": 1e30}, (rare_levels, {"alpha": 1e-8}), "products"),
    "the probe": ({"sampler._MOST_EMPHASIS": 0}, (spectra, {}), "passes"),
    "heeding weak pivots": ({"sampler._WEAK_PIVOT": 0}, (spectra, {}), "passes"),
    "a growing sample": ({"sampler._MILD": 0}, (routes, {"alpha": 1e-8}), "passes"),
    "carried leverages": ({"sampler.Sampler.remember": lambda *_: None}, WIDE_LASSO, "entries"),
    "the lacking diagonal": ({"sampler._FEW_MET": 1e-30}, WIDE_LASSO, "entries"),
    "float64 beside weak pivots": (
        {"precision._LEAST_PIVOT": 0},
        (twins, LASSO | {"alpha": 1e-3}),
        "products",
    ),
    "continuation": (
        {"selection._NEARLY_ONE": np.inf},
        (words, LASSO | {"alpha": 0.01}),
        "entries",
    ),
    "short first rounds": (
        {"working_set._ROUND": 0},
        (partial(glosses, n=5000, d=3000, m=30), LASSO | {"alpha": 0.05}),
        "entries",
    ),
    "wide rows' secants": ({"watchdog._FAR": 1e30}, (glosses, {"alpha": 1e-3}), "passes"),
    "sweeps": (
        {"sweeps.suits_single": lambda _: False},
        (glosses, LASSO | {"alpha": 0.5}),
        "entries",
    ),
}


@pytest.fixture
def work(spy, sampled):
    """Of calling a function."""
    spent = Counter()
    for name in ("gradient", "whole_gradient", "scan"):
        spy(LocalData, name, lambda *_, **__: spent.update(passes=1))
    spy(
        LocalData,
        "linearise",
        lambda found, *_: spent.update(passes=1, entries=len(found[3].score)),
    )
    spy(native.Model, "solve", lambda outcome, *_, **__: spent.update(products=outcome[2]))

    def work(run):
        spent.clear()
        run()
        return spent.copy()

    return work


def check_need(run, changes, measure, work, monkeypatch):
    usual = work(run)
    for name, value in changes.items():
        monkeypatch.setattr(f"pianomlr._solvers.sampled.{name}", value)
    assert work(run)[measure] > 1.25 * usual[measure] > 0


def fit_each(data, settings):
    for X, y in data:
        PianoClassifier(n_jobs=1, **{"max_iter": 300} | settings).fit(X, y)


@pytest.mark.parametrize(("changes", "fit", "measure"), MECHANISMS.values(), ids=MECHANISMS)
def test_a_mechanism_saves_work(changes, fit, measure, work, monkeypatch):
    make, settings = fit
    run = partial(fit_each, [make(seed) for seed in range(4)], settings)
    check_need(run, changes, measure, work, monkeypatch)


def test_a_warm_start_draws_its_first_sample_again(work, monkeypatch):
    X, y = pixels()
    cold = PianoClassifier(1, n_jobs=1, warm_start=True).fit(X, y)

    def run():
        deepcopy(cold).set_params(alpha=0.5).fit(X, y)

    check_need(run, {"sampler._SURPRISE": 1e30}, "entries", work, monkeypatch)


@pytest.mark.parametrize(
    "changes", [{"watchdog._PATIENCE": 0}, {"watchdog._WEAK_NEAR": 1e-4}], ids=str
)
def test_real_spectra_need_patience_and_a_long_lag(changes, work, monkeypatch, shared):
    with np.load(shared / "data" / "indian_pines.npz") as file:
        X, y = file["X"].astype(float), file["y"]
    run = partial(fit_each, [(X[k::2], y[k::2]) for k in range(2)], {})
    check_need(run, changes, "passes", work, monkeypatch)


@pytest.mark.parametrize(
    ("changes", "n", "seeds", "max_iter"),
    [
        ({"watchdog._WEAK_UNCHECKED": 0.1}, 2000, (0, 1), 300),
        ({"watchdog._HOPELESS": np.inf}, 600, (1, 2, 6), 1000),
    ],
    ids=["a finer lag", "hopeless steps undone"],
)
def test_a_raw_polynomial_needs(changes, n, seeds, max_iter, work, monkeypatch, shared):
    with np.load(shared / "data" / "flights_carrier.npz") as file:
        X = sparse.csr_array((file["data"], file["indices"], file["indptr"]), file["shape"])
        y = file["y"]
    products = PolynomialFeatures(include_bias=False).fit_transform
    rows = [np.random.default_rng(seed).choice(len(y), n, replace=False) for seed in seeds]
    data = [(products(X[each][:, :10].toarray()), y[each]) for each in rows]
    check_need(
        partial(fit_each, data, {"max_iter": max_iter}), changes, "passes", work, monkeypatch
    )


def test_flat_rows_keep_no_lag(spy, sampled):
    """It would hold every class of every row."""
    X, remembered = np.random.default_rng(0).normal(size=(600, 3)), []
    spy(
        LocalData,
        "linearise",
        lambda _, __, ___, tangent, *____: remembered.append(tangent.unchecked),
    )
    assert PianoClassifier(n_jobs=1).fit(X, np.arange(600) // 2).converged_
    assert remembered[:3] == [0, 0, 0]
