"""The plot of marginal effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._inference.ranking import largest
from .._validation.arguments import check_number
from .plots import _PLAIN, _axes, _legend, _say, _short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CLASSES = 10  # the colours that matplotlib tells apart
_BAND = 0.7  # of the distance between two terms, shared by the classes


def plot_marginal_effects(effects: Any, ax: Axes | None = None, *, top: int = 12) -> Axes:
    """A dot and an interval for each class, for the `top` terms with the largest effects.

    `effects` comes from `marginal_effects`, or is a data frame of some of its rows. Of more than
    10 classes, it shows those with the largest effects.
    """
    check_number("top", top, whole=True)
    if top == 0:
        raise ValueError("top must be at least 1.")
    try:
        labels, terms = (np.asarray(effects[key]) for key in ("class", "term"))
        effect, low, high = (np.asarray(effects[key], float) for key in ("effect", "low", "high"))
    except (TypeError, LookupError):
        raise ValueError(
            "plot_marginal_effects needs what a model's marginal_effects returns, "
            f"not this {type(effects).__name__}."
        ) from None
    size = np.nan_to_num(np.abs(effect))
    row, names = _leading(terms, size, top)
    series, classes = _leading(labels, size * (row >= 0), _MOST_CLASSES)

    ax = _axes(ax)
    if not names:
        _say(ax, "No term has an effect.")
        return ax
    handles = []
    for number in range(len(classes)):
        shown = (series == number) & (row >= 0)
        y = row[shown] + _BAND * ((number + 0.5) / len(classes) - 0.5)
        handles += ax.plot(effect[shown], y, "o", markersize=4)
        ax.hlines(y, low[shown], high[shown], color=handles[-1].get_color())
    ax.axvline(0, color="0.25", linewidth=0.8)
    ax.set_yticks(np.arange(len(names)), [_short(name) for name in names], **_PLAIN)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel("mean change in probability, per unit or from the baseline")
    _legend(ax, handles, classes, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _leading(keys: Any, size: Any, most: int) -> tuple[Any, list[Any]]:
    """The `most` keys with the largest sizes, in their own order, and each entry's place or -1."""
    numbers: dict[Any, int] = {}
    codes = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.intp)
    sizes, places = np.zeros(len(numbers)), np.full(len(numbers), -1)
    np.maximum.at(sizes, codes, size)
    kept, distinct = np.sort(largest(sizes, most)), list(numbers)
    places[kept] = np.arange(len(kept))
    return places[codes], [distinct[code] for code in kept]
