"""Which level is left out, and what bounds and messages make of it."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import pianomlr
from pianomlr import PianoClassifier as P
from pianomlr import TableClassifier as T
from pianomlr._readers.reading import read_whole
from pianomlr._tables.cells import declared_order
from pianomlr._tables.data import ReadOptions

pytestmark = pytest.mark.filterwarnings("error")


def weights(model):
    return dict(zip(model.feature_names_in_, model.coef_[0], strict=True))


def few_sprayed(d):
    """Rows among which no is the commonest."""
    return (d.sprayed == "no") | ((d.sprayed == "yes").cumsum() <= 30)


@pytest.mark.parametrize("levels", [{}, {"no": None}])
def test_without_an_intercept_every_level_has_a_feature(d, y, levels):
    X = d[["sprayed"]].replace(levels)
    model = T(P(0, fit_intercept=False, tol=1e-12)).fit(X, y)
    assert_allclose(model.predict_proba(X)[:, 1], y.groupby(d.sprayed).transform("mean"), 1e-5)


def test_the_baseline_can_be_chosen(d, y, tmp_path):
    odds = logit(y.groupby(d.soil).mean())
    expected = {f"soil={level}": odds[level] - odds["sand"] for level in ("loam", "clay")}
    model = T(P(0, tol=1e-12), baseline={"soil": "sand"}).fit(d[["soil"]], y)
    model.save(tmp_path / "model")
    loaded = pianomlr.load(tmp_path / "model")
    for same in (
        model,
        loaded,
        clone(loaded).fit(d[["soil"]], y),
        pickle.loads(pickle.dumps(model)),
    ):
        assert weights(same) == pytest.approx(expected, abs=1e-5)
        assert_allclose(same.decision_function(d), odds[d.soil], atol=1e-5)
    with pytest.warns(UserWarning, match="Filled in 1 missing"):  # with the commonest, as ever
        assert_allclose(model.decision_function(pd.DataFrame({"soil": [None]})), odds["loam"], 1e-4)


@pytest.mark.parametrize(
    ("cells", "level", "others"),
    [
        (pd.Categorical([1, 2, 3]), 2, ["1", "3"]),
        (pd.Categorical([1.0, 2.0, 3.0]), 2, ["1.0", "3.0"]),
        (pd.Categorical([True, False, False]), False, ["true"]),
        (pd.Categorical(["1", "1.0", ""]), "1.0", ["(empty)", "1"]),
        (pd.Categorical(["1", "1.0", ""]), "", ["1", "1.0"]),
        (pd.array(["a", "b", None]), None, ["a", "b"]),
        (pd.to_datetime(["2024-01-01", "2024-01-02"]), pd.Timestamp("2024-01-02"), ["2024-01-01"]),
        (pd.array(list("abcdefghijkl")), "f", list("abcdeghijkl")),
    ],
)
def test_a_baseline_is_of_any_type_and_holds_under_a_penalty(y, cells, level, others):
    X = pd.DataFrame({"c": cells.take(np.arange(120) % len(cells))})
    model = T(baseline={"c": level}).fit(X, y)
    assert sorted(weights(model)) == [f"c={other}" for other in others]
    assert (model.decision_function(X) == model.intercept_).any()


@pytest.mark.parametrize(
    ("baseline", "message"),
    [
        ({"soils": "sand"}, "baseline: X has no column 'soils'"),
        ({"soil": "silt"}, "'soil' has no row with the level 'silt'. Its levels are 'clay', 'l"),
        ({"bed": 1}, r"'bed' is read as number. category=\['bed'\]"),
        ({"soil": "sand", 2: "clay"}, "names column 'soil' twice"),
        ("soil", "must be a dict"),
    ],
)
def test_a_bad_baseline_is_named(d, y, baseline, message):
    with pytest.raises(ValueError, match=message):
        T(baseline=baseline).fit(d, y)


def test_a_declared_order_chooses_the_baseline_only_with_a_formula(d, y, tmp_path):
    order = ["peat", "sand", "clay", "loam"]
    X = d[["soil"]].astype(pd.CategoricalDtype(order, ordered=True))
    arrow = pa.Table.from_pandas(X).replace_schema_metadata()
    enum = pl.DataFrame({"soil": pl.Series(d.soil.tolist(), dtype=pl.Enum(order))})
    for table in (X, arrow, enum):
        model = T(P(0)).fit(table, y)
        assert list(weights(model)) == ["soil=sand", "soil=clay"]
        model = T(P(0), formula="soil").fit(table, y)
        assert [level in " ".join(weights(model)) for level in order] == [False, False, True, True]
    for write in (X.to_parquet, X.to_feather, enum.write_parquet, enum.write_ipc):
        write(tmp_path / "table")
        assert declared_order(read_whole(str(tmp_path / "table"), ReadOptions()), "soil") == order
    file = Path(__file__).parents[1] / "fixtures/failing_tables/ordered.parquet"
    assert declared_order(read_whole(str(file), ReadOptions()), "soil") == ["clay", "loam", "sand"]


@pytest.mark.parametrize(
    "bounds", [({"sprayed": 0}, None), (0, np.inf), ([0], None), ({"sprayed=yes": 0}, None)]
)
def test_a_bounds_direction_does_not_follow_the_counts(d, y, bounds):
    for rows in (d.index, few_sprayed(d)):
        X, labels = d.loc[rows, ["sprayed"]], y[rows]
        free = T(baseline={"sprayed": "no"}).fit(X, labels)
        assert weights(free)["sprayed=yes"] > 0.5
        assert weights(T(P(bounds=bounds)).fit(X, labels)) == pytest.approx(weights(free), 1e-3)


def test_which_level_a_bound_is_against(d, y):
    def features(X, bounds, alpha=1, **options):
        return sorted(weights(T(P(alpha, bounds=bounds), **options).fit(X, y[X.index])))

    sprayed, soil = d[["sprayed"]], d[["soil"]]
    assert features(sprayed[few_sprayed(d)], ({"sprayed=no": 0}, None)) == ["sprayed=no"]
    assert features(sprayed, (0, None), baseline={"sprayed": "yes"}) == ["sprayed=no"]
    assert features(sprayed.astype(pd.CategoricalDtype(["yes", "no"])), (0, None)) == ["sprayed=no"]
    assert features(sprayed, (-1, 1)) == ["sprayed=no"]
    assert features(sprayed.replace({"no": None}), (0, None)) == ["sprayed=yes"]
    assert features(sprayed.replace({"no": "9", "yes": "10"}), (0, None), category=0) == [
        "sprayed=10"
    ]
    assert features(soil, (0, None), alpha=0) == ["soil=loam", "soil=sand"]
    with pytest.raises(ValueError, match=r"'soil=loam', which has no weight.*baseline=\{'soil'"):
        features(soil, ({"soil=loam": 0}, None), alpha=0)


@pytest.mark.parametrize("high", [{"soil=clay": 0.01, "soil": 5}, {"soil": 5, "soil=clay": 0.01}])
def test_a_levels_bound_beats_its_columns(d, y, high):
    assert weights(T(P(bounds=(None, high))).fit(d[["soil"]], y))["soil=clay"] == 0.01


@pytest.mark.parametrize("level", ["clay", "loam"])
@pytest.mark.parametrize("estimator", [P(0), pianomlr.LogisticRegression(C=np.inf)])
def test_separation_is_told_by_column_and_level(d, y, level, estimator):
    with pytest.warns(ConvergenceWarning, match=f"by column.*'soil={level}'"):
        T(estimator).fit(d[["rain", "soil"]], y.mask(d.soil == level, 1))


def test_other_messages_name_the_column_too(d, y):
    with pytest.raises(ValueError, match="too large to square, first in column 'ph'"):
        T(standardize=False).fit(d[["soil", "ph"]].assign(ph=d.ph * 1e200), y)
    with pytest.raises(
        ValueError, match="is 1 for column 'soil=loam' and 0 for column 'soil=clay'"
    ):
        T(P(grouped=True, penalty_factor={"soil=clay": 0})).fit(d, y)
