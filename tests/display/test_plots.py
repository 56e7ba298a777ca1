import io
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pianomlr
from pianomlr import (
    PianoClassifier,
    PianoClassifierCV,
    plot_convergence,
    plot_cv,
    plot_path,
    plot_weights,
)

NAMES = ["$x$", r"$\nocommand{$", "_private", "<b>", "a" * 50 + "z"]

# Matplotlib 3.8 calls names that pyparsing has since deprecated.
silently = pytest.mark.filterwarnings("error", "ignore:'[a-zA-Z]+' (argument is )?deprecated")


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().add_subplot()


@pytest.fixture(scope="module")
def searched(draw):
    X, y = draw()
    return PianoClassifierCV(5, cv=3, n_jobs=1).fit(pd.DataFrame(X, columns=NAMES), y)


def rendered(ax):
    svg = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    return svg.getvalue()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("m", [2, 3])
def test_a_path_has_a_line_for_each_feature(draw, ax, m):
    found = pianomlr.path(*draw(m=m), alphas=[1, 20, 0, 5])
    assert plot_path(found, ax, feature_names=list("abcde")) is ax
    coefs = np.array([coef.toarray() for coef in found.coefs])[found.alphas.argsort()]
    expected = coefs[:, 0] if m == 2 else np.linalg.norm(coefs, axis=1)
    assert sorted(legend(ax)) == list("abcde")
    for name, line in zip(legend(ax), ax.lines, strict=True):
        assert_array_equal(line.get_xdata(), [0, 1, 5, 20])
        assert_allclose(line.get_ydata(), expected[:, "abcde".index(name)])
    assert ax.get_xlim()[0] >= 20 > 0 >= ax.get_xlim()[1]


def test_a_path_over_sizes(draw, ax):
    plot_path(pianomlr.path(*draw(), max_nonzeros=3, grouped=True), ax, top=1)
    assert (ax.get_xlabel(), len(ax.lines), len(legend(ax))) == ("max_nonzero", 3, 1)
    assert not ax.xaxis_inverted()


def test_a_searchs_path_passes_through_its_fit_also_when_loaded(searched, ax, tmp_path):
    searched.save(tmp_path / "model")
    plot_path(pianomlr.load(tmp_path / "model"), ax)
    *lines, choice = ax.lines
    assert choice.get_xdata()[0] == searched.alpha_
    heights = [line.get_ydata()[line.get_xdata() == searched.alpha_].item() for line in lines]
    assert_allclose(heights, np.sort(np.linalg.norm(searched.coef_, axis=0))[::-1], atol=1e-2)


def test_the_curve_shows_the_loss_and_the_choice(searched, ax):
    assert plot_cv(searched, ax) is ax
    results = searched.cv_results_
    loss, error = -results["mean_test_score"], results["sem_test_score"]
    assert_allclose(ax.lines[0].get_xydata().T, [results["param_alpha"], loss])
    assert_allclose(ax.lines[1].get_xydata(), [[searched.alpha_, -searched.best_score_]])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*loss - error, *loss + error}
    assert ax.get_ylabel() == "held-out log loss"


def test_each_ratio_has_a_curve(draw, ax):
    model = PianoClassifierCV(2, l1_ratios=[0.5, 1], cv=2, scoring="accuracy").fit(*draw())
    plot_cv(model, ax)
    assert legend(ax) == ["l1_ratio=0.5", "l1_ratio=1", "chosen"]
    assert_allclose(ax.lines[1].get_ydata(), model.cv_results_["mean_test_score"][2:])


def test_convergence_is_measured_from_the_best_of_all_fits(draw, ax):
    X, y = draw()
    model = PianoClassifier(fit_intercept=False).fit(X, y)
    result = pianomlr.solve(X, y, alpha=1, solver="piano", stop="change")
    assert plot_convergence({"_auto": model, "$p$": result}, ax, x="seconds") is ax
    assert legend(ax) == ["_auto", "$p$"]
    expected = result.history.seconds, result.history.objective - model.objective_
    assert_allclose(ax.lines[1].get_xydata().T, expected)
    assert ax.get_yscale() == "log"
    plot_convergence(model, ax, optimum=1.0)
    assert_allclose(ax.lines[2].get_ydata(), model.history_.objective - 1)


