"""All that release 0.1.0 saved still opens, whole. Its files are never written again."""

import json
import pickle
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from typer.testing import CliRunner

import pianomlr
from pianomlr._cli.app import app
from pianomlr._fitting.options import Options
from pianomlr._fitting.training_data import training_data
from pianomlr._storage import pickles, schema
from pianomlr._storage.checkpoint import Checkpoint

# The pickles hold some of scikit-learn's own estimators, which mind its version.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

FOLDER = Path(__file__).parents[1] / "fixtures" / "release_0_1_0"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
X, y = np.array(EXPECTED["X"]), np.array(EXPECTED["y"])
FRAME, TABLE = pd.DataFrame(X, columns=list("abcd")), pd.DataFrame(EXPECTED["table"])
ESTIMATORS = [name for name in EXPECTED["models"] if name not in ("subclass", "table", "matrix")]


def opened(name, how):
    path = FOLDER / f"{name}.{how}"
    return joblib.load(path) if how == "joblib" else pickle.loads(path.read_bytes())


def estimator(name, how):
    if how == "piano":
        return pianomlr.load(FOLDER / f"{name}.piano")
    return opened("estimators", how)[name]


def assert_as_saved(model, name, rows):
    expected, fit = EXPECTED["models"][name], getattr(model, "classifier", model)
    assert type(fit).__name__ == expected["class"].replace("Subclass", "PianoClassifier")
    assert model.predict(rows[:4]).tolist() == expected["labels"]
    assert_allclose(model.predict_proba(rows[:4]), expected["probabilities"], rtol=1e-10)
    assert_array_equal(sparse.csr_array(fit.coef_).toarray(), expected["coef"])
    assert (fit.objective_, fit.n_iter_) == (expected["objective"], expected["n_iter"])
    assert type(fit.history_) is pianomlr.History
    assert model.summary().selected == expected["selected"]
    assert expected["selected"][0] in repr(model.summary())


