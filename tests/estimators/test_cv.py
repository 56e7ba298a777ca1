import signal
import threading

import numpy as np
import pandas as pd
import pytest
import sklearn
from allocation import at_most
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import accuracy_score, log_loss
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneGroupOut, StratifiedGroupKFold
from sklearn.utils.estimator_checks import parametrize_with_checks

import pianomlr
from pianomlr import PianoClassifier, PianoClassifierCV
from pianomlr._fitting.rows import Rows
from pianomlr._tuning import held_out

ALPHAS = [8.0, 2.0, 0.1]
pytestmark = pytest.mark.filterwarnings("ignore:The least populated", "ignore:A better model")


def search(**options):
    return PianoClassifierCV(**{"alphas": ALPHAS, "cv": 3, "tol": 1e-12, "n_jobs": 1} | options)


def fold_scores(model):
    return np.array([row for key, row in model.cv_results_.items() if key.startswith("split")])


@parametrize_with_checks([PianoClassifierCV(2, alpha_min_ratio=0.2, cv=2, n_jobs=1)])
def test_scikit_learns_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or the check of array namespaces skips itself
    check(estimator)


@pytest.mark.parametrize(
    ("m", "scoring", "options"),
    [
        (3, "neg_log_loss", {}),
        (2, "neg_log_loss", {"standardize": True}),
        (2, "roc_auc", {"fit_intercept": False}),
        (3, "f1_macro", {"grouped": True, "class_weight": "balanced"}),
        (3, "neg_log_loss", {"class_weight": {"b": 3}, "penalty_factor": [0, 1, 2, 1, 1]}),
    ],
)
def test_scores_and_refit_are_those_of_a_grid_search(draw, m, scoring, options):
    X, y = draw(m=m)
    y = np.array(["c", "a", "b"])[y]
    model = search(scoring=scoring, **options).fit(X, y)
    single = PianoClassifier(l1_ratio=1, tol=1e-12, n_jobs=1, **options)
    grid = GridSearchCV(single, {"alpha": ALPHAS}, cv=3, scoring=scoring).fit(X, y)
    assert_allclose(fold_scores(model), fold_scores(grid), atol=1e-5)
    for key in ("mean_test_score", "std_test_score", "rank_test_score"):
        assert_allclose(model.cv_results_[key], grid.cv_results_[key], atol=1e-5)
    assert (model.alpha_, model.best_index_) == (grid.best_params_["alpha"], grid.best_index_)
    assert_allclose(model.predict_proba(X), grid.predict_proba(X), atol=1e-12)


def test_each_ratio_has_its_own_alphas_from_all_zeros_down(draw):
    X, y = draw()
    model = search(alphas=3, l1_ratios=[0.5, 1]).fit(X, y)
    largest = np.abs((np.eye(3)[y] - np.bincount(y) / 90).T @ X).max()
    results = model.cv_results_
    assert_allclose(results["param_alpha"][[0, 3]], [2 * largest, largest])
    assert results["param_l1_ratio"].tolist() == [0.5] * 3 + [1] * 3
    assert model.best_index_ == results["mean_test_score"].argmax()
    assert model.l1_ratio_ == results["param_l1_ratio"][model.best_index_]
    assert model.max_nonzero_ is None


def test_the_one_standard_error_rule(draw):
    X, y = draw(d=10)
    alphas = np.geomspace(0.5, 20, 10)
    best, simple = (search(alphas=alphas, one_se=rule).fit(X, y) for rule in (False, True))
    scores = fold_scores(best)
    enough = best.best_score_ - scores[:, best.best_index_].std(ddof=1) / np.sqrt(3)
    assert simple.alpha_ == best.cv_results_["param_alpha"][scores.mean(axis=0) >= enough].max()
    assert simple.alpha_ > best.alpha_


def test_noise_gets_exactly_no_weights(draw):
    model = search(alphas=3, one_se=True).fit(draw(d=20)[0], np.arange(90) % 3)
    assert not model.coef_.any()


