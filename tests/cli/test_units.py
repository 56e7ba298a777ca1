"""What the command prints is per unit of the user's columns, and says which rows it is of."""

import io
import re
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

PLOTS = Path(__file__).parents[1] / "fixtures/failing_tables/plots.csv"
FIT = "fit -t y -o m --use rain,ph --alpha 0 --tol 1e-12"


def oracle(**options):
    frame = pd.read_csv(PLOTS)
    return sm.Logit(frame.y, sm.add_constant(frame[["rain", "ph"]])).fit(disp=False, **options)


def page_text():
    return " ".join(re.sub(r"<[^>]*>", " ", Path("r.html").read_text(encoding="utf-8")).split())


def test_the_terminal_and_the_report_are_per_unit(run):
    shown = run(FIT, PLOTS, "--report", "r.html").out, run("inspect m").out, page_text()
    expected = oracle()
    for text in shown:
        figures = re.search(r"1 +rain +(0\S+) +(0\S+) +\S+ +(\S+)", text).groups()
        wanted = expected.params.rain, expected.bse.rain, 1.0070
        assert list(map(float, figures)) == pytest.approx(wanted, abs=1e-5)
        assert "2.337" not in text and "0.848" not in text  # per standard deviation


@pytest.mark.parametrize(("errors", "kind"), [("model", "nonrobust"), ("robust", "HC0")])
def test_json_has_both_scales(run, errors, kind):
    terms = pd.DataFrame(run(FIT, PLOTS, "--json", "--errors", errors).json["inference"]["terms"])
    expected = oracle(cov_type=kind)
    found = terms[["per_unit", "per_unit_std_error", "per_unit_p"]].T
    assert_allclose(found, [expected.params, expected.bse, expected.pvalues], rtol=1e-4)
    assert terms.odds_ratio[1] == pytest.approx(2.3371, abs=1e-4)


def test_the_list_of_weights_has_both_scales(run):
    run(FIT, PLOTS)
    table, expected = pd.read_csv(io.StringIO(run("inspect m --weights").out)), oracle()
    assert_allclose(table.per_unit_std_error, expected.bse, rtol=1e-4)
    assert_allclose(table[["per_unit_low", "per_unit_high"]], expected.conf_int(), rtol=1e-4)
    rain = table.loc[1, ["std_error", "per_unit", "per_unit_odds_ratio"]].tolist()
    assert rain == pytest.approx([0.2362, 0.0070, 1.0070], abs=1e-4)


def test_a_column_in_small_units_keeps_its_digits(run):
    pd.read_csv(PLOTS).eval("rain = rain * 100000").to_csv("fine.csv", index=False)
    assert re.search(r"rain +7\.003e-08 +1\.948e-08 +\S+ +1\.000000070", run(FIT, "fine.csv").out)


@pytest.mark.parametrize(
    ("flags", "rows"),
    [("--cv", "5 held-out folds of 120 rows"), ("--cv --holdout 0.25", "30 held-out rows")],
)
def test_the_report_says_which_rows_it_scores(run, flags, rows):
    run(f"fit -t y -o m --report r.html {flags}", PLOTS)
    assert f"the classes' scores are also of the {rows}." in page_text()
    assert "same rows" not in page_text()
    assert ("give --shuffle" in page_text()) == ("folds" in rows)
