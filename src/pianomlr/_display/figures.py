"""The page's figures, as data URIs. None holds users' text unescaped."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from .metrics import Metrics

# Text is left to the browser, which has fonts for every script.
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "pianomlr",
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def drawn(draw: Callable[[Axes], object], size: tuple[float, float] = (5.4, 3.9)) -> str:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=size, layout="constrained")
        draw(figure.add_subplot())
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Date", "Creator"]))
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def calibration(metrics: Metrics, ax: Axes) -> None:
    rows, confidence, right = metrics.calibration[:, metrics.calibration[0] > 0]
    x, y = confidence / rows, right / rows
    ax.plot([0, 1], [0, 1], "--", color="0.6", linewidth=1)
    ax.plot(x, y, linewidth=1)
    ax.scatter(x, y, s=10 + 200 * rows / rows.max(), zorder=3, clip_on=False)
    ax.set(xlabel="probability of the predicted class", ylabel="share predicted correctly")
    ax.set(xlim=(0, 1.02), ylim=(0, 1.02))


def confusion_map(metrics: Metrics, labels: list[str], ax: Axes) -> None:
    """For more classes than a table can show. They are numbered as `labels` has them."""
    position = {label: at for at, label in enumerate(labels)}
    totals = {score.label: score.rows for score in metrics.class_scores()}
    shares = np.zeros((len(labels), len(labels)))
    for (true, said), count in metrics.confusion.items():
        if true in position and said in position:
            shares[position[true], position[said]] = count / totals[true]
    end = len(labels) + 0.5
    image = ax.imshow(
        shares,
        cmap="Blues",
        norm=PowerNorm(0.5, 0, 1),
        interpolation="none",
        aspect="auto",
        extent=(0.5, end, end, 0.5),
    )
    ax.figure.colorbar(image, ax=ax, label="share of the true class's rows", shrink=0.8)
    ax.set(xlabel="predicted class (number)", ylabel="true class (number)")
