"""A warm start after the classes or the columns have changed. `max_iter=0` shows the start."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from pianomlr import LogisticRegression, PianoClassifier, TableClassifier

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "error:warm_start"
)
NAMES = np.array(["oak", "ash", "elm", "fir", "yew"])
each_model = pytest.mark.parametrize(
    "model",
    [
        PianoClassifier(warm_start=True),
        PianoClassifier(l1_ratio=0.5, sparse_coef=True, warm_start=True),
        LogisticRegression(warm_start=True),
        LogisticRegression(warm_start=True, solver="liblinear", multi_class="multinomial"),
    ],
    ids=["ridge", "sparse", "drop-in", "liblinear"],
)


@pytest.fixture(scope="module")
def rows(draw):
    X, y = draw(300, m=5)
    return pd.DataFrame(X, columns=list("abcde")), pd.Series(NAMES[y])


def odds(model, X, labels):
    """The logarithms of those classes' probabilities, against the first of them."""
    logs = pd.DataFrame(model.predict_log_proba(X), columns=model.classes_)[labels].to_numpy()
    return logs - logs[:, :1]


@each_model
@pytest.mark.parametrize(
    ("before", "after"),
    [("0123", "1234"), ("0123", "01234"), ("01234", "0234"), ("01", "013"), ("013", "13")],
    ids=["swapped", "added", "dropped", "from two", "to two"],
)
def test_classes_that_stay_keep_their_odds(rows, model, before, after):
    (X, y), model = rows, clone(model)
    old, new = (y.isin(NAMES[list(map(int, digits))]) for digits in (before, after))
    staying = sorted(set(y[old & new]))
    expected = odds(model.fit(X[old], y[old]), X, staying)
    cold = clone(model).fit(X[new], y[new])
    model.set_params(max_iter=0).fit(X[new], y[new])
    assert_allclose(odds(model, X, staying), expected, atol=1e-9)
    model.set_params(max_iter=1000).fit(X[new], y[new])
    assert_allclose(model.predict_proba(X), cold.predict_proba(X), atol=5e-3)


@each_model
@pytest.mark.parametrize("columns", ["dcba", "eabcd", "cab"])
def test_columns_go_by_name(rows, model, columns):
    (X, y), model = rows, clone(model)
    seen = X[list("abcd")].assign(**{name: 0.0 for name in "abcd" if name not in columns})
    expected = model.fit(X[list("abcd")], y).predict_proba(seen)
    model.set_params(max_iter=0).fit(X[list(columns)], y)
    assert_allclose(model.predict_proba(X[list(columns)]), expected, atol=1e-9)


@each_model
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda X, y: (X, y.str.upper()), "fewer than two classes"),
        (lambda X, y: (X.add_prefix("new "), y), "no column's name"),
        (lambda X, y: (X.to_numpy()[:, :3], y), "it had 5 columns and X has 3"),
    ],
)
def test_a_last_fit_that_is_of_no_use_is_not_dropped_silently(rows, model, change, cause):
    model = clone(model).fit(*rows)
    with pytest.warns(UserWarning, match=cause):
        model.fit(*change(*rows))
    assert model.n_iter_ == clone(model).fit(*change(*rows)).n_iter_


def test_weights_that_were_set_by_hand_go_by_position(rows):
    model = LogisticRegression(warm_start=True, max_iter=0)
    model.coef_, model.intercept_ = np.eye(5) - 0.2, np.zeros(5)
    assert_allclose(model.fit(*rows).coef_, np.eye(5) - 0.2)


@each_model
def test_a_table_with_other_scales_levels_and_classes(rows, model):
    X, y = rows
    table = (10 * X + 50).assign(
        soil=np.where(X["a"] > 1, "clay", np.where(X["b"] > 0, "loam", "sand"))
    )
    old = (y != "yew") & (table["soil"] != "clay")
    staying, model = sorted(set(y[old])), TableClassifier(clone(model))
    expected = odds(model.fit(table[old], y[old]), table[old], staying)
    model.set_params(estimator__max_iter=0).fit(table[table.columns[::-1]], y)
    assert "soil=clay" in model.feature_names_in_
    assert_allclose(odds(model, table[old], staying), expected, atol=1e-9)
