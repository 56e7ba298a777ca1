import numpy as np
import pytest


@pytest.mark.parametrize(
    ("name", "target", "rows", "classes", "features"),
    [
        ("banking77.csv", "category", 3080, 77, None),
        ("dbworld_bodies.arff", None, 64, 2, 4702),
        ("hsbdemo.csv", "prog", 200, 3, 14),
        ("hsbdemo.xlsx", "prgtype", 200, 3, 10),
        ("iris.data", None, 150, 3, 4),
        ("penguins.csv", "species", 344, 3, 11),
        ("poker-hand-training-true.data", "ORD", 25_010, 10, 10),
        ("url.svm", None, 200, 2, None),
        ("winequality-red.csv", "quality", 1599, 6, 11),
    ],
)
def test_works_as_it_is(run, shared, name, target, rows, classes, features):
    path = shared / "files" / name
    facts = run("fit -o m --json", path, *(["-t", target] if target else [])).json
    assert (facts["rows"], len(facts["classes"]), facts["converged"]) == (rows, classes, True)
    assert features in (None, facts["n_features"])
    assert len(run("predict m", path).rows) == rows + 1


def test_the_malformed_file_names_its_line(run, shared):
    assert "line 1:" in run("fit -o m", shared / "files/url_one_bad_line.svm", status=1).err


def test_an_unpenalised_fit_gives_the_published_standard_errors(run, shared):
    command = "fit -t prog --use ses,write --alpha 0 --tol 1e-12 --no-standardize -o m --json"
    found = run(command, shared / "files/hsbdemo.csv").json["inference"]
    write = [(t["estimate"], t["std_error"]) for t in found["terms"] if t["term"] == "write"]
    np.testing.assert_allclose(write, [(-0.057929, 0.021411), (-0.113604, 0.022220)], atol=1e-5)
    assert "AIC 375.9635" in run("inspect m").out
