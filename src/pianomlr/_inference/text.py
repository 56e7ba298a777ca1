"""Paragraphs and tables, laid out for a terminal or as HTML. Users' text stays text."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_WIDTH = 100
_GAP = "  "
_NARROWEST = 20  # characters, of a column that is worth wrapping
# Control characters, and those that reverse the direction of the text after them.
_INVISIBLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Table(NamedTuple):
    """Without headers, each row is a name and its value."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int  # these come first and are aligned left; the others hold numbers
    title: str = ""
    note: str = ""
    ends_in_text: bool = False  # whether the last column is aligned left as well

    def is_text(self, column: int) -> bool:
        return column < self.text_columns or (self.ends_in_text and column == len(self.headers) - 1)


Block = str | Table


def visible(text: str) -> str:
    """`text` with the characters that would act on a terminal spelt out."""
    return _INVISIBLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def as_text(blocks: Sequence[Block], width: int | None = None) -> str:
    """With a `width`, a table's last column of text is wrapped to it. No line ends in a space."""
    return "\n\n".join(
        _paragraph(block, width or _WIDTH) if isinstance(block, str) else _text_table(block, width)
        for block in blocks
    )


def as_html(blocks: Sequence[Block]) -> str:
    parts = (
        f"<p>{_escaped(block)}</p>" if isinstance(block, str) else _html_table(block)
        for block in blocks
    )
    # These classes keep MathJax 2 and 3 from reading dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _paragraph(text: str, width: int, indent: str = "") -> str:
    lines = textwrap.wrap(
        visible(text), width - len(indent), break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(indent + line for line in lines)


def _text_table(table: Table, width: int | None) -> str:
    indent = _GAP if table.title else ""
    lines = [visible(table.title)] if table.title else []
    if table.rows or not table.note:
        lines += _text_rows(table, width, indent)
    if table.note:
        lines.append(_paragraph(table.note, width or _WIDTH, indent))
    return "\n".join(line.rstrip() for line in lines)


def _text_rows(table: Table, width: int | None, indent: str) -> Iterator[str]:
    rows = [[visible(cell) for cell in row] for row in (table.headers, *table.rows) if row]
    widths = [max(map(_cells, column)) for column in zip(*rows, strict=True)]
    margin = indent + "".join(" " * size + _GAP for size in widths[:-1])
    wraps = table.is_text(len(widths) - 1) and width and width - len(margin) >= _NARROWEST
    if table.headers:
        rule = ["-" * size for size in widths]
        rule[-1] = rule[-1][: width - len(margin)] if width and wraps else rule[-1]
        rows.insert(1, rule)

    def padded(column: int, cell: str) -> str:
        gap = " " * (widths[column] - _cells(cell))
        return cell + gap if table.is_text(column) else gap + cell

    for row in rows:
        cells = list(map(padded, range(len(row)), row))
        if width and wraps:
            cells[-1] = _paragraph(row[-1], width, margin).lstrip()
        yield indent + _GAP.join(cells)


def _cells(text: str) -> int:
    """The width of `text` in a terminal."""
    return sum(
        2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in text
        if not unicodedata.combining(letter)
    )


def _html_table(table: Table) -> str:
    def cell(tag: str, column: int, text: str) -> str:
        style = "left" if table.is_text(column) else "right;white-space:nowrap"
        return f'<{tag} style="text-align:{style}">{_escaped(text)}</{tag}>'

    def line(first: str, others: str, row: Sequence[str]) -> str:
        cells = (cell(others if at else first, at, text) for at, text in enumerate(row))
        return f"<tr>{''.join(cells)}</tr>"

    head = f"<thead>{line('th', 'th', table.headers)}</thead>" if table.headers else ""
    body = "".join(line("td" if table.headers else "th", "td", row) for row in table.rows)
    return (
        (f"<h3>{_escaped(table.title)}</h3>" if table.title else "")
        + (f"<table>{head}<tbody>{body}</tbody></table>" if table.rows else "")
        + (f'<p class="note">{_escaped(table.note)}</p>' if table.note else "")
    )


def _escaped(text: str) -> str:
    return html.escape(visible(text))
