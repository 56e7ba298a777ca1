import contextlib
import csv
import gzip
import io
from dataclasses import replace
from unittest import mock

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pianomlr._readers import limits
from pianomlr._tables.cells import distinct_names, numbers, plain_numbers
from pianomlr._tables.messages import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("ignore::pianomlr._tables.messages.InputWarning")

CLEAN = "size,town,kind\n1.5,Orléans,a\n1250.25,Köln,b\n-3,Lund,a\n"
BODY = CLEAN.partition("\n")[2]
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "  "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "german thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "french thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1\u202f250"),
    "english thousands": CLEAN.replace("1250.25", '"1,250.25"'),
    "accounting": CLEAN.replace("-3", "($3)").replace("1.5", "150%"),
    "trailing minus": CLEAN.replace("-3", "3-"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "blank rows": "\n" + CLEAN.replace("a\n", "a\n\n  \n,,\n"),
    "title": "Survey of towns\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "export details": "Exported,today\nRows,3\n\n" + CLEAN,
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "other case": " Size ,TOWN,Kind\n" + BODY,
}


def names_in(table, name):
    spellings, places = distinct_names(table, table.find(name))
    return [spellings[place] for place in places]


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, form):
    table = read(SAVED[form], expected_names=("kind",))
    assert len(table.names) == 3
    assert numbers(table, table.find("size"))[0].tolist() == [1.5, 1250.25, -3]
    assert names_in(table, "town") == ["Orléans", "Köln", "Lund"]
    assert names_in(table, "kind") == ["a", "b", "a"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (BODY, ["column1", "column2", "column3"]),
        ("Title\n" + CLEAN, ["size", "town", "kind"]),
        ("x,y\nkg,cm\n1,2\n3,4\n5,6\n", ["x", "y"]),
        ("x,y\nNA,NA\n3,4\n5,6\n", ["x", "y"]),
        ("0,1,2\n" + BODY, ["0", "1", "2"]),
        (",a,a\n0,1,2\n1,3,4\n2,5,6\n", ["column1", "a", "a (column 3)"]),
        ("red,yes\nblue,no\nred,no\n", ["column1", "column2"]),
        ("1,,,\n1,2,3,a\n4,5,6,b\n", ["column1", "column2", "column3", "column4"]),
    ],
)
def test_the_header_is_found_without_a_hint(read, text, names):
    table = read(text)
    assert (table.names, len(table)) == (names, 3)


def test_a_last_line_without_its_newline_is_judged_with_the_rest(read):
    assert read("x,y\n1,2", expect_header=False).frame.rows() == [("1", "2")]


def test_a_hint_finds_a_header_of_years_but_not_a_class_name(read):
    assert read("2019,2020,kind\n1,2,a\n3,4,b\n", expected_names=("Kind",)).names[0] == "2019"
    assert not read(BODY, expected_names=("a",)).has_header


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n" + CLEAN, "skipped 'Title'"),
        (CLEAN + "\n4,Rome,b\n", r"1 blank row \(first at line 5\)"),
        (BODY, "no header"),
        (CLEAN.encode("cp1252"), "read as cp1252.*Orléans"),
    ],
)
def test_guesses_and_skipped_rows_are_reported(read, text, message):
    with pytest.warns(InputWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "1,Rome\n", "line 5: 2 fields"),
        (CLEAN + '1,"two\nlines",a\n1,5,Rome,b\n', "line 7: 4 fields"),
        (CLEAN + '1,"Rome, Italy,a\n2,Oslo,b\n', "line 5: a quotation mark"),
        (CLEAN + '1,"Rome,a\n2,"Oslo, Norway",b\n', "line 5: a quotation mark"),
        (CLEAN + '1,Rome,"a, b\n', "line 5: a quotation mark"),
        (CLEAN.encode() + b"1,Malm\xf6,a\n", "line 5: byte 0xF6.*--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "incomplete gzip"),
        ("", "is empty"),
        ("a,b\n", "no rows"),
        (bytes(range(256)), "not text"),
        ('[{"a": 1}]', "JSON Lines"),
    ],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_another_code_page_is_recognised_or_can_be_named(read):
    questions = ["сколько стоит доставка заказа в другой город", "где моя новая карта"]
    text = "text,kind\n{},a\n{},b\n".format(*questions)
    for options in ({}, {"encoding": "cp1251"}):
        assert read(text.encode("cp1251"), **options).frame["text"][1] == "где моя новая карта"


def test_a_code_page_may_first_show_late(read, tiny_chunks):
    text = "town,n\n" + "Lund,1\n" * 100 + "Köln,2\n"
    assert read(text.encode("cp1252")).frame["town"][-1] == "Köln"


def test_an_ambiguous_mark_is_asked_for(read):
    text = "x;kind\n950;a\n1.234;b\n"
    with pytest.raises(InputError, match=r"line 3: '1\.234'.*--decimal"):
        numbers(read(text), "x")
    assert numbers(read(text, decimal=","), "x")[0].tolist() == [950, 1234]
    assert numbers(read(text, decimal="."), "x")[0].tolist() == [950, 1.234]
    assert numbers(read("x;y\n1.234;0,5\n"), "x")[0].tolist() == [1234]


