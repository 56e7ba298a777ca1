"""R's values, by the conventions and tolerances of ../shared/references/README.md."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pianomlr import PianoClassifier, TableClassifier

ENTRIES = [
    *("firth_iris", "firth_alligators", "firth_endometrial", "womenlf", "womenlf_log"),
    *("nhanes", "nhanes_strata_only", "nhanes_two_classes", "nhanes_missing"),
    *("cubic", "cubic_ten_years"),
]
pytestmark = pytest.mark.filterwarnings("error", "ignore:Left out")


@pytest.fixture(scope="module")
def references(shared):
    return json.loads((shared / "references/references.json").read_text())


def assert_agrees(found, expected, value, keys):
    """Rows are matched by `keys`, for terms may come in another order."""
    found, expected = pd.DataFrame(found), pd.DataFrame(expected)
    if "term" in found:
        found["term"] = [re.sub(r"np\.", "", term) for term in found.term]
    assert len(found) == len(expected)
    found = found.set_index(keys).loc[expected.set_index(keys).index]
    assert_allclose(found.std_error, expected.std_error, rtol=1e-3)
    assert (abs(found[value].to_numpy() - expected[value]) <= 1e-3 * expected.std_error).all()
    for end in {"low", "high"} & {*expected}:
        assert (abs(found[end].to_numpy() - expected[end]) <= 3e-3 * expected.std_error).all()


def test_every_entry_is_tried(references):
    assert [*ENTRIES, "versions"] == list(references)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("name", ENTRIES)
def test_r_agrees(shared, references, name, standardize):
    e = references[name]
    rows = pd.read_csv(shared / "references" / e["file"]).dropna(subset=e["target"])
    X, y = rows.drop(columns=e["target"]), rows[e["target"]]
    w, clusters, strata = (rows[e[k]] if k in e else None for k in ("weight", "clusters", "strata"))
    estimator = PianoClassifier(alpha=0, tol=1e-10, firth=name.startswith("firth"))
    options = {"formula": e["formula"], "baseline": e.get("baseline"), "standardize": standardize}
    model = TableClassifier(estimator, missing="drop", **options).fit(X, y, sample_weight=w)
    design = {"errors": "survey", "clusters": clusters, "strata": strata} if "strata" in e else {}
    summary = model.summary(X, y, sample_weight=w, **design)

    table = pd.DataFrame(summary.table)
    assert model.classes_.tolist() == e["classes"]
    assert summary.log_likelihood == pytest.approx(e["log_likelihood"], rel=1e-7, abs=1e-3)
    assert summary._inference.get("design_df") == e.get("design_df")
    if "table" in e:
        assert_agrees(table, e["table"], "estimate", ["class", "term"])
    else:
        assert np.isfinite(table.std_error).sum() == e["parameters"]
        assert summary.aic == pytest.approx(e["aic"], abs=1e-3)
        assert_agrees(table[table.term == "I(year ** 3)"], e["leading"], "estimate", ["class"])
    for test in e.get("wald", ()):
        found = summary.wald(test["terms"])
        assert found["chi2"] == pytest.approx(test["chi2"], rel=2e-3)
        assert found["df"] == test["df"]
        assert found["p"] == pytest.approx(stats.chi2.sf(found["chi2"], test["df"]), abs=0)
    if "margins" in e:
        keys = list(e["margins"])[:-4]
        found = model.margins(
            X, at={key: list(dict.fromkeys(e["margins"][key])) for key in keys[1:]}
        )
        assert [(key, found[key].tolist()) for key in found][:-4] == [*e["margins"].items()][:-4]
        assert_agrees(found, e["margins"], "probability", keys)
    if "effects" in e:
        found = model.marginal_effects(X)
        assert found["term"].tolist() == e["effects"]["term"]
        assert_agrees(found, e["effects"], "effect", ["class", "term"])


def test_firths_fit_of_a_bare_matrix(shared, references):
    rows = pd.read_csv(shared / "references/iris30.csv")
    model = PianoClassifier(alpha=0, tol=1e-10, firth=True).fit(rows.iloc[:, :4], rows.species)
    expected = references["firth_iris"]["table"]
    assert_agrees(model.summary().table, expected, "estimate", ["class", "term"])


@pytest.mark.parametrize("name", ["cubic", "cubic_ten_years"])
def test_a_cubic_as_three_columns(shared, references, name):
    e = references[name]
    rows = pd.read_csv(shared / "references" / e["file"])
    X = rows[["year"]].to_numpy() ** np.arange(1.0, 4)
    summary = PianoClassifier(alpha=0, tol=1e-10).fit(X, rows.event).summary(X, rows.event)
    assert summary.aic == pytest.approx(e["aic"], abs=1e-3)
    assert_agrees(pd.DataFrame(summary.table)[3::4], e["leading"], "estimate", ["class"])
    assert np.isfinite(summary.tests["p"]).all()


def test_a_plain_tables_category_has_a_discrete_effect_on_request(shared):
    rows = pd.read_csv(shared / "references/womenlf.csv")
    model = TableClassifier(PianoClassifier(0, tol=1e-10)).fit(rows.iloc[:, 1:], rows.partic)
    for discrete, expected in [(None, [0.351, 0.028]), (True, [0.485, 0.059])]:
        found = pd.DataFrame(model.marginal_effects(rows, discrete=discrete))
        found = found.set_index(["class", "term"]).loc["fulltime", "children=absent"]
        assert_allclose([found.effect, found.std_error], expected, atol=5e-4)
