"""From the command's options to the readers', and to the columns and classes that they name."""

from collections.abc import Sequence
from dataclasses import asdict

from .._tables.cells import is_number
from .._tables.data import ReadOptions, Table
from .._tables.levels import UNSEEN, Levels
from .._tables.messages import InputError, quoted, some
from .options import Reading


def read_options(reading: Reading, target: str | None = None) -> ReadOptions:
    given = asdict(reading)
    del given["first_index"]  # Readers keep a file's own numbering.
    for name in ("missing", "not_missing"):
        given[name] = tuple(given[name] or ())
    # A number may be a position.
    return ReadOptions(
        **given, expected_names=(target,) if target and not is_number(target) else ()
    )


def resolve(table: Table, option: str, given: list[str] | None) -> list[str]:
    """Commas separate names, unless a column's own name has them."""
    return [
        table.resolve(name, f"--{option}")
        for text in given or ()
        for name in ([text] if table.find(text) else text.split(","))
    ]


def resolve_baselines(table: Table, given: list[str] | None) -> dict[str, str]:
    """A name or a level may itself hold an equals sign."""
    levels: dict[str, str] = {}
    for text in given or ():
        cuts = [(text[:at], text[at + 1 :]) for at, mark in enumerate(text) if mark == "="]
        if not cuts:
            raise InputError(f"--baseline takes COLUMN=LEVEL, not {quoted(text)}.")
        name, level = next((cut for cut in cuts if table.find(cut[0])), cuts[0])
        if levels.setdefault(name := table.resolve(name, "--baseline"), level) != level:
            raise InputError(f"--baseline names column {quoted(name)} twice.")
    return levels


def resolve_class(labels: Sequence[str], name: str | None) -> int | None:
    """The position of the class that --reference names."""
    if name is None:
        return None
    if (position := Levels(labels).code(name)) == UNSEEN:
        raise InputError(f"--reference: {quoted(name)} is none of the classes, {some(labels, 15)}.")
    return position
