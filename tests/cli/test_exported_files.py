"""Files as survey tools, spreadsheets, NumPy and gene archives write them."""

import gzip
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pianomlr


@pytest.fixture(autouse=True)
def files(tmp_path):
    shutil.copytree(
        Path(__file__).parents[1] / "fixtures/failing_tables", tmp_path, dirs_exist_ok=True
    )


def test_a_mark_between_digits_makes_another_column(run):
    run("fit q11.csv -t y -o m")
    assert "needs: 'Q11'" in run("evaluate m q1_1.csv", status=1).err


@pytest.mark.parametrize("kind", [pianomlr.PianoClassifier, pianomlr.TableClassifier])
def test_years_as_names_are_found_in_a_file(run, kind):
    frame = pd.read_csv("plots.csv")
    X = frame[["rain", "ph"]].set_axis([2023, 2024], axis=1)
    model = kind().fit(X, frame.y)
    model.save("m")
    X[[2024, 2023]].to_csv("years.csv", index=False)
    assert run("predict m years.csv").out.split()[1:] == list(map(str, model.predict(X)))


def test_a_doubled_name_is_told_and_never_guessed_at(run):
    frame = pd.read_csv("plots.csv")
    frame[["rain", "ph", "ph", "y"]].to_csv("twice.csv", index=False)
    assert "such as 'ph (column 3)'" in run("fit twice.csv -t y -o m").err
    run("predict m twice.csv")
    assert "position of one" in run("fit twice.csv -t y -o m --drop ph", status=1).err
    run("fit plots.csv -t y -o m --use rain,ph")
    assert "several columns named 'ph'" in run("predict m twice.csv", status=1).err


@pytest.mark.parametrize(
    ("file", "said"),
    [
        ("three_headers.csv", "2 more header rows"),
        ("three_headers_words.csv", "2 more header rows"),
        ("footnote_label.csv", "skipped 'Note: rain is in mm a year.' below the table"),
        ("footnote_label.xlsx", "skipped 'Note: rain is in mm a year.' below the table"),
        ("footnote.xlsx", "below the table"),
        ("doubled_tabs.txt", "aligned with tabs"),
        ("doubled_tabs_even.txt", "aligned with tabs"),
        ("savetxt.txt", ""),
    ],
)
def test_each_has_forty_rows_of_two_classes(run, file, said):
    fit = run(f"fit {file} -t y -o m --json")
    predict, evaluate = run(f"predict m {file}"), run(f"evaluate m {file} --json")
    assert fit.json["rows"] == len(predict.rows) - 1 == evaluate.json["rows"] == 40
    assert len(fit.json["classes"]) == 2
    assert all(column["kind"] != "unused" for column in fit.json["columns"])
    for output in (fit, predict, evaluate):
        assert said in output.err and output.err.count("warning") == bool(said)
    if file.endswith(".txt"):
        assert evaluate.json["accuracy"] == 0.775


def test_a_second_header_that_could_be_data_is_suspected(run):
    Path("d.csv").write_text("Q1,y\nAge,Outcome\n" + "31,a\n45,b\n" * 5)
    assert "second header" in run("fit d.csv -t y -o m", status=1).err


def test_a_commented_header_can_be_asked_for(run):
    columns = run("fit savetxt.txt --header -t 3 -o m --json").json["columns"]
    assert [column["name"] for column in columns] == ["x", "z"]


def test_matrix_market_is_named(run):
    Path("packed").write_bytes(gzip.compress(Path("counts.mtx").read_bytes()))
    with zipfile.ZipFile("zipped", "w") as archive:
        archive.write("counts.mtx")
    for file in ("counts.mtx", "packed", "zipped"):
        said = run(f"fit {file} -o m", status=1).err
        assert "Matrix Market" in said and "scipy.io.mmread" in said


def test_a_count_of_days_stays_a_number(run):
    column = run("fit serial_dates.csv -t y -o m --json").json["columns"][0]
    assert column["kind"] == "number" and column["detail"].startswith("45305 to 45596")
    frame = pd.read_csv("serial_dates.csv")
    days = pd.to_datetime(frame.sown_date, unit="D", origin="1899-12-30")
    frame.assign(sown_date=days).to_excel("dates.xlsx", index=False, engine="xlsxwriter")
    assert "'sown_date' holds dates" in run("fit dates.xlsx -t y -o m").err


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"<stata_dta>", "Stata"),
        (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (b"HEADER RECORD*******LIBRARY", "SAS"),
        (b"\x93NUMPY\x01\0", "NumPy"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
    ],
)
def test_other_formats_are_named(run, start, name):
    Path("data").write_bytes(start + bytes(100))
    assert name in run("fit data -o m", status=1).err


WRITERS = {
    "as it is": lambda genes, file: genes.to_csv(file, sep="\t"),
    "no corner": lambda genes, file: genes.rename_axis(None).to_csv(file),
    "as R does": lambda genes, file: genes.to_csv(file, sep="\t", index_label=False),
    "no samples' names": lambda genes, file: genes.to_csv(file, header=False),
    "labels last": lambda genes, file: genes.iloc[[*range(1, 31), 0]].to_csv(file),
    "numbered": lambda genes, file: genes.set_axis(range(1, 25), axis=1).to_csv(file),
    "decimal commas": lambda genes, file: genes.replace(r"\.", ",", regex=True).to_csv(
        file, sep=";"
    ),
    "Parquet": lambda genes, file: genes.to_parquet(file),
    "xlsx": lambda genes, file: genes.to_excel(file, engine="xlsxwriter"),
}


