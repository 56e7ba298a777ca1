import numpy as np
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer

from pianomlr._tables.columns import Gaps
from pianomlr._tables.encoders import TableEncoder
from pianomlr._tables.kinds import Preparation, plan_columns
from pianomlr._tables.labels import training_labels, without_total
from pianomlr._tables.messages import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*(single row|no header|by position)")

TRAINING = "size,colour,y\n1,red,a\nNA,blue,b\n5,red,a\n3,,b\n3,green,a\n"


@pytest.fixture
def learn(read):
    def learn(text, **kinds):
        table = read(text, expected_names=("y",))
        others = [name for name in table.names if name != "y"]
        columns, decisions = plan_columns(table, Preparation("y", others, kinds))
        return TableEncoder(columns, others, True, "y"), {d.name: d.kind for d in decisions}

    return learn


def column(name, cells):
    return f"x,{name},y\n" + "".join(f"0.{i},{cell},{i % 2}\n" for i, cell in enumerate(cells))


def test_numbers_are_standardised_categories_one_hot_and_gaps_filled(read, learn):
    encoder, _ = learn(TRAINING)
    gaps = Gaps()
    features = encoder.encode(read(TRAINING), gaps)
    filled = np.array([1, 3, 5, 3, 3])
    levels = ["red", "blue", "green", "(missing)"]
    assert encoder.feature_names == ["size", *(f"colour={level}" for level in levels)]
    np.testing.assert_allclose(features[:, 0], (filled - 3) / filled.std(), atol=1e-15)
    np.testing.assert_array_equal(features[:, 1:], np.eye(4)[[0, 1, 0, 3, 2]])
    assert +gaps.missing == {"size": 1}


@pytest.mark.parametrize("text", ["extra,COLOUR , Size\n9,Blue.,3\n", "3,blue\n", "3,blue,a\n"])
def test_columns_are_matched_by_name_or_else_by_position(read, learn, text):
    features = learn(TRAINING)[0].encode(read(text), Gaps())
    np.testing.assert_allclose(features, [[0, 0, 1, 0, 0]], atol=1e-15)


def test_a_separator_after_each_headerless_row_is_no_column(read, learn):
    table = read("3,blue,a,\n", expect_header=False)
    assert learn(TRAINING)[0].match(table) == (["column1", "column2"], "column3")


def test_an_unseen_category_is_counted_and_an_absent_column_refused(read, learn):
    encoder, gaps = learn(TRAINING)[0], Gaps()
    assert not encoder.encode(read("size,colour\n3,pink\n"), gaps)[0, 1:].any()
    with pytest.warns(InputWarning, match="'colour' .1, such as 'pink'"):
        gaps.report()
    with pytest.raises(InputError, match="lacks 1 column that the model needs: 'colour'"):
        encoder.encode(read("size,shade\n3,red\n"), gaps)


def test_text_becomes_tfidf(read, learn):
    texts = [f"Where is my card number {word} card" for word in range(10, 17)]
    encoder, kinds = learn(column("note", texts))
    features = encoder.encode(read(column("note", texts)), Gaps())
    assert kinds["note"] == "text"
    np.testing.assert_allclose(
        features[:, 1:].toarray(), TfidfVectorizer().fit_transform(texts).toarray()
    )


def test_one_stray_cell_never_makes_categories(read, learn):
    text = column("age", [31, 45, "about 50", 27, 33])
    with pytest.raises(InputError, match=r"line 4: 'about 50'.*--number age.*--category age"):
        learn(text)
    assert learn(text, age="category")[1]["age"] == "category"
    encoder, gaps = learn(text, age="number")[0], Gaps()
    assert encoder.encode(read(text), gaps)[2, 1] == 0 and gaps.missing["age"] == 1


@pytest.mark.parametrize(
    ("name", "cells", "kind", "message"),
    [
        ("n", range(30), "number", "identifier"),
        ("CustomerId", [i * 7919 % 1000 for i in range(30)], "number", "identifier"),
        ("code", [f"K{i}" for i in range(30)], "unused", "identifier"),
        ("day", [f"2024-03-{i + 1:02}" for i in range(30)], "unused", "dates"),
        ("size", [1, 2, "big"] * 10, "category", "mixes 20 numbers"),
        ("sex", ["male", "Male", "female"], "category", "letter case"),
    ],
)
def test_doubtful_columns_are_warned_of(learn, name, cells, kind, message):
    with pytest.warns(InputWarning, match=message):
        assert learn(column(name, cells))[1][name] == kind


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["-1", "1", "1.0", "1"], [-1, 1, 1, 1]),
        (["007", "7"], ["007", "7"]),
        (["none", "-", "+"], ["none", "-", "+"]),
    ],
)
def test_labels_keep_their_spelling(read, cells, labels):
    assert training_labels(read(column("t", cells)), "t", False)[1].tolist() == labels


def test_rows_without_a_label_and_rows_of_sums_are_reported(read):
    text = column("t", ["EU", "NA", "AS"])
    with pytest.warns(InputWarning, match="1 row with no value.*line 3.*--not-missing NA"):
        assert len(training_labels(read(text), "t", False)[1]) == 2
    assert len(training_labels(read(text, not_missing=("NA",)), "t", False)[1]) == 3
    with pytest.warns(InputWarning, match="line 5.*'Total'"):
        assert len(without_total(read(text + "Total,,2\n"))) == 3


def test_a_continuous_target_is_questioned(read):
    table = read(column("t", np.linspace(0.1, 9, 40)))
    with pytest.raises(InputError, match=r"looks continuous.*--category t"):
        training_labels(table, "t", False)
    assert len(set(training_labels(table, "t", True)[1])) == 40
