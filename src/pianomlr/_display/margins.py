"""The plot of predicted probabilities along a column."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._inference.marginal import OF_MARGINS
from .effects import _BAND, _MOST_CLASSES, _leading
from .plots import _PLAIN, _axes, _legend, _short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"))  # a line and a marker


def plot_margins(margins: Any, ax: Axes | None = None, *, along: Any = None) -> Axes:
    """Each class's probability along a column: a line in its band, or for a category, dots.

    `margins` comes from `margins`, or is a data frame of some of its rows. `along` is a column of
    its `at`, by default the first. The others' values, in up to 4 combinations, get a style each.
    Of more than 10 classes, it shows the likeliest.
    """
    try:
        labels, names = np.asarray(margins["class"]), getattr(margins, "columns", margins)
        p, low, high = (np.asarray(margins[key], float) for key in ("probability", "low", "high"))
        at = {key: np.asarray(margins[key]) for key in names if key not in OF_MARGINS}
    except (TypeError, LookupError, AttributeError):
        raise ValueError(
            f"plot_margins needs what a model's margins returns, not this {type(margins).__name__}."
        ) from None
    along = next(iter(at), None) if along is None else along
    if along not in at:
        raise ValueError(f"along must be one of the columns that margins had in at: {list(at)}.")
    values, every = at.pop(along), np.ones(len(p))
    rest = [", ".join(f"{key} = {at[key][row]}" for key in at) for row in range(len(p))]
    style, settings = _leading(rest, every, len(p))
    if len(settings) > len(_STYLES):
        raise ValueError(
            f"The columns beside {along!r} have {len(settings)} combinations of values, and a plot "
            f"can tell {len(_STYLES)} apart. Give it some of the rows."
        )
    series, classes = _leading(labels, np.nan_to_num(p) + 1, _MOST_CLASSES)
    place, levels = _leading(values, every, len(p))
    is_line = values.dtype.kind in "iuf" and len(levels) > 1

    ax = _axes(ax)
    for number, setting in np.ndindex(len(classes), len(settings)):
        rows = np.flatnonzero((series == number) & (style == setting))
        colour, (line, marker) = f"C{number}", _STYLES[setting]
        if is_line:
            rows = rows[values[rows].argsort()]
            ax.plot(values[rows], p[rows], line, color=colour)
            ax.fill_between(values[rows], low[rows], high[rows], color=colour, alpha=0.15, lw=0)
        else:
            share = (number * len(settings) + setting + 0.5) / (len(classes) * len(settings))
            x = place[rows] + _BAND * (share - 0.5)
            ax.plot(x, p[rows], marker, color=colour, markersize=4)
            ax.vlines(x, low[rows], high[rows], color=colour)
    if not is_line:
        ax.set_xticks(np.arange(len(levels)), [_short(str(level)) for level in levels], **_PLAIN)
    ax.set_xlabel(_short(str(along)), **_PLAIN)
    ax.set_ylabel("mean predicted probability")
    ax.set_ylim(0, min(1, ax.get_ylim()[1]))
    _key(ax, classes, settings if at else [], is_line)
    return ax


def _key(ax: Axes, classes: list[Any], settings: list[str], is_line: bool) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: list[Any] = [Patch(color=f"C{number}") for number in range(len(classes))]
    for line, marker in _STYLES[: len(settings)]:
        look: Any = {"linestyle": line} if is_line else {"linestyle": "", "marker": marker}
        handles.append(Line2D([], [], color="0.25", **look))
    _legend(ax, handles, [*classes, *settings], loc="upper left", bbox_to_anchor=(1, 1))
