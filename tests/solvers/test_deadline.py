"""Wherever time runs out, a fit returns a feasible point with that point's objective."""

from itertools import count

import numpy as np
import pytest
from oracle import Objective
from problems import glosses, pixels, twins, words
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from pianomlr import PianoClassifier, path
from pianomlr._data import LocalData
from pianomlr._runtime.interrupts import check_in
from pianomlr._solvers.monitor import Monitor

HOUR = 3600
FITS = {
    "ridge": (pixels, {}),
    "lasso": (words, {"l1_ratio": 1}),
    "sweeps": (glosses, {"l1_ratio": 1, "alpha": 0.5}),
    "rotated": (twins, {"alpha": 0}),
    "row space": (lambda: (words()[0][:100].toarray(), words()[1][:100]), {}),
    "empty columns": (lambda: (sparse.kron(words()[0], [[1, 0, 0]], "csr"), words()[1]), {}),
    "l0": (pixels, {"max_nonzero": 30}),
    "piano": (pixels, {"solver": "piano"}),
    "lc": (pixels, {"solver": "lc"}),
}


@pytest.fixture
def overdue_in(monkeypatch, spy, sampled):
    """Makes that pass take hours. Returns the passes that have ended since."""
    passes, late = [], [np.inf]
    monkeypatch.setattr(Monitor, "elapsed", property(lambda _: 2 * HOUR * (len(passes) > late[0])))
    for name in ("gradient", "whole_gradient", "linearise"):
        spy(LocalData, name, lambda *_, **__: (passes.append(1), check_in()))

    def overdue_in(number):
        passes.clear()
        late[0] = number
        return passes

    return overdue_in


def objective(X, y, coef, intercept, alpha=1.0, l1_ratio=0.0, **_):
    return Objective(X, y, alpha=alpha, l1_ratio=l1_ratio).value(coef, intercept)


@pytest.mark.parametrize(("make", "settings"), FITS.values(), ids=FITS)
@pytest.mark.parametrize("scale", [1, 1e6], ids=["unweighted", "heavy"])
def test_a_fit_that_is_cut_off_gives_its_last_point(make, settings, scale, overdue_in):
    (X, y), found = make(), []
    heavy = settings | {"alpha": scale * settings.get("alpha", 1)}
    for number in (0, 2, 40 if "max_nonzero" in settings else 8):
        passes = overdue_in(number)
        with pytest.warns(ConvergenceWarning, match="max_time"):
            model = PianoClassifier(max_time=HOUR, **heavy).fit(X, y, np.full(len(y), scale))
        assert len(passes) == number + 1
        found.append(scale * objective(X, y, model.coef_, model.intercept_, **settings))
        assert model.objective_ == pytest.approx(found[-1], rel=2e-6)
        assert model.history_.objective[-1] == model.objective_
        assert np.count_nonzero(model.coef_) <= settings.get("max_nonzero", np.inf)
    assert found[-1] < found[0]


def test_a_long_round_on_a_working_set_is_not_lost(overdue_in):
    (X, y), found = words(), []
    for number in count(1):
        overdue_in(number)
        with pytest.warns(ConvergenceWarning, match="max_time"):
            model = PianoClassifier(l1_ratio=1, max_time=HOUR).fit(X, y)
        found.append((model.n_iter_, objective(X, y, model.coef_, model.intercept_, l1_ratio=1)))
        assert model.objective_ == pytest.approx(found[-1][1], rel=2e-6)
        if len({value for rounds, value in found if rounds == model.n_iter_}) > 2:
            break


def test_a_warm_start_outlives_a_fit_without_time(overdue_in):
    X, y = pixels()
    model = PianoClassifier(2, warm_start=True).fit(X, y)
    coef = model.coef_.copy()
    overdue_in(0)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model.set_params(alpha=1, max_time=HOUR).fit(X, y)
    np.testing.assert_allclose(model.coef_, coef, atol=1e-12)
    assert model.objective_ == pytest.approx(objective(X, y, coef, model.intercept_))


def test_a_warm_start_that_is_dropped_is_not_the_answer(overdue_in):
    X, y = pixels()
    model = PianoClassifier(warm_start=True).fit(X, y)
    y = np.roll(y, 1)
    overdue_in(1)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model.set_params(max_time=HOUR).fit(X, y)
    assert model.objective_ <= len(y) * np.log(len(model.classes_))


@pytest.mark.parametrize(
    ("name", "l1_ratio"), [("lasso", 0), ("lasso", 1), ("row space", 0), ("empty columns", 0)]
)
def test_the_rest_of_a_path_takes_no_more_passes(name, l1_ratio, overdue_in):
    (X, y), passes = FITS[name][0](), overdue_in(15)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        found = path(X, y, alphas=30, l1_ratio=l1_ratio, max_time=HOUR)
    assert len(passes) == 16 and found.statuses[-1] == "max_time"
    for i, alpha in enumerate(found.alphas):
        expected = objective(X, y, found.coefs[i], found.intercepts[i], alpha, l1_ratio)
        assert found.objectives[i] == pytest.approx(expected, rel=2e-6)
