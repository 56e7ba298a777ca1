"""Formats with one record on each line: JSON Lines, and fastText's labelled text."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._tables.data import BLOCK_CELLS, ReadOptions, Table, TextFrame, column_names
from .._tables.messages import InputError, some
from . import limits
from ._delimited import Grid
from .text import Lines

_LABEL = re.compile(r"(?<!\S)__label__(\S+)")
_DICTIONARY_COST = 16  # How many cells of a block one cell of a record counts for.
# Numbers keep their spelling, as they do in a CSV file.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def is_fasttext(text: str) -> bool:
    return text.lstrip().startswith("__label__")


def is_json_lines(text: str) -> bool:
    """Also below a comment or a code fence, which the reader then refuses by its line."""
    return bool(re.match(r'(?:\s++|(?://|#|```).*+)*+\{ *".*\}[ \t]*\n', text))


def read_fasttext(lines: Lines, options: ReadOptions) -> Iterator[Table]:
    def record(line: str) -> dict[str, str]:
        labels = list(dict.fromkeys(_LABEL.findall(line)))
        if len(labels) > 1:
            raise InputError(
                f"{lines.file}, line {lines.taken}: several labels ({some(labels)}), and a model "
                "predicts one class for each row."
            )
        return {"label": "".join(labels), "text": _LABEL.sub("", line).strip()}

    records = (record(line) for line in lines if not line.isspace())
    return _tables(lines, records, options, {"text": "text"}, target="label")


def read_json_lines(lines: Lines, options: ReadOptions) -> Iterator[Table]:
    roles: dict[str, str] = {}

    def cells(value: Any, name: str) -> Iterator[tuple[str, str]]:
        if isinstance(value, dict):
            for key, item in value.items():
                yield from cells(item, f"{name}.{key}" if name else key)
        elif isinstance(value, list):
            roles[name] = "nested"
            yield name, json.dumps(value)
        else:
            yield name, "" if value is None else str(value)

    def record(line: str) -> dict[str, str]:
        try:
            if not isinstance(value := _DECODER.decode(line), dict):
                raise ValueError("it is no object")
            found = dict(cells(value, ""))
            if "\\u" in line:
                "".join([*found, *found.values()]).encode()  # Half of a surrogate pair is no text.
        except (ValueError, RecursionError) as error:
            reason = getattr(error, "msg", error)
            raise InputError(
                f"{lines.file}, line {lines.taken}: not valid JSON Lines ({reason})."
            ) from error
        by_column = all(isinstance(item, dict | list) for item in value.values())
        if by_column and lines.taken == 1 and not lines.remain():
            raise not_json_lines(lines.file)
        return found

    return _tables(lines, (record(line) for line in lines if not line.isspace()), options, roles)


def not_json_lines(file: str) -> InputError:
    return InputError(
        f"{file} is JSON, but not one object on each line. Save it as JSON Lines: in pandas, "
        'to_json(orient="records", lines=True).'
    )


def _tables(
    lines: Lines,
    records: Iterable[dict[str, str]],
    options: ReadOptions,
    roles: dict[str, str],
    target: str | None = None,
) -> Iterator[Table]:
    """A key that a record lacks is missing there. Later blocks may gain columns."""
    keys: dict[str, str] = {}
    block: list[dict[str, str]] = []
    numbers: list[int] = []

    def table() -> Table:
        names = column_names(list(keys))
        grid = Grid.of([record.get(key, "") for record in block for key in keys], len(keys))
        return Table(
            file=lines.file,
            lines=np.array(numbers, np.int64),
            frame=TextFrame(names, grid),
            options=options,
            target=target,
            roles={name: roles[key] for name, key in zip(names, keys, strict=True) if key in roles},
        )

    size = 0
    for record in records:
        keys |= record
        limits.check_count(lines.file, len(keys), "columns", limits.MAX_COLUMNS)
        block.append(record)
        numbers.append(lines.taken)
        size += _DICTIONARY_COST * len(record)
        if keys and max(size, len(block) * len(keys)) >= BLOCK_CELLS:
            yield table()
            block, numbers, size = [], [], 0
    if block and keys:
        yield table()
