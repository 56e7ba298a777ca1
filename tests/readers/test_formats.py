"""Every format but delimited text and svmlight."""

import bz2
import contextlib
import gzip
import io
import lzma
import tarfile
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from pianomlr._readers import limits
from pianomlr._tables.cells import distinct_names, numbers
from pianomlr._tables.messages import InputError

pytestmark = pytest.mark.filterwarnings("ignore::pianomlr._tables.messages.InputWarning")

ARFF = """% A comment
@RELATION towns
@attribute 'the size' real
@attribute note string
@attribute kind {'a b', c}
@data
"""


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(**sheets):
    def write(buffer):
        with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
            for name, rows in sheets.items():
                sheet = book.add_worksheet(name)
                for corner, row in rows.items():
                    sheet.write_row(corner, row)

    return written(write)


def npz(**arrays):
    return written(lambda buffer: np.savez_compressed(buffer, **arrays))


def test_arff_rows_may_be_dense_or_sparse(read):
    table = read(ARFF + "1.5, 'it\\'s, 5%', c % why\n?,?,'a b'\n\n{0 2, 2 c}\n{}\n")
    assert table.frame.rows() == [
        ("1.5", "it's, 5%", "c"),
        (None, None, "a b"),
        ("2", None, "c"),
        ("0", None, "a b"),
    ]
    assert (table.names[0], table.target, table.nominal) == ("the size", "kind", {"kind"})
    assert table.lines.tolist() == [7, 8, 10, 11]


@settings(derandomize=True, max_examples=50, deadline=None, database=None)
@given(st.text("a ,'\"\\%{}?\n\té", min_size=1), st.sampled_from("'\""), st.booleans())
def test_arff_strings_are_read_back(read, text, quote, sparse):
    escaped = text.replace("\\", "\\\\").replace(quote, "\\" + quote).replace("\n", "\\n")
    row = ("{{0 1,1 {},2 c}}" if sparse else "1,{},c").format(quote + escaped + quote)
    assert read(ARFF + row).frame.rows() == [("1", text, "c")]


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.text("12c ,'\"\\%{}?\n", max_size=20), st.integers(22, len(ARFF)) | st.just(len(ARFF)))
def test_any_arff_gives_rows_or_a_message(read, text, length):
    with contextlib.suppress(InputError):
        assert len(read(ARFF[:length] + text)) > 0


@pytest.mark.parametrize(
    ("row", "message"), [("1,a", "2 values"), ("1,'a,c", "cannot read"), ("{3 1}", "index 3")]
)
def test_an_arff_fault_names_its_line(read, row, message):
    with pytest.raises(InputError, match=f"line 7: {message}"):
        read(ARFF + row)


def test_a_table_is_found_anywhere_in_a_workbook_with_every_digit(read):
    rows = {"B2": ["Title"], "B4": ["x", "kind"], "B5": [1.2345678e-12, 1], "B7": ["2.5", "b"]}
    table = read(workbook(notes={"A1": ["Read me"]}, data=rows), expected_names=("kind",))
    assert numbers(table, "x")[0].tolist() == [1.2345678e-12, 2.5]
    assert table.frame["kind"].to_list() == ["1", "b"]
    assert table.lines.tolist() == [5, 7]


def test_a_sheet_can_be_named(read):
    book = workbook(first={"A1": ["x"], "A2": [1]}, second={"A1": ["z"], "A2": [2]})
    assert (read(book).names, read(book, sheet="Second").names) == (["x"], ["z"])
    with pytest.raises(InputError, match="no sheet 'third', only 'first', 'second'"):
        read(book, sheet="third")