def test_missing_values_and_strays_are_told_apart(read):
    cells = ["1", "NA", "n/a", "?", "", "-", "#DIV/0!", "None", "-999", "inf", "12 kg", "1,23,4"]
    table = read("x\ty\n" + "".join(f"{cell}\t0.5\n" for cell in cells), missing=("-999",))
    values, strays = numbers(table, "x")
    assert values[0] == 1 and np.isnan(values[1:]).all()
    assert strays.tolist() == [9, 10, 11]


def test_limits_on_unpacked_size_and_line_length(read, monkeypatch, tiny_chunks):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_EXPANSION", 3)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(gzip.compress(b"a,b\n" + b"1,2\n" * 10_000))
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 1000)
    with pytest.raises(InputError, match="line 2: longer than"):
        read("a,b\n" + "1" * 2000)


CELLS = st.text(st.sampled_from('ab1é,;\t"\n #'), max_size=6).map(str.strip)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rows=st.lists(st.lists(CELLS, min_size=3, max_size=3).filter(any), min_size=1, max_size=25),
    separator=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
    chunk=st.integers(40, 400),
)
def test_whatever_is_written_is_read_back(read, rows, separator, quoting, ending, encoding, chunk):
    text, starts = io.StringIO(), []
    writer = csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending)
    for row in [["x", "y", "z"], *rows]:
        starts.append(text.getvalue().count("\n") + 1)
        writer.writerow(row)
    with mock.patch("pianomlr._readers.source.CHUNK_BYTES", chunk):
        table = read(
            text.getvalue().encode(encoding),
            separator=separator,
            header=True,
            skip_lines=0,
            quotes=True,
        )
    assert [[cell or "" for cell in row] for row in table.frame.rows()] == rows
    assert table.lines.tolist() == starts[1:]


@pytest.mark.parametrize("note", ["a, b", 'a "b"\n' * 9])
def test_a_file_that_two_threads_cut_is_read_as_polars_reads_it(read, monkeypatch, note):
    monkeypatch.setattr(pl, "thread_pool_size", lambda: 2)
    rng = np.random.default_rng(0)
    values = rng.normal(size=50_000) * 10.0 ** rng.integers(-20, 20, 50_000)
    text = pl.DataFrame({"x": values, "note": rng.choice([note, "é", "c"], 50_000)}).write_csv()
    table, expected = read(text), pl.read_csv(text.encode())
    assert len(text) > 2**20 and table.frame["note"].equals(expected["note"])
    assert numbers(table, "x")[0].tolist() == expected["x"].to_list()


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    values=st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=5),
    marks=st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]),
)
def test_formatted_numbers_are_read_back(read, values, marks):
    cells = [f"{value / 100:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    table = read("x;y\n" + "".join(f"{cell};a\n" for cell in cells))
    assert numbers(table, "x")[0].tolist() == [value / 100 for value in values]


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.binary(max_size=60) | st.text('a1,;" \n\r\t:.@{%\0', max_size=60).map(str.encode))
def test_any_bytes_give_rows_or_a_message(read, content):
    with contextlib.suppress(InputError):
        assert len(read(content)) > 0


@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.parametrize(("separator", "usual"), [("\t", "0.5"), (";", "0,5")])
def test_plain_columns_are_parsed_in_bulk_to_the_same_numbers(
    read, monkeypatch, separator, usual, decimal
):
    cells = ["", "NA", "nan", "-", "7", "-999", "-999,0", "1,25e3", "1.5", "12%", "inf", "word"]
    cells.append("2.5")  # With it, the usual mark is also that of most distinct cells.
    rows = [[f"c{i}" for i in range(len(cells))], cells, *[[usual] * len(cells)] * 9]
    text = "".join(separator.join(row) + "\n" for row in rows)

    monkeypatch.setattr("pianomlr._tables.cells._PARSED_CELLS", 30)
    table = read(text, header=True, decimal=decimal, missing=("-999",))
    one_by_one = replace(table, frame=pl.DataFrame([table.frame[name] for name in table.names]))
    for name in table.names:
        np.testing.assert_equal(numbers(table, name), numbers(one_by_one, name))
    if decimal is None:
        in_bulk = {name for name in table.names if plain_numbers(table, name)}
        assert {"c0", "c1", "c3", "c4"} <= in_bulk and not {"c9", "c11"} & in_bulk


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(
    st.from_regex(
        r"[+-]?(0|[1-9][0-9]{0,18})(\.[0-9]{0,18})?([eE][+-]?[0-9]{1,2})?", fullmatch=True
    )
)
def test_plain_numbers_are_rounded_as_python_rounds_them(read, cell):
    for text in (f"x,y\n{cell},1.5\n", f"x;y\n{cell};1.5\n0.5;2.5\n".replace(".", ",")):
        assert plain_numbers(read(text, header=True), "x")[0][0] == float(cell)


def test_names_that_look_like_patterns_survive_many_blocks(read, tiny_chunks):
    table = read("*,^a.*$,y\n" + "".join(f'{i},,"a,{i}"\n' for i in range(41)))
    assert table.names == ["*", "^a.*$", "y"]
    assert table.frame.rows() == [(str(i), None, f"a,{i}") for i in range(41)]
    assert table.lines.tolist() == list(range(2, 43))


@pytest.mark.parametrize("header", [None, False])
def test_a_first_row_with_gaps_is_data(read, header):
    assert len(read("1,,,\n1,2,3,4\n5,6,7,8\n", header=header, expect_header=False)) == 3
