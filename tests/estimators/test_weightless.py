"""A class without any weight stays in the model, and changes nothing for the others."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_iris
from sklearn.ensemble import VotingClassifier

import pianomlr
from pianomlr import PianoClassifier, PianoClassifierCV

X, y = load_iris(return_X_y=True)
pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
OPTIONS = [
    {},
    {"l1_ratio": 1, "sparse_coef": True, "standardize": True},
    {"fit_intercept": False},
    {"max_nonzero": 2},
    {"alpha": 0},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(("m", "absent"), [(3, [0]), (3, [2]), (5, [1, 3])], ids=str)
def test_the_others_get_the_fit_of_the_deleted_rows(draw, m, absent, options):
    data, labels = draw(m=m)
    data, offset = data + 100 * options.get("fit_intercept", True), data[:, :m] / 2
    kept, others = ~np.isin(labels, absent), np.delete(np.arange(m), absent)
    model = PianoClassifier(**options).fit(data, labels, kept, offset)
    alone = PianoClassifier(**options).fit(data[kept], labels[kept], None, offset[kept][:, others])
    shares = model.predict_proba(data, offset)
    assert model.classes_.tolist() == list(range(m))
    assert shares[:, absent].max() < 1e-15
    assert_allclose(shares[:, others], alone.predict_proba(data, offset[:, others]), atol=2e-3)
    assert model.objective_ == pytest.approx(alone.objective_, rel=2e-6)
    assert (model.coef_ != 0).sum() <= options.get("max_nonzero", np.inf)
    assert_allclose(model.to_sklearn().predict_proba(data), model.predict_proba(data), atol=1e-12)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(("labels", "lone"), [(y // 2, 0), (y // 2, 1), (y, 1)])
def test_a_lone_class_with_weight_is_certain(labels, lone, options):
    model = PianoClassifier(**options).fit(X, labels, labels == lone)
    assert_allclose(model.predict_proba(X), np.eye(labels.max() + 1)[[lone] * 150], atol=1e-15)
    assert model.summary().table is None


def test_class_weights_paths_and_searches_keep_it_too():
    weights = {0: 0}
    expected = PianoClassifier(class_weight=weights, tol=1e-10).fit(X, y)
    path = pianomlr.path(X, y, alphas=[1], l1_ratio=0, class_weight=weights, tol=1e-10)
    assert_array_equal(path.classes, [0, 1, 2])
    assert_allclose(path.coefs[0].toarray(), expected.coef_, atol=1e-3)
    search = PianoClassifierCV([1], l1_ratios=0, class_weight=weights, cv=2).fit(X, y)
    assert_allclose(search.predict_proba(X), expected.predict_proba(X), atol=1e-3)
    assert (PianoClassifierCV(2, cv=2).fit(X, y, y == 2).predict(X) == 2).all()
    solved = pianomlr.solve(X, y, alpha=1, sample_weight=y > 0, init=np.ones((3, 4)))
    assert set((X @ solved.coef.T + solved.intercept).argmax(axis=1)) == {1, 2}


def test_its_model_is_saved_summarised_and_warm_started(tmp_path):
    model = PianoClassifier(0, warm_start=True, tol=1e-12).fit(X, y, y > 0)
    model.save(tmp_path / "model")
    loaded, alone = pianomlr.load(tmp_path / "model"), PianoClassifier(0, tol=1e-12)
    alone.fit(X[50:], y[50:])
    found, expected = loaded.summary(X, y, y > 0), alone.summary(X[50:], y[50:])
    for column in ("estimate", "std_error"):
        assert_allclose(found.table[column], expected.table[column], rtol=1e-4)
    assert_allclose(found.tests["chi2"], expected.tests["chi2"], rtol=1e-4)
    effects = loaded.marginal_effects(X[50:], offset=np.zeros((100, 3)))
    assert_allclose(effects["effect"], alone.marginal_effects(X[50:])["effect"], rtol=1e-4)
    assert loaded.fit(X, y, y > 0).history_.objective[0] == pytest.approx(model.objective_)


@pytest.mark.parametrize(
    "tool",
    [
        VotingClassifier(
            [("ours", PianoClassifier()), ("again", PianoClassifier(2))], voting="soft"
        ),
        CalibratedClassifierCV(PianoClassifier(), cv=3),
    ],
    ids=["voting", "calibration"],
)
def test_tools_that_line_up_the_classes(tool):
    assert tool.fit(X, y, sample_weight=(y != 0) * 1.0).score(X[50:], y[50:]) > 0.93
