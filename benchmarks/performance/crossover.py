"""Time the factored solver over the sampled one on synthetic data, to check the cost model."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np

from benchmarks.harness import pages
from pianomlr import PianoClassifier, path
from pianomlr._solvers import choice

ROWS = (100, 1000, 10_000, 50_000)
WEIGHTS = (20, 50, 100, 200, 400, 800)
CLASSES = 5
_MOST_WORK = 2e9  # rows times weights squared
_REPEAT_FOR = 0.3


def draw(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns, all of which matter."""
    rng = np.random.default_rng([n, d])
    X = rng.normal(size=(n, d)) + rng.normal(size=(n, 3)) @ rng.normal(size=(3, d)) / 2
    scores = X @ rng.normal(size=(d, CLASSES))
    y = (2.5 * scores / scores.std() + rng.gumbel(size=scores.shape)).argmax(axis=1)
    y[:CLASSES] = range(CLASSES)
    return X, y


def _seconds(fit: Callable[[], object], room: choice.Room | None) -> float:
    times: list[float] = []
    with mock.patch.object(choice, "room_to_factor", lambda *_: room):
        while sum(times) < _REPEAT_FOR:
            began = time.perf_counter()
            fit()
            times.append(time.perf_counter() - began)
    return min(times)


def _cell(fit: Callable[[], object]) -> str:
    """In bold where the cost model chooses the factored solver."""
    rooms, choose = [], choice.room_to_factor
    with mock.patch.object(choice, "room_to_factor", lambda *a: rooms.append(choose(*a))):
        fit()
    ratio = f"{_seconds(fit, choice.Room(10**6, 0)) / _seconds(fit, None):.2f}"
    return f"**{ratio}**" if rooms[0] else ratio


def table() -> str:
    lines = []
    for work in ("one fit", "path"):
        for n in ROWS:
            cells = [""] * len(WEIGHTS)
            for column, size in enumerate(WEIGHTS):
                X, y = draw(n, size // CLASSES)
                fit = partial(PianoClassifier().fit, X, y)
                if work == "path":
                    fit = partial(path, X, y, l1_ratio=0, alphas=np.geomspace(1e3, 1, 100))
                cells[column] = _cell(fit) if n * size**2 <= _MOST_WORK else ""
            lines.append([work, f"{n:,}", *cells])
    return pages.table(["ridge", "rows", *(f"{size} weights" for size in WEIGHTS)], lines)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.performance.crossover", description=__doc__
    )
    parser.add_argument("--docs", action="store_true", help="also put the table into the manual")
    docs = parser.parse_args().docs
    pages.publish("performance.md", "crossover", table(), docs)


if __name__ == "__main__":
    main()
