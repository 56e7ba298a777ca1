"""The fit, its summary and its marginal effects, each beside those of statsmodels' MNLogit.

python -m benchmarks.summary.inference [--rows N] [--peer-effects-up-to N]

statsmodels' effects hold 0.3 MB for each row, so beyond that many rows they are not run.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import MNLogit
from threadpoolctl import threadpool_limits

from benchmarks.harness.pages import print_table
from benchmarks.harness.worker import megabytes, reset_peak_memory
from pianomlr import PianoClassifier, TableClassifier

FEATURES, CLASSES = 30, 5
HEADER = ["rows", "step", "pianomlr", "memory", "statsmodels", "memory", "speed-up", "difference"]


class Measure(NamedTuple):
    value: Any
    seconds: float  # of the processor, on one thread
    gibibytes: float  # by which the peak of the memory rose

    @classmethod
    def of(cls, work: Callable[[], Any]) -> "Measure":
        with threadpool_limits(1):
            before, start = reset_peak_memory(), time.process_time()
            value = work()
            seconds = time.process_time() - start
        return cls(value, seconds, (megabytes("VmHWM") - before) * 1e6 / 2**30)

    @property
    def cells(self) -> list[str]:
        return [f"{self.seconds:.2f} s", f"{self.gibibytes:.2f} GiB"]


def draw(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, FEATURES))
    scores = X @ rng.normal(scale=0.2, size=(FEATURES, CLASSES))
    return X, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def our_summary(model: Any, X: Any, y: np.ndarray, **design: Any) -> np.ndarray:
    summary = model.summary(X, y, **design)
    str(summary)
    return np.append(summary.table["estimate"], summary.table["std_error"])


def their_summary(result: Any) -> np.ndarray:
    str(result.summary())
    return np.append(result.params.T, result.bse.T)


def our_effects(model: Any, X: Any, y: np.ndarray) -> np.ndarray:
    effects = model.marginal_effects(X, y=y)
    return np.append(effects["effect"], effects["std_error"])


def their_effects(result: Any) -> np.ndarray:
    margins = result.get_margeff()
    return np.append(margins.margeff.T, margins.margeff_se.T)


def compare(rows: int, with_peer_effects: bool) -> Iterator[list[str]]:
    """Each library is at its defaults."""
    X, y = draw(rows)

    def line(step: str, ours: Measure, theirs: Measure | None = None) -> list[str]:
        if theirs is None:
            return [f"{rows:,}", step, *ours.cells, *[""] * 4]
        is_array = isinstance(ours.value, np.ndarray)
        difference = f"{np.abs(ours.value - theirs.value).max():.0e}" if is_array else ""
        ratio = f"{theirs.seconds / ours.seconds:.1f}x"
        return [f"{rows:,}", step, *ours.cells, *theirs.cells, ratio, difference]

    fit = Measure.of(lambda: PianoClassifier(alpha=0).fit(X, y))
    peer = Measure.of(lambda: MNLogit(y, np.insert(X, 0, 1, axis=1)).fit(disp=False))
    yield line("fit", fit, peer)
    summary = Measure.of(lambda: their_summary(peer.value))
    yield line("summary", Measure.of(lambda: our_summary(fit.value, X, y)), summary)
    effects = Measure.of(lambda: their_effects(peer.value)) if with_peer_effects else None
    yield line("effects", Measure.of(lambda: our_effects(fit.value, X, y)), effects)

    frame = pd.DataFrame(X).add_prefix("x")
    table = TableClassifier(PianoClassifier(alpha=0), formula=".").fit(frame, y)
    yield line("effects, by a formula", Measure.of(lambda: our_effects(table, frame, y)), effects)
    design = {"errors": "survey", "clusters": np.arange(rows) // 50, "strata": np.arange(rows) % 20}
    yield line("survey summary", Measure.of(lambda: our_summary(fit.value, X, y, **design)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--peer-effects-up-to", type=int, default=10_000, metavar="ROWS")
    arguments = parser.parse_args()
    list(compare(500, True))  # to warm up
    most = arguments.peer_effects_up_to
    print_table(HEADER, (line for rows in arguments.rows for line in compare(rows, rows <= most)))


if __name__ == "__main__":
    main()
