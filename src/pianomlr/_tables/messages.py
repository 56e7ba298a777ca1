"""How the readers tell users what they found."""

import re
import shlex
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_FOR_PYTHON = ContextVar("for_python", default=False)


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


@contextmanager
def worded_for_python() -> Iterator[None]:
    """Advice then names the arguments of `TableClassifier`, and not the command line's options."""
    token = _FOR_PYTHON.set(True)
    try:
        yield
    finally:
        _FOR_PYTHON.reset(token)


def flag(name: str, value: str) -> str:
    """An option as it can be pasted into a shell, or into a call."""
    return f"{name[2:]}=[{value!r}]" if _FOR_PYTHON.get() else f"{name} {shlex.quote(value)}"


def in_options(advice: str) -> str:
    """An analysis's advice, for someone who has options rather than arguments."""
    advice = re.sub(r"firth=True(?: with alpha=0)?", "--firth", advice)
    return advice.replace("errors='survey'", "--errors survey")


def for_shell(advice: str, otherwise: str = "") -> str:
    """Advice that only the command line's users can take."""
    return otherwise if _FOR_PYTHON.get() else advice
