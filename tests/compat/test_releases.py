"""Programs and saved models from one release of scikit-learn, under the installed one."""

import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn import linear_model
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV

import pianomlr
from pianomlr import LogisticRegression, LogisticRegressionCV, PianoClassifier
from pianomlr._compat.drop_in.signature import with_retired_arguments

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = json.loads((FIXTURES / "release_0_1_0/expected.json").read_text())
FRAME, TABLE = pd.DataFrame(ROWS["X"], columns=list("abcd")), pd.DataFrame(ROWS["table"])
y = np.array(ROWS["y"])
SAVED = [
    pytest.param(file.parent, name, expected, id=f"{file.parent.name}-{name}")
    for file in sorted(FIXTURES.glob("*/sklearn_*/expected.json"))
    for name, expected in json.loads(file.read_text()).items()
    if (file.parent / f"{name}.piano").exists()
]


def opened(file):
    if file.suffix == ".joblib":
        return joblib.load(file)
    content = file.read_bytes()
    if content.startswith(pickle.PROTO + bytes([5])) and np.__version__.startswith("1."):
        pytest.skip("NumPy 1 cannot open the arrays that NumPy 2 pickles with protocol 5")
    return pickle.loads(content)


@pytest.mark.filterwarnings("ignore:A better model")
@pytest.mark.parametrize("how", ["piano", "pickle", "joblib"])
@pytest.mark.parametrize(("folder", "name", "expected"), SAVED)
def test_a_saved_model_predicts_saves_again_and_refits_as_it_was(
    folder, name, expected, how, tmp_path
):
    rows, labels = TABLE if "table" in name else FRAME, y == "elm" if "binary" in name else y
    if how == "piano":
        model = pianomlr.load(folder / f"{name}.piano")
    else:
        model = opened(folder / f"estimators.{how}")[name]
    model.save(tmp_path / "again.piano")
    for one in (model, pianomlr.load(tmp_path / "again.piano"), pickle.loads(pickle.dumps(model))):
        assert one.predict(rows[:4]).tolist() == expected["labels"]
        assert_allclose(one.predict_proba(rows[:4]), expected["probabilities"], rtol=1e-10)
        assert_array_equal(one.coef_.toarray() if "sparse" in name else one.coef_, expected["coef"])
        for attribute in {"C_", "Cs_"} & expected.keys():
            assert_array_equal(getattr(one, attribute), expected[attribute])
        assert type(one).__name__ in repr(one)
    refit = clone(one).fit(rows, labels)
    assert_allclose(refit.predict_proba(rows[:4]), expected["probabilities"], atol=2e-3)


@pytest.mark.parametrize(
    "file",
    sorted(FIXTURES.glob("*/sklearn_*/estimators.pickle")),
    ids=lambda file: file.parent.name,
)
def test_an_unfitted_lasso_is_still_one(file):
    model = opened(file)["unfitted"].fit(FRAME, y)
    assert_allclose(model.coef_, PianoClassifier(5, l1_ratio=1).fit(FRAME, y).coef_, atol=1e-6)


@pytest.mark.skipif(
    "alpha" not in LogisticRegression().get_params(), reason="needs scikit-learn 1.10"
)
def test_an_older_model_gains_the_newer_attributes_and_keeps_its_layout():
    model = pianomlr.load(FIXTURES / "release_a5cc02e/sklearn_1_9/logistic_cv.piano")
    assert_allclose(model.alpha_ * model.C_, np.ones(3))
    assert_allclose(model.alphas_ * model.Cs_, np.ones(3))
    assert clone(model).fit(FRAME, y).scores_["elm"].shape == model.scores_["elm"].shape


