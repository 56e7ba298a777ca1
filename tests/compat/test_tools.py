"""The estimators inside scikit-learn's tools, and those of other packages."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_wine
from sklearn.ensemble import BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

from pianomlr import LogisticRegression, LogisticRegressionCV, PianoClassifier, PianoClassifierCV
from pianomlr._compat.onnx import offer_to_skl2onnx

RAW, y = load_wine(return_X_y=True)
X = scale(RAW)
THEIRS = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10)
LASSO = {"penalty": "l1"} if THEIRS.get_params().get("penalty") == "l2" else {"l1_ratio": 1}
ESTIMATORS = [
    PianoClassifier(l1_ratio=0.5, sparse_coef=True),
    PianoClassifierCV([1], cv=2, n_jobs=1),
    LogisticRegression(),
    LogisticRegression(solver="liblinear"),
    LogisticRegressionCV(Cs=[1], cv=2, n_jobs=1),
]
each_estimator = pytest.mark.parametrize("model", ESTIMATORS, ids=lambda m: type(m).__name__)
two_and_three_classes = pytest.mark.parametrize("labels", [y // 2, y], ids=["two", "three"])


def usable(package):
    """A package that lags behind scikit-learn fails to import with its newest release."""
    return pytest.importorskip(package, exc_type=ImportError)


TOOLS = {
    "search": lambda model: GridSearchCV(model, {"C": [1e-3, 1]}, cv=2, scoring="neg_log_loss"),
    "calibration": lambda model: CalibratedClassifierCV(model, cv=2),
    "bagging": lambda model: BaggingClassifier(model, 3, random_state=0),
    "voting": lambda model: VotingClassifier([("a", model), ("b", GaussianNB())], voting="soft"),
    "stacking": lambda model: StackingClassifier([("a", model)], model, cv=2),
    "elimination": lambda model: RFE(model, n_features_to_select=5, step=4),
    "one-vs-rest": OneVsRestClassifier,
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize(
    "model", [PianoClassifier(tol=1e-12), LogisticRegression(tol=1e-7)], ids=str
)
def test_a_tool_gives_what_it_gives_with_scikit_learns_class(model, tool):
    ours, theirs = (
        make_pipeline(StandardScaler(), TOOLS[tool](one)).fit(RAW, y) for one in (model, THEIRS)
    )
    assert_allclose(ours.predict_proba(RAW), theirs.predict_proba(RAW), atol=1e-4)


@pytest.mark.parametrize("model", [PianoClassifier(), LogisticRegression()], ids=str)
def test_bagging_of_samples_that_miss_a_class(model):
    rows = np.r_[0, 59:178]
    bag = BaggingClassifier(model, 8, max_samples=30, random_state=0).fit(X[rows], y[rows])
    assert any(0 not in sample for sample in bag.estimators_samples_)
    assert bag.score(X[59:], y[59:]) > 0.95


@pytest.mark.parametrize(
    "model",
    [
        PianoClassifier(5, l1_ratio=1),
        PianoClassifier(10, l1_ratio=0.7),
        PianoClassifier(10, l1_ratio=1, grouped=True),
        PianoClassifier(max_nonzero=6),
        PianoClassifier(l0_alpha=3),
        PianoClassifierCV([5], cv=2),
        PianoClassifierCV(max_nonzeros=[5], cv=2),
        LogisticRegression(C=0.2, **LASSO),
    ],
    ids=str,
)
def test_select_from_model_keeps_every_feature_in_use(model):
    selector = SelectFromModel(model).fit(X, y)
    in_use = selector.estimator_.coef_.any(axis=0)
    assert_array_equal(selector.get_support(), in_use)
    assert not in_use.all()


def test_select_from_model_thins_out_a_ridge_and_a_subclass_may_have_a_penalty():
    assert 0 < SelectFromModel(PianoClassifier()).fit(X, y).get_support().sum() < 13

    class Own(PianoClassifier):
        def __init__(self, penalty="mine"):
            super().__init__()
            self.penalty = penalty

    assert clone(Own()).fit(X, y).penalty == "mine"


@pytest.mark.parametrize(
    "model",
    [
        PianoClassifier(20, l1_ratio=1, class_weight="balanced", tol=1e-10),
        PianoClassifier(C=0.05, l1_ratio=0.5, fit_intercept=False, tol=1e-10),
        PianoClassifier(3, class_weight={0: 4}, tol=1e-10),
        PianoClassifier(0, tol=1e-10),
        PianoClassifierCV([30], l1_ratios=0.3, cv=2),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning", "error::FutureWarning")
def test_a_clone_of_to_sklearn_refits_the_same_model(model):
    twin = clone(model.fit(X[:, :4], y).to_sklearn()).fit(X[:, :4], y)
    assert_allclose(twin.predict_proba(X[:, :4]), model.predict_proba(X[:, :4]), atol=1e-3)


@each_estimator
@two_and_three_classes
def test_a_pipeline_converts_to_onnx(model, labels):
    skl2onnx, runtime = map(usable, ("skl2onnx", "onnxruntime"))
    pipeline = make_pipeline(StandardScaler(), clone(model)).fit(RAW, np.array(list("abc"))[labels])
    rows = RAW.astype(np.float32)

    def run(**options):
        graph = skl2onnx.to_onnx(pipeline, rows[:1], options={id(pipeline[-1]): options})
        return runtime.InferenceSession(graph.SerializeToString()).run(None, {"X": rows})

    predicted, shares = run()
    assert_array_equal(predicted, pipeline.predict(RAW))
    table = [[row[label] for label in pipeline.classes_] for row in shares]
    assert_allclose(table, pipeline.predict_proba(RAW), atol=1e-5)
    scores, expected = run(zipmap=False, raw_scores=True)[1], pipeline.decision_function(RAW)
    assert_allclose(scores[:, 1] if expected.ndim == 1 else scores, expected, atol=1e-4)


def test_skl2onnx_may_be_imported_first():
    skl2onnx = usable("skl2onnx")

    @offer_to_skl2onnx
    class Later(LogisticRegression):
        pass

    assert skl2onnx.to_onnx(Later().fit(X, y), X[:1].astype(np.float32)).graph.node


@pytest.mark.parametrize(
    "source", ["from sklearn.linear_model import Gone", ""], ids=["broken", "changed"]
)
def test_an_skl2onnx_that_does_not_work_harms_nothing(source, tmp_path):
    (tmp_path / "skl2onnx.py").write_text(source)
    code = """
