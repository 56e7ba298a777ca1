"""Checking single arguments."""

from numbers import Integral, Real
from typing import Any

import numpy as np


def check_number(name: str, value: Any, most: float = 1e300, whole: bool = False) -> None:
    if (type(value) is int or (type(value) is float and not whole)) and 0 <= value <= most:
        return  # the abstract classes below are slow to ask
    valid = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (valid and 0 <= _as_float(value) <= most):
        kind = "a whole number" if whole else "a finite number"
        bounds = f"from 0 to {most}" if most < 1e300 else "of at least 0"
        raise ValueError(f"{name} must be {kind} {bounds}, not {value!r}.")


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")


def check_choice(name: str, value: Any, choices: Any) -> None:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
