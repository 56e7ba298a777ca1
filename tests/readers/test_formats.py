"""ARFF, xlsx, Parquet and npz."""

import contextlib
import gzip
import io
import zipfile

import numpy as np
import polars as pl
import pytest
import scipy.sparse as sp
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from pianomlr._readers import limits
from pianomlr._tables.cells import numbers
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
