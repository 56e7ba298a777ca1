import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from sklearn import metrics
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression

import pianomlr

FIT = "fit plants.csv --target kind -o m"


def probabilities(output):
    return np.array([row[1:] for row in output.rows[1:]], float)


def test_fit_and_predict_agree_with_scikit_learn(run, plants):
    fit = run(FIT, "--tol", 1e-12)
    assert "standardised" in fit.out and "one-hot" in fit.out and "Not held out" in fit.out
    numbers = plants[["height", "width"]]
    X = np.hstack([(numbers - numbers.mean()) / numbers.std(ddof=0), pd.get_dummies(plants.soil)])
    oracle = LogisticRegression(solver="newton-cg", tol=1e-12).fit(X, plants.kind)

    output = run("predict m plants.csv --proba")
    assert output.rows[0] == ["prediction", "probability_ash", "probability_elm", "probability_oak"]
    assert [row[0] for row in output.rows[1:]] == oracle.predict(X).tolist()
    np.testing.assert_allclose(probabilities(output), oracle.predict_proba(X), atol=1e-5)


def test_top_k_lists_the_likeliest_first(run, plants):
    run(FIT)
    expected = probabilities(run("predict m plants.csv --proba"))
    top = pd.DataFrame((rows := run("predict m plants.csv --top-k 2").rows)[1:], columns=rows[0])
    second = np.array(["ash", "elm", "oak"])[np.argsort(expected)[:, 1]]
    assert top.prediction_2.tolist() == second.tolist()
    np.testing.assert_allclose(top.probability_1.astype(float), expected.max(axis=1))


def test_evaluate_agrees_with_scikit_learn_across_blocks(run, plants, monkeypatch):
    run(FIT)
    output = run("predict m plants.csv --proba")
    said, proba = [row[0] for row in output.rows[1:]], probabilities(output)
    monkeypatch.setattr("pianomlr._readers.source.CHUNK_BYTES", 500)
    monkeypatch.setattr("pianomlr._cli.applying._SCORES_AT_ONCE", 30)

    np.testing.assert_allclose(probabilities(run("predict m plants.csv --proba")), proba)
    scores = run("evaluate m plants.csv --json").json
    assert scores["accuracy"] == pytest.approx(metrics.accuracy_score(plants.kind, said))
    assert scores["macro_f1"] == pytest.approx(metrics.f1_score(plants.kind, said, average="macro"))
    assert scores["log_loss"] == pytest.approx(metrics.log_loss(plants.kind, proba))
    cells = [cell["rows"] for cell in scores["confusion"]]
    assert cells == [n for n in metrics.confusion_matrix(plants.kind, said).ravel() if n]


def test_unknown_classes_count_as_errors_and_unlabelled_rows_are_reported(run, plants):
    run(FIT)
    output = run("evaluate m - --json", stdin="height,width,soil,kind\n1,1,clay,yew\n1,1,clay,\n")
    assert (output.json["rows"], output.json["accuracy"], output.json["log_loss"]) == (1, 0, None)
    assert "'yew'" in output.err and "Left out 1 row" in output.err


def test_every_format_gives_the_same_predictions(run, plants):
    run(FIT)
    expected = run("predict m plants.csv --proba").out
    frame = pl.read_csv("plants.csv").select("soil", pl.lit(1).alias("extra"), "width", "height")
    frame.write_parquet("p.parquet")
    frame.write_excel("p.xlsx")
    Path("p.gz").write_bytes(gzip.compress(frame.write_csv(separator="\t").encode()))
    for name in ("p.parquet", "p.xlsx", "p.gz"):
        assert run("predict m --proba", name).out == expected
        assert run("predict m - --proba", stdin=Path(name).read_bytes()).out == expected


def test_a_loaded_model_takes_the_raw_table(run, plants):
    run(FIT)
    expected = probabilities(run("predict m plants.csv --proba"))
    pianomlr.load("m").save("again")
    model = pianomlr.load("again")
    for frame in (plants, pl.read_csv("plants.csv"), plants[["soil", "width", "height"]]):
        np.testing.assert_array_equal(model.predict_proba(frame), expected)
    assert model.coef_.shape == (3, len(model.feature_names_in_)) == (3, 5)


@pytest.mark.parametrize("named", [True, False])
def test_a_model_saved_from_python_serves_the_commands(run, plants, named):
    X = plants[["height", "width"]] if named else plants[["height", "width"]].to_numpy()
    model = pianomlr.PianoClassifier().fit(X, plants.kind)
    model.save("m")
    plants[["height", "width", "kind"]].to_csv("numbers.csv", index=False)
    output = run("predict m numbers.csv --proba")
    np.testing.assert_allclose(probabilities(output), model.predict_proba(X))
    assert run("evaluate m numbers.csv --json").json["accuracy"] == model.score(X, plants.kind)
    assert run("inspect m --json").json["n_features"] == 2


