"""Files that release 0.1.0 got wrong, and the models that it made of such files."""

from pathlib import Path

import numpy as np
import pytest

import pianomlr

OLD = Path(__file__).parents[1] / "fixtures" / "reading_0_1_0"


@pytest.mark.parametrize("name", ["mixed.csv", "single.csv", "regions.arff"])
def test_an_old_model_keeps_its_rules(run, name):
    expected = np.loadtxt(OLD / f"{name}.expected", str, delimiter=",", skiprows=1)
    pianomlr.load(OLD / f"{name}.piano").save("again")
    for model in (OLD / f"{name}.piano", "again"):
        found = np.array(run("predict --proba", model, OLD / name).rows[1:])
        assert found[:, 0].tolist() == expected[:, 0].tolist()
        np.testing.assert_allclose(*(x[:, 1:].astype(float) for x in (found, expected)), rtol=1e-13)


SAME_AS_BASE = (
    *("a.csv.xz", "a.csv.zip", "a.feather", "a.jsonl"),
    *("comment.csv", "r_write_table.txt", "single.csv", "pandas_index.csv", "units.csv"),
)


@pytest.mark.parametrize("name", SAME_AS_BASE)
def test_a_file_gives_the_model_of_the_clean_one(run, shared, name):
    folder = shared / "failing-files"
    clean, found = (run("fit -t y -o m --json", folder / f).json for f in ("base.csv", name))
    assert (found["rows"], found["n_features"]) == (40, 2)
    assert found["objective"] == pytest.approx(clean["objective"], rel=1e-6)
    assert len(run("predict m", folder / name).rows) == 41


@pytest.mark.parametrize(
    ("name", "rows", "kinds"),
    [
        ("tsv_swallowed.tsv", 40, "text"),
        ("fasttext.txt", 40, "text"),
        ("flag.csv", 40, "category number"),
        ("basket.arff", 20, "category category"),
        ("currency_code.csv", 40, "number number"),
        ("zip.csv", 40, "category number"),
        ("times.csv", 40, "number category number unused number"),
        ("types.parquet", 40, "unused number number unused"),
        ("concat_cat.csv", 80, "category category"),
    ],
)
def test_rows_and_kinds(run, shared, name, rows, kinds):
    target = "label" if name.endswith(("tsv", "txt")) else -1
    facts = run("fit -o m --json -t", target, shared / "failing-files" / name).json
    assert (facts["rows"], [column["kind"] for column in facts["columns"]]) == (rows, kinds.split())
