"""Results on standard output; progress, warnings and errors on standard error."""

import io
import json
import os
import re
import shutil
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from .._inference.text import Table, as_text, visible
from .._runtime.memory import SPARSE_ADVICE
from .._tables.messages import in_options

warnings_given: list[str] = []  # By the command that is running.


def tell(message: str, prefix: str = "", colour: str | None = None) -> None:
    typer.echo(_bold(prefix, colour) + visible(message), err=True)


def show(tables: Iterable[Table]) -> None:
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
    for table in tables:
        title, _, rest = as_text([table], width).partition("\n")
        typer.echo(f"{_bold(title)}\n{rest}\n")


def _bold(text: str, colour: str | None = None) -> str:
    """`echo` takes the style off again unless it writes to a terminal."""
    return text if os.environ.get("NO_COLOR") else typer.style(text, colour, bold=True)


def show_json(content: dict[str, Any]) -> None:
    print(json.dumps(content | {"warnings": warnings_given}, indent=2, allow_nan=False))


@contextmanager
def talking_to_user() -> Iterator[None]:
    """Give each warning once, and a user's mistake as one line and exit status 1."""
    warnings_given.clear()

    def tell_warning(message: Warning | str, *_: object, **__: object) -> None:
        text = in_options(" ".join(str(message).splitlines()))
        if type(message).__name__ == "ConvergenceWarning":  # Its module is slow to import.
            text = _of_solving(text)
        if text not in warnings_given:
            warnings_given.append(text)
            tell(text, "warning: ", "yellow")

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = tell_warning
            yield
            sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(141) from None
    except KeyboardInterrupt:
        tell("Interrupted.")
        raise typer.Exit(130) from None
    except (ValueError, OSError, MemoryError) as error:
        tell(_explain(error), "error: ", "red")
        raise typer.Exit(1) from None


def _of_solving(advice: str) -> str:
    """The estimator's advice, for someone who has options rather than parameters."""
    advice = advice.replace(", or continue with warm_start=True", "")
    advice = advice.replace(
        SPARSE_ADVICE, "A sparse penalty (--l1-ratio 1) holds only the nonzeros."
    )
    return re.sub(r"\b(?:max_iter|max_time|tol)\b", lambda m: "--" + m[0].replace("_", "-"), advice)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    if type(error) is MemoryError and str(error):  # Our own refusal.
        return _of_solving(str(error))
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer rows or columns, or a sparse penalty (--l1-ratio 1)."
    return in_options(str(error))
