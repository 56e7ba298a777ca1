import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from pianomlr import PianoClassifier, plot_margins


def drawn(margins, **options):
    ax = plot_margins(margins, Figure().add_subplot(), **options)
    ax.figure.savefig(io.BytesIO(), format="svg")
    return ax


@pytest.fixture
def margins(draw):
    X, y = draw()
    X = pd.DataFrame(X, columns=[r"$\nocommand{$", *"bcde"])
    return PianoClassifier(0).fit(X, y).margins(X, {X.columns[0]: [2, 0, 1, 3, 4], "b": [0, 1]})


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_a_line_and_a_band_for_each_class_and_setting(margins, kind):
    ax, frame = drawn(kind(margins)), pd.DataFrame(margins)
    name = frame.columns[1]
    assert ax.get_xlabel() == name
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*"012", "b = 0", "b = 1"]
    parts = frame.sort_values(name).groupby(["class", "b"])
    for (_, rows), line, band in zip(parts, ax.lines, ax.collections, strict=True):
        assert_allclose(line.get_xydata(), rows[[name, "probability"]])
        assert set(band.get_paths()[0].vertices[:, 1]) == {*rows.low, *rows.high}


def test_a_category_gets_dots(margins):
    frame = pd.DataFrame(margins).assign(b=np.array(["no", "yes"])[margins["b"]])
    rows = frame[frame.iloc[:, 1] == 0].drop(columns=frame.columns[1])
    ax = drawn(rows)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["no", "yes"]
    assert_allclose(np.ravel([line.get_ydata() for line in ax.lines]), rows.probability)
    ends = np.concatenate([bars.get_segments() for bars in ax.collections])[:, :, 1]
    assert_allclose(ends, rows[["low", "high"]])


def test_what_cannot_be_drawn_is_named(margins):
    for given, along, message in [
        (margins, "c", "along must be one of"),
        (margins, "b", "5 combinations"),
        (PianoClassifier(), None, "not this PianoClassifier"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot_margins(given, along=along)
