import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from pianomlr import PianoClassifier, plot_marginal_effects

NAMES = ["$x$", r"$\nocommand{$", "_private", "d", "e"]


def drawn(effects, **options):
    ax = plot_marginal_effects(effects, Figure().add_subplot(), **options)
    ax.figure.savefig(io.BytesIO(), format="svg")
    return ax


def test_dots_and_intervals_are_those_of_the_largest_terms(draw):
    X, y = draw()
    model = PianoClassifier(0).fit(X, y)
    effects = pd.DataFrame(model.marginal_effects(X, feature_names=NAMES))
    ax = drawn(effects, top=3)
    largest = effects.effect.abs().groupby(effects.term).max().nlargest(3).index
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [n for n in NAMES if n in largest]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0", "1", "2"]
    for label, rows in effects[effects.term.isin(largest)].groupby("class"):
        assert_allclose(ax.lines[label].get_xdata(), rows.effect)
        assert_allclose(ax.lines[label].get_ydata().round(), [0, 1, 2])
        ends = np.array(ax.collections[label].get_segments())[:, :, 0]
        assert_allclose(ends, rows[["low", "high"]])


@pytest.mark.filterwarnings("ignore:The marginal effects have no standard errors")
def test_many_classes_and_none_with_an_effect(draw):
    X, y = draw()[0], np.arange(90) % 12
    ax = drawn(PianoClassifier().fit(X, y).marginal_effects(X))
    assert len(ax.get_legend().get_texts()) == 10
    ax = drawn(PianoClassifier(1e6, l1_ratio=1).fit(X, y).marginal_effects(X))
    assert ax.texts[0].get_text() == "No term has an effect."
    with pytest.raises(ValueError, match="not this PianoClassifier"):
        plot_marginal_effects(PianoClassifier())
