"""A quick sample of the benchmarks' random problems, and proof that its judge can convict."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from benchmarks.algorithms.random_problems import Case, draw, draw_large, judge

QUICK = [seed for seed in range(60) if draw(seed).traits[0] in ("small", "wide")]
# Outlying rows, a weak lasso, wide data of uneven scales, a flat direction among zeros, a loss that
# one step takes below the range of exp, a long fit that slows to a crawl, and two wide elastic nets
# whose outliers hide their gains from a loose solve and from an estimate.
DIFFICULT = [68, 150, 195, 720, 350, 1101, 531, 741, 1741, 109235, 19613]
# The factored solver declines these, and the sampled one needs the whole Hessian or dense columns.
DIFFICULT += [2257, 1516]


@pytest.mark.parametrize("seed", QUICK + DIFFICULT)
def test_a_random_problem_is_solved(seed, either_solver):
    case = draw(seed)
    faults = judge(case)
    faults.pop("no optimum", None)
    assert not faults, str(case)


# The last has twins under a tiny elastic net, which no rotation can part.
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5, 5126])
def test_a_large_random_problem_is_solved(seed):
    case = draw_large(seed)
    assert judge(case).keys() <= {"no optimum"}, str(case)


def test_the_judge_convicts_a_fit_that_misses_a_weak_direction(monkeypatch):
    case = next(c for c in map(draw_large, range(99)) if c.traits[1:] == ["normal", "timestamps"])
    honest_fit = Case.fit

    def blind_fit(case, **options):
        model = honest_fit(replace(case, X=case.X[:, :-1], penalty_factor=None), **options)
        model.coef_ = np.pad(model.coef_, ((0, 0), (0, 1)))
        return model

    monkeypatch.setattr(Case, "fit", blind_fit)
    assert "false convergence" in judge(case)


def stop_early(case, fit):
    with pytest.warns(ConvergenceWarning):
        model = fit(case, max_iter=1)
    model.converged_, model.dual_gap_ = True, 0.0
    return model


@pytest.mark.parametrize(
    "sparse_penalty", [{}, {"l1_ratio": 1.0}, {"l1_ratio": 1.0, "grouped": True}]
)
def test_the_judge_convicts_a_fit_that_stops_early(monkeypatch, sparse_penalty):
    rng, honest_fit = np.random.default_rng(0), Case.fit
    X = rng.normal(size=(60, 4))
    y = (3 * X[:, :3] + rng.gumbel(size=(60, 3))).argmax(axis=1)
    monkeypatch.setattr(Case, "fit", lambda case, **_: stop_early(case, honest_fit))
    case = Case(X, y, None, None, {"alpha": 0.1, **sparse_penalty}, 1e-6, ["small"])
    assert judge(case).keys() == {"false convergence", "false gap"}
