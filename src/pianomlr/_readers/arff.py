"""Weka's ARFF, with dense or sparse rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._tables.data import BLOCK_CELLS, ReadOptions, Table, column_names
from .._tables.messages import InputError, counted, quoted
from . import limits
from .delimited import frame_of
from .text import Lines

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_VALUE = re.compile(rf"""\s*+({_QUOTED}|(?!['"])[^,%]*+)\s*+(,|%.*|$)""")
_PAIR = re.compile(rf"""\s*+([0-9]{{1,9}})\s++({_QUOTED}|[^,'"]++)\s*+(,|$)""")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}


@dataclass(frozen=True)
class _Attribute:
    name: str
    nominal: bool
    omitted: str  # What a sparse row means by leaving it out.


def is_arff(text: str) -> bool:
    return bool(re.match(r"(?:\s++|%.*+)*+@(?:relation|attribute)\b", text, re.IGNORECASE))


def read_arff(lines: Lines, options: ReadOptions) -> Iterator[Table]:
    statements = (text for line in lines if (text := line.strip()) and text[0] != "%")
    try:
        attributes = _attributes(statements)
        limits.check_count(lines.file, len(attributes), "columns", limits.MAX_COLUMNS)
        names = column_names([attribute.name for attribute in attributes])
        omitted = [attribute.omitted for attribute in attributes]
        nominal = frozenset(n for n, a in zip(names, attributes, strict=True) if a.nominal)
        while True:
            cells, numbers = [], []
            for statement in statements:
                cells += _row(statement, omitted)
                numbers.append(lines.taken)
                if len(cells) >= BLOCK_CELLS:
                    break
            if not numbers:
                return
            yield Table(
                file=lines.file,
                lines=np.array(numbers, np.int64),
                frame=frame_of(cells, names),
                options=options,
                target=names[-1],
                nominal=nominal,
            )
    except SyntaxError as error:
        raise InputError(f"{lines.file}, line {lines.taken}: {error}.") from error


def _attributes(statements: Iterator[str]) -> list[_Attribute]:
    attributes: list[_Attribute] = []
    for statement in statements:
        if statement.lower().startswith("@data") and attributes:
            return attributes
        if statement.lower().startswith("@relation"):
            continue
        if not (declared := _ATTRIBUTE.fullmatch(statement)):
            raise SyntaxError(f"expected @attribute NAME TYPE, not {quoted(statement)}")
        name, kind = _unquoted(declared[1]), declared[2]
        if kind[0] == "{" and "}" in kind:
            attributes.append(_Attribute(name, True, _values(kind[1 : kind.rindex("}")])[0]))
        elif kind.lower().startswith(("numeric", "real", "integer")):
            attributes.append(_Attribute(name, False, "0"))
        elif kind.lower().startswith(("string", "date")):
            attributes.append(_Attribute(name, False, ""))
        else:
            raise SyntaxError(f"attributes of type {quoted(kind)} are not supported")
    raise SyntaxError("the file ends before @data")


def _row(statement: str, omitted: list[str]) -> list[str]:
    if statement[0] == "{" and statement[-1] == "}":
        row = omitted.copy()
        body = statement[1:-1].strip()
        for pair in _matches(_PAIR, body) if body else ():
            if int(pair[1]) >= len(row):
                raise SyntaxError(f"index {pair[1]} is beyond the {len(row):,} attributes")
            row[int(pair[1])] = _unquoted(pair[2])
        return row
    row = _values(statement)
    if len(row) != len(omitted):
        raise SyntaxError(f"{counted(len(row), 'value')} for {len(omitted):,} attributes")
    return row


def _values(text: str) -> list[str]:
    if re.search(r"""['"%?\s]""", text):
        return [_unquoted(value[1]) for value in _matches(_VALUE, text)]
    return text.split(",")


def _matches(pattern: re.Pattern[str], text: str) -> Iterator[re.Match[str]]:
    """Consecutive matches, each but the last ending in a comma."""
    position = 0
    while match := pattern.match(text, position):
        yield match
        if match.groups()[-1] != ",":
            return
        position = match.end()
    raise SyntaxError(f"cannot read {quoted(text[position:])}")


def _unquoted(token: str) -> str:
    if token[:1] in ("'", '"'):
        return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), token[1:-1])
    return "" if token.strip() == "?" else token.strip()
