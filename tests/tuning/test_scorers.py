"""What scorers and splitters are given, and how their scores decide."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.metrics import accuracy_score, brier_score_loss, get_scorer, make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline

from pianomlr import PianoClassifier, PianoClassifierCV

ALPHAS = [8.0, 2.0, 0.1]
pytestmark = pytest.mark.filterwarnings("ignore:A better model")


def search(**options):
    return PianoClassifierCV(**{"alphas": ALPHAS, "cv": 3, "n_jobs": 1} | options)


def means(model):
    return model.cv_results_["mean_test_score"]


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("one_se", [False, True])
def test_equal_scores_are_told_apart_by_log_loss(one_se):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 1))
    y = 2 * X[:, 0] + rng.logistic(size=200) > 1
    options = {"alphas": np.geomspace(1e5, 1e-2, 8), "l1_ratios": 0, "one_se": one_se}
    model = search(scoring="roc_auc", **options).fit(X, y)
    assert (model.cv_results_["rank_test_score"] == 1).all()
    assert model.alpha_ == search(**options).fit(X, y).alpha_ < 100


@pytest.mark.filterwarnings("error:The least populated")
@pytest.mark.parametrize(("n", "folds"), [(8, 5), (4, 4)])
def test_a_short_table_of_counts_gets_folds_of_its_rows(n, folds):
    dose = np.linspace(-2, 2, n)[:, None]
    dead = np.round(20 / (1 + np.exp(-dose)))
    table = np.hstack([20 - dead, dead])
    expected = search(cv=KFold(folds)).fit(dose, table)
    assert_array_equal(means(search(cv=5).fit(dose, table)), means(expected))
    assert search(cv=folds).fit(dose, table, groups=np.arange(n)).converged_


@pytest.mark.parametrize("sparse_coef", [False, True])
@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, sparse.csr_matrix, np.ndarray.tolist])
def test_a_function_sees_what_a_grid_search_gives_it(draw, kind, sparse_coef):
    X, y = draw(30)
    X = kind(dict(zip("abcde", X.T, strict=True))) if kind.__name__ == "DataFrame" else kind(X)
    y, seen = pd.Series(y, index=np.arange(30) + 100), []

    def record(model, rows, labels):
        fitted = {name: type(value) for name, value in vars(model).items() if name[-1] == "_"}
        kinds = type(model), type(rows), fitted
        seen.append((kinds, labels.index.tolist(), model.get_params()))
        return model.score(rows, labels)

    options = {"cv": [(np.arange(20), np.arange(20, 30))], "scoring": record}
    ours = search(alphas=[2.0], sparse_coef=sparse_coef, **options).fit(X, y)
    single = PianoClassifier(l1_ratio=1, n_jobs=1, sparse_coef=sparse_coef)
    theirs = GridSearchCV(single, {"alpha": [2.0]}, **options).fit(X, y)
    assert seen[0] == seen[1]
    assert ours.best_score_ == theirs.best_score_


def test_a_function_gets_arrow_tables_and_cannot_spoil_the_path(draw):
    X, y = draw()

    def spoil(model, rows, labels):
        assert isinstance(rows, pa.Table)
        score = model.score(rows, labels)
        model.coef_[:] = np.nan
        return score

    table = pa.table(dict(zip("abcde", X.T, strict=True)))
    found = search(l1_ratios=0, scoring=spoil).fit(table, y)
    assert_array_equal(means(found), means(search(l1_ratios=0, scoring=None).fit(X, y)))


def test_no_scoring_is_accuracy(draw):
    X, y = draw()
    expected = means(search(scoring="accuracy").fit(X, y))
    assert_array_equal(means(search(scoring=None).fit(X, y)), expected)


@pytest.mark.parametrize(
    "scoring",
    [
        "neg_brier_score",
        make_scorer(brier_score_loss, greater_is_better=False, response_method="predict_proba"),
        "f1",
        "average_precision",
    ],
    ids=["brier", "made", "f1", "precision"],
)
def test_of_two_text_labels_the_second_is_positive(draw, scoring):
    X, y = draw(m=2)
    named = search(scoring=scoring).fit(X, np.array(["no", "yes"])[y])
    assert_allclose(means(named), means(search(scoring=scoring).fit(X, y)))


def test_the_brier_score_of_a_fold_with_one_label(draw):
    X, y = draw(m=2)
    options = {"cv": [(np.arange(90), np.flatnonzero(y == 0))], "scoring": "neg_brier_score"}
    assert_allclose(means(search(**options).fit(X, y + 1)), means(search(**options).fit(X, y)))


@pytest.mark.parametrize("scoring", ["roc_auc_ovo", "top_k_accuracy"])
def test_metrics_are_told_of_classes_that_a_fold_lacks(draw, scoring):
    X, y = draw(m=4)
    model = search(cv=[(np.arange(90), np.flatnonzero(y != 1))], scoring=scoring).fit(X, y)
    assert model.best_score_ > 0.6


def test_groups_are_routed_to_the_splitter(draw, routing):
    X, y = draw()
    groups = np.arange(90) % 7
    expected = means(search(cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y))
    pipeline = make_pipeline(search(cv=GroupKFold(3))).fit(X, y, groups=groups)
    assert_array_equal(means(pipeline[0]), expected)
    aliased = search(cv=GroupKFold(3).set_split_request(groups="site"))
    assert_array_equal(means(make_pipeline(aliased).fit(X, y, site=groups)[0]), expected)
    counted = make_pipeline(search().set_fit_request(groups=True)).fit(X, y, groups=groups)
    assert_array_equal(means(counted[0]), means(search().fit(X, y, groups=groups)))


@pytest.mark.parametrize("wanted", [True, False, "worth"])
def test_a_scorer_gets_the_weights_that_it_requests(draw, routing, wanted):
    X, y = draw()
    weights = {"sample_weight": 1.0 + np.arange(90) % 4, "worth": 1.0 + np.arange(90) % 5}
    train, test = np.arange(60), np.arange(60, 90)
    scorer = get_scorer("accuracy").set_score_request(sample_weight=wanted)
    given = weights if wanted == "worth" else {"sample_weight": weights["sample_weight"]}
    model = search(alphas=[2], cv=[(train, test)] * 2, scoring=scorer, n_jobs=2).fit(X, y, **given)
    single = PianoClassifier(2, l1_ratio=1).fit(X[train], y[train], weights["sample_weight"][train])
    weight = weights["sample_weight" if wanted is True else wanted][test] if wanted else None
    expected = accuracy_score(y[test], single.predict(X[test]), sample_weight=weight)
    assert model.best_score_ == pytest.approx(expected)


def test_metadata_that_nobody_asked_for_is_refused(draw):
    X, y = draw()
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        search().fit(X, y, site=y)
    with config_context(enable_metadata_routing=True):
        with pytest.raises(TypeError, match="site"):
            search().fit(X, y, site=y)
        with pytest.raises(UnsetMetadataPassedError):
            unset = make_scorer(accuracy_score).set_score_request(sample_weight=None)
            search(scoring=unset).fit(X, y, np.ones(90))
