"""Predictions, weights and warnings, as the commands write them."""

import html
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pianomlr
from pianomlr._cli.output import csv_cell, csv_cells
from pianomlr._display.sections import lined_up

FIT = "fit plants.csv --target kind -o m"
TEXTS = "label\ttext\n" + "".join(
    f"pos\ta good film {i}\nneg\tan awful film {i}\n" for i in range(9)
)


def test_kept_columns_come_through_as_written(run, plants):
    run(FIT)
    rows = 'id,note,height,width,soil\n007,=1+1,90,0,clay\n1.50,"a, b",150,0,sand\n,,,,\n'
    output = run("predict m - --keep ID --keep note,height", stdin=rows)
    assert [row[:3] for row in output.rows] == [
        ["id", "note", "height"],
        ["007", "'=1+1", "90"],
        ["1.50", "a, b", "150"],
        ["", "", ""],
    ]
    assert [row[3:] for row in output.rows] == run("predict m -", stdin=rows).rows
    assert "no column 'name'" in run("predict m - --keep name", stdin=rows, status=1).err


def test_many_cells_are_made_safe_as_few_are():
    texts = ["a b", "-1", "-x", "=1", "é", "a\n", "a;b", "\x1b", "1+1"]
    assert csv_cells([*texts, ""] * 200).to_list() == [*map(csv_cell, texts), ""] * 200


def test_an_output_file_is_whole_or_untouched(run, plants, tiny_chunks):
    run(FIT)
    assert run("predict m plants.csv -o out.csv").out == ""
    expected = run("predict m plants.csv").out
    Path("bad.csv").write_text(Path("plants.csv").read_text() + "1,2\n")
    run("predict m bad.csv -o out.csv", status=1)
    assert Path("out.csv").read_text() == expected
    for name in ("m", "plants.csv"):
        assert "would overwrite" in run("predict m plants.csv -o", name, status=1).err


