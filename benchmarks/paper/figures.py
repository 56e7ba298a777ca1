"""The results as figures. A method has the same colour in all of them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.paper.clocks import USERS_DISTANCE, Record
from benchmarks.paper.problems import METHODS


def draw(results: Record, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in _figures(results):
        path = folder / f"paper-{name}.png"
        figure.savefig(path, dpi=100)
        Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)


def _figures(results: Record) -> Iterator[tuple[str, Figure]]:
    for kind in ("smooth", "L1"):
        if f"{kind} (b)" not in results.get("sweeps", {}):
            continue
        figure = Figure(figsize=(10, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        _single_run(left, results.get("single_runs", {}).get(f"{kind} (a)", {}))
        _sweep(right, results["sweeps"][f"{kind} (b)"])
        left.set_title(f"{kind} (a): until the paper's rule stops")
        right.set_title(f"{kind} (b): × marks a miss at the cap")  # noqa: RUF001
        yield kind.lower(), _with_legend(figure)

    if "l0" in results:
        yield "l0", _l0(results["l0"]["piano"])
    if "problems" in results:
        yield "optimum", _optimum(results["problems"])


def _l0(experiment: Record) -> Figure:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    for run in experiment["runs"]:
        axes.loglog(*run["curve"], ".-", markersize=3)
    axes.set(
        xlabel="seconds", ylabel="objective", title="piano under an L0 limit: one line a trial"
    )
    return figure


def _optimum(problems: Record) -> Figure:
    figure = Figure(figsize=(10, 0.4 + 2.3 * -(-len(problems) // 3)), layout="constrained")
    for place, (name, problem) in enumerate(problems.items(), 1):
        axes = figure.add_subplot(-(-len(problems) // 3), 3, place, title=name)
        _distances(axes, problem)
    figure.supxlabel("seconds")
    figure.supylabel("relative distance to the optimum")
    return _with_legend(figure)


def _single_run(axes: Axes, runs: Record) -> None:
    for method, run in runs.items():
        end = "o" if run["reached"] else "x"
        axes.loglog(*run["curve"], marker=end, markevery=[-1], **_style(method))
    axes.set(xlabel="seconds", ylabel="objective")


def _sweep(axes: Axes, sweep: Record) -> None:
    for method in next(iter(sweep.values())):
        runs = [(int(d), times[method]) for d, times in sweep.items() if method in times]
        points = np.array([(d, run["seconds"]) for d, run in runs])
        reached, style = np.array([run["reached"] for _, run in runs]), _style(method)
        axes.semilogy(*points[reached].T, marker="o", **style)
        axes.semilogy(*points[~reached].T, "x", color=style["color"], markersize=_cross(method))
    axes.set(xlabel="features, d", ylabel="seconds to 60% of the start")


def _cross(method: str) -> int:
    """The two root finders may miss at the same spot."""
    return 11 if method == "piano" else 6


def _distances(axes: Axes, problem: Record) -> None:
    for method, run in problem["user"].items():
        seconds, objective = np.array(run["curve"])
        distance = np.maximum(objective / problem["optimum"] - 1, USERS_DISTANCE / 1e3)
        axes.loglog(seconds, distance, **_style(method))
    axes.set_ylim(bottom=USERS_DISTANCE)


def _style(method: str) -> dict[str, Any]:
    common = {"label": method, "markersize": 4}
    if method == "auto":
        return common | {"color": "black", "linewidth": 2}
    if method == "piano":
        return common | {"color": "tab:red", "linewidth": 2}
    if method == "piano-bisection":
        return common | {"color": "darkred", "linestyle": ":"}
    colours = [colour for i, colour in enumerate(colormaps["tab10"].colors) if i != 3]
    return common | {"color": colours[METHODS[3:].index(method)], "linewidth": 1.2}


def _with_legend(figure: Figure) -> Figure:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    shown = [lines[method] for method in METHODS if method in lines]
    figure.legend(handles=shown, loc="outside right center", frameon=False)
    return figure
