"""How the readers tell users what they found."""

import shlex
import warnings
from collections.abc import Sequence
from typing import Any


class InputError(ValueError):
    """A fault in a user's file or options. The message names the cause and the cure."""


class InputWarning(UserWarning):
    """Something that was skipped, filled in or guessed."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def quoted(value: object) -> str:
    text = str(value)
    return f"'{text}'" if len(text) <= 60 else f"'{text[:57]}...'"


def some(values: Sequence[Any], most: int = 5, quote: bool = True) -> str:
    """The first few of `values`, and how many more there are."""
    shown = ", ".join(map(quoted if quote else str, values[:most]))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def flag(name: str, value: str) -> str:
    """An option as it can be pasted into a shell."""
    return f"{name} {shlex.quote(value)}"