from pianomlr import PianoClassifier
try:
    import skl2onnx
except ImportError as error:
    assert "Gone" in str(error)
from pianomlr import LogisticRegression
assert LogisticRegression().fit([[0], [1]], [0, 1]).predict([[2]]) == 1
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@each_estimator
def test_skops_keeps_the_model(model):
    io = pytest.importorskip("skops.io")
    model = clone(model).fit(X, y)
    saved = io.dumps(model)
    loaded = io.loads(saved, trusted=io.get_untrusted_types(data=saved))
    assert type(loaded) is type(model)
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))


@pytest.mark.parametrize("model", [PianoClassifier(), *ESTIMATORS[1:]], ids=str)
@two_and_three_classes
def test_shap_values_add_up_to_the_scores(model, labels):
    shap = pytest.importorskip("shap")
    model = clone(model).fit(X, labels)
    explainer = shap.Explainer(model, X[::2])
    assert isinstance(explainer, shap.LinearExplainer)
    found = explainer(X[:5])
    assert_allclose(found.values.sum(axis=1) + found.base_values, model.decision_function(X[:5]))


@pytest.mark.parametrize("model", ESTIMATORS[2::2], ids=str)
def test_eli5_explains_the_weights(model):
    eli5 = usable("eli5")
    model = clone(model).fit(X, y)
    [largest, *_] = eli5.explain_weights(model).targets[0].feature_weights.pos
    assert largest.weight == model.coef_[0].max()
