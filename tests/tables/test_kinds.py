"""Blanks, units, codes, times and indexes: what each column becomes, and its values."""

import io

import numpy as np
import pandas as pd
import pytest

from pianomlr._tables.columns import Gaps
from pianomlr._tables.messages import InputError, InputWarning
from pianomlr._tables.planning import choose_columns, plan_and_encode

pytestmark = pytest.mark.filterwarnings("ignore::pianomlr._tables.messages.InputWarning")


def file_of(cells):
    return "x;y\n" + "".join(f"{cell};a\n" for cell in cells)


@pytest.fixture
def plan(read):
    def plan(content, **chosen):
        table = read(content, expected_names=("y",))
        return plan_and_encode(table, choose_columns(table, "y", chosen, standardize=False))

    return plan


@pytest.mark.parametrize("tick", ["x", "1", "2.5", "5 mg"])
def test_a_tick_or_blank_column_is_an_indicator(plan, tick):
    encoder, _, features = plan(file_of([tick, "", tick, tick, "NA"]))
    assert encoder.feature_names == [f"x={tick}"]
    assert features.ravel().tolist() == [1, 0, 1, 1, 0]


def test_a_gap_that_training_never_showed_gets_the_commonest_value(plan, read):
    encoder, gaps = plan(file_of("abbc"))[0], Gaps()
    assert encoder.encode(read(file_of([""]), header=True), gaps).tolist() == [[1, 0, 0]]
    assert gaps.missing["x"] == 1


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["38 mm", "40mm", "NA", "-3 mm"], [38, 40, 25, -3]),
        (["USD 1,200.50", "USD 27"], [1200.5, 27]),
        (["-USD 5", "0", "USD 7"], [-5, 0, 7]),
        (["2e-3 mol", "1 mol"], [0.002, 1]),
        (["CHF5", "CHF7"], [5, 7]),
        (["1,5 m²", "20 m²"], [1.5, 20]),
        (["1 year", "2 years"], [1, 2]),
        (["21.5°C", "-4°C"], [21.5, -4]),
        (["pH 7.2", "pH 6"], [7.2, 6]),
        (["8:00", "10:30"], [28_800, 37_800]),
        (["12:15 AM", "1:00 pm"], [900, 46_800]),
        (["00:01:10", "1 days 00:00:00.5"], [70, 86_400.5]),
        (["1:23.4", "0:59.0"], [83.4, 59]),
        (["05", "1.5"], [5, 1.5]),
    ],
)
def test_units_and_times_are_numbers(plan, cells, values):
    np.testing.assert_allclose(plan(file_of(cells))[2].ravel(), values)


@pytest.mark.parametrize(
    "cells",
    [["C1", "C2"], ["item_1", "item_2"], ["5 kg", "300 g"], ["5 m", "6 ms"], ["02134", "90210"]],
)
def test_names_and_codes_are_categories(plan, cells):
    assert sorted(plan(file_of(cells))[0].columns[0].levels) == sorted(cells)


def test_a_stray_word_among_quantities_is_named(plan):
    with pytest.raises(InputError, match="line 11: 'heavy'"):
        plan(file_of([*(f"{i} kg" for i in range(9)), "heavy"]))
    assert len(plan(file_of(["5 mg", "10 mg", "placebo"]))[0].feature_names) == 3


def test_times_that_could_be_hours_or_minutes_are_left_out(plan):
    with pytest.warns(InputWarning, match="times in more than one form"):
        encoder = plan("x,z,y\n59:30,1,a\n1:02:10,2,b\n")[0]
    assert encoder.feature_names == ["z"]


def test_new_rows_may_drop_the_unit_but_not_change_it(plan, read):
    encoder = plan(file_of(["38 mm", "40 mm"]))[0]
    assert encoder.encode(read(file_of(["39", "41mm"])), Gaps()).tolist() == [[39], [41]]
    with pytest.raises(InputError, match="line 2: '4 cm'"):
        encoder.encode(read(file_of(["4 cm"]), header=True), Gaps())


@pytest.mark.parametrize(
    ("trained", "new", "values"),
    [
        (["False", "True"], ["1", "0"], [1, 0]),
        (["0", "1"], ["TRUE", "false"], [1, 0]),
        (["00501", "02134"], ["2134", "501"], [1, 0]),
    ],
)
def test_what_programs_turn_into_each_other_matches(plan, read, trained, new, values):
    gaps = Gaps()
    features = plan(file_of(trained))[0].encode(read(file_of(new), header=True), gaps)
    assert features.ravel().tolist() == values and not gaps.unseen


@pytest.mark.parametrize(
    ("cell", "far"), [(2000, 0), (5000, 0), (1_500_000, 1), (-9e4, 1), (1.5, 1)]
)
def test_values_far_outside_the_training_range_are_counted(plan, read, cell, far):
    gaps = Gaps()
    plan(file_of([1200, 3900]))[0].encode(read(file_of([cell])), gaps)
    assert gaps.far["x"] == far


FRAME = pd.DataFrame({"x": np.arange(12) % 5 + 0.5, "y": list("ab") * 6}, index=np.arange(12) * 3)
INDEXED = {
    "csv": FRAME.to_csv,
    "two levels": FRAME.set_index([FRAME.index, FRAME.index % 2]).to_csv,
    "read back": lambda file: pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(file),
    "reset": lambda file: FRAME.reset_index().to_csv(file, index=False),
    "R read back": lambda file: FRAME.set_axis(range(1, 13)).rename_axis("X").to_csv(file),
    "xlsx": lambda file: FRAME.to_excel(file, engine="xlsxwriter"),
    "parquet": FRAME.to_parquet,
    "named in parquet": FRAME.rename_axis("n").to_parquet,
    "named in feather": FRAME.rename_axis("n").to_feather,
    "dask": FRAME.rename_axis("__null_dask_index__").to_csv,
}


@pytest.mark.parametrize("form", INDEXED)
def test_a_row_index_is_left_out_and_never_asked_for(plan, read, form):
    INDEXED[form](file := io.BytesIO())
    with pytest.warns(InputWarning, match="is a row index"):
        encoder = plan(file.getvalue())[0]
    assert encoder.feature_names == ["x"]
    for text in ("x\n7\n", "7\n", ",x\n0,7\n"):
        assert encoder.encode(read(text), Gaps()).tolist() == [[7]]


def test_an_index_can_be_asked_for_and_a_feature_may_have_its_name(plan):
    assert plan(FRAME.to_csv(), number=["column1"])[0].feature_names == ["column1", "x"]
    for name in ("index", "X"):
        assert plan(FRAME.rename(columns={"x": name}).to_csv(index=False))[0].feature_names == [
            name
        ]


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_numbers_of_any_size_are_standardised(read, size):
    table = read(file_of([size, 3 * size]))
    features = plan_and_encode(table, choose_columns(table, "y", {}))[2]
    np.testing.assert_allclose(features.ravel(), [-1, 1])
