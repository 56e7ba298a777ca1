"""Cross-validation of Dask data chooses what it chooses in memory, on the same folds."""

import gc
import threading
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.metrics import f1_score, make_scorer
from sklearn.model_selection import ShuffleSplit, StratifiedKFold

from pianomlr import PianoClassifierCV
from pianomlr._validation.classes import Classes

da = pytest.importorskip("dask.array", reason="needs the extra `dask`")
pd = pytest.importorskip("pandas")

from pianomlr._distributed.cluster import Cluster, task  # noqa: E402
from pianomlr._distributed.folds import ShardedRows  # noqa: E402
from pianomlr._distributed.inputs import sharded_rows  # noqa: E402
from pianomlr._distributed.lockstep import in_lockstep  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:A better model", "ignore:The columns of y")
Search = partial(PianoClassifierCV, alphas=[30, 10], l1_ratios=0, cv=2, tol=1e-8, n_jobs=2)

rng = np.random.default_rng(0)
X, Y = (part[::2] for part in load_iris(return_X_y=True))
X = X - X.mean(axis=0)
WEIGHT, OFFSET = rng.integers(0, 3, 75) * 1.0, rng.normal(size=(75, 3))
COUNTS = pd.DataFrame(rng.poisson(0.3 + 2 * np.eye(3)[Y]), columns=["z", "a", "m"])


def chunked(array, rows=30):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


def assert_same_choice(found, expected):
    assert found.cv_results_.keys() == expected.cv_results_.keys()
    for name, values in expected.cv_results_.items():
        assert_allclose(found.cv_results_[name], values, rtol=1e-3, equal_nan=False, err_msg=name)
    assert found.best_index_ == expected.best_index_
    assert found.objective_ == pytest.approx(expected.objective_, rel=1e-7)
    assert_array_equal(found.classes_, expected.classes_)


CASES = {
    "lasso": ({"l1_ratios": 1, "standardize": True}, {}),
    "sizes": ({"alphas": None, "max_nonzeros": 2, "grouped": True}, {}),
    "weights": ({"class_weight": "balanced"}, {"sample_weight": WEIGHT, "offset": OFFSET}),
    "a class without weight": ({"class_weight": {0: 0.0}}, {}),
    "counts": ({"scoring": "roc_auc_ovr"}, {"y": COUNTS}),
    "two classes": (
        {"scoring": "roc_auc"},
        {"y": np.where(Y == 1, "no", "yes"), "offset": X[:, 1]},
    ),
    "a made scorer": (
        {"scoring": make_scorer(f1_score, average="macro")},
        {"sample_weight": WEIGHT},
    ),
    "a splitter": ({"cv": ShuffleSplit(2, test_size=0.3, random_state=0)}, {}),
    "groups": ({}, {"groups": np.arange(75) % 7}),
    # The first repeats rows, the second lacks a class, and the third has only one.
    "listed": (
        {"cv": [(np.r_[:75:2, :9], np.r_[1:75:2]), (np.r_[:45], np.r_[45:75]), ([0], Y > 0)]},
        {},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_choice_is_that_in_memory(case):
    options, data = CASES[case]
    data = {"X": X, "y": Y} | data
    lazy = {k: chunked(v) if isinstance(v, np.ndarray) else v for k, v in data.items()}
    if case == "lasso":
        lazy["X"] = lazy["X"].map_blocks(sparse.csr_array)
    assert_same_choice(Search(**options).fit(**lazy), Search(**options).fit(**data))


@pytest.mark.filterwarnings("ignore:The least populated")
@pytest.mark.parametrize("seed", range(4))
def test_a_count_gives_scikit_learns_stratified_folds(seed):
    rng, k = np.random.default_rng(seed), seed + 2
    y = rng.choice(list("dbeac"), 61, p=[0.03, 0.5, 0.07, 0.2, 0.2])
    rows = sharded_rows(chunked(np.ones((61, 1)), 13), y, rng.integers(0, 2, 61), None, n_jobs=3)
    assert len(rows.shards) == 3
    for found, expected in zip(rows.stratified(k), StratifiedKFold(k).split(y, y), strict=True):
        for side, positions in zip(found, expected, strict=True):
            assert_array_equal(np.flatnonzero(np.concatenate(da.compute(*side))), positions)


def test_a_count_gathers_no_labels_and_warns_of_a_rare_class(monkeypatch):
    monkeypatch.delattr(ShardedRows, "row_classes")
    with pytest.warns(UserWarning, match="only 2 members"):
        assert Search(alphas=[10], cv=3).fit(chunked(X[23:]), chunked(Y[23:])).converged_


def test_folds_share_the_rows_and_are_freed():
    rows = sharded_rows(chunked(X), Y, None, None, n_jobs=1)
    shard, every = rows.shards[0].compute(), Classes(rows.labels, np.ones(3, bool))
    folds = [rows.data(split.train, None, every) for split in rows.stratified(3)]
    assert [fold.class_totals.sum() for fold in folds] == [50] * 3
    assert [view.X is shard.X for view in shard.views.values()] == [True] * 3
    del folds
    gc.collect()
    assert not shard.views


def test_one_round_serves_all_folds(monkeypatch):
    rounds, run = [], Cluster._run
    monkeypatch.setattr(Cluster, "_run", lambda *a: rounds.append(a) or run(*a))

    def rounds_of(n_folds):
        rounds.clear()
        Search(cv=[(np.r_[:75:2], np.r_[1:75:2])] * n_folds, alphas=[10]).fit(chunked(X), Y)
        return len(rounds)

    assert rounds_of(6) < 2 * rounds_of(1)


def test_a_fit_that_holds_up_another_is_served_alone():
    lock = threading.Lock()

    def exclusive(cluster):
        cluster.gather([task(abs, -1)])
        with lock:
            return cluster.gather([task(abs, -2)])

    assert in_lockstep(Cluster(2), [exclusive] * 2) == [[2], [2]]


def test_an_error_in_one_fit_or_one_round_reaches_the_caller():
    def steady(cluster):
        return [cluster.gather([task(abs, -i)]) for i in range(3)]

    def failing_round(cluster):
        return cluster.gather([task(int, "x")])

    assert in_lockstep(Cluster(2), [steady, lambda _: 7]) == [[[0], [1], [2]], 7]
    for failing in (failing_round, lambda _: int("x")):
        with pytest.raises(ValueError, match="invalid literal"):
            in_lockstep(Cluster(2), [steady, failing, steady])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scoring": lambda model, X, y: 0}, "would need the held-out rows of X in memory"),
        ({"cv": 1}, "at least 2 folds"),
        ({"cv": 26}, "cannot be greater than the number of members"),
        ({"cv": [([0, 99], [1])]}, "rows that X does not have"),
        ({"cv": [([], [1])]}, "training rows are empty"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        Search(**options).fit(chunked(X), Y)
