"""What a library or a file declares is believed, and gives one model everywhere."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from pyarrow import feather
from typer.testing import CliRunner

import pianomlr
from pianomlr import TableClassifier as T
from pianomlr._cli.app import app

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(letter case|Filled in)")

FIXTURES = Path(__file__).parents[1] / "fixtures"
LEVELS = {
    "integers": [3, 1, 2],
    "ids": [2**60 + 1, 2**60, 2**60 + 2],
    "missing": ["NA", "EU", "?", "nan", "None", ""],
    "codes": ["250.0", "250.00", "250", "0250"],
    "spaces": ["a", " a", "A", "true", "True"],
    "fractions": [0.5, 1.0, 2.0],
    "days": pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-03"]),
    "instants": pd.to_datetime(["2024-03-01", "2024-07-01"]).tz_localize("Europe/Oslo"),
}
# Older releases of pyarrow drop the zone of a category as they convert it.
KEEPS_ZONES = bool(pa.array(pd.Categorical(LEVELS["instants"])).type.value_type.tz)
if not KEEPS_ZONES:
    del LEVELS["instants"]


def command(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def fitted_by_command(file, folder):
    command("fit", file, "-t", "y", "-o", folder / "model")
    return pianomlr.load(folder / "model")


def features(model):
    return sorted(model.feature_names_in_)


def random_frame(rng, n=60):
    def drawn(values):
        return rng.permutation(np.arange(n) % len(values))

    frame = pd.DataFrame(
        {name: pd.Categorical.from_codes(drawn(levels), levels) for name, levels in LEVELS.items()}
    )
    start = pd.Timestamp("2024-03-30 12:00")
    moments = pd.Series(start + pd.to_timedelta(drawn(range(3)) * 86_400.5, "s"))
    frame = frame.assign(
        number=rng.normal(size=n),
        count=pd.array(rng.poisson(3, n), "Int64"),
        flag=pd.array(rng.random(n) < 0.5, "boolean"),
        word=pd.array(rng.choice(["ash", "elm", "oak"], n), "string"),
        naive=moments.dt.as_unit(str(rng.choice(["ms", "us", "ns"]))),
        aware=moments.dt.tz_localize("America/Lima").dt.as_unit(
            str(rng.choice(["ms", "us", "ns"]))
        ),
    )
    return frame.mask(rng.random(frame.shape) < rng.choice([0, 0.1], frame.shape[1]))


@pytest.mark.parametrize("seed", range(4))
def test_one_table_is_one_model_in_every_library_and_file(seed, tmp_path):
    rng = np.random.default_rng(seed)
    frame, y = random_frame(rng), rng.integers(3, size=60)
    arrow, expected = pa.Table.from_pandas(frame), T().fit(frame, y)
    for name, levels in LEVELS.items():
        count = sum(feature.startswith(f"{name}=") for feature in features(expected))
        width = len(levels) + frame[name].hasnans
        assert count == width - (width == 2)

    bare = arrow.replace_schema_metadata()
    tables = [frame, arrow, bare, bare.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(arrow)]
    models = [T().fit(table, y) for table in tables[:-1]]
    # polars has categories only of text.
    models.append(T(category=["integers", "ids", "fractions"]).fit(tables[-1], y))
    for write in (pq.write_table, feather.write_feather):
        for table in (arrow, bare):
            write(table.append_column("y", pa.array(y)), tmp_path / "table")
            models.append(fitted_by_command(tmp_path / "table", tmp_path))
    probabilities = expected.predict_proba(frame)
    for model in models:
        assert features(model) == features(expected)
        assert_allclose(model.predict_proba(frame), probabilities, atol=1e-9)
    for table in tables:
        assert_allclose(models[-1].predict_proba(table), probabilities, atol=1e-9)
    printed = command("predict", tmp_path / "model", tmp_path / "table", "--proba").stdout
    assert_allclose(np.loadtxt(printed.split()[1:], delimiter=",")[:, 1:], probabilities, atol=1e-9)


def test_a_dictionary_of_integers_is_a_category(d, y, tmp_path):
    table = pa.table({"bed": pa.array(d.bed).dictionary_encode()})
    file = FIXTURES / "failing_tables/int_category.parquet"
    tables = (
        table,
        table.to_pandas(types_mapper=pd.ArrowDtype),
        pq.read_table(file, columns=["bed"]),
    )
    for model in (*(T().fit(X, y) for X in tables), fitted_by_command(file, tmp_path)):
        assert features(model) == ["bed=1", "bed=2", "bed=3"]


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather])
@pytest.mark.parametrize("of_pandas", [False, True])
@pytest.mark.parametrize("has_arrow", [False, True])
def test_a_declared_order_is_read_or_told(d, y, monkeypatch, tmp_path, write, of_pandas, has_arrow):
    soils, beds = ["sand", "loam", "clay"], [3, 1, 2]
    frame = pd.DataFrame({"soil": pd.Categorical(d.soil, soils, ordered=True), "y": y})
    frame["bed"] = pd.Categorical(d.bed, beds, ordered=True)
    frame["plain"] = pd.Categorical(d.bed)
    table = pa.Table.from_pandas(frame)
    write(table if of_pandas else table.replace_schema_metadata(), file := tmp_path / "table")
    if not has_arrow:
        monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)

    def fit(*options):
        told = command("fit", file, "-t", "y", "-o", tmp_path / "model", *options).stderr
        return features(pianomlr.load(tmp_path / "model")), "declared order" in told

    assert fit("--use", "plain") == (["plain=1", "plain=2", "plain=3"], False)
    for options in (("--formula", "soil"), ("--use", "soil", "--nonnegative", "--alpha", 0)):
        other = "soil=clay" if has_arrow else "soil=sand"
        assert fit(*options) == (sorted(["soil=loam", other]), not has_arrow)
    assert fit("--formula", "soil", "--baseline", "soil=loam")[1] is False
    is_kept = has_arrow and write is feather.write_feather
    assert fit("--formula", "bed") == (
        sorted(["bed=2", "bed=1" if is_kept else "bed=3"]),
        not is_kept,
    )


@pytest.mark.parametrize("write", ["write_parquet", "write_ipc"])
def test_an_enum_needs_no_pyarrow(d, y, monkeypatch, tmp_path, write):
    soils = pl.Series(d.soil.tolist(), dtype=pl.Enum(["sand", "loam", "clay"]))
    getattr(pl.DataFrame({"soil": soils, "y": y.to_numpy()}), write)(tmp_path / "table")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    result = command("fit", tmp_path / "table", "--formula", "y ~ soil", "-o", tmp_path / "model")
    assert "warning" not in result.stderr
    assert features(pianomlr.load(tmp_path / "model")) == ["soil=clay", "soil=loam"]


def soil(d, *names):
    return d.soil.map(dict(zip(["clay", "loam", "sand"], names, strict=True))).to_frame()


def test_only_a_null_is_missing_among_declared_levels(d, y, tmp_path):
    text = soil(d, "NA", "EU", None)
    model = T().fit(text.astype("category"), y)
    assert features(model) == ["soil=(missing)", "soil=EU", "soil=NA"]
    assert_allclose(model.predict_proba(text), model.predict_proba(text.astype("category")))
    model = fitted_by_command(FIXTURES / "failing_tables/na_level.parquet", tmp_path)
    assert features(model) == ["region=(missing)", "region=EU", "region=NA"]
    with pytest.warns(UserWarning, match="has nulls, and 'NA' counts as missing too"):
        assert T().fit(text, y).n_features_in_ == 1


def test_declared_levels_stay_apart(d, y, tmp_path):
    X = soil(d, "250.0", "250.00", "401.9").astype("category")
    T().fit(X, y).save(tmp_path / "model")
    model = pianomlr.load(tmp_path / "model")
    assert features(model) == ["soil=250.0", "soil=250.00", "soil=401.9"]
    assert len(set(model.decision_function(X))) == 3
    with pytest.warns(UserWarning, match="Ignored 21 values.*such as '250'"):
        model.predict(soil(d, "250", "250.00", "401.9").astype("category"))
    with pytest.raises(ValueError, match="two levels spelt '1'"):
        T().fit(soil(d, 1, "1", 2).astype("category"), y)


def test_declared_classes_stay_apart(d, tmp_path):
    labels = soil(d, "NA", "1.0", "1").soil.astype("category")
    d[["rain", "ph"]].assign(y=labels).to_parquet(tmp_path / "table")
    model = fitted_by_command(tmp_path / "table", tmp_path)
    assert model.classes_.tolist() == ["1", "1.0", "NA"]
    scores = json.loads(
        command("evaluate", tmp_path / "model", tmp_path / "table", "--json").stdout
    )
    assert scores["accuracy"] == pytest.approx(model.score(d, labels))


@pytest.mark.parametrize("dtype", ["Int64", "UInt64", "int64[pyarrow]"])
def test_integers_never_pass_through_floats(d, y, dtype):
    X = (2**60 + d[["bed"]]).astype(dtype)
    X.iloc[0] = None
    expected = ["bed=(missing)", *(f"bed={2**60 + bed}" for bed in (1, 2, 3))]
    assert features(T(category="bed").fit(X, y)) == expected


@pytest.mark.parametrize("declared", [False, True][: 1 + KEEPS_ZONES])
def test_an_instant_is_one_level_in_any_library_and_zone(d, y, declared):
    days = (pd.Timestamp("2024-03-01", tz="Europe/Oslo") + pd.to_timedelta(d.bed, "D")).to_frame(
        "w"
    )
    zones = [days.assign(w=days.w.dt.tz_convert(zone)) for zone in ("UTC", "+05:30")]
    frames = [frame.astype("category") if declared else frame for frame in (days, *zones)]
    tables = [*frames, *map(pa.Table.from_pandas, frames), pl.from_pandas(days), days.astype(str)]
    expected = T().fit(days, y)
    assert "w=2024-03-02 00:00:00+01:00" in features(expected)
    for training in tables:
        model = T().fit(training, y)
        for table in tables:
            assert_allclose(model.predict_proba(table), expected.predict_proba(days))


def test_bins_an_empty_category_and_a_named_index(d, y):
    X = pd.DataFrame({"rain": pd.cut(d.rain, 3), "none": pd.Categorical([None] * 120)})
    assert len(expected := features(T().fit(X, y))) == 3
    with pytest.warns(UserWarning, match="'plot' is a row index"):
        arrow = pa.Table.from_pandas(X.set_axis(pd.Index(d.ph, name="plot")))
        assert features(T().fit(arrow, y)) == expected


def test_models_that_were_saved_before_read_frames_as_they_did():
    folder = FIXTURES / "frames_0_2_0"
    expected = json.loads((folder / "expected.json").read_text())
    for name, frame in runpy.run_path(str(folder / "write.py"))["FRAMES"].items():
        found = pianomlr.load(folder / f"{name}.piano").decision_function(frame)
        assert_allclose(found, expected[name], rtol=1e-12, err_msg=name)
