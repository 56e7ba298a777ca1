"""From the command's options to the readers'."""

from dataclasses import asdict

from .._tables.data import ReadOptions
from .options import Reading


def read_options(reading: Reading, target: str | None = None) -> ReadOptions:
    given = asdict(reading)
    del given["first_index"]  # Readers keep a file's own numbering.
    for name in ("missing", "not_missing"):
        given[name] = tuple(given[name] or ())
    return ReadOptions(**given, expected_names=(target,) if target else ())