@pytest.mark.parametrize(
    ("model", "alpha", "ratio"),
    [
        (LogisticRegression("l1", C=0.2, solver="saga"), 5, 1),
        (LogisticRegression(penalty="l2", l1_ratio=0.5, C=0.2, dual=False), 5, 0),
        (LogisticRegression(penalty="elasticnet", l1_ratio=0.5, n_jobs=1), 1, 0.5),
        (LogisticRegression(penalty=None, multi_class="multinomial"), 0, 0),
        (LogisticRegression(l1_ratio=None, multi_class="auto"), 1, 0),
        (LogisticRegression().set_params(penalty="l1", C=0.2), 5, 1),
        (LogisticRegressionCV(Cs=[0.2], penalty="l1", cv=2), 5, 1),
        (LogisticRegressionCV(Cs=[0.2], l1_ratios=None, cv=2), 5, 0),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:l1_ratio parameter", "ignore:Inconsistent values")
def test_the_arguments_of_earlier_releases_keep_their_meaning(model, alpha, ratio):
    expected = PianoClassifier(alpha, l1_ratio=ratio).fit(FRAME, y)
    assert_allclose(clone(model).fit(FRAME, y).coef_, expected.coef_, atol=1e-6)


def test_one_against_the_rest_outlives_its_argument():
    model = LogisticRegression(multi_class="ovr").fit(FRAME, y)
    each = [PianoClassifier().fit(FRAME, y == label) for label in model.classes_]
    shares = expit(np.column_stack([one.decision_function(FRAME) for one in each]))
    assert_allclose(model.predict_proba(FRAME), shares / shares.sum(axis=1)[:, None], atol=1e-6)


def test_tools_and_subclasses_can_use_a_retired_argument():
    grid = {"penalty": ["l1", "l2"]}
    search = GridSearchCV(LogisticRegression(C=0.05), grid, scoring="neg_log_loss").fit(FRAME, y)
    assert len(set(search.cv_results_["mean_test_score"])) == 2

    class Lasso(LogisticRegression):
        def __init__(self, strength=5):
            super().__init__(penalty="l1", C=1 / strength)
            self.strength = strength

    selector = SelectFromModel(Lasso()).fit(FRAME, y)
    assert_array_equal(selector.get_support(), selector.estimator_.coef_.any(axis=0))
    assert not selector.estimator_.coef_.all()


def test_the_parameters_are_those_of_the_installed_class_unless_others_are_given():
    for kind in (LogisticRegression, LogisticRegressionCV):
        assert kind().get_params() == getattr(linear_model, kind.__name__)().get_params()
        with pytest.raises(TypeError, match="colour"):
            kind(colour="red")


def test_an_unknown_argument_is_ignored_at_its_default_and_otherwise_named():
    class Next(linear_model.LogisticRegression):
        _parameter_constraints = linear_model.LogisticRegression._parameter_constraints | {
            "solver": [str]
        }

        def __init__(self, *, C=1.0, l1_ratio=0.0, solver="quantum", smoothing=0.0):
            super().__init__(C=C, l1_ratio=l1_ratio, solver=solver)
            self.smoothing = smoothing

    @with_retired_arguments
    class Ours(Next, LogisticRegression):
        pass

    expected = PianoClassifier().fit(FRAME, y).coef_
    assert_allclose(Ours().fit(FRAME, y).coef_, expected, atol=1e-6)
    for name, value in [("smoothing", 0.1), ("smoothing", np.zeros(3)), ("solver", "other")]:
        with pytest.raises(ValueError, match=f"{name}=.* is from a newer scikit-learn"):
            Ours(**{name: value}).fit(FRAME, y)


def test_an_elastic_net_without_ratios_is_never_taken_for_a_ridge():
    with pytest.raises(ValueError, match="needs l1_ratios"):
        clone(LogisticRegressionCV(penalty="elasticnet")).fit(FRAME, y)


def test_a_refit_leaves_no_attribute_of_a_later_release_stale():
    model = pianomlr.load(FIXTURES / "version_0_2_0/sklearn_1_10/logistic_cv.piano")
    model.set_params(solver="saga", **{"alphas" if hasattr(model, "alphas") else "Cs": [1.0]})
    model.fit(FRAME, y)
    assert (np.ravel(model.alpha_)[0], model.alphas_.tolist(), model.solver_) == (1, [1], "saga")