def test_parquet_keeps_types_across_blocks(read):
    frame = pl.DataFrame({"x": np.arange(70_000), "kind": ["a", "b"] * 35_000})
    content = written(frame.with_columns(pl.col("kind").cast(pl.Categorical)).write_parquet)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pianomlr._readers.columnar.BLOCK_CELLS", 1)
        for table in (read(content), read(gzip.compress(content, 1))):
            assert table.frame.rows() == frame.rows() and table.nominal == {"kind"}


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
def test_npz_from_scipy(read, layout):
    X = np.array([[0, 1], [2, 0]])
    matrix = read(written(lambda buffer: sp.save_npz(buffer, layout(X))))
    np.testing.assert_array_equal(matrix.values.toarray(), X)


def test_dense_npz(read):
    table = read(npz(X=np.array([[1, 2], [3, 4]], ">i4"), y=np.array([b"a", b"b"])))
    assert (table.frame.rows(), table.target) == ([(1, 2, "a"), (3, 4, "b")], "y")


def overstated_npz(buffer):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with zipfile.ZipFile(buffer, "w") as archive, archive.open("X.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, header)


SPARSE = {"data": [1.0], "indices": [0], "indptr": [0, 1], "shape": [1, 2]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (npz(a=[1]), "needs an array X"),
        (npz(X=[1, 2]), "matrix of numbers"),
        (npz(X=[[1]], y=[1, 2]), "y must hold 1"),
        (npz(X=[[1]], y=np.array([{}])), "pickled"),
        (npz(**SPARSE | {"indices": [2]}), "valid sparse matrix"),
        (npz(**SPARSE | {"shape": [1, 10**12]}), "beyond the limit"),
        (written(overstated_npz), "declares shape"),
        (npz(X=[[1]])[:-20], "damaged"),
        (workbook(far={"A1": [1], "XFD1048576": [1]}), "17,179,869,184 cells"),
        (written(pl.DataFrame({"x": [1]}).write_parquet)[:-5], "not a readable Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_binary_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_declared_sizes_are_checked(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 5)
    with pytest.raises(InputError, match="declares 6 cells"):
        read(written(pl.DataFrame({"x": range(6)}).write_parquet))
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(npz(X=np.zeros((1000, 1000))))


@pytest.mark.parametrize(
    "row",
    [
        "1\tx\tc",
        "1 x  c",
        "1, x c",
        "1,x,c,",
        "1 'x' c % why {3}",
        "{0 1, 1 x, 2 c} % why",
        "{0 1 1 x 2 c}",
    ],
)
def test_arff_rows_are_read_as_weka_reads_them(read, row):
    table = read(ARFF + row)
    assert (table.frame.rows(), table.weights) == ([("1", "x", "c")], None)


@pytest.mark.parametrize("row", ["1,x,c {5}", "1,x,c,{5}", "{0 1,1 x,2 c}, {5} % why"])
def test_an_arff_row_may_have_a_weight(read, row):
    table = read(f"{ARFF}{row}\n2,'{{3}}',c\n")
    assert table.frame.rows() == [("1", "x", "c"), ("2", "{3}", "c")]
    assert table.weights.tolist() == [5, 1]


def test_in_arff_only_a_bare_question_mark_is_missing(read):
    table = read("@relation r\n@attribute a {NA EU '?'}\n@data\n{}\nEU\n'?'\n?\n")
    names, places = distinct_names(table, "a")
    assert [names[place] for place in places] == ["NA", "EU", "?", None]


def zipped(**members):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


PACKERS = [bz2.compress, lzma.compress, lambda text: zipped(**{"a": text, "__MACOSX/._a": b"?"})]


@pytest.mark.parametrize("pack", PACKERS)
def test_packed_files_are_read_within_the_limit(read, monkeypatch, pack):
    assert read(pack(b"x,y\n1,a\n")).frame.rows() == [("1", "a")]
    with pytest.raises(InputError, match="damaged"):
        read(pack(b"x,y\n1,a\n")[:-9])
    with pytest.raises(InputError, match="packed twice"):
        read(pack(pack(b"x,y\n1,a\n")))
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(pack(b"x,y\n" + b"1,a\n" * 100_000))


def test_rows_that_memory_cannot_hold_are_refused_early(read, monkeypatch):
    monkeypatch.setattr("pianomlr._readers.source.CHUNK_BYTES", 2**20)
    monkeypatch.setattr(limits, "available_bytes", lambda: 2**26)
    with pytest.raises(
        InputError, match=r"too large to fit here: going by its first \d{3},\d{3} rows"
    ):
        read(gzip.compress(b"x,y\n" + b"1,a\n" * 2**22, 1))


def tar(buffer):
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (written(tar), "tar archive: unpack"),
        *(
            (written(partial(pd.DataFrame({"x": [1]}).to_stata, version=version)), "Stata.*CSV")
            for version in (114, 118)
        ),
        (zipped(a="x", b="y"), "zip archive of 'a', 'b'"),
        ('{"x":{"0":1},"y":{"0":2}}', "not one object on each line"),
        ('{"x":1}\n{"x":2,}\n', "line 2: not valid JSON Lines"),
        ('// note\n{"x":1}\n', "line 1: not valid JSON Lines"),
        ('{"x":"\\ud800"}\n', "line 1: not valid JSON Lines"),
        ("__label__a one\n__label__a __label__b two\n", "line 2: several labels"),
        (written(pl.DataFrame({"x": [1]}).write_ipc)[:-9], "not a readable Feather"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_json_lines_keep_spellings_and_may_gain_keys(read, monkeypatch):
    monkeypatch.setattr("pianomlr._readers.records.BLOCK_CELLS", 1)
    table = read('{"x":1.50,"y":"007"}\n\n{"y":true,"x":null,"a":{"b":2}}\n')
    assert table.names == ["x", "y", "a.b"] and table.lines.tolist() == [1, 3]
    assert table.frame.rows() == [("1.50", "007", None), (None, "True", "2")]
    np.testing.assert_equal(numbers(table, "a.b")[0], [np.nan, 2])


def test_fasttext(read):
    table = read('__label__a so, "so\nlate __label__b\nno label\n')
    assert table.frame.rows() == [("a", 'so, "so'), ("b", "late"), (None, "no label")]
    assert table.target == "label"


def test_feather_has_types_and_limits(read, monkeypatch):
    content = written(pd.DataFrame({"t": pd.to_timedelta([90, 1.5], unit="s")}).to_feather)
    assert numbers(read(content), "t")[0].tolist() == [90, 1.5]
    monkeypatch.setattr(limits, "MAX_CELLS", 1)
    with pytest.raises(InputError, match="declares 2 cells"):
        read(content)


def test_a_workbooks_new_errors_far_blanks_and_hidden_sheets_do_no_harm(read):
    def write(buffer):
        with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
            shown, hidden = book.add_worksheet(), book.add_worksheet()
            shown.write_column("A1", ["x", 1, 2, 3])
            shown.write_column("B1", ["y", *"aba"])
            shown.write_formula("A3", "=B1:B2", None, "#REF!")
            shown.write_blank("XFD9999", None, book.add_format({"bold": True}))
            hidden.write_column("A1", ["x", *range(9)])
            hidden.write_formula("B2", "=1/0", None, "#DIV/0!")
            hidden.hide()

    with zipfile.ZipFile(io.BytesIO(written(write))) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    for name, part in parts.items():
        parts[name] = part.replace(b"#REF!", b"#SPILL!").replace(b"#DIV/0!", b"#CALC!")
    for names in ((), ("x",)):
        table = read(zipped(**parts), expected_names=names)
        np.testing.assert_equal(numbers(table, "x")[0], [1, np.nan, 3])


def test_a_workbooks_text_shows_its_decimal_mark(read):
    table = read(workbook(a={"A1": ["x", "z", "n"], "A2": ["1,041", "4,04", 1.234]}))
    assert [numbers(table, name)[0][0] for name in "xzn"] == [1.041, 4.04, 1.234]
