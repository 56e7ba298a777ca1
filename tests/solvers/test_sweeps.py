"""The steps, class by class, with which a lasso on many classes starts."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import Objective
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from pianomlr import PianoClassifier
from pianomlr._fitting.options import Options
from pianomlr._fitting.training_data import training_data
from pianomlr._solvers.sampled.sweeps import Sweeps, sweeps_pay

N, D, M = 1203, 400, 300


def text(signed=False):
    """Words and class sizes follow Zipf's law, and each row has a word of its class's."""
    rng = np.random.default_rng(0)
    y = np.append(np.arange(M), M ** rng.random(N - M)).astype(int)
    words = np.column_stack([D ** rng.random((N, 7)), rng.integers(D, size=M)[y]]).astype(int)
    values = rng.uniform(0.2, 0.6, words.size) * (rng.choice([-1, 1], words.size) if signed else 1)
    return sparse.csr_array((values, (np.arange(N).repeat(8), words.ravel())), shape=(N, D)), y


def swept(X, y, count, mass=None, n_jobs=1, **settings):
    problem = Options(**settings).problem(training_data(X, y, mass, n_jobs=n_jobs)[0])
    assert sweeps_pay(problem)
    sweeps, points = Sweeps(problem), [problem.null_weights()]
    for _ in range(count):
        points.append(sweeps.sweep(points[-1], sweeps.evaluate(points[-1])[1]).weights)
    return points


@pytest.mark.parametrize(
    "variant", ["plain", "float32", "signed", "weights", "shares", "net", "no intercept", "scaled"]
)
def test_sweeps_alone_descend_to_the_optimum(variant):
    (X, y), rng = text(signed=variant == "signed"), np.random.default_rng(1)
    X = X.astype(np.float32) if variant == "float32" else X
    mass = np.append(np.ones(M), rng.integers(4, size=N - M)) if variant == "weights" else None
    settings = {"alpha": 0.2, "l1_ratio": 1} | {
        "net": {"l1_ratio": 0.5},
        "no intercept": {"fit_intercept": False},
        "scaled": {"alpha": 4.0, "standardize": True},
    }.get(variant, {})
    judge = Objective(X, y, mass, **settings)
    if variant == "shares":
        other, shares = rng.permutation(y), np.repeat([0.7, 0.3], N)
        judge = Objective(sparse.vstack([X, X]), np.append(y, other), shares, **settings)
        y = 0.7 * np.eye(M)[y] + 0.3 * np.eye(M)[other]
    points = [(w.dense_coef(), w.intercepts) for w in swept(X, y, 100, mass, **settings)]
    assert (np.diff([judge.value(*point) for point in points[:6]]) < 0).all()
    assert np.count_nonzero(points[-1][0]) > M
    assert max(np.abs(slope).max() for slope in judge.subgradient(*points[-1])) < 0.01


def test_a_sweep_is_the_same_on_any_threads():
    X, y = text()
    problem = Options(alpha=0.2, l1_ratio=1).problem
    one, three = (Sweeps(problem(training_data(X, y, n_jobs=n)[0])) for n in (1, 3))
    start = swept(X, y, 1, alpha=0.2, l1_ratio=1)[-1]
    ends = [each.sweep(start, one.evaluate(start)[1]).weights for each in (one, three)]
    assert_array_equal(*(end.values for end in ends))


@pytest.mark.parametrize("max_iter", [0, 1, 4])
def test_a_sweep_is_an_iteration(max_iter, spy):
    (X, y), calls = text(), []
    spy(Sweeps, "sweep", lambda *_: calls.append(1))
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = PianoClassifier(0.2, l1_ratio=1, max_iter=max_iter, n_jobs=2).fit(X, y)
    value = Objective(X, y, alpha=0.2, l1_ratio=1).value(model.coef_, model.intercept_)
    assert model.n_iter_ == max_iter
    assert len(calls) == max_iter // 2
    assert model.objective_ == pytest.approx(value, rel=1e-12)
    assert value <= model.history_.objective[-1] <= value * (1 + 2e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 2, 3])
def test_short_warm_fits_come_to_a_verdict(max_iter):
    X, y = text()
    model = PianoClassifier(0.2, l1_ratio=1, warm_start=True, max_iter=max_iter)
    assert any(model.fit(X, y).converged_ for _ in range(20))


@pytest.mark.parametrize("trouble", ["outlier", "weightless row", "tied classes", "far start"])
def test_what_sweeps_cannot_do_is_left_to_newton(trouble, spy, monkeypatch):
    (X, y), mass, calls = text(), np.ones(N), []
    model = PianoClassifier(0.2, l1_ratio=1, warm_start=True)
    if trouble == "outlier":
        X.data[X.indptr[-2] :] *= 1e4
    elif trouble == "weightless row":
        X.data[X.indptr[-2] :], mass[-1] = 1e30, 0
    elif trouble == "tied classes":
        X, y, mass = sparse.vstack([X, X]), np.append(y, y + M), np.ones(2 * N)
    else:
        model.fit(X, y).coef_ *= 2
    spy(Sweeps, "evaluate", lambda *_: calls.append(1))
    model.fit(X, y, sample_weight=mass)
    monkeypatch.setattr("pianomlr._solvers.convex.sweeps_pay", lambda _: False)
    plain = PianoClassifier(0.2, l1_ratio=1).fit(X, y, sample_weight=mass)
    assert calls
    assert model.converged_
    assert model.objective_ == pytest.approx(plain.objective_, rel=1e-6)
