"""Progress bars, in a terminal or a notebook, and the log of a fit."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .result import Status

_FINEST = 1e-12  # the least tol that a solver heeds
_UNFINISHED = 0.99  # of the bar: an estimate alone never fills it


def progress_bar(*arguments: Any, **options: Any) -> Any:
    """tqdm's. A notebook that lacks ipywidgets gets text, and no warning about that."""
    from tqdm import TqdmWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TqdmWarning)
        from tqdm.auto import tqdm

    return tqdm(*arguments, **options)


@contextmanager
def count_progress(total: int, title: str, verbose: int) -> Iterator[Callable[[int], object]]:
    """Gives the function to tell how many of `total` fits are done."""
    if not verbose:
        yield lambda _: None
        return
    with progress_bar(total=total, desc=title, unit=" fits") as bar:
        yield lambda done: bar.update(done - bar.n)


class FitLog:
    """A line for each iteration, on standard error. The steps within one have no number."""

    def __init__(self, is_inner: bool = False) -> None:
        self._is_inner, self._began = is_inner, time.perf_counter()
        if not is_inner:
            print(f"{'iteration':>9} {'seconds':>8} {'objective':>16} {'left':>8}", file=sys.stderr)

    def show(self, iterations: int, objective: float, left: float, details: str) -> None:
        if self._is_inner and not details:
            return
        when = f"{iterations:9} {time.perf_counter() - self._began:8.3f}"
        estimate = f"{left:.1e}" if left < math.inf else ""
        line = f"{'' if self._is_inner else when:18} {objective:16.10g} {estimate:>8}  {details}"
        print(line.rstrip(), file=sys.stderr)

    def finish(self, status: Status) -> None:
        print(f"Status: {status}", file=sys.stderr)

    def close(self) -> None:
        sys.stderr.flush()


class FitProgress:
    """The relative distance left, on a log scale from its largest estimate down to `tol`.

    Until a solver gives an estimate, there is only a count of iterations.
    """

    def __init__(self, tol: float) -> None:
        self._goal, self._largest, self._state = max(tol, _FINEST), 0.0, ""
        self._bar = progress_bar(
            desc="Fitting", bar_format="{desc}: {elapsed}{postfix}", miniters=0
        )

    def show(self, iterations: int, objective: float, left: float, _: str = "") -> None:
        self._state = f"{iterations} iterations, objective {objective:.10g}"
        if objective > 0 and left < math.inf:
            distance = min(left / objective, 1.0)  # no objective is negative
            self._bar.set_postfix_str(f"{self._state}, about {distance:.0e} left", refresh=False)
            self._bar.update(self._share_done(distance) - self._bar.n)
        else:
            self._bar.set_postfix_str(self._state, refresh=False)
            self._bar.update(0)

    def finish(self, status: Status) -> None:
        if status is Status.CONVERGED and self._bar.total:
            self._bar.n = self._bar.total
        self._bar.set_postfix_str(f"{self._state}, {status}", refresh=False)

    def close(self) -> None:
        self._bar.close()

    def _share_done(self, distance: float) -> float:
        if not self._bar.total:
            began = self._bar.start_t
            self._bar.bar_format = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar.reset(total=1)
            self._bar.start_t = began
        if distance <= self._goal:
            return _UNFINISHED
        self._largest = largest = max(self._largest, distance)
        return _UNFINISHED * math.log(largest / distance) / math.log(largest / self._goal)