@pytest.mark.parametrize("form", WRITERS)
def test_genes_in_rows_read_like_genes_in_columns(run, form):
    genes = pd.read_csv("genes_in_rows.tsv", sep="\t", index_col=0)
    genes.T.to_csv("clean.csv", index=False)
    file = "genes.xlsx" if form == "xlsx" else "genes"
    WRITERS[form](genes, file)
    run("fit clean.csv -t y -o clean")
    fit = run(f"fit {file} --transpose -t y -o m --test {file} --json").json
    assert (fit["rows"], fit["n_features"]) == (24, 30)
    assert_allclose(pianomlr.load("m").coef_, pianomlr.load("clean").coef_)
    expected = run("predict clean clean.csv --proba").out
    assert run(f"predict clean {file} --transpose --proba").out == expected
    assert run(f"evaluate m {file} --transpose --json").json["rows"] == 24
    if form != "Parquet":
        assert "--transpose" in run(f"fit {file} -t y -o m", status=1).err
        assert "--transpose" in run(f"predict m {file}", status=1).err


def test_a_transposed_file_keeps_its_samples_names_and_tells_its_faults_by_column(run):
    lines = Path("genes_in_rows.tsv").read_text().splitlines(keepends=True)
    Path("few.tsv").write_text("".join(lines[:6]))
    assert "--transpose" in run("fit few.tsv -t y -o m", status=1).err
    run("fit few.tsv -t y -o m --transpose")
    assert run("predict m few.tsv --transpose --keep gene").rows[1][0] == "S01"
    Path("few.tsv").write_text("".join(lines[:6]).replace("8.15", "high"))
    assert "column 3: 'high'" in run("predict m few.tsv --transpose", status=1).err
    Path("d.svm").write_text("1 1:1\n0 2:1\n")
    assert "needs a table" in run("fit d.svm -o m --transpose", status=1).err


def test_shuffled_folds_serve_the_choice_and_the_scores(run):
    from sklearn.model_selection import StratifiedKFold, cross_val_predict

    in_order = run("fit sorted.csv -t y -o m --cv --json").json["cross_validation"]
    assert in_order["alpha"] == pytest.approx(10.2, abs=0.05) and not in_order["shuffled"]
    fit = run("fit sorted.csv -t y -o m --cv --shuffle --json")
    found, model = fit.json["cross_validation"], pianomlr.load("m")
    assert found["shuffled"] and found["alpha"] < 5 and not fit.json["warnings"]

    frame, folds = pd.read_csv("sorted.csv"), StratifiedKFold(5, shuffle=True, random_state=0)
    same = pianomlr.TableClassifier(pianomlr.PianoClassifierCV(l1_ratios=0, cv=folds))
    assert same.fit(frame.drop(columns="y"), frame.y).alpha_ == pytest.approx(found["alpha"])
    X = pd.get_dummies(frame, prefix_sep="=", dtype=float)[model.feature_names_in_]
    numbers = ["rain", "ph", "bed"]
    X[numbers] = (X[numbers] - X[numbers].mean()) / X[numbers].std(ddof=0)
    predicted = cross_val_predict(pianomlr.PianoClassifier(found["alpha"]), X, frame.y, cv=folds)
    assert found["accuracy"] == np.mean(predicted == frame.y)
    assert "5 held-out folds of shuffled rows" in run("inspect m").out
    assert "--cv" in run("fit sorted.csv -t y -o m --shuffle", status=1).err


def test_the_baseline_is_chosen_and_saved(run):
    from sklearn.base import clone

    fit = run("fit plots.csv -t y -o m --use soil,sprayed --baseline Soil=sand --baseline 4=no")
    frame, model = pd.read_csv("plots.csv"), pianomlr.load("m")
    for same in (model, clone(model).fit(frame.drop(columns="y"), frame.y)):
        assert same.feature_names_in_.tolist() == ["soil=loam", "soil=clay", "sprayed=yes"]
    assert "against 'sand'" in fit.out
    for given, said in [
        ("soil", "COLUMN=LEVEL"),
        ("soils=sand", "no column 'soils'"),
        ("soil=silt", "level 'silt'"),
        ("bed=1", "--category bed"),
        ("y=1", "--reference"),
    ]:
        assert said in run("fit plots.csv -t y -o m --baseline", given, status=1).err


def test_nonnegative_does_not_follow_the_counts(run):
    [top] = run("fit plots.csv -t y -o m --use sprayed --nonnegative --json").json["top_features"]
    assert top["name"] == "sprayed=yes" and top["weight"] > 0.5


def test_an_ordered_category_is_against_the_commonest_and_separation_is_named(run):
    assert "against 'loam'" in run("fit ordered.parquet -t y -o m --alpha 0").out
    terms = run("fit ordered.parquet -t y -o m --alpha 0 --formula soil --json").json[
        "top_features"
    ]
    assert len(terms) == 2 and not any("clay" in term["name"] for term in terms)
    assert "by column 'soil=clay'" in run("fit empty_cell.csv -t y -o m --alpha 0").err
