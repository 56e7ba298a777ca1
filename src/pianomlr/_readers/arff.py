"""Weka's ARFF, with dense or sparse rows."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._tables.data import BLOCK_CELLS, ReadOptions, Table, TextFrame, column_names
from .._tables.messages import InputError, counted, quoted
from . import limits
from ._delimited import Grid
from .text import Lines

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
# As in Weka, commas and blanks alike part the values, and braces and comments need no space.
_TOKEN = re.compile(rf"""[\s,]*+(?:%.*|({_QUOTED}|[{{}}]|[^\s,{{}}%'"][^\s,{{}}%]*+)|$)""")
# Files that Weka would refuse often have spaces in bare values, or nothing between two commas.
_BETWEEN_COMMAS = re.compile(rf"""\s*+({_QUOTED}|(?!['"])[^,%]*+)\s*+(,|%.*|$)""")
_WEIGHT = re.compile(r"[\s,]*+\{\s*+([-+.\deE]++)\s*+\}\s*+(?:%.*)?$")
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
            cells, numbers, weights = [], [], []
            for statement in statements:
                values, weight = _weighed(statement)
                cells += _row(values, omitted)
                weights.append(weight)
                numbers.append(lines.taken)
                if len(cells) >= BLOCK_CELLS:
                    break
            if not numbers:
                return
            yield Table(
                file=lines.file,
                lines=np.array(numbers, np.int64),
                frame=TextFrame(names, Grid.of(cells, len(names))),
                weights=None if set(weights) == {1} else np.array(weights),
                marks_missing=True,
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
            attributes.append(_Attribute(name, True, _first_label(kind)))
        elif kind.lower().startswith(("numeric", "real", "integer")):
            attributes.append(_Attribute(name, False, "0"))
        elif kind.lower().startswith(("string", "date")):
            attributes.append(_Attribute(name, False, ""))
        else:
            raise SyntaxError(f"attributes of type {quoted(kind)} are not supported")
    raise SyntaxError("the file ends before @data")


def _first_label(kind: str) -> str:
    labels = kind[1 : kind.rindex("}")]
    return _unquoted(((_between_commas(labels) if "," in labels else _tokens(labels)) or [""])[0])


def _weighed(statement: str) -> tuple[str, float]:
    """A row without its weight, and that."""
    start = statement.rfind("{")
    if start <= 0 or not (found := _WEIGHT.match(statement, start)):
        return statement, 1.0
    if any(token[0] == "%" for token in re.findall(rf"{_QUOTED}|%", statement[:start])):
        return statement, 1.0  # It is part of a comment.
    try:
        weight = float(found[1])
    except ValueError:
        weight = math.nan
    if not 0 <= weight < math.inf:
        raise SyntaxError(f"the weight {quoted(found[1])} is not a number of at least 0")
    return statement[:start].rstrip().removesuffix(","), weight


def _row(statement: str, omitted: list[str]) -> list[str]:
    if statement.startswith("{"):
        return _sparse_row(statement, omitted)
    if re.search(r"""['"%?\s]""", statement):
        row = list(map(_unquoted, _between_commas(statement)))
    else:
        row = statement.split(",")
    if len(row) != len(omitted):
        row = list(map(_unquoted, _tokens(statement)))
    if len(row) != len(omitted):
        raise SyntaxError(f"{counted(len(row), 'value')} for {len(omitted):,} attributes")
    return row


def _sparse_row(statement: str, omitted: list[str]) -> list[str]:
    row, tokens = omitted.copy(), _tokens(statement)
    if tokens[-1] != "}":
        raise SyntaxError(f"cannot read {quoted(statement)}")
    pairs = list(zip(tokens[1:-1:2], tokens[2:-1:2], strict=False))
    if len(tokens) % 2 or not all(index.isdecimal() for index, _ in pairs):
        # A bare value with spaces in it.
        pairs = re.findall(
            r"(\S*)\s*([^,]*),\s*", statement[1 : statement.rindex("}")].strip() + ","
        )
    for index, value in pairs:
        if not (index.isdecimal() and len(index) < 10 and value):
            raise SyntaxError(f"cannot read {quoted(statement)}")
        if int(index) >= len(row):
            raise SyntaxError(f"index {index} is beyond the {len(row):,} attributes")
        row[int(index)] = _unquoted(value)
    return row


def _tokens(text: str) -> list[str]:
    tokens: list[str] = []
    position = 0
    while found := _TOKEN.match(text, position):
        if found[1] is None:
            return tokens
        tokens.append(found[1])
        position = found.end()
    raise SyntaxError(f"cannot read {quoted(text[position:].lstrip(', '))}")


def _between_commas(text: str) -> list[str]:
    """Nothing, if commas do not part the values."""
    values, position = [], 0
    while found := _BETWEEN_COMMAS.match(text, position):
        values.append(found[1])
        if found[2] != ",":
            return values
        position = found.end()
    return []


def _unquoted(token: str) -> str:
    if token[:1] in ("'", '"'):
        return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[1]), token[1:-1])
    return "" if token.strip() == "?" else token.strip()