@pytest.mark.parametrize("how", ["piano", "pickle", "joblib"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_predict_clone_and_save_again(name, how, tmp_path):
    model = estimator(name, how)
    assert_as_saved(model, name, FRAME)
    assert sparse.issparse(model.coef_) == (name == "sparse_coef")
    parameters = type(model)().get_params() | EXPECTED["models"][name]["parameters"]
    assert clone(model).get_params() == parameters
    model.save(tmp_path / "again.piano")
    assert_as_saved(pianomlr.load(tmp_path / "again.piano"), name, FRAME)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("how", ["piano", "pickle"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_refit_to_the_same_optimum(name, how):
    refit = estimator(name, how).fit(FRAME, y)
    assert refit.objective_ == pytest.approx(EXPECTED["models"][name]["objective"], rel=2e-6)


@pytest.mark.parametrize("how", ["piano", "pickle"])
def test_standard_errors_and_cross_validation_are_whole(how):
    table = estimator("unpenalised", how).summary().table
    assert_allclose(table["std_error"], EXPECTED["std_error"], rtol=1e-10)
    chosen = estimator("cv", how)
    assert_array_equal(chosen.cv_results_["mean_test_score"], EXPECTED["mean_test_score"])
    assert pianomlr.plot_path(chosen).lines


def test_a_subclass_keeps_its_weights_and_attributes():
    with pytest.warns(UserWarning, match="sets 'strength'"):
        model = pianomlr.load(FOLDER / "subclass.piano")
    assert_as_saved(model, "subclass", FRAME)
    assert (model.alpha, model.threshold_) == (4, 0.25)


@pytest.mark.parametrize(
    ("name", "file", "rows"), [("table", "table.csv", TABLE), ("matrix", "matrix.svm", X)]
)
def test_command_line_models(name, file, rows):
    path = FOLDER / f"{name}.piano"
    assert_as_saved(pianomlr.load(path), name, rows)
    printed = CliRunner().invoke(app, ["predict", str(path), str(FOLDER / file)])
    assert printed.stdout.split()[1:5] == list(map(str, EXPECTED["models"][name]["labels"]))


@pytest.mark.parametrize("how", ["pickle", "joblib"])
@pytest.mark.parametrize("state", ["fresh", "used"])
def test_a_pickled_model_of_a_table_is_what_load_gives(how, state, tmp_path):
    model = opened("tables", how)[state]
    assert type(model) is type(pianomlr.load(FOLDER / "table.piano"))
    assert_as_saved(model, "table", TABLE)
    assert clone(model.classifier).alpha == 1
    model.save(tmp_path / "again.piano")
    assert_as_saved(pianomlr.load(tmp_path / "again.piano"), "table", TABLE)
    assert_as_saved(pickle.loads(pickle.dumps(model)), "table", TABLE)


@pytest.mark.parametrize("how", ["pickle", "joblib"])
def test_whatever_else_was_pickled(how):
    found = opened("others", how)
    assert found["unfitted"].get_params() == pianomlr.PianoClassifier(2, l1_ratio=0.5).get_params()
    assert vars(found["unfitted"]).keys() == found["unfitted"].get_params().keys()
    assert_allclose(found["search"].predict_proba(X[:4]), EXPECTED["search"], rtol=1e-10)

    path, result = found["path"], found["result"]
    assert type(path) is pianomlr.Path and path.objectives.tolist() == EXPECTED["path"]
    assert path.statuses[0] is result.status is pianomlr.Status.CONVERGED
    assert type(result) is pianomlr.Result and result.objective == EXPECTED["result"]
    assert "objectives=" in repr(path) and "objective=" in repr(result)

    summary, penalised = found["summary"], found["penalised_summary"]
    assert type(summary) is pianomlr.ModelSummary and summary.aic == EXPECTED["aic"]
    assert_allclose(summary.table["std_error"], EXPECTED["std_error"], rtol=1e-6)
    assert f"AIC {summary.aic:.4f}" in repr(summary) and "<table" in summary._repr_html_()
    assert penalised.table is None and penalised.selected[0] in repr(penalised)
    fresh = pianomlr.PianoClassifier(0).fit(X, y).summary()
    public = [name for name in dir(fresh) if not name.startswith("_")]
    assert [n for n in public if not (hasattr(summary, n) and hasattr(penalised, n))] == []

    solve, *functions = found["functions"]
    assert solve(X, y).objective == pytest.approx(EXPECTED["result"], rel=2e-6)
    assert functions == [pianomlr.path, pianomlr.load, pianomlr.plot_cv]
    assert isinstance(found["error"], ValueError) and "lacks 2 columns" in str(found["error"])


def test_a_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['used'].n_features_in_)"
    content = (FOLDER / "tables.pickle").read_bytes()
    done = subprocess.run([sys.executable, "-c", code], input=content, capture_output=True)
    assert done.stdout.strip() == b"15", done.stderr


def test_every_moved_name_resolves():
    for module, names in pickles.MOVED.items():
        for name in names:
            assert callable(pickle.loads(f"c{module}\n{name}\n.".encode()))


def test_old_models_gain_what_is_added_later(monkeypatch):
    original = pianomlr.PianoClassifier.__init__

    def later(self, *, alpha=1.0, novelty=7, **others):
        original(self, alpha, **others)
        self.novelty = novelty

    monkeypatch.setattr(pianomlr.PianoClassifier, "__init__", later)
    monkeypatch.setitem(schema.FITTED["PianoClassifier"], "novelties_", [])
    model = estimator("lasso", "pickle")
    assert (model.alpha, model.novelty, model.novelties_) == (3, 7, [])


@pytest.mark.parametrize("name", pianomlr.__all__)
def test_new_pickles_do_not_depend_on_the_layout(name):
    assert pickle.dumps(getattr(pianomlr, name), 0).startswith(f"cpianomlr\n{name}\n".encode())


@pytest.mark.parametrize("name", ["plain", "weighted"])
def test_checkpoints_resume(name, tmp_path):
    options, data = {"l1_ratio": 0.5}, (X, y)
    if name == "weighted":
        options |= {"penalty_factor": [0, 1, 1, 2], "standardize": True}
        data = sparse.csr_array(X), y == "elm", EXPECTED["weight"], EXPECTED["offset"]
    file = shutil.copy(FOLDER / f"{name}.checkpoint", tmp_path)
    resumed = pianomlr.PianoClassifier(**options, checkpoint=file).fit(*data)
    assert resumed.history_.objective[0] == pytest.approx(EXPECTED["checkpoints"][name], rel=1e-10)
    whole = pianomlr.PianoClassifier(**options).fit(*data)
    assert resumed.objective_ == pytest.approx(whole.objective_, rel=2e-6)


def test_a_checkpoint_stands_for_the_default_of_a_later_option(tmp_path):
    @dataclass(frozen=True)
    class Later(Options):
        novelty: int = 7

    def checkpoint(options):
        return Checkpoint(file, options, *training_data(X, y))

    file = shutil.copy(FOLDER / "plain.checkpoint", tmp_path)
    weights = checkpoint(Later(l1_ratio=0.5)).read()
    with pytest.raises(ValueError, match="with novelty=7, and this fit has novelty=8"):
        checkpoint(Later(l1_ratio=0.5, novelty=8)).read()
    checkpoint(Later(l1_ratio=0.5)).write(weights)
    with pytest.raises(ValueError, match="by a newer pianomlr, with the option 'novelty'"):
        checkpoint(Options(l1_ratio=0.5)).read()