def test_sizes_find_the_features_that_matter():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(240, 8))
    y = (2 * X[:, [1, 4, 6]] + rng.gumbel(size=(240, 3))).argmax(axis=1)
    model = PianoClassifierCV(max_nonzeros=[5, 1, 3, 2], grouped=True, cv=3, one_se=True).fit(X, y)
    assert (model.max_nonzero_, model.alpha_, model.l1_ratio_) == (3, 1, 0)
    assert np.flatnonzero(model.coef_.any(axis=0)).tolist() == [1, 4, 6]
    assert model.cv_results_["param_max_nonzero"].tolist() == [1, 2, 3, 5]
    assert model.cv_results_["mean_n_features"].tolist() == [1, 2, 3, 5]
    assert "max_nonzero=3" in str(model.summary())


def test_sizes_cross_with_alphas(draw):
    model = search(alphas=[1, 1000], max_nonzeros=2, tol=1e-6).fit(*draw())
    assert model.cv_results_["param_alpha"].tolist() == [1000, 1000, 1, 1]
    assert model.alpha_ == 1
    assert np.count_nonzero(model.coef_) == model.max_nonzero_


@pytest.mark.parametrize("scoring", ["neg_log_loss", "accuracy", "neg_brier_score"])
@pytest.mark.parametrize("cv", [5, KFold(5)], ids=["stratified", "in order"])
@pytest.mark.parametrize("sizes", [(5, 4, 1), (1, 5, 4), (9, 1)], ids=str)
def test_classes_missing_from_folds(draw, sizes, cv, scoring):
    if scoring == "neg_brier_score" and len(sizes) > 2 and sklearn.__version__.startswith("1.6."):
        pytest.skip("scikit-learn has a Brier score for more than two classes from 1.7 on")
    X, y = draw(10)[0], np.arange(len(sizes)).repeat(sizes)
    model = search(alphas=[2, 0.5], cv=cv, scoring=scoring, tol=1e-6).fit(X, y)
    assert np.isfinite(fold_scores(model)).all()
    assert model.predict_proba(X).shape == (10, len(sizes))


@pytest.mark.parametrize("m", [3, 4])
@pytest.mark.parametrize("missing", [0, 1, 2])
def test_an_unseen_class_gets_half_an_observation_and_the_rest_keep_their_odds(draw, m, missing):
    X, y = draw(m=m)
    offset, train, test = X[:, :m] / 2, np.flatnonzero(y != missing), np.arange(30)
    seen = []

    def record(fold, rows, labels):
        seen.append(fold.predict_proba(rows))
        return 0.0

    search(alphas=[1], cv=[(train, test)], scoring=record).fit(X, y, offset=offset)
    others = np.delete(offset, missing, axis=1)
    alone = PianoClassifier(l1_ratio=1, tol=1e-12).fit(X[train], y[train], offset=others[train])
    expected = np.insert(alone.predict_proba(X[test], others[test]), missing, 0.5 / len(train), 1)
    assert_allclose(seen[0], expected / expected.sum(axis=1, keepdims=True), atol=1e-5)


@pytest.mark.parametrize("m", [2, 3])
def test_held_out_rows_keep_their_weights_and_offsets(draw, monkeypatch, m):
    monkeypatch.setattr(held_out, "_BLOCK_VALUES", 20)
    X, y = draw(m=m)
    weight, offset = np.arange(90) % 3 / 2, X[:, 0] if m == 2 else X[:, :3]
    train, test = np.arange(60), np.arange(60, 90)
    single = PianoClassifier(2, l1_ratio=1, tol=1e-12)
    p = single.fit(X[train], y[train], weight[train], offset[train]).predict_proba(
        X[test], offset[test]
    )
    for scoring, expected in [
        ("neg_log_loss", -log_loss(y[test], p, sample_weight=weight[test])),
        ("accuracy", accuracy_score(y[test], p.argmax(axis=1), sample_weight=weight[test])),
    ]:
        model = search(alphas=[2], cv=[(train, test)], scoring=scoring).fit(X, y, weight, offset)
        assert model.best_score_ == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("scoring", ["neg_log_loss", "accuracy"])
