"""The plots. Each draws on the axes given, or on a new figure, and returns them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._estimators.path import Path
from .._inference.ranking import (
    as_shown,
    feature_lengths,
    feature_namer,
    feature_sizes,
    largest,
    path_lines,
    ranking_units,
)
from .._inference.text import visible
from .._runtime.types import Floats
from .._solvers.result import History
from .._validation.arguments import check_choice, check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for users' text
_LONGEST_NAME = 32
_MOST_CLASSES = 30
_CHOICE: dict[str, Any] = {"color": "0.25", "linestyle": "--", "linewidth": 1}


def plot_path(
    path: Any, ax: Axes | None = None, *, top: int = 8, feature_names: Any = None
) -> Axes:
    """A line for each feature: the norm of its weights, or for two classes its one weight.

    `path` comes from `pianomlr.path`, or is a fitted `PianoClassifierCV`, whose choice is marked.
    The `top` features are named, and up to 200 are drawn.
    """
    check_number("top", top, whole=True)
    if isinstance(path, Path):
        varies, values = "alpha", np.asarray(path.alphas)
        if path.max_nonzeros is not None:
            varies, values = "max_nonzero", np.asarray(path.max_nonzeros)
        drawn = path_lines([feature_lengths(coef) for coef in path.coefs])
        names = path.feature_names if feature_names is None else feature_names
        shape, choice = path.coefs[0].shape, None
    else:
        drawn = _part(
            _estimator(path), "_path", "plot_path needs a Path or a fitted PianoClassifierCV"
        )
        varies, values = drawn["varies"], drawn["values"]
        names, shape, choice = feature_names, path.coef_.shape, getattr(path, f"{varies}_")
    name = feature_namer(path, names, shape[1])
    order = values.argsort()
    x, lines = values[order], drawn["lines"][order]

    ax = _axes(ax)
    marker = "." if varies == "max_nonzero" or len(x) == 1 else None
    if lines.shape[1] > top:
        ax.plot(x, lines[:, top:], color="0.8", linewidth=0.7, marker=marker, markersize=3)
    handles = ax.plot(x, lines[:, :top], marker=marker) if lines[:, :top].size else []
    labels = [name(column) for column in drawn["columns"][:top]]
    if choice is not None:
        handles, labels = [*handles, ax.axvline(choice, **_CHOICE)], [*labels, "chosen"]
    _legend(ax, handles, labels, loc="upper left", bbox_to_anchor=(1, 1))
    _penalty_axis(ax, varies, x)
    _count_axis(ax, x, drawn["n_features"][order], "features in use")
    ax.set_ylabel("weight" if shape[0] == 1 else "norm of the feature's weights")
    return ax


def plot_cv(model: Any, ax: Axes | None = None) -> Axes:
    """A fitted `PianoClassifierCV`'s mean held-out score, one standard error, and its choice.

    Scores named "neg_..." are drawn as the losses they negate.
    """
    results = _part(model, "cv_results_", "plot_cv needs a fitted PianoClassifierCV")
    model = _estimator(model)
    varies = model._path["varies"]
    measure, sign = as_shown(model._scoring)
    x, mean = results[f"param_{varies}"], sign * results["mean_test_score"]
    error = results["sem_test_score"]
    differing = [
        name
        for name in ("alpha", "l1_ratio", "relax")
        if name != varies and np.ptp(results.get(f"param_{name}", 0)) > 0
    ]

    ax = _axes(ax)
    handles, labels = [], []
    settings = np.array([results[f"param_{name}"] for name in differing]).reshape(-1, len(x))
    for i in np.split(np.arange(len(x)), 1 + np.flatnonzero(np.diff(settings).any(axis=0))):
        [line] = ax.plot(x[i], mean[i], marker=".")
        band = mean[i] - error[i], mean[i] + error[i]
        ax.fill_between(x[i], *band, color=line.get_color(), alpha=0.15, linewidth=0)
        setting = ", ".join(f"{name}={results[f'param_{name}'][i[0]]:.3g}" for name in differing)
        handles.append(line)
        labels.append(setting or "mean ± standard error")
    best = model.best_index_
    ax.plot(x[best], mean[best], "o", color=_CHOICE["color"], fillstyle="none")
    handles.append(ax.axvline(x[best], **_CHOICE))
    _legend(ax, handles, [*labels, "chosen"])
    _penalty_axis(ax, varies, x)
    if not differing:
        _count_axis(ax, x, results["mean_n_features"], "features in use, on average")
    ax.set_ylabel(f"held-out {measure}")
    return ax


def plot_convergence(
    fits: Any, ax: Axes | None = None, *, x: str = "iteration", optimum: float | None = None
) -> Axes:
    """How far the objective is above the `optimum`, by default the lowest value reached.

    `fits` is a fitted model, a result of `solve`, or a dict of them by name, all of one problem.
    `x` is "iteration" or "seconds". The scale is logarithmic, so points at the optimum are omitted.
    """
    check_choice("x", x, ("iteration", "seconds"))
    named = fits if isinstance(fits, Mapping) else {None: fits}
    if not named:
        raise ValueError("plot_convergence needs at least one fit.")
    histories = [_history(fit) for fit in named.values()]
    if optimum is not None:
        check_number("optimum", optimum)
    lowest = min(history.objective.min() for history in histories) if optimum is None else optimum

    ax = _axes(ax)
    handles = []
    for objective, seconds in histories:
        above = np.flatnonzero(objective > lowest)
        when, marker = above if x == "iteration" else seconds[above], "." * (len(above) < 60)
        handles += ax.plot(when, objective[above] - lowest, marker=marker)
    if x == "iteration":
        _whole_ticks(ax)
    if any(len(np.asarray(line.get_ydata())) for line in handles):
        ax.set_yscale("log")
    else:
        _say(
            ax, "The objective never changed." if optimum is None else "At the optimum throughout."
        )
    if isinstance(fits, Mapping):
        _legend(ax, handles, list(named))
    floor = "the lowest reached" if optimum is None else "the optimum"
    ax.set(xlabel=x, ylabel=f"objective above {floor}")
    return ax


def plot_weights(
    model: Any, ax: Axes | None = None, *, top: int = 20, feature_names: Any = None
) -> Axes:
    """The `top` features' weights: a heat map by class, or bars for two classes.

    After `standardize=True` they are per standard deviation. Of more than 30 classes, it shows
    those with the largest weights on these features.
    """
    check_number("top", top, whole=True)
    if top == 0:
        raise ValueError("top must be at least 1.")
    coef, classes = _part(model, "coef_", "plot_weights needs a fitted model"), model.classes_
    name = feature_namer(model, feature_names, coef.shape[1])
    units = ranking_units(_estimator(model))
    columns = largest(feature_sizes(coef) * units, top)
    weights = (coef[:, columns].toarray() if sparse.issparse(coef) else coef[:, columns]).T
    weights = weights * units[columns, None]
    unit = "weight" if _estimator(model)._deviations is None else "weight per standard deviation"

    ax = _axes(ax)
    if not len(columns):
        _say(ax, "Every weight is zero.")
    elif len(classes) == 2:
        colours = np.where(weights[:, 0] > 0, "#b2182b", "#2166ac").tolist()
        ax.barh(np.arange(len(columns)), weights[:, 0], color=colours)
        ax.axvline(0, color="0.25", linewidth=0.8)
        ax.set_ylim(len(columns) - 0.5, -0.5)
        ax.set_xlabel(f"{unit} for {_short(classes[1])} against {_short(classes[0])}", **_PLAIN)
    else:
        _heat_map(ax, weights, classes, unit)
    ax.set_yticks(np.arange(len(columns)), [_short(name(column)) for column in columns], **_PLAIN)
    return ax


def _heat_map(ax: Axes, weights: Floats, classes: Any, unit: str) -> None:
    shown = np.sort(np.argsort(-np.abs(weights).max(axis=0), kind="stable")[:_MOST_CLASSES])
    limit, labels = np.abs(weights).max(), [_short(label) for label in classes[shown]]
    # Exact zeros stay blank, which tells them from small weights.
    cells = np.where(weights[:, shown] == 0, np.nan, weights[:, shown])
    image = ax.imshow(
        cells, cmap="coolwarm", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=unit)
    upright = len(labels) * (max(map(len, labels)) + 1) > 40
    ax.set_xticks(np.arange(len(shown)), labels, rotation=90 * upright, **_PLAIN)
    if len(shown) > 15:
        ax.tick_params(axis="x", labelsize="x-small")
    some = f" ({len(shown)} of {len(classes):,})" if len(shown) < len(classes) else ""
    ax.set_xlabel(f"class{some}")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # slow to import, so not with the package

    return pyplot.figure(layout="constrained").add_subplot()


def _estimator(model: Any) -> Any:
    """A model that the command line fitted to a table comes wrapped."""
    return getattr(model, "classifier", model)


def _part(source: Any, attribute: str, need: str) -> Any:
    if not hasattr(source, attribute):
        state = "unfitted " if hasattr(source, "fit") and not hasattr(source, "coef_") else ""
        raise ValueError(f"{need}, not this {state}{type(source).__name__}.")
    return getattr(source, attribute)


def _history(fit: Any) -> History:
    attribute = "history" if hasattr(fit, "history") else "history_"
    return History(*_part(fit, attribute, "plot_convergence needs a fitted model or a Result"))


def _penalty_axis(ax: Axes, varies: str, values: Any) -> None:
    """The simplest models are on the left."""
    ax.set_xlabel(varies)
    positive = values[values > 0]
    wide = len(positive) > 0 and (varies == "alpha" or positive.max() > 50 * positive.min())
    if wide and len(positive) == len(values):
        ax.set_xscale("log")
    elif wide:
        ax.set_xscale("symlog", linthresh=positive.min())
    elif varies == "max_nonzero":
        _whole_ticks(ax)
    ax.autoscale(axis="x")
    ax.xaxis.set_inverted(varies == "alpha")


def _count_axis(ax: Axes, x: Any, counts: Any, label: str) -> None:
    """Along the top, at points spread over the width, unless the counts are `x` itself."""
    if np.array_equal(x, counts):
        return
    place = ax.xaxis.get_transform().transform(np.asarray(x, dtype=np.float64))
    wanted = np.linspace(place.min(), place.max(), 6)
    at = np.unique(np.abs(place - wanted[:, None]).argmin(axis=1))
    upper = ax.secondary_xaxis("top")
    upper.set_xticks(x[at], [f"{count:,.0f}" for count in counts[at]])
    upper.tick_params(which="minor", top=False, labeltop=False)
    upper.set_xlabel(label)


def _whole_ticks(ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))


def _legend(ax: Axes, handles: list[Any], labels: list[Any], **place: Any) -> None:
    if not handles:
        return
    # The texts are set afterwards: matplotlib may drop a label that starts with an underscore.
    legend = ax.legend(
        handles, ["-"] * len(handles), edgecolor="none", framealpha=0.9, fontsize="small", **place
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=_short(label), **_PLAIN)


def _say(ax: Axes, message: str) -> None:
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)
    ax.tick_params(left=False, labelleft=False, bottom=False, labelbottom=False)


def _short(name: Any) -> str:
    """Cut in the middle, since long names often differ only at their ends."""
    text, half = visible(str(name)), _LONGEST_NAME // 2
    return text if len(text) <= _LONGEST_NAME else f"{text[: half - 1]}…{text[-half:]}"
