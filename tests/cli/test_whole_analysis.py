"""Formulas, weights, surveys and Firth's fit give on the command line what they give in Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import pianomlr
from pianomlr import PianoClassifier, TableClassifier

FORMULA = "log(height) * wet + width"
DESIGN = "--weights w --strata farm --clusters plot"


@pytest.fixture
def survey(plants, tmp_path):
    row = np.arange(90)
    frame = plants.assign(w=1.5 + row % 4, farm=np.array(["n", "s"])[row % 2], plot=row // 6)
    frame["wet"] = np.array(["<no>", "=yes"])[row // 2 % 2]
    frame.loc[[3, 8], "width"] = np.nan
    frame.to_csv(tmp_path / "survey.csv", index=False)
    return frame


@pytest.mark.parametrize("flags", ["--alpha 0", "--firth --errors survey"])
def test_a_survey_is_analysed_as_in_python(run, survey, flags):
    command = (
        f"fit survey.csv -o m {flags} {DESIGN} --complete-cases --baseline wet==yes --tol 1e-12"
    )
    output = run(command, "--formula", f"kind ~ {FORMULA}", "--json").json
    found, estimator = output["inference"], PianoClassifier(0, firth="firth" in flags, tol=1e-12)
    model = TableClassifier(estimator, formula=FORMULA, missing="drop", baseline={"wet": "=yes"})
    with pytest.warns(UserWarning, match="Left out 2 of 90") as caught:
        model.fit(survey, survey.kind, survey.w)
        again = clone(pianomlr.load("m")).fit(survey, survey.kind, survey.w)
    assert output["warnings"] == [str(caught[0].message)]
    assert (output["formula"], output["incomplete_rows"], output["rows"]) == (FORMULA, 2, 88)
    assert_allclose(again.coef_, model.coef_)

    design = {"y": survey.kind, "sample_weight": survey.w}
    design |= {"strata": survey.farm, "clusters": survey["plot"]}
    summary, terms = model.summary(survey, **design), pd.DataFrame(found["terms"])
    assert_allclose(terms.per_unit_std_error, summary.table["std_error"], rtol=1e-5)
    assert_allclose(terms.per_unit_odds_low, summary.table["odds_low"], rtol=1e-4)
    effects = model.marginal_effects(survey, **design)
    for key, expected in [("tests", summary.tests), ("effects", effects)]:
        pd.testing.assert_frame_equal(pd.DataFrame(found[key]), pd.DataFrame(expected), rtol=1e-4)
    predicted = np.array(run("predict m survey.csv --proba").rows[1:])[:, 1:].astype(float)
    with pytest.warns(UserWarning, match="Filled in 2"):
        assert_allclose(predicted, model.predict_proba(survey), atol=1e-6)


def test_the_terminal_and_the_report_show_intervals_tests_and_effects(run, survey):
    flags = "fit survey.csv -t kind -o m --alpha 0 --use height,wet --report r.html"
    for more, tests in [("", "Likelihood-ratio tests"), (DESIGN, "Wald tests")]:
        shown, page = run(f"{flags} {more}").out, Path("r.html").read_text(encoding="utf-8")
        for text in (shown, page):
            assert all(part in text for part in ("95% low", tests, "Marginal effects"))
        assert 'alt="Marginal effects"' in page and "<no>" not in page


def test_a_matrix_has_them_too(run, tmp_path):
    (tmp_path / "rows.svm").write_text("0 1:1\n0 1:2 2:1\n1 1:3\n1 1:4 2:1\n1 1:5\n")
    found = run("fit rows.svm -o m --firth --json").json["inference"]
    assert [test["term"] for test in found["tests"]] == ["1", "2"]
    assert [one["effect"] > 0 for one in found["effects"] if one["term"] == "1"] == [False, True]


def test_advice_names_the_options(run, survey):
    assert "--firth" in run("fit survey.csv -t kind -o m --alpha 0 --use soil").err
    output = run("fit survey.csv -t kind -o m --alpha 0 --use height --weights w")
    assert "--errors survey" in output.err and "errors=" not in output.out


def test_a_formula_goes_with_any_penalty_and_a_dot_leaves_out_the_weights(run, survey):
    run("fit survey.csv -t kind -o m --weights w --folds 2 --drop soil,farm --formula", "0 + .")
    model = pianomlr.load("m")
    assert model.feature_names_in_.tolist() == ["height", "width", "plot", "wet=<no>", "wet==yes"]
    assert not model.intercept_.any()
    assert "formula" in run("inspect m").out and "accuracy" in run("evaluate m survey.csv").out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--formula height+depth", "names 'depth', but survey.csv has no such column"),
        ("--formula height+kind", "'kind', which is the target"),
        ("--formula soil~height", "--formula predicts 'soil', but --target is 'kind'"),
        ("--formula open(height)", "never run code"),
        ("--weights width", "line 5: --weights needs a number of 0 or more in column 'width'"),
        ("--weights kind", "is the target"),
        ("--firth --alpha 1", "--firth takes no penalty"),
        ("--firth --cv", "--firth takes no penalty"),
        ("--firth --nonnegative", "--firth does not work with bounds"),
        ("--strata farm", "--strata needs a maximum-likelihood fit"),
        ("--alpha 0 --strata farm --errors robust", "--strata or --errors robust, not both"),
        ("--firth --strata farm --clusters farm", "Stratum 'n' has only one cluster"),
    ],
)
def test_contradictions_are_named(run, survey, flags, message):
    output = run(f"fit survey.csv -t kind -o m {flags}", status=1)
    assert message in " ".join(output.err.split())
