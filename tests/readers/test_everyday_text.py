"""Stray quotes, comments, row names and other habits of delimited files."""

import csv
import io

import numpy as np
import pytest

from pianomlr._tables.cells import numbers
from pianomlr._tables.data import Dialect
from pianomlr._tables.messages import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("ignore::pianomlr._tables.messages.InputWarning")

ROWS = [("1.5", "a"), ("2", "b"), ("3", "a")]
BODY = "1.5,a\n2,b\n3,a\n"


@pytest.mark.parametrize("separator", "\t,")
@pytest.mark.parametrize("before", [0, 300])
@pytest.mark.parametrize(
    "texts",
    [
        ['"a good film', "dull", 'a screen of 55"'],
        ['"never closed', "dull"],
        ['"Hi" she said', '"and', 'so "on" too'],
    ],
)
def test_stray_quotes_are_text(read, separator, before, texts):
    rows = [("neg", text) for text in ["fine"] * before + texts]
    with pytest.warns(InputWarning, match="do not pair up"):
        table = read("".join(separator.join(row) + "\n" for row in [("y", "text"), *rows]))
    assert table.frame.rows() == rows


def test_quotes_can_be_forced_either_way(read):
    assert read('y,text\na,"one\ntwo, three"\n', quotes=True).frame.rows() == [
        ("a", "one\ntwo, three")
    ]
    assert read('y,text\na,"one"\n', quotes=False).frame.rows() == [("a", '"one"')]


def test_quotes_that_hold_a_separator_may_also_hold_lines(read):
    table = read('y,text\na,"x, z"\nb,"one\ntwo, three"\n')
    assert table.frame.rows() == [("a", "x, z"), ("b", "one\ntwo, three")]


@pytest.mark.parametrize("text", ["one line", "many\nlines,\n\n" * 3])
def test_a_large_block_is_cut_as_a_small_one_is(read, text):
    """Its halves go to two threads, and the middle may lie inside a cell."""
    rows, file = [(str(i), f"{text}, {i}") for i in range(60_000)], io.StringIO()
    csv.writer(file).writerows([("n", "text"), *rows[:-9], ("n", "text"), *rows[-9:]])
    height = text.count("\n") + 1
    with pytest.warns(InputWarning, match=f"header .first at line {2 + height * 59_991}"):
        table = read(file.getvalue())
    assert list(zip(table.frame["n"], table.frame["text"], strict=True)) == rows
    assert table.lines[-1] == 3 + height * 59_999
    np.testing.assert_array_equal(numbers(table, "n")[0], np.arange(60_000))


def test_single_quotes_come_off_but_apostrophes_stay(read):
    table = read("'x','the y'\n1,'a, b'\n2,'O''Brien'\n")
    assert (table.names, table.frame.rows()) == (["x", "the y"], [("1", "a, b"), ("2", "O'Brien")])
    assert read("x,y\n1,'tis so\n2,the dogs'\n").frame["y"].to_list() == ["'tis so", "the dogs'"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# a logger\n# columns: x, y\nx,y\n" + BODY, "2 comment lines"),
        ("# a; b; c\n#d\nx,y\n1.5,a\n# now, more\n2,b\n3,a\n#end\n", "4 comment lines"),
        ("# a logger\n# x,y\n" + BODY, "1 comment line"),
        ("x,y\n1.5,a\nx,y\n2,b\n\ufeffx,y\n3,a\n", r"2 repeated headers \(first at line 3"),
        ("x,y,\n" + BODY.replace("\n", ",\n") + "x,y,\n", "1 repeated header"),
    ],
)
def test_comments_and_repeated_headers_are_skipped_aloud(read, text, message):
    with pytest.warns(InputWarning, match=message):
        table = read(text)
    assert (table.names, table.frame.rows()) == (["x", "y"], ROWS)


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("#,y\n" + BODY, ("1.5", "a")),
        ("colour,n\n#f00,1\n#0f0,2\nred,3\n", ("#f00", "1")),
        ("#f00,1\n#0f0,2\nred,3\n", ("#f00", "1")),
        ("milk,tea\nmilk,tea\nmilk,\n,tea\n", ("milk", "tea")),
    ],
)
def test_what_only_looks_like_them_stays(read, text, first):
    rows = read(text, expected_names=("milk", "tea")).frame.rows()
    assert (len(rows), rows[0]) == (3, first)


@pytest.mark.parametrize("separator", " \t,")
def test_a_header_that_is_one_short_means_row_names(read, separator):
    table = read('"x" "y"\n"r1" 1.5 "a"\n"r2" 2 "b"\n"r3" 3 "a"\n'.replace(" ", separator))
    assert (table.names, table.roles) == (["column1", "x", "y"], {"column1": "index"})
    assert [row[1:] for row in table.frame.rows()] == ROWS


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(("other", "value"), [('"4,04"', 1.041), ("4.04", 1041)])
def test_the_whole_file_shows_its_decimal_mark(read, monkeypatch, separator, other, value):
    monkeypatch.setattr("pianomlr._readers.source.CHUNK_BYTES", 128)
    rows = ["x|z", *['"1,041"|4'] * 40, f'"1,041"|{other}']
    table = read("\n".join(rows).replace("|", separator))
    assert set(numbers(table, "x")[0]) == {value}


@pytest.mark.parametrize(
    ("text", "value"),
    [("x;z\n1.234;1\n", 1234), ("x;z\n1.234;1.5\n", 1.234), ("x,z\n1.234,1\n", 1.234)],
)
def test_the_training_files_mark_settles_only_what_is_open(read, text, value):
    assert numbers(read(text, usual=Dialect(separator=";", decimal=",")), "x")[0] == [value]


def test_the_training_files_separator_and_code_page_are_tried(read):
    usual = Dialect(encoding="cp1251", separator="~")
    assert read("x~y\n1~да\n".encode("cp1251"), usual=usual).frame.rows() == [("1", "да")]
    assert read("x,y\n1,да\n", usual=usual).frame.rows() == [("1", "да")]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("x,z\n1,5\n,\n\n3,4\n,\n\n", [("1", "5"), (None, None), ("3", "4"), (None, None)]),
        ('x\n1\n\n""\n3\n\n\n', [("1",), (None,), (None,), ("3",)]),
    ],
)
def test_empty_rows_can_be_kept(read, text, rows):
    assert read(text, keep_blank=True).frame.rows() == rows


def test_an_empty_cell_of_one_column_is_kept_at_a_blocks_end(read, tiny_chunks):
    cells = [("7",), *[(None,)] * 300, ("8",)]
    assert read("x\n7\n" + "\n" * 300 + "8\n\n", keep_blank=True).frame.rows() == cells


def test_one_unit_is_enough_for_a_row_of_units(read):
    assert len(read("x,z,y\nkg,-,\n1,2,a\n3,4,b\n5,6,a\n")) == 3
    assert len(read("1 kg,2 m,a\n3 kg,4 m,b\n5 kg,6 m,c\n")) == 3


def test_a_row_beyond_the_limit_is_refused(read, monkeypatch, tiny_chunks):
    monkeypatch.setattr("pianomlr._readers.limits.MAX_LINE_BYTES", 500)
    with pytest.raises(InputError, match="line 3: a quotation mark"):
        read('x,y\n1,"a, b"\n2,"open\n' + "3,c\n" * 1000)
