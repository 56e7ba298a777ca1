import numpy as np
import pytest
from numpy.testing import assert_allclose

import pianomlr

FIT = "fit plants.csv --target kind -o m --drop soil"


@pytest.fixture
def plots(plants, tmp_path):
    plants["plot"] = np.arange(90) // 3
    plants.assign(one="a", gappy=[None, *"ab" * 44, "a"]).to_csv(tmp_path / "all.csv", index=False)
    plants.to_csv(tmp_path / "plants.csv", index=False)
    return plants


@pytest.mark.parametrize("flags", ["--errors robust --drop plot", "--clusters plot"])
def test_robust_errors_are_those_of_python(run, plots, flags):
    command = f"{FIT} --alpha 0 --no-standardize {flags}"
    found, model = run(command, "--json").json["inference"], pianomlr.load("m")
    assert model.feature_names_in_.tolist() == ["height", "width"]
    clusters = plots["plot"] if "clusters" in flags else None
    expected = model.summary(plots, plots.kind, errors="robust", clusters=clusters)
    assert_allclose([term["std_error"] for term in found["terms"]], expected.table["std_error"])
    assert found["pseudo_r2"] == pytest.approx(expected.pseudo_r2)
    assert "robust" in run(command).out and "robust" not in run("inspect m").out


def test_errors_that_cannot_be_given_say_why(run, plots):
    output = run("fit plants.csv --target kind -o m --alpha 0 --errors robust")
    assert "No standard errors" in output.err


def test_relax_is_saved_or_chosen(run, plots):
    run(f"{FIT} --alpha 5 --l1-ratio 1 --relax 0.5")
    assert pianomlr.load("m").classifier.relax == 0.5
    found = run(f"{FIT} --folds 2 --l1-ratio 1 --relax 1 --use height --json").json
    model = pianomlr.load("m")
    assert set(model.cv_results_["param_relax"]) == {0, 0.25, 0.5, 0.75, 1}
    assert found["cross_validation"]["relax"] == model.relax_
    assert f"relax={model.relax_:g}" in run("inspect m").out


@pytest.mark.parametrize("flags", ["--l1-ratio 1", "--folds 2 --use height,width"])
def test_nonnegative_and_prove(run, plants, flags):
    found = run(f"fit plants.csv -t kind -o m --nonnegative --prove --tol 1e-9 --json {flags}").json
    model = pianomlr.load("m")
    assert model.coef_.min() == 0 < model.coef_.max() and model.classifier.prove
    assert found["dual_gap"] <= 1e-9 * found["objective"]
    assert "bounds=[0, None]" in run("inspect m").out


@pytest.mark.parametrize("flags", ["", "--folds 2"])
def test_grouped_counts_a_category_once(run, plants, flags):
    found = run(
        f"fit plants.csv -t kind -o m --drop height --grouped --max-nonzero 1 --json {flags}"
    )
    names = sorted(feature["name"] for feature in found.json["top_features"])
    assert names == ["soil=clay", "soil=loam", "soil=sand"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--nonnegative --max-nonzero 2", "--nonnegative needs a convex penalty"),
        ("--prove --l0-alpha 2", "--prove needs a convex penalty"),
        ("--relax 1", "--relax needs an L1 penalty"),
        ("--errors robust", "--errors needs a maximum-likelihood fit"),
        ("--alpha 0 --balanced --clusters plot", "--clusters needs a maximum-likelihood fit"),
        ("--alpha 0 --clusters plot --errors model", "not both"),
        ("--alpha 0 --clusters kind", "is the target"),
        ("--alpha 0 --clusters one", "only one value"),
        ("--alpha 0 --clusters gappy", "line 2"),
        ("--alpha 0 --clusters nowhere", "no column 'nowhere'"),
    ],
)
def test_contradictions_are_named(run, plots, flags, message):
    assert message in " ".join(run(f"fit all.csv -t kind -o m {flags}", status=1).err.split())
