"""Timing rivals side by side on a noisy machine."""

import time
from collections.abc import Callable
from typing import Any


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work(*arguments)
    return result, time.perf_counter() - start


def best_times(*calls: Callable[[], object], rounds: int = 5, pause: float = 0.0) -> list[float]:
    """Each call's shortest wall time. The calls take turns, so that they share the same noise.

    `pause` lets the last call's threads stop spinning before the next is timed.
    """
    best = [float("inf")] * len(calls)
    for _ in range(rounds):
        for index, call in enumerate(calls):
            time.sleep(pause)
            began = time.perf_counter()
            call()
            best[index] = min(best[index], time.perf_counter() - began)
    return best
