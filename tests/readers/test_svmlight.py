import contextlib
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_svmlight_file

from pianomlr._tables.columns import Gaps
from pianomlr._tables.data import Matrix, Table
from pianomlr._tables.encoders import MatrixEncoder
from pianomlr._tables.messages import InputError

FLOATS = st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300)
ROWS = st.tuples(st.integers(-3, 3), st.dictionaries(st.integers(0, 50), FLOATS, min_size=1))


@settings(derandomize=True, max_examples=50, deadline=None, database=None)
@given(
    rows=st.lists(ROWS, min_size=1, max_size=6),
    style=st.sampled_from(["{!r}", "{:+.3f}", "{:.20E}"]),
    space=st.sampled_from([" ", "\t", "  "]),
    ending=st.sampled_from(["\n", "\r\n", " # note 1:2\n", " \n\n"]),
)
def test_agrees_with_scikit_learn_to_the_bit(read, rows, style, space, ending):
    text = "".join(
        space.join([f"{label:+}", *(f"{i}:{style.format(row[i])}" for i in sorted(row))]) + ending
        for label, row in rows
    )
    X, y = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    matrix = read(text, "no_extension")
    np.testing.assert_array_equal(matrix.values.toarray(), X.toarray())
    np.testing.assert_array_equal(matrix.labels, y)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.text("019: .-+e#\nqidnaé\0", max_size=30))
def test_any_text_gives_a_valid_matrix_or_a_message(read, text):
    with contextlib.suppress(InputError):
        matrix = read("1 1:1\n" + text, "data.svm").values
        matrix.check_format(full_check=True)
        assert np.isfinite(matrix.data).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 3", "'3' is not of the form"),
        ("1 -3:1", "'-3:1' is not of the form"),
        ("1 3:", "not a finite number"),
        ("1 3:nan", "not a finite number"),
        ("1 3:1e999", "not a finite number"),
        ("1 3:0,5", "not a finite number"),
        ("1,2 3:1", "not one numeric label"),
        ("1 99999999999999999999:1", "beyond the limit"),
        ("1 3:1 2:1 3:2", "index 3 occurs twice"),
    ],
)
def test_a_fault_names_its_line(read, tiny_chunks, line, message):
    with pytest.raises(InputError, match=f"line 42: .*{message}"):
        read("# comment\n" + "1 1:1 2:1\n" * 40 + line, "data.svm")


def test_blocks_of_different_widths_are_joined(read, tiny_chunks):
    matrix = read("".join(f"{i} qid:1 {i + 1}:2 0:1\n" for i in range(50)) + "7\n")
    expected = np.hstack([np.ones((50, 1)), 2 * np.eye(50)])
    np.testing.assert_array_equal(matrix.values.toarray(), [*expected, np.zeros(51)])
    assert matrix.labels.to_list() == [*range(50), 7]


def test_the_first_index_comes_from_training(read):
    def encoded(training, text):
        encoder = MatrixEncoder.for_training(read(training), None)
        return encoder.encode(read(text), Gaps()).toarray().tolist()

    assert encoded("1 0:1 2:1", "1:5 9:1") == [[0, 5, 0]]
    assert encoded("1 1:1 3:1", "1:5 9:1") == [[5, 0, 0]]
    with pytest.raises(InputError, match=r"line 2: index 0.*--first-index"):
        encoded("1 1:1 3:1", "1 1:1\n1 0:1")


def test_times_of_day_do_not_make_a_table_svmlight(read):
    assert isinstance(read("12:30\t5\ta\n13:45\t6\tb\n", header=False), Table)
    assert isinstance(read("1 12:30 13:1\n"), Matrix)
