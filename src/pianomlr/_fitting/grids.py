"""The values of a path or a search that its arguments stand for."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from .._runtime.types import Floats, Indices
from .._validation.arguments import check_number
from .tracer import RIDGE_HEADROOM, Tracer


def as_alphas(alphas: Any, min_ratio: float | None, tracer: Tracer) -> Floats:
    """From a sequence, or a count that starts at the tracer's largest alpha."""
    if not isinstance(alphas, Integral):
        if min_ratio is not None:
            raise ValueError("alpha_min_ratio applies to a count of alphas, not to a sequence.")
        return np.array(_listed("alphas", alphas, whole=False), dtype=np.float64)
    _check_count("alphas", alphas)
    if min_ratio is None:
        min_ratio = 1e-2 if tracer.data.n_rows < tracer.data.n_features else 1e-3
        min_ratio /= 1 if tracer.options.l1_ratio else RIDGE_HEADROOM
    check_number("alpha_min_ratio", min_ratio, most=1)
    if min_ratio == 0:
        raise ValueError("alpha_min_ratio must be above 0; list the alphas to include 0.")
    # Where no penalised feature can help, every alpha gives the same fit.
    return np.geomspace(1, float(min_ratio), int(alphas)) * (tracer.largest_alpha or 1.0)


def as_sizes(max_nonzeros: Any) -> Indices:
    """From a sequence, or a count that starts at 1."""
    if isinstance(max_nonzeros, Integral):
        _check_count("max_nonzeros", max_nonzeros)
        return np.arange(1, int(max_nonzeros) + 1)
    return np.array(_listed("max_nonzeros", max_nonzeros, whole=True), dtype=np.int64)


def as_shares(name: str, shares: Any) -> list[float]:
    """From one number between 0 and 1, or several."""
    listed = [shares] if isinstance(shares, Real | str) else _as_list(shares)
    if not listed:
        raise ValueError(f"{name} must be one or more numbers from 0 to 1, not {shares!r}.")
    for share in listed:
        check_number(f"Each of {name}", share, most=1)
    return list(map(float, listed))


def _check_count(name: str, count: Any) -> None:
    if isinstance(count, bool) or count < 1:
        raise ValueError(f"{name} must be a count of at least 1 or a sequence, not {count!r}.")


def _listed(name: str, values: Any, whole: bool) -> list[Any]:
    if not (listed := _as_list(values)):
        raise ValueError(f"{name} must be a count or a sequence of numbers, not {values!r}.")
    for value in listed:
        check_number(f"Each of {name}", value, most=2**62 if whole else 1e300, whole=whole)
    return listed


def _as_list(values: Any) -> list[Any]:
    """Empty for anything but a sequence."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
        values = values.tolist()  # Python's own numbers are far quicker to check
    try:
        return [] if isinstance(values, str | bytes) else list(values)
    except TypeError:
        return []
