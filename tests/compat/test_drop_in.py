"""`LogisticRegression` and `LogisticRegressionCV` against those of the installed scikit-learn."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from oracle import Objective
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer
from sklearn.model_selection import GroupKFold, KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

import pianomlr
from pianomlr import LogisticRegression, LogisticRegressionCV, PianoClassifier
from pianomlr._cli.applying import Predictor

ARGUMENTS = linear_model.LogisticRegressionCV().get_params()
SOLVERS = ["lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga"]
SOLVERS += ["auto", "newton-cd", "newton-cd-gram"] if "alphas" in ARGUMENTS else []
PRECISE = {"tol": 1e-9, "max_iter": 20_000, "random_state": 0}
NAMES = np.array(["oak", "ash", "elm"])
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
needs_multi_class = pytest.mark.skipif(
    "multi_class" not in ARGUMENTS, reason="scikit-learn has one-vs-rest up to 1.7"
)
needs_alpha = pytest.mark.skipif(
    "alphas" not in ARGUMENTS, reason="scikit-learn has alpha from 1.10 on"
)


def penalty(ratio):
    if ARGUMENTS.get("penalty") != "l2":
        return {"l1_ratio": ratio}
    named = {0: {}, 1: {"penalty": "l1"}}
    return named.get(ratio, {"penalty": "elasticnet", "l1_ratio": ratio})


def assert_alike(ours, theirs, atol):
    """In type, shape, dtype and value."""
    assert isinstance(ours, type(theirs)) or isinstance(theirs, float | np.floating)
    if isinstance(theirs, dict):
        assert list(ours) == list(theirs)
        ours, theirs = list(ours.values()), list(theirs.values())
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    if theirs.dtype.kind == "f":
        assert_allclose(ours, theirs, atol=atol)
    elif atol < np.inf:
        assert_array_equal(ours, theirs)


def compare(kind, options, X, y, atol=2e-4, **arguments):
    ours = kind(**PRECISE | options).fit(X, y, **arguments)
    theirs = getattr(linear_model, kind.__name__)(**PRECISE | options).fit(X, y, **arguments)
    public = [{name for name in vars(model) if name[0] != "_"} for model in (ours, theirs)]
    public[1] |= {name for name in ("C_", "Cs_") if hasattr(theirs, name)}  # properties from 1.10
    assert public[0] == public[1]
    for name in public[0]:
        if name.endswith("_"):
            limit = np.inf if name == "n_iter_" else atol
            assert_alike(getattr(ours, name), getattr(theirs, name), limit)
    for method in ("predict_proba", "decision_function"):
        assert_alike(getattr(ours, method)(X), getattr(theirs, method)(X), 5 * atol)
    return ours


@parametrize_with_checks([LogisticRegression(), LogisticRegressionCV(Cs=[1], cv=2, n_jobs=1)])
def test_scikit_learns_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or the check of array namespaces skips itself
    check(estimator)


@pytest.mark.parametrize(
    ("m", "options"),
    [
        (2, {}),
        (3, {"C": 0.1, "class_weight": "balanced"}),
        (3, {"C": np.inf, "fit_intercept": False}),
        (3, {"solver": "saga", "class_weight": {"oak": 3}} | penalty(0.5)),
        (2, {"solver": "liblinear", "C": 0.1, "intercept_scaling": 0.5}),
        (2, {"solver": "liblinear", "tol": 1e-7} | penalty(1)),
        (2, {"solver": "liblinear", "fit_intercept": False, "dual": True}),
        *(
            pytest.param(m, options, marks=needs_alpha)
            for m, options in [
                (3, {"alpha": 0}),
                (3, {"alpha": 4, "l1_ratio": 0.5}),
                (2, {"alpha": 4, "l1_ratio": 1, "solver": "newton-cd"}),
            ]
        ),
        *(
            pytest.param(m, options, marks=needs_multi_class)
            for m, options in [
                (3, {"solver": "liblinear", "class_weight": {"oak": 3}}),
                (3, {"multi_class": "ovr", "class_weight": "balanced"}),
                (3, {"multi_class": "ovr", "class_weight": {"oak": 3}}),
                (2, {"multi_class": "multinomial", "C": 0.1}),
            ]
        ),
    ],
    ids=str,
)
@pytest.mark.parametrize("store", [pd.DataFrame, sparse.csr_matrix])
def test_the_same_model_and_attributes(draw, store, m, options, tmp_path):
    X, y = draw(m=m)
    X = store(X).rename(columns=str) if store is pd.DataFrame else store(X)
    model = compare(LogisticRegression, options, X, NAMES[y], sample_weight=np.arange(90) % 3)
    expected = model.predict_proba(X)
    model.sparsify().save(tmp_path / "model")
    for twin in (pianomlr.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert (type(twin), twin.get_params()) == (LogisticRegression, model.get_params())
        assert_allclose(twin.predict_proba(X), expected)
    before = model.densify().coef_
    model.set_params(warm_start=True).fit(X, NAMES[y], np.arange(90) % 3)
    assert model.n_iter_.max() <= 2
    assert_allclose(model.coef_, before, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["lbfgs", "liblinear", "saga"])
def test_float32_gives_the_same_dtypes(draw, solver):
    X, y = draw(m=2)
    compare(LogisticRegression, {"solver": solver, "tol": 1e-5}, X.astype(np.float32), y, 5e-3)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_class_without_weight_keeps_its_score(draw, fit_intercept):
    X, y = draw()
    ours, theirs = (
        kind(fit_intercept=fit_intercept, **PRECISE).fit(X, y, y != 1)
        for kind in (LogisticRegression, linear_model.LogisticRegression)
    )
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize("ratio", [0, 0.5, 1])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_penalty_works_with_every_solver(draw, solver, ratio):
    X, y = draw(m=2)
    model = LogisticRegression(solver=solver, fit_intercept=False, **penalty(ratio)).fit(X, y)
    expected = PianoClassifier(l1_ratio=ratio, fit_intercept=False).fit(X, y)
    assert_array_equal(model.coef_, expected.coef_)
    assert model.fit(*draw()).predict_proba(X).shape == (90, 3)


@pytest.mark.filterwarnings("error")
def test_the_defaults_reach_our_accuracy_and_a_smaller_tol_more():
    X, y = load_wine(return_X_y=True)
    best = PianoClassifier(tol=1e-13).fit(X, y).objective_
    for options, limit in [
        ({}, 1e-6),
        ({"tol": 0.1}, 1e-6),
        ({"tol": 1e-6}, 1e-10),
        ({"tol": 0}, 1e-12),
    ]:
        model = LogisticRegression(**options).fit(X, y)
        assert Objective(X, y).value(model.coef_, model.intercept_) < best * (1 + limit)
    assert LogisticRegressionCV(Cs=3, cv=2).fit(X, y).score(X, y) > 0.95


def test_a_small_max_iter_is_a_limit(draw):
    with pytest.warns(ConvergenceWarning, match="max_iter=1:"):
        assert LogisticRegression(max_iter=1).fit(*draw()).n_iter_.tolist() == [1]
    with pytest.warns(ConvergenceWarning):
        assert not LogisticRegression(max_iter=0).fit(*draw()).intercept_.any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_filter_for_scikit_learns_warning_also_fits_ours(draw, solver):
    openings = []
    for kind in (LogisticRegression, linear_model.LogisticRegression):
        with pytest.warns(ConvergenceWarning) as caught:
            kind(solver=solver, max_iter=1, tol=1e-10).fit(*draw(m=2))
        openings.append(re.findall(r"[\w-]+", str(caught.pop(ConvergenceWarning).message))[:4])
    assert openings[0] == openings[1]


@pytest.mark.parametrize("solver", ["lbfgs", "liblinear"])
def test_a_separation_is_told_by_the_labels_and_the_names_of_columns(solver):
    X, y = pd.DataFrame({"age": [1.0, 2, 3, 4]}), [7, 7, 9, 9]
    with pytest.warns(ConvergenceWarning, match="classes 7, 9, by columns? 'age'"):
        LogisticRegression(C=np.inf, solver=solver).fit(X, y)


@pytest.mark.skipif("penalty" not in ARGUMENTS, reason="scikit-learn has dropped `penalty`")
@pytest.mark.parametrize("options", [{"penalty": None, "C": 2}, {"penalty": "l2", "l1_ratio": 0.5}])
def test_ignored_and_deprecated_arguments_warn_as_they_did(draw, options):
    said = []
    for kind in (LogisticRegression, linear_model.LogisticRegression):
        with warnings.catch_warnings(record=True, action="always") as caught:
            kind(**options).fit(*draw())
        said.append([str(one.message) for one in caught if one.category is not DeprecationWarning])
    assert said[0] == said[1] != []


NET = {"solver": "saga", "l1_ratios": [0.2, 0.8], "tol": 1e-6} | (
    {"penalty": "elasticnet"} if ARGUMENTS.get("penalty") == "l2" else {}
)
LAYOUTS = [{"use_legacy_attributes": flag} for flag in (True, False)]


@pytest.mark.parametrize(
    "layout", LAYOUTS if "use_legacy_attributes" in ARGUMENTS else [{}], ids=str
)
@pytest.mark.parametrize(
    ("m", "options"),
    [
        (2, {"scoring": None, "Cs": 3}),
        (3, {"class_weight": "balanced", "refit": False, "fit_intercept": False}),
        (3, NET),
        (3, {"class_weight": {"oak": 5}, "scoring": None}),
        (2, NET | {"scoring": "f1"}),
        (2, {"solver": "liblinear", "scoring": "neg_brier_score"}),
        pytest.param(3, {"multi_class": "ovr"}, marks=needs_multi_class),
        *(
            pytest.param(3, {"Cs": "deprecated"} | options, marks=needs_alpha)
            for options in [
                {"alphas": 3},
                {"alphas": [30, 3, 0.3], "l1_ratios": [0.2, 0.8]},
                {"alphas": [30, 3, 0.3], "refit": False},
                {"alphas": [100, 0]},
            ]
        ),
    ],
    ids=str,
)
def test_cross_validation_has_the_same_attributes(draw, m, options, layout, tmp_path):
    X, y = draw(m=m)
    # scikit-learn 1.8 cannot score two text labels by these metrics.
    labels = y if m == 2 and sklearn.__version__.startswith("1.8.") else NAMES[y]
    weight = None if options.get("solver") == "saga" else 1 + np.arange(90) % 3  # or saga diverges
    options = {"Cs": [1.0, 0.5, 5.0], "cv": 2, "scoring": "neg_log_loss"} | options | layout
    model = compare(LogisticRegressionCV, options, X, labels, 2e-3, sample_weight=weight)
    model.save(tmp_path / "model")
    loaded = pianomlr.load(tmp_path / "model")
    for name in ("coefs_paths_", "scores_", "C_", "l1_ratio_", "coef_"):
        assert_alike(getattr(loaded, name), getattr(model, name), 0)


def test_metadata_is_routed(draw):
    X, y = draw()
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = get_scorer("neg_log_loss").set_score_request(sample_weight=False)
        options = {"Cs": [0.1, 1.0], "cv": GroupKFold(2), "scoring": scorer}
        metadata = {"groups": np.arange(90) % 5, "sample_weight": 1 + np.arange(90) % 3}
        compare(LogisticRegressionCV, options, X, y, **metadata)


def test_folds_that_lack_a_class_have_finite_scores(draw):
    X, y = draw(30)[0], np.arange(30) // 10
    model = LogisticRegressionCV(Cs=2, cv=KFold(3), scoring="neg_log_loss").fit(X, y)
    assert np.isfinite(model.scores_[0] if isinstance(model.scores_, dict) else model.scores_).all()


@pytest.mark.parametrize(("m", "link"), [(3, "ovr"), (2, "mirrored")])
def test_a_model_from_another_release_keeps_its_probabilities(draw, m, link, tmp_path):
    X, y = draw(m=m)
    model = LogisticRegression().fit(X, y)
    scores, model._link = model.decision_function(X), link
    odds = 1 / (1 + np.exp(-scores)) if m == 3 else np.exp(np.column_stack([-scores, scores]))
    assert_allclose(model.predict_proba(X), odds / odds.sum(axis=1, keepdims=True))
    model.save(tmp_path / "model")
    [(_, saved)] = Predictor.load(tmp_path / "model").scores(X)
    assert_allclose(np.exp(saved) / np.exp(saved).sum(axis=1)[:, None], model.predict_proba(X))


def recorder(events, patience=np.inf):
    """A callback that notes what it sees, and stops a fit after so many iterations."""
    callback = pytest.importorskip("sklearn.callback", reason="scikit-learn has them from 1.9 on")

    class Recorder(callback.FitCallback):
        def setup(self, estimator, context):
            events.append("setup")

        def on_fit_task_begin(self, estimator, context):
            pass

        def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
            if fitted_estimator is not None:
                events.append(fitted_estimator.coef_)
            return len(events) > patience

        def teardown(self, estimator, context):
            events.append("teardown")

    return Recorder()


def test_callbacks_see_the_iterations(draw):
    events = []
    model = LogisticRegression().set_callbacks(recorder(events)).fit(*draw())
    assert (events[0], events[-1], len(events)) == ("setup", "teardown", model.n_iter_[0] + 3)
    assert_allclose(events[-3], model.coef_, atol=1e-2)
    assert not np.array_equal(events[1], events[-3])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("d", "ratio"), [(5, 0), (5, 1), (400, 0), (400, 1)])
def test_a_callback_stops_the_fit_at_the_weights_that_it_saw(draw, d, ratio):
    events, data = [], draw(d=d)
    whole = LogisticRegression(**penalty(ratio)).fit(*data)
    model = clone(whole).set_callbacks(recorder(events, patience=1)).fit(*data)
    assert model.n_iter_.tolist() == [1] < whole.n_iter_.tolist()
    assert (len(events), events[-1]) == (4, "teardown")
    assert_array_equal(model.coef_, events[1])


@needs_alpha
def test_metadata_is_routed_to_callbacks(draw):
    from sklearn.callback import FitCallback

    seen = []

    class Asking(FitCallback):
        def on_fit_task_end(self, estimator, context, *, note=None):
            seen.append(note)

    with sklearn.config_context(enable_metadata_routing=True):
        callback = Asking().set_on_fit_task_end_request(note=True)
        model = LogisticRegression().set_callbacks(callback).fit(*draw(), note="hello")
    assert seen.count("hello") == model.n_iter_[0] + 1
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.fit(*draw(), note="hello")


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (LogisticRegression(C=-1), {}, "'C' parameter"),
        (LogisticRegression(), {"y": np.ones((90, 2))}, "1d array"),
        (LogisticRegression(), {"y": np.ones(90)}, "only one class"),
        (LogisticRegression(), {"X": pd.DataFrame({"age": [np.nan] * 90})}, "column 'age'"),
        (LogisticRegressionCV(Cs=[0]), {}, "Cs must"),
        (LogisticRegression(penalty="l3"), {}, "'penalty' parameter"),
        (LogisticRegression(multi_class="all"), {}, "'multi_class' parameter"),
        *(
            [
                (LogisticRegression(alpha=2, C=2), {}, "either 'alpha' or"),
                (LogisticRegressionCV(alphas=[2], Cs=2), {}, "either 'alphas' or"),
                (LogisticRegressionCV(alphas=[-1]), {}, "alphas must"),
            ]
            if "alphas" in ARGUMENTS
            else []
        ),
        (LogisticRegressionCV(), {"groups": np.ones(90)}, "enable_metadata_routing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named_and_leaves_no_fit(draw, model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**dict(zip("Xy", draw(), strict=True)) | arguments)
    assert not [name for name in vars(model) if name.endswith("_")]
