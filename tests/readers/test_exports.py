"""Further header rows, footnotes, aligned tabs and commented headers, and their lookalikes."""

import io

import numpy as np
import pytest
import xlsxwriter

from pianomlr._tables.messages import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*(1 blank row|comment line|no header)")

ROWS = [(f"{400 + 7 * i}", ["clay", "loam"][i % 2], "ab"[i % 3 > 0]) for i in range(30)]
NAMES = ["rain", "soil", "y"]


def text(*rows, separator=","):
    return "".join(separator.join(row) + "\n" for row in rows)


def workbook(*rows):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        for at, row in enumerate(rows):
            sheet.write_row(at, 0, row)
    return content.getvalue()


def is_clean(table):
    return table.names == NAMES and table.frame.rows() == ROWS


QUESTIONS = ["How much rain?", "Which soil?", "Did it grow?"]
IDS = [f"{{'ImportId': 'QID{at}'}}" for at in range(3)]


@pytest.mark.parametrize("expected", [(), ("y",), tuple(NAMES)])
@pytest.mark.parametrize("write", [text, workbook])
@pytest.mark.parametrize(
    "more",
    [
        [QUESTIONS],
        [QUESTIONS, IDS],
        [IDS],
        [["Rain", "Soil", "Y"], IDS],
        [["Rain in a year", "The kind of soil", "Outcome"]],
        [["Open-Ended Response", "Response", "Response"]],
        [QUESTIONS, ["Open-Ended Response", "Response", "Response"]],
    ],
)
def test_further_header_rows_are_skipped(read, write, more, expected):
    with pytest.warns(InputWarning, match="below the header"):
        assert is_clean(read(write(NAMES, *more, *ROWS), expected_names=expected))


@pytest.mark.parametrize(
    "first",
    [["1", "Is it clay?", "Why not?"], ["", "Neither clay nor loam", "a"], ["", "peat", "c"]],
)
def test_an_unusual_first_row_is_data(read, first):
    assert len(read(text(NAMES, first, *ROWS), expected_names=("y",))) == 31


@pytest.mark.parametrize("keep_blank", [False, True])
@pytest.mark.parametrize(
    "footer",
    [
        ",,\nNote: in mm.,,\n",
        "\nNote: in mm.",
        "Note: in mm.,,\nand rounded,,\n",
        "\nSource: Smith, 2020\n\n",
        ',,\n,,\n,"a, b",\n* estimated,,\n,,\nSource: us,,\n,,\n',
    ],
)
def test_footnotes_are_skipped_wherever_the_blocks_end(read, tiny_chunks, footer, keep_blank):
    for count in range(18, 30):
        with pytest.warns(InputWarning, match="below the table"):
            table = read(text(NAMES, *ROWS[:count]) + footer, keep_blank=keep_blank)
        assert table.frame.rows() == ROWS[:count]


@pytest.mark.parametrize("separator", " \t;")
def test_a_footnote_does_not_hide_the_separator(read, separator):
    with pytest.warns(InputWarning, match="below the table"):
        assert is_clean(read(text(NAMES, *ROWS, separator=separator) + "\nRain is in mm a year."))


@pytest.mark.parametrize(
    "note", ["1 Provisional,,", ",,2023 figures", "Source: us,,\n1) estimated,,"]
)
def test_a_footnote_may_begin_with_a_number(read, note):
    with pytest.warns(InputWarning, match="below the table"):
        assert is_clean(read(text(NAMES, *ROWS) + f",,\n{note}\n"))


def test_a_last_quantity_among_others_is_no_footnote(read):
    rows = [(f"{rain} mm", *rest) for rain, *rest in ROWS]
    assert len(read(text(NAMES, *rows) + ",,\n7 mm,,\n")) == 31


def test_a_footnote_beside_the_sheets_columns_adds_none(read):
    with pytest.warns(InputWarning, match="'Note', 'Source' below"):
        assert is_clean(read(workbook(NAMES, *ROWS, [], ["", "", "", "", "Note"], ["Source"])))


@pytest.mark.parametrize(
    ("footer", "count"),
    [
        (",,\n,clay,\n", 31),
        (",,\n500,,\n", 31),
        (",peat,\n", 31),
        (",,\n,peat,\n1,clay,a\n", 32),
        ('1,clay,"a\n\nb"\n', 31),
    ],
)
def test_rows_with_gaps_are_no_footnotes(read, footer, count):
    assert len(read(text(NAMES, *ROWS) + footer)) == count


def test_new_texts_below_labelled_ones_are_no_footnotes(read):
    rows = [(f"where is card {i}", "ab"[i % 2]) for i in range(9)]
    assert len(read(text(["text", "y"], *rows, ["", ""], ["my card is lost", ""]))) == 10


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("rain\tsoil\ty", "{}\t\t{}\t{}"),
        ("rain\t\tsoil\t\ty", "{}\t\t\t{}\t{}\t"),
        ("rain\t\tsoil\ty", "{}\t{}\t\t{}"),
    ],
)
def test_runs_of_tabs_that_align_columns_are_one(read, tiny_chunks, header, row):
    aligned = "\n".join([header, *(row.format(*cells) for cells in ROWS)])
    with pytest.warns(InputWarning, match="aligned with tabs"):
        assert is_clean(read(aligned))
    with pytest.warns(InputWarning), pytest.raises(InputError, match="line 32: 2 fields"):
        read(aligned + "\n" + row.format("1", "", "a"))


@pytest.mark.parametrize("end", ["", "\t"])
@pytest.mark.parametrize("every", [1, 2])
def test_an_empty_cell_between_tabs_is_missing(read, end, every):
    rows = [(a, b if at % every else "", c + end) for at, (a, b, c) in enumerate(ROWS)]
    table = read(text(NAMES, *rows, separator="\t"))
    assert table.names == NAMES and table.frame.row(0) == ("400", None, "a")


def test_a_late_run_of_tabs_is_named(read):
    with pytest.raises(InputError, match=r"line 302.*aligned with tabs"):
        read(text(NAMES, *ROWS * 10, ["1", "", "clay", "a"], separator="\t"))


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("header", ["x z y", "x,z,y", "x, z, y", "x\tz\ty", "made today\nx  z  y"])
def test_numpys_header_is_read(read, delimiter, header):
    file = io.StringIO()
    np.savetxt(file, np.arange(12).reshape(4, 3), delimiter=delimiter, header=header)
    table = read(file.getvalue(), expected_names=("y",))
    assert table.names == ["x", "z", "y"] and len(table) == 4


@pytest.mark.parametrize("delimiter", " ,\t")
@pytest.mark.parametrize("footer", ["end", "that is all, for this year\nand the next"])
def test_numpys_footer_is_a_comment(read, delimiter, footer):
    file = io.StringIO()
    np.savetxt(
        file, np.arange(24).reshape(8, 3), delimiter=delimiter, header="x z y", footer=footer
    )
    with pytest.warns(InputWarning, match="comment line"):
        table = read(file.getvalue(), expected_names=("y",))
    assert table.names == ["x", "z", "y"] and len(table) == 8


@pytest.mark.parametrize("comment", ["made by hand", "y is the last"])
def test_another_comment_is_no_header(read, comment):
    assert not read(f"# {comment}\n1 2 0\n3 4 1\n5 6 0\n", expected_names=("y",)).has_header
