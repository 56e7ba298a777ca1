"""Is the model any good? Held-out scores, the baseline and AUC."""

import numpy as np
import pytest
from sklearn import metrics
from sklearn.model_selection import cross_val_predict

import pianomlr
from pianomlr._cli.training import draw_holdout
from pianomlr._display.metrics import Metrics

FIT = "fit plants.csv --target kind -o m --json"


def test_auc_and_the_baseline_agree_with_scikit_learn(run, plants):
    found = run(FIT).json["metrics"]
    proba = pianomlr.load("m").predict_proba(plants)
    assert found["auc"] == pytest.approx(
        metrics.roc_auc_score(plants.kind, proba, multi_class="ovr")
    )
    shares = plants.kind.value_counts(normalize=True)
    assert (found["baseline_class"], found["baseline_accuracy"]) == (shares.idxmax(), shares.max())


def test_auc_counts_ties_half_and_samples_beyond_its_limit(monkeypatch):
    rng = np.random.default_rng(0)
    p = rng.integers(1, 10, 20_000) / 10
    truth, log_proba = (rng.random(len(p)) < p).astype(int), np.log(np.c_[1 - p, p])
    order = np.argsort(truth)  # So that the first rows are no fair sample.

    def scored():
        parts = [Metrics("", None), Metrics("", None)]
        for number, rows in enumerate(np.split(order, 10)):
            parts[number % 2].add(["a", "b"], truth[rows], log_proba[rows])
        return parts[0] + parts[1]

    exact = metrics.roc_auc_score(truth, p)
    assert (scored().auc, scored().auc_rows) == (pytest.approx(exact), 20_000)
    monkeypatch.setattr("pianomlr._display.metrics._RANKED_SCORES", 8000)
    assert (scored().auc, scored().auc_rows) == (pytest.approx(exact, abs=0.02), 4000)


def test_holdout_is_a_fit_to_the_other_rows(run, plants):
    found = run(FIT, "--holdout", 0.2).json
    held = draw_holdout(plants.kind.to_numpy(), 0.2)
    plants[held].to_csv("test.csv", index=False)
    plants[~held].to_csv("plants.csv", index=False)
    expected = run(FIT, "--test", "test.csv").json
    assert (found["rows"], found["metrics"]["rows"], found["metrics"]["held_out"]) == (72, 18, True)
    assert found["columns"] == expected["columns"]
    assert found["metrics"] | {"file": "test.csv"} == expected["metrics"]


def test_holdout_takes_its_share_of_each_class_and_leaves_a_row():
    labels = np.repeat([0, 1, 2], [60, 1, 40])
    assert np.bincount(labels, draw_holdout(labels, 0.25)).tolist() == [15, 0, 10]
    assert np.bincount(labels, ~draw_holdout(labels, 0.999)).tolist() == [1, 1, 1]


def test_holdout_of_a_matrix(run):
    rows = "".join(f"{i % 2} {i % 2 + 1}:1\n" for i in range(20))
    found = run("fit - -o m --holdout 0.3 --json", stdin=rows).json
    assert (found["rows"], found["metrics"]["rows"], found["metrics"]["accuracy"]) == (14, 6, 1)


def test_holdout_is_checked(run, plants):
    assert "between 0 and 1" in run(FIT, "--holdout", 20, status=2).err
    assert "leaves none" in run(FIT, "--holdout", 0.001, status=1).err
    assert "not both" in run(FIT, "--holdout", 0.2, "--test", "plants.csv", status=1).err


def test_cross_validation_gives_out_of_fold_scores(run, plants):
    found = run(FIT, "--folds", 3, "--use", "height,width").json["cross_validation"]
    X = plants[["height", "width"]]
    model = pianomlr.PianoClassifier(found["alpha"])
    said = cross_val_predict(model, (X - X.mean()) / X.std(ddof=0), plants.kind, cv=3)
    assert found["accuracy"] == pytest.approx(metrics.accuracy_score(plants.kind, said))
    assert found["macro_f1"] == pytest.approx(metrics.f1_score(plants.kind, said, average="macro"))
    assert found["log_loss"] == pytest.approx(-found["score"], rel=1e-2)


def test_a_fold_may_lack_a_class(run):
    found = run("fit - -t y -o m --folds 2 --json", stdin="x,y\n1,a\n2,a\n3,a\n9,b\n").json
    assert (found["cross_validation"]["rows"], found["cross_validation"]["held_out"]) == (4, True)
    assert found["cross_validation"]["per_class"][1]["recall"] == 0


def test_training_scores_suggest_held_out_ones(run, plants):
    note = " ".join(run("fit plants.csv -t kind -o m").out.split())
    assert all(option in note for option in ("--holdout", "--cv", "--test", "baseline", "AUC"))