@pytest.mark.parametrize("sparse_coef", [False, True])
def test_the_heat_map_holds_the_largest_weights(draw, ax, sparse_coef):
    X, y = draw()
    coef = PianoClassifier(2, l1_ratio=1).fit(X, y).coef_
    model = PianoClassifier(2, l1_ratio=1, sparse_coef=sparse_coef).fit(X, y)
    assert plot_weights(model, ax, top=3) is ax
    columns = np.argsort(-np.abs(coef).max(axis=0))[:3]
    assert [label.get_text() for label in ax.get_yticklabels()] == [f"x{i}" for i in columns]
    cells = ax.images[0].get_array()
    assert_allclose(cells.filled(0), coef[:, columns].T)
    assert_array_equal(cells.mask, coef[:, columns].T == 0)


def test_two_classes_get_bars(draw, ax):
    X, y = draw(m=2)
    model = PianoClassifier().fit(X, np.array(["$1", "$2"])[y])
    plot_weights(model, ax)
    assert [bar.get_width() for bar in ax.patches] == sorted(model.coef_[0], key=abs)[::-1]
    assert ">weight for $2 against $1<" in rendered(ax)


def test_a_standardised_fit_is_drawn_per_deviation(draw, ax):
    X, y = draw(m=2)
    plot_weights(PianoClassifier(standardize=True).fit(X * [1e3, 1, 1, 1, 1e-3], y), ax)
    expected = sorted(PianoClassifier().fit(X / X.std(axis=0), y).coef_[0], key=abs)[::-1]
    assert_allclose([bar.get_width() for bar in ax.patches], expected, atol=1e-2)
    assert "per standard deviation" in ax.get_xlabel()


def test_many_classes_are_cut_down(draw, ax):
    plot_weights(PianoClassifier().fit(draw(80)[0], np.arange(80) % 40), ax)
    assert ax.get_xlabel() == "class (30 of 40)"


@pytest.mark.parametrize("plot", [plot_path, plot_weights])
def test_names_stay_text(searched, ax, plot):
    svg = rendered(plot(searched, ax))
    for shown in (">$x$<", r">$\nocommand{$<", ">_private<", ">&lt;b&gt;<", "a…a", "az<"):
        assert shown in svg


@silently
@pytest.mark.parametrize("plot", [plot_path, plot_cv, plot_convergence, plot_weights])
def test_a_model_without_weights_can_be_drawn(draw, ax, plot):
    model = PianoClassifierCV([1e6], cv=2).fit(*draw())
    assert "</svg>" in rendered(plot(model, ax))


@silently
@pytest.mark.parametrize("x", ["iteration", "seconds"])
@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize(
    ("optimum", "shown"),
    [(None, "never changed"), (2.0, "At the optimum"), (1.0, "above the optimum")],
)
def test_a_flat_history_can_be_drawn(ax, x, length, optimum, shown):
    fit = SimpleNamespace(history=(np.full(length, 2.0), np.zeros(length)))
    assert shown in rendered(plot_convergence({"flat": fit}, ax, x=x, optimum=optimum))


def test_without_axes_each_plot_gets_its_own_figure(searched):
    matplotlib.use("agg")
    from matplotlib import pyplot

    assert plot_cv(searched).figure is not plot_cv(searched).figure
    pyplot.close("all")


@pytest.mark.parametrize("plot", [plot_path, plot_cv, plot_convergence, plot_weights])
def test_the_wrong_thing_is_named(plot):
    with pytest.raises(ValueError, match=f"{plot.__name__} needs .* unfitted PianoClassifier"):
        plot(PianoClassifier())
