"""The benchmarks' judges and reports, on which the manual's figures rest."""

import argparse
import sys

import numpy as np
import pytest

if sys.platform != "linux":
    pytest.skip("the benchmarks run on Linux", allow_module_level=True)

from benchmarks.harness import pages, runs
from benchmarks.harness.cases import falling_alphas, load_cases
from benchmarks.harness.tasks import PATH_POINTS, TASKS
from benchmarks.harness.trials import Trial
from benchmarks.performance import paths, standings
from benchmarks.performance.search import nearest
from pianomlr import path


@pytest.mark.parametrize("name", ["wine-l1", "cancer-l1", "digits-group"])
def test_a_path_runs_from_all_zeros_to_the_case(name):
    (case,) = load_cases(None, [name])
    X, y = case.load()
    first = path(X, y, alphas=1, grouped=case.grouped).alphas[0]
    assert falling_alphas(X, y, case, 5)[[0, -1]] == pytest.approx([first, case.alpha])
    assert falling_alphas(X, y, case, 1) == [case.alpha]


def test_a_float32_case_is_fitted_in_float32():
    (case,) = load_cases(None, ["iris-l2:float32"])
    trial = {"peer": "pianomlr", "tol": None, "threads": 1}
    fit, judge = TASKS["fit"](*case.load(), case, trial)
    assert fit.args[0].dtype == np.float32
    assert abs(judge(fit())["distance"]) < 1e-6


def test_both_libraries_get_the_same_folds_and_alphas():
    (case,) = load_cases(None, ["cancer-l2"])
    verdicts = []
    for peer in ("pianomlr", "scikit-learn newton-cholesky"):
        trial = {"peer": peer, "threads": 1, "alphas": [100.0, 3.0, 1e-3], "set_aside": 0.25}
        fit, judge = TASKS["cv"](*case.load(), case, trial)
        verdict = judge(fit())
        verdicts.append([verdict["folds_loss"], verdict["test_loss"]])
    assert verdicts[0] == pytest.approx(verdicts[1], rel=0.01)


def test_a_path_that_misses_at_one_alpha_gets_no_ratio():
    best = np.ones(PATH_POINTS)
    missed = np.append(best[1:], 1.001)
    sides = {
        "reference": {"objectives": best},
        "glmnet": {"seconds": 8.0, "objectives": best[:-1]},
        "pianomlr": {"seconds": 1.0, "objectives": missed},
        "one thread": {"seconds": 2.0, "objectives": best},
    }
    row = "| a | > 8.00 | stopped | 1.00 | 1e-03 | none | > 4.0x |"
    assert row in paths.table({"a": {"sides": sides}})


def test_a_stopped_peer_shows_its_distance_and_has_a_mean_without_it():
    ours = {"peer": "pianomlr", "seconds": 1.0, "distance": 0.0}
    peer = {"peer": "glmnet", "threads": 1, "tol": 1e-8}
    near = peer | {"seconds": 5.0, "distance": 3e-4}
    text = standings.table(
        {
            "a": {"sides": {"pianomlr": ours, "p": peer | {"seconds": 2.0, "distance": 0.0}}},
            "b": {"sides": {"pianomlr": ours, "p": peer | {"seconds": 32.0}, "nearest": near}},
        }
    )
    assert "glmnet, 40 alphas | 1e-08, 1 | > 32.0 [3e-04 at 5.00] | 1.00 | > 32.0x" in text
    assert "over 8.0x on 2 cases, and 2.0x on 1 case with no stopped peer" in text


@pytest.mark.parametrize(("budget", "tol"), [(0.5, None), (4, 1e-5), (11, 1e-5), (100, 1e-7)])
def test_the_nearest_fit_is_the_tightest_within_the_budget(budget, tol):
    def fit(settings, cap):
        seconds = {1e-3: 1, 1e-4: 1, 1e-5: 2, 1e-6: 8, 1e-7: 16}[settings.tol]
        return Trial("glmnet", 1, settings.tol, min(seconds, cap), 0.1 if seconds <= cap else None)

    found = nearest(fit, Trial("glmnet", 1, 1e-8), budget)
    assert (found and found.tol) == tol


def test_an_interrupted_run_resumes(tmp_path):
    cases, measured = load_cases(None, ["iris-l2", "wine-l2"]), []
    args = argparse.Namespace(output=tmp_path, resume=True, report=False, alone=False)

    def measure(case, row):
        measured.append(case.name)
        if len(measured) == 2:
            raise KeyboardInterrupt
        return {}

    with pytest.raises(KeyboardInterrupt):
        runs.collect("any", cases, args, measure)
    assert list(runs.collect("any", cases, args, measure)) == ["iris-l2", "wine-l2"]
    assert measured == ["iris-l2", "wine-l2", "wine-l2"]


def test_a_page_is_refreshed_between_its_marks(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- a -->\nold\n<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n")
    pages.refresh(page, {"a": "new"})
    assert page.read_text() == "<!-- a -->\nnew\n<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n"
    with pytest.raises(ValueError, match="no place for 'c'"):
        pages.refresh(page, {"c": "new"})