def test_a_table_of_counts_scores_like_its_rows(draw, scoring):
    X = draw(30)[0]
    counts = np.random.default_rng(0).poisson(np.exp(X[:, :3] / 2))
    row, label = np.divmod(np.arange(90).repeat(counts.ravel()), 3)
    groups, options = np.arange(30) % 3, {"cv": LeaveOneGroupOut(), "scoring": scoring}
    table = search(**options).fit(X, pd.DataFrame(counts, columns=list("zyx")), groups=groups)
    expanded = search(**options).fit(X[row], label, groups=groups[row])
    assert_allclose(fold_scores(table), fold_scores(expanded), atol=1e-5)
    assert table.classes_.tolist() == list("zyx")
    assert search().fit(X, sparse.csr_array(counts)).converged_


def test_a_count_of_folds_keeps_groups_whole(draw):
    X, y = draw()
    groups = np.arange(90) % 7
    explicit = search(cv=list(StratifiedGroupKFold(3).split(X, y, groups))).fit(X, y)
    assert_array_equal(fold_scores(search().fit(X, y, groups=groups)), fold_scores(explicit))


def test_a_class_of_weight_zero_has_finite_scores(draw):
    X, y = draw()
    model = search(class_weight={1: 0}).fit(X, y)
    assert model.classes_.tolist() == [0, 1, 2]
    assert np.isfinite(fold_scores(model)).all()


def test_folds_without_a_score_are_left_out(draw):
    X, y = draw()
    with pytest.warns(UserWarning, match="1 of 3 folds"):
        model = search(cv=KFold(3)).fit(X, y, np.arange(90) >= 30)
    assert_allclose(model.cv_results_["mean_test_score"], fold_scores(model)[1:].mean(axis=0))


@pytest.mark.parametrize(("n_jobs", "each"), [(2, 1), (3, 1), (7, 2)])
def test_folds_share_the_threads_and_agree_with_one(draw, monkeypatch, n_jobs, each):
    X, y = draw()
    serial, seen, build = search().fit(X, y), [], Rows.data

    def spy(rows, factors, classes, threads, *more):
        seen.append((threading.get_ident(), threads))
        return build(rows, factors, classes, threads, *more)

    monkeypatch.setattr(Rows, "data", spy)
    assert_allclose(fold_scores(search(n_jobs=n_jobs).fit(X, y)), fold_scores(serial), atol=1e-9)
    workers, threads = map(set, zip(*seen[1:], strict=True))  # the first is of all rows
    assert threads == {each}
    assert threading.get_ident() not in workers
    assert len(workers) * each <= n_jobs


@pytest.mark.parametrize("ending", [KeyboardInterrupt, ZeroDivisionError])
def test_an_error_or_ctrl_c_ends_every_fold(draw, ending):
    before, scored, first = threading.enumerate(), [], threading.Lock()

    def score(fold, rows, labels):
        scored.append(1)
        if first.acquire(blocking=False):
            if ending is ZeroDivisionError:
                raise ending
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return 0.0

    if not hasattr(signal, "pthread_kill"):
        pytest.skip("needs POSIX signals")
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(ending):
            search(alphas=np.linspace(1, 2, 2000), scoring=score, n_jobs=2).fit(*draw())
    finally:
        signal.signal(signal.SIGINT, handler)
    for thread in set(threading.enumerate()) - set(before):
        if thread.is_alive():  # Ctrl-C may land while the pool is still starting one
            thread.join()
    assert len(scored) < 2000