def test_predicting_imports_no_heavy_library(run, plants):
    run(FIT)
    command = [sys.executable, "-X", "importtime", "-m", "pianomlr", "predict", "m", "plants.csv"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "numpy" in imported and not imported & {"sklearn", "scipy", "pandas", "matplotlib"}


@pytest.mark.parametrize(
    "lines",
    [
        "a good film\nan awful film\nvery good story\n",
        'good, very good\n"awful, I say\ngood, 55"\n',
        "text\ngood\nawful, so\ngood\n",
        "pos\tgood\npos\tawful\nneg\tgood\n",
        "id,text\n1,good\n2,awful\n3,good\n",
    ],
)
def test_a_model_of_one_text_takes_whole_lines_or_a_table(run, lines):
    run("fit - -t label -o m", stdin=TEXTS)
    assert run("predict m -", stdin=lines).out.split() == ["prediction", "pos", "neg", "pos"]


def test_the_models_own_numeric_names_are_a_header(run):
    run("fit - -t y -o m", stdin="400,410,y\n1,5,a\n3,4,b\n1,6,a\n4,4,b\n")
    for rows in ("400,410\n1,5\n4,4\n", "410,400\n5,1\n4,4\n", "1,5\n4,4\n"):
        assert run("predict m -", stdin=rows).out.split() == ["prediction", "a", "b"]


def test_a_model_remembers_its_decimal_mark_and_its_range(run):
    rows = 'x,y\n"1,201",a\n"3,151",b\n"1,741",a\n"2,981",b\n'
    run("fit - -t y -o m --decimal ,", stdin=rows)
    found = run("evaluate m - --json", stdin=rows).json
    assert (found["accuracy"], found["warnings"]) == (1, [])
    [warning] = run("evaluate m - --json --decimal .", stdin=rows).json["warnings"]
    assert "4 values lie far outside the training range: 'x' is 1201" in warning


def test_arff_weights_count_as_copies_and_its_na_is_known_in_any_file(run):
    head = "@relation r\n@attribute region {NA,EU}\n@attribute y {p,q}\n@data\nEU,q\nEU,q\nNA,q\n"
    run("fit - -o copies --tol 1e-12", stdin=head + "NA,p\n" * 5)
    run("fit - -o m --tol 1e-12", stdin=head + "NA,p {5}\n")
    found, expected = (run(f"predict {m} - --proba", stdin="region\nNA\n") for m in ("m", "copies"))
    assert found.rows[1][0] == "p" and "warning" not in found.err
    assert float(found.rows[1][1]) == pytest.approx(float(expected.rows[1][1]))


def weights(run, *more):
    return pd.read_csv(io.StringIO(run("inspect m --weights", *more).out)).set_index("feature")


@pytest.mark.parametrize("classes", [["ash", "elm"], ["ash", "elm", "oak"]])
def test_weights_against_a_reference_give_the_log_odds(run, plants, classes):
    plants[plants.kind.isin(classes)].to_csv("plants.csv", index=False)
    run(FIT, "--drop", "soil")
    model, table = pianomlr.load("m"), weights(run, "--reference", "ELM")
    log_proba, ash = model.predict_log_proba(plants), table[table["class"] == "ash"].per_unit
    assert set(table["class"]) == set(classes) - {"elm"}
    odds = ash["(intercept)"] + plants.height * ash["height"] + plants.width * ash["width"]
    np.testing.assert_allclose(odds, log_proba[:, 0] - log_proba[:, 1], atol=1e-9)
    np.testing.assert_allclose(weights(run).weight.drop("(intercept)"), model.coef_.ravel())
    assert "against 'elm'" in run("inspect m --reference elm").out
    assert "none of the classes" in run("inspect m --reference yew", status=1).err


def test_weights_of_an_unpenalised_fit_have_standard_errors(run, plants):
    facts = run(FIT, "--alpha", 0, "--drop", "soil", "--reference", "oak", "--json").json
    table, expected = weights(run, "--reference", "oak"), pd.DataFrame(facts["inference"]["terms"])
    assert table["class"].tolist() == expected["class"].tolist() == ["ash"] * 3 + ["elm"] * 3
    np.testing.assert_allclose(table[["weight", "std_error"]], expected[["estimate", "std_error"]])


def test_every_warning_is_also_in_the_json_and_the_report(run, plants):
    plants.assign(width=plants.width.where(plants.index > 0)).to_csv("plants.csv")
    output = run(FIT, "--max-iter", 1, "--json", "--report", "r.html")
    told = [line[9:] for line in output.err.splitlines() if line.startswith("warning: ")]
    page = html.unescape(Path("r.html").read_text())
    assert len(told) == 3 and output.json["warnings"] == told and all(w in page for w in told)
    assert page.index('id="features"') < page.index('id="model"') < page.index('id="plots"')
    assert run("inspect m --json").json["warnings"] == []


def test_piped_output_has_no_trailing_spaces(run, plants):
    commands = (FIT + " --alpha 0 --drop soil", FIT, "inspect m", "evaluate m plants.csv")
    lines = "".join(run(command).out for command in commands).splitlines()
    assert len(lines) > 60 and [line for line in lines if line != line.rstrip()] == []


def test_numbers_line_up():
    assert lined_up([12.5, -0.25, None], "+") == ["+12.5000", "-0.2500", "-"]
    assert lined_up([3e-20, 1e-21]) == ["3.000e-20", "1.000e-21"]


def test_features_that_memory_cannot_hold_are_refused(run, monkeypatch):
    monkeypatch.setattr("pianomlr._runtime.memory.available_bytes", lambda: 2**30)
    error = run("fit - -o m", stdin="0 1:1\n1 90000000:1\n" * 2, status=1).err
    assert "90,000,000 features" in error and "GiB" in error and "--l1-ratio" in error


@pytest.mark.parametrize(("link", "n_classes"), [("softmax", 3), ("ovr", 3), ("mirrored", 2)])
def test_a_saved_logistic_regression_serves_the_commands(run, plants, link, n_classes):
    X, y = plants[["height", "width"]], plants.kind.factorize()[0] % n_classes
    model = pianomlr.LogisticRegression().fit(X, y)
    model._link = link  # As older releases of scikit-learn have it.
    model.save("m")
    found = np.array(run("predict m plants.csv --proba").rows[1:], float)[:, 1:]
    np.testing.assert_allclose(found, model.predict_proba(X))
    assert "height" in run("inspect m").out and run("inspect m --json").json["converged"] is None
    np.testing.assert_allclose(weights(run).weight.drop("(intercept)"), model.coef_.ravel())
