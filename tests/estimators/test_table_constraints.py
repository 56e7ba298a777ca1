"""`bounds` and groups speak of a table's columns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import pianomlr
from pianomlr import PianoClassifier, PianoClassifierCV, TableClassifier

pd = pytest.importorskip("pandas")

rng = np.random.default_rng(0)
SOIL, SIDE = rng.integers(3, size=150), rng.integers(4, size=150)
FRAME = pd.DataFrame(
    {
        "height": rng.normal(100, 20, 150),
        "soil": np.array(["clay", "loam", "sand"])[SOIL],
        "width": rng.normal(0, 0.1, 150),
        "side": np.array(list("nesw"))[SIDE],
    }
)
Y = FRAME.height / 20 - 8 * FRAME.width + 3 * (SOIL == 0) + rng.logistic(size=150) > 6


def columns_in_use(model):
    names = np.array([name.split("=")[0] for name in model.feature_names_in_])
    used = model.coef_[0] != 0
    assert (used == np.isin(names, names[used])).all()
    return set(names[used])


@pytest.mark.filterwarnings("ignore:A better model")
@pytest.mark.parametrize(
    "estimator",
    [
        PianoClassifier(5, l1_ratio=1, grouped=True),
        PianoClassifier(max_nonzero=3, grouped=True),
        PianoClassifierCV(max_nonzeros=[3], cv=2, grouped=True),
    ],
)
def test_a_category_enters_as_a_whole(estimator):
    model = TableClassifier(estimator).fit(FRAME, Y)
    assert columns_in_use(model) == {"height", "soil", "width"}


def test_further_groups_by_name():
    groups = {"height": "size", "width": "size"}
    model = TableClassifier(PianoClassifier(max_nonzero=2, grouped=True, feature_groups=groups))
    assert columns_in_use(model.fit(FRAME, Y)) == {"height", "soil", "width"}
    model.set_params(estimator__alpha=0, estimator__max_nonzero=None).fit(FRAME, Y)
    tests = model.summary(FRAME, Y).tests
    assert dict(zip(tests["term"], tests["df"], strict=True)) == {"size": 2, "soil": 2, "side": 3}


def test_bounds_are_in_the_columns_own_units_also_after_saving(tmp_path):
    bounds = {"width": -2, "soil": 0}, {"height": 0.01, "soil=clay": 0.5}
    model = TableClassifier(PianoClassifier(bounds=bounds)).fit(FRAME, Y)
    model.save(tmp_path / "model")
    for fitted in (model, clone(pianomlr.load(tmp_path / "model")).fit(FRAME, Y)):
        weights = dict(fitted.summary(top=9).top[True])
        assert_allclose([weights[n] for n in ("height", "width", "soil=clay")], [0.01, -2, 0.5])
        assert not {"soil=loam", "soil=sand"} & weights.keys()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": ({"depth": 0}, None)}, "bounds names 'depth'"),
        ({"bounds": np.array(0)}, "bounds must be a pair"),
        ({"bounds": ([0] * 4, None)}, "each of the 9 features"),
        ({"bounds": (np.zeros((3, 9)), None)}, r"coef_, \(1, 9\)"),
        ({"bounds": ({"height": 1}, None)}, "low is 1.0 for column 'height'"),
        ({"feature_groups": {"height": 0}}, "needs grouped=True"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        TableClassifier(PianoClassifier(**options)).fit(FRAME, Y)
