"""The fold engine: what it shares, what it copies, and its scores of whole runs of fits."""

import numpy as np
import pytest
from allocation import at_most
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import get_scorer

from pianomlr import LogisticRegressionCV, PianoClassifier, PianoClassifierCV, path
from pianomlr._fitting.options import Options
from pianomlr._fitting.tracer import Tracer
from pianomlr._tuning.held_out import Models

pytestmark = pytest.mark.filterwarnings("ignore:A better model", "ignore::FutureWarning")
ALPHAS = [8.0, 2.0, 0.5]


def spied(monkeypatch, kind, name):
    calls, method = [], getattr(kind, name)
    monkeypatch.setattr(kind, name, lambda *a, **k: calls.append(a) or method(*a, **k))
    return calls


@pytest.mark.parametrize("n_jobs", [1, 2], ids=["copied", "shared"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("m", [2, 4])
def test_held_out_losses_are_those_of_separate_fits(draw, either_solver, m, form, n_jobs):
    (X, y), rng = draw(m=m), np.random.default_rng(0)
    X, weight, offset = form(X + 3), np.arange(90) % 3 / 2, rng.normal(size=(90, m))
    # Rows repeat, and some are on both sides.
    splits = [(rng.integers(90, size=80), rng.integers(90, size=40)) for _ in range(2)]
    model = PianoClassifierCV(ALPHAS, cv=splits, tol=1e-12, n_jobs=n_jobs).fit(X, y, weight, offset)
    for fold, (train, test) in enumerate(splits):
        for alpha, score in zip(ALPHAS, model.cv_results_[f"split{fold}_test_score"], strict=True):
            alone = PianoClassifier(alpha, l1_ratio=1, tol=1e-12)
            alone.fit(X[train], y[train], weight[train], offset[train])
            logs = alone.predict_log_proba(X[test], offset[test])[np.arange(40), y[test]]
            assert score == pytest.approx(np.average(logs, weights=weight[test]), abs=1e-5)


@pytest.mark.parametrize(("scoring", "products"), [("neg_log_loss", 0), ("accuracy", 5)])
def test_python_does_nothing_for_a_single_candidate(draw, monkeypatch, scoring, products):
    built = spied(monkeypatch, Options, "__post_init__")
    scored = spied(monkeypatch, Models, "scores")
    PianoClassifierCV(100, scoring=scoring).fit(*draw())
    assert len(built) < 20
    assert len(scored) == products


@pytest.mark.parametrize("n_jobs", [1, 2, 5])
def test_five_folds_hold_at_most_one_copy_of_x(draw, n_jobs):
    X, y = draw(20_000, 200)
    with at_most(1.25 * X.nbytes if n_jobs == 1 else X.nbytes):  # with blocks of held-out rows
        PianoClassifierCV([1e4], l1_ratios=0, tol=1e-2, n_jobs=n_jobs).fit(X, y)


def test_one_split_follows_one_path_and_keeps_its_lines(draw, monkeypatch):
    (X, y), train = draw(), np.arange(60)
    expected = [
        np.linalg.norm(c.toarray(), axis=0) for c in path(X[:60], y[:60], alphas=ALPHAS).coefs
    ]
    paths = spied(monkeypatch, Tracer, "along_alphas")
    model = PianoClassifierCV(ALPHAS, cv=[(train, np.arange(60, 90))]).fit(X, y)
    assert len(paths) == 1
    assert_allclose(model._path["lines"], np.array(expected)[:, model._path["columns"]])
    alone = PianoClassifier(model.alpha_, l1_ratio=1, tol=1e-8).fit(X, y)
    assert_allclose(model.coef_, alone.coef_)


@pytest.mark.parametrize("name", ["neg_log_loss", "accuracy"])
def test_the_drop_in_scores_as_scikit_learns_scorers_do(draw, name):
    X, y = draw()
    X[np.arange(0, 90, 9)] *= -300  # so wrong that the log loss is clipped
    options = {"Cs": [0.1, 100, 1], "cv": [(np.flatnonzero(np.arange(90) % 9), np.arange(90))]}
    weight, scorer = 1.0 + np.arange(90) % 4, get_scorer(name)
    found, expected = (
        LogisticRegressionCV(scoring=scoring, **options).fit(X, y, weight).scores_
        for scoring in (name, scorer)
    )
    assert_allclose(*(s[0] if isinstance(s, dict) else s for s in (found, expected)))