@pytest.mark.parametrize("zero_based", [True, False])
def test_svmlight_keeps_its_numbering_and_a_label_of_minus_one(run, zero_based, monkeypatch):
    monkeypatch.setattr("pianomlr._cli.fit._SPARSE_COEF_FROM", 1)
    X, y = np.array([[1.0, 0, 0], [0, 1, 0]] * 10 + [[1, 0, 1]]), [1, -1] * 10 + [1]
    dump_svmlight_file(X, y, "d.svm", zero_based=zero_based)
    facts = run("fit d.svm -o m --l1-ratio 1 --json").json
    assert facts["first_index"] == 1 - zero_based
    assert sp.issparse(pianomlr.load("m").coef_)
    row = f"{2 - zero_based}:1 50:1\n"
    assert run("predict m -", stdin=row).out == "prediction\n-1\n"


def test_columns_can_be_chosen_and_their_kinds_changed(run, plants):
    def kinds(flags):
        return [column["kind"] for column in run(f"{FIT} --json {flags}").json["columns"]]

    assert kinds("--drop Height,3") == ["unused", "unused", "category"]
    assert kinds("--use width --use soil --text soil") == ["unused", "number", "text"]
    assert kinds("--category width") == ["number", "category", "category"]


def test_inspect_lists_the_selected_features(run, plants):
    run(f"{FIT} --max-nonzero 1 --grouped")
    facts = run("inspect m --json").json
    # scikit-learn's ridge ends at 70.7 on the soils alone, and at 72.9 on the height.
    names = {feature["name"] for feature in facts["top_features"]}
    assert names == {"soil=clay", "soil=loam", "soil=sand"}
    assert facts["settings"]["max_nonzero"] == 1
    assert "3 of 5 in use" in run("inspect m").out


def test_cross_validation_reports_its_choice(run, plants):
    found = run(f"{FIT} --folds 2 --l1-ratio 1 --json").json["cross_validation"]
    model = pianomlr.load("m")
    assert (found["alpha"], found["l1_ratio"], found["folds"]) == (model.alpha_, 1, 2)
    assert f"log loss {-model.best_score_:.4f}" in run("inspect m").out


def test_a_lone_column_of_text_needs_no_quotes(run):
    training = "note,y\n" + "my card is lost,card\nwhat is the rate,rate\n" * 3
    run("fit - -t y --text note -o m", stdin=training)
    output = run("predict m -", stdin="Note\nhello, my card is lost\nthe rate; what is it\n")
    assert output.out == "prediction\ncard\nrate\n"


def test_scores_are_held_out_only_on_another_file(run, plants):
    plants.head(9).to_csv("test.csv", index=False)
    held_out = run(f"{FIT} --json --test test.csv").json["metrics"]
    assert (held_out["held_out"], held_out["rows"]) == (True, 9)
    assert run(f"{FIT} --json --test ./plants.csv").json["metrics"]["held_out"] is False


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.csv -o m", "No such file or directory: absent.csv"),
        ("fit plants.csv -o m", "--target. plants.csv has 'height', 'kind'"),
        ("fit plants.csv -t knd -o m", "no column 'knd'"),
        ("fit plants.csv -t height -o m", "looks continuous"),
        ("fit plants.csv -t kind -o plants.csv", "would overwrite"),
        ("fit plants.csv -t kind -o nowhere/m", "No such folder"),
        (f"{FIT} --test absent.csv", "absent.csv"),
        (f"{FIT} --drop kind", "is the target"),
        (f"{FIT} --number soil --text soil", "--number and --text"),
        (f"{FIT} --encoding klingon", "not a known encoding"),
        (f"{FIT} --solver magic", "magic"),
        (f"{FIT} --cv --alpha 1", "--alpha"),
        ("predict plants.csv plants.csv", "not a pianomlr model"),
        ("predict m plants.csv --proba --top-k 2", "not both"),
        ("inspect .", "directory"),
    ],
)
def test_a_mistake_gets_one_message_and_costs_nothing(run, plants, command, message):
    before = Path("plants.csv").read_bytes()
    last = run(command, status=1).err.splitlines()[-1]
    assert last.startswith("error: ") and message in last
    assert [path.name for path in Path().iterdir()] == ["plants.csv"]
    assert Path("plants.csv").read_bytes() == before


