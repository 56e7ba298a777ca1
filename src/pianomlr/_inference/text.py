"""Paragraphs and tables, laid out for a terminal or a notebook. Users' text stays text."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_WIDTH = 100
# Control characters, and those that reverse the direction of the text after them.
_INVISIBLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class Table(NamedTuple):
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int  # these come first and are aligned left; the others hold numbers


Block = str | Table


def visible(text: str) -> str:
    """`text` with the characters that would act on a terminal spelt out."""
    return _INVISIBLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def as_text(blocks: Sequence[Block]) -> str:
    return "\n\n".join(
        textwrap.fill(visible(block), _WIDTH, break_long_words=False, break_on_hyphens=False)
        if isinstance(block, str)
        else _text_table(block)
        for block in blocks
    )


def as_html(blocks: Sequence[Block]) -> str:
    parts = (
        f"<p>{_escaped(block)}</p>" if isinstance(block, str) else _html_table(block)
        for block in blocks
    )
    # These classes keep MathJax 2 and 3 from reading dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _text_table(table: Table) -> str:
    rows = [[visible(cell) for cell in row] for row in (table.headers, *table.rows)]
    widths = [max(map(_cells, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])

    def padded(column: int, cell: str) -> str:
        gap = " " * (widths[column] - _cells(cell))
        return cell + gap if column < table.text_columns else gap + cell

    return "\n".join("  ".join(map(padded, range(len(row)), row)).rstrip() for row in rows)


def _cells(text: str) -> int:
    """The width of `text` in a terminal."""
    return sum(
        2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in text
        if not unicodedata.combining(letter)
    )


def _html_table(table: Table) -> str:
    def line(tag: str, row: Sequence[str]) -> str:
        cells = (
            f'<{tag} style="text-align:{"left" if column < table.text_columns else "right"}">'
            f"{_escaped(cell)}</{tag}>"
            for column, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line("td", row) for row in table.rows)
    return f"<table><thead>{line('th', table.headers)}</thead><tbody>{body}</tbody></table>"


def _escaped(text: str) -> str:
    return html.escape(visible(text))
