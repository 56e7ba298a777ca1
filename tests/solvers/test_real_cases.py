"""Defaults reach the lowest objective known, on the quicker real data sets."""

import pytest

from benchmarks.harness.cases import load_cases
from pianomlr import PianoClassifier, path

QUICK = ["poker-l2", "covtype-l2", "nakayama-l2", "dbworld-l1", "url-l1", "letter-l1", "khan-group"]


@pytest.mark.parametrize("name", QUICK)
def test_a_cold_fit(shared, name):
    (case,) = load_cases(shared, [name])
    X, y = case.load()
    model = PianoClassifier(case.alpha, l1_ratio=case.l1_ratio, grouped=case.grouped).fit(X, y)
    assert model.converged_
    assert case.distance(X, y, model.coef_, model.intercept_) <= 1e-6
    assert model.objective_ - model.dual_gap_ <= case.optimum * (1 + 1e-9)


def test_the_end_of_a_path_whose_warm_starts_look_finished(shared):
    (case,) = load_cases(shared, ["url-l1"])
    X, y = case.load()
    fits = path(X, y, alpha_min_ratio=case.alpha / path(X, y, alphas=1).alphas[0], n_jobs=1)
    assert case.distance(X, y, fits.coefs[-1], fits.intercepts[-1]) <= 1e-6