def test_demo(run):
    out = run("demo").out
    accuracy = float(out.split("held-out accuracy")[1].split("%")[0])
    assert accuracy > 90 and "instruction set" in out


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["-m", "pianomlr", "fit", "--help"], {"numpy", "scipy", "sklearn", "polars"}),
        (["-c", "import pianomlr"], {"typer", "rich", "polars", "jinja2", "matplotlib"}),
    ],
)
def test_libraries_are_imported_only_when_needed(arguments, unwanted):
    command = [sys.executable, "-X", "importtime", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.split("|")[-1].strip() for line in log.splitlines()}
    assert "pianomlr" in imported and not imported & unwanted


@pytest.mark.parametrize("more", ["", "--text soil"])
def test_a_sparse_model_needs_only_the_columns_that_it_selected(run, plants, more):
    run(f"{FIT} --alpha 10 --max-nonzero 1 --grouped {more}")
    plants[["height", "kind"]].to_csv("few.csv", index=False)
    model = pianomlr.load("m")
    height = (plants.height - plants.height.mean()) / plants.height.std(ddof=0)
    scores = np.outer(height, model.coef_[:, 0]) + model.intercept_
    np.testing.assert_allclose(model.decision_function(plants[["height"]]), scores, atol=1e-12)
    assert run("predict m few.csv --proba").out == run("predict m plants.csv --proba").out
    assert "accuracy" in run("evaluate m few.csv").out
    plants[["width", "soil"]].to_csv("others.csv", index=False)
    assert "1 column that the model needs: 'height'" in run("predict m others.csv", status=1).err


def test_advice_names_options(run, plants):
    assert "Raise --max-iter" in run(FIT, "--max-iter", 1).err
    assert "--grouped changes nothing" in run(FIT, "--grouped").err
    assert "warning" not in run(FIT, "--grouped", "--l1-ratio", 1).err


def test_a_model_of_a_data_frame_reads_files_without_a_warning(run, plants):
    pianomlr.PianoClassifier().fit(plants[["width", "height"]], plants.kind).save("m")
    assert run("predict m plants.csv").err == ""
    assert run("evaluate m plants.csv --target kind").err == ""


@pytest.mark.parametrize("name", ["table", "sparse"])
def test_inspect_opens_version_1_files(run, name):
    file = Path(__file__).parents[1] / "fixtures" / f"version_1_{name}.piano"
    facts = run("inspect --json", file).json
    assert facts["classes"] == [str(label) for label in pianomlr.load(file).classes_]


def test_predict_names_classes_that_are_not_sorted(run, plants):
    X, shares = plants[["height", "width"]], pd.get_dummies(plants.kind)[["oak", "ash", "elm"]]
    model = pianomlr.PianoClassifier().fit(X, shares.astype(float))
    model.save("m")
    assert [row[0] for row in run("predict m plants.csv").rows[1:]] == model.predict(X).tolist()


def test_a_negative_position_is_no_name(run, plants):
    plants[["height", "soil", "width", "kind"]].set_axis(range(4), axis=1).to_csv("p", index=False)
    run("fit p --target -1 -o m")
    assert pianomlr.load("m").classes_.tolist() == ["ash", "elm", "oak"]


def test_missing_applies_to_the_labels_of_a_sparse_file(run):
    dump_svmlight_file(np.random.default_rng(0).random((30, 2)), np.arange(30) % 3 - 1, "d.svm")
    assert "Left out 10 rows" in run("fit d.svm -o m --missing -1").err
    assert pianomlr.load("m").classes_.tolist() == [0, 1]


def test_infinity_as_missing_does_not_excuse_words(run, plants):
    plants["width"] = ["Infinity", *plants.width[1:]]
    plants.to_csv("plants.csv", index=False)
    run(FIT, "--missing", "inf")
    plants.loc[1, "width"] = "about 50"
    plants.to_csv("plants.csv", index=False)
    assert "about 50" in run(FIT, "--missing", "inf", status=1).err


def test_a_loaded_table_model_has_the_estimators_defaults(run, plants):
    run(FIT, "--alpha", 0, "--drop", "soil")  # which separates the classes
    model = pianomlr.load("m")
    assert model.predict_top_k(plants)[0].shape == (90, 3)
    later, stored = model.summary(plants, plants.kind).table, model.summary().table
    np.testing.assert_allclose(later["std_error"], stored["std_error"], rtol=1e-6)


def test_inspect_ranks_a_standardised_fit_per_standard_deviation(run, plants):
    X = plants[["height", "width"]] * [1e3, 1e-3]
    pianomlr.PianoClassifier(standardize=True).fit(X, plants.kind).save("m")
    ranked = run("inspect m --json").json["top_features"]
    assert [feature["name"] for feature in ranked] == ["height", "width"]
    assert abs(ranked[0]["weight"]) < abs(ranked[1]["weight"])