def test_many_classes_need_no_dense_arrays(monkeypatch):
    monkeypatch.setattr(held_out, "_BLOCK_VALUES", 2**16)
    n, m = 6000, 500
    y = np.arange(n) % m
    X = sparse.hstack([sparse.eye_array(m, format="csr")[y], sparse.eye_array(n)], format="csr")
    model = PianoClassifierCV([4], cv=KFold(2), sparse_coef=True, tol=1e-2, n_jobs=1)
    with at_most(8 * (n // 2) * m):  # one fold's scores; the dense weights take twice that
        model.fit(X, y)
    assert sparse.issparse(model.coef_)
    assert_array_equal(model.predict(X[:50]), y[:50])


def test_the_path_kept_for_a_ridge_is_bounded(draw):
    model = search(l1_ratios=0, tol=1e-6).fit(*draw(30, 400))
    assert model._path["lines"].shape == (3, 200)


def test_saving_keeps_everything(draw, tmp_path):
    X, y = draw()
    model = search(alphas=[1, 0]).fit(pd.DataFrame(X, columns=list("abcde")), y)
    model.save(tmp_path / "model")
    loaded = pianomlr.load(tmp_path / "model")
    assert type(loaded) is PianoClassifierCV
    assert pd.DataFrame(loaded.cv_results_).equals(pd.DataFrame(model.cv_results_))
    assert str(loaded.summary()) == str(model.summary())


def test_the_summary_has_no_p_values_and_points_out_the_edge_of_the_grid(draw):
    X, y = draw()
    assert search(alphas=[1e3, 0]).fit(X, y).summary().table is None
    assert "last candidate" in str(search(alphas=[20, 10]).fit(X, y).summary())
    assert "last candidate" not in str(search(alphas=[20, 1, 1e-3]).fit(X, y).summary())


def test_unconverged_folds_warn_once_and_progress_is_shown(draw, capsys):
    with pytest.warns(UserWarning) as caught:
        search(max_iter=1, verbose=1).fit(*draw())
    assert sum("Of 9 fits" in str(warning.message) for warning in caught) == 1
    assert "9/9" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"alphas": []}, {}, "alphas"),
        ({"alphas": [-1]}, {}, "alphas"),
        ({"alpha_min_ratio": 0.1}, {}, "count of alphas"),
        ({"l1_ratios": [2]}, {}, "l1_ratios"),
        ({"l1_ratios": []}, {}, "l1_ratios"),
        ({"max_nonzeros": [1.5]}, {}, "max_nonzeros"),
        ({"one_se": "yes"}, {}, "one_se"),
        ({"cv": 1}, {}, "cv"),
        ({"cv": []}, {}, "no folds"),
        ({"cv": [([], [0])]}, {}, "training rows"),
        ({"cv": [([0, 900], [1])]}, {}, "cv gave"),
        ({"scoring": "best"}, {}, "scoring"),
        ({"scoring": ["accuracy"]}, {}, "scoring"),
        ({"scoring": accuracy_score}, {}, "make_scorer"),
        ({"scoring": lambda model, X, y: np.nan}, {}, "finite score"),
        ({"scoring": lambda model, X, y: 0}, {"sample_weight": 2}, "accept sample_weight"),
        ({"solver": "piano", "grouped": True}, {}, "cannot solve"),
        ({}, {"groups": [1, 2]}, "groups"),
    ],
)
def test_bad_input_is_named_and_leaves_the_last_fit(draw, options, arguments, message):
    X, y = draw(30)
    model = search(alphas=[50]).fit(X, y)
    results = model.cv_results_
    with pytest.raises(ValueError, match=message):
        model.set_params(**{"alphas": ALPHAS} | options).fit(X[:, :4], y, **arguments)
    assert model.cv_results_ is results
    assert model.n_features_in_ == 5


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("alphas", [None, 4, [0.1, 30.0, 2.0], [1e4, 1e-2]])
def test_ridge_scores_are_those_of_separate_fits(draw, alphas):
    X, y = draw()
    model = search(alphas=alphas, l1_ratios=0).fit(X, y)
    step = 7 if alphas is None else 1
    tried = {"alpha": model.cv_results_["param_alpha"][::step]}
    single = PianoClassifier(tol=1e-12, n_jobs=1)
    grid = GridSearchCV(single, tried, cv=3, scoring="neg_log_loss", refit=False).fit(X, y)
    scores = model.cv_results_["mean_test_score"][::step]
    assert_allclose(scores, grid.cv_results_["mean_test_score"], atol=1e-5)
    assert_allclose(model.coef_, single.set_params(alpha=model.alpha_).fit(X, y).coef_, atol=1e-4)


def test_scores_do_not_depend_on_the_order_of_a_tables_columns():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 3))
    labels = np.where(X[:, 0] + rng.normal(size=90) > 0, "yes", "no")
    table = pd.get_dummies(labels).astype(float)[["yes", "no"]]
    options = {"scoring": "roc_auc", "cv": KFold(3)}
    expected = fold_scores(search(**options).fit(X, labels))
    assert expected.min() > 0.6
    assert_allclose(fold_scores(search(**options).fit(X, table)), expected)
