"""Checking that what a file held is of the types that its dataclasses declare."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

_hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)


def check_fields(record: Any) -> None:
    """Raises a TypeError that names the first field, at any depth, of another type."""
    for field in fields(record):
        if not _conforms(getattr(record, field.name), _hints(type(record))[field.name]):
            raise TypeError(f"{field.name} is of the wrong type")


def _conforms(value: Any, hint: Any) -> bool:
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return any(_conforms(value, part) for part in parts)
    if origin is None:
        if not isinstance(value, (int, float) if hint is float else hint):
            return False
        if is_dataclass(value):
            check_fields(value)
        return True
    if isinstance(origin, type) and origin is not np.ndarray:  # a collection of one type
        items: Any = value
        return isinstance(value, origin) and all(_conforms(item, parts[0]) for item in items)
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
