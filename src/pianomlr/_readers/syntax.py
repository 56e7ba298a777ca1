"""How a delimited file separates and quotes its cells, judged from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from .._tables.cells import is_number
from .._tables.data import ReadOptions
from .._validation.names import name_key, name_keys
from . import limits
from .layout import SAMPLE_ROWS, filled

NO_SEPARATOR = "\x01"
# Commas come last, as they lose a tie with semicolons by being decimal marks.
_SEPARATORS = "\t;|,"
_TITLE_ROWS = 10  # Among which a header is looked for above free text.

csv.field_size_limit(max(csv.field_size_limit(), limits.MAX_LINE_BYTES))


@dataclass(frozen=True)
class Syntax:
    separator: str
    quote: str  # Empty for none.
    enclosing: bool = True  # Whether quotes can hold separators and line ends.

    def rows(self, sample: list[str]) -> Iterator[tuple[list[str], int]]:
        """The first rows that are not blank, each with the number of lines up to its end."""
        encloses = self.enclosing and self.quote
        reader = csv.reader(
            sample,
            delimiter=self.separator,
            quotechar=self.quote if encloses else None,
            quoting=csv.QUOTE_MINIMAL if encloses else csv.QUOTE_NONE,
            skipinitialspace=True,
        )
        for row in islice((row for row in reader if any(map(str.strip, row))), SAMPLE_ROWS):
            yield (row if encloses else list(map(self._unwrapped, row))), reader.line_num

    def cells(self, line: str) -> list[str]:
        return next((row for row, _ in self.rows([line])), [])

    def _unwrapped(self, cell: str) -> str:
        return cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == self.quote else cell


def find_syntax(sample: list[str], separator: str | None, options: ReadOptions) -> Syntax:
    if options.only_column and name_key(sample[0].strip('"\n')) == name_key(options.only_column):
        separator = separator or NO_SEPARATOR
    return _with_quotes(sample, separator or _find_separator(sample, options), options)


def above_notes(sample: list[str]) -> list[str]:
    """Where spaces part the cells, the words of a note or a comment would count as columns."""
    later = range(len(sample) // 2 + 1, len(sample))
    return sample[: next((at for at in later if re.match(r"# |\s*\Z", sample[at])), None)]


def is_aligned_by_tabs(sample: list[str], syntax: Syntax) -> bool:
    """Whether a run of tabs only pads a cell, rather than holding empty ones.

    Then a row has a value for each name, yet not below it, which no row of a true TSV has.
    """
    if syntax.separator != "\t" or not any("\t\t" in line.strip() for line in sample):
        return False
    rows = [row for row, _ in syntax.rows(sample) if len(filled(row)) > 1]
    if len(rows) < 2:
        return False
    first, *others = map(filled, rows)
    if len(set(map(len, rows))) == 1 and any(map(is_number, rows[0])):  # No header, and gaps.
        return False
    if first[0] or any(len(places) > len(first) for places in others):  # Rows have names.
        return False
    return any(len(places) == len(first) and places != first for places in others)


def is_plain_lines(sample: list[str], syntax: Syntax, names: Sequence[str]) -> bool:
    """Whether each line is one text, rather than a row of a table with any of these `names`."""
    rows = [row for row, _ in syntax.rows(sample)]
    keys = set(name_keys(names))
    if rows and keys.issuperset(name_keys(rows[0])):
        return False
    if syntax.separator == " ":  # Words, unless quotes make cells of them.
        return not any(" " in cell for row in rows for cell in row)
    if any(len(row) > 1 and not keys.isdisjoint(name_keys(row)) for row in rows[:_TITLE_ROWS]):
        return False
    if len(widths := set(map(len, rows))) != 1 or widths == {1}:
        return True
    # In prose, a space follows each comma.
    return not re.search(rf"\t|{re.escape(syntax.separator)}\S", "".join(sample))


def _find_separator(sample: list[str], options: ReadOptions) -> str:
    """The one that cuts most rows into the same number of fields."""
    lines = [line.strip(" \n") + "\n" for line in sample]

    def widths(separator: str, lines: list[str] = lines) -> list[int]:
        if not any(separator in line for line in lines):
            return []
        return [len(row) for row, _ in _with_quotes(lines, separator, options).rows(lines)]

    def regularity(separator: str) -> float:
        counts = Counter(widths(separator))
        most = max((count for width, count in counts.items() if width > 1), default=0)
        return most / max(1, counts.total())

    usual = options.usual.separator or ""
    candidates = _SEPARATORS if usual in _SEPARATORS + " " else usual + _SEPARATORS
    scores = {separator: regularity(separator) for separator in candidates}
    best = max(scores, key=scores.__getitem__)
    if scores[best] < 0.5 and len(sample) > (1 if usual == " " else 2):
        first, *others = widths(" ", above_notes(lines)) or [0]
        # R writes no name above its row names.
        if len(set(others)) == 1 and others[0] > 1 and first in (others[0], others[0] - 1):
            return " "
    return best if scores[best] >= 0.25 else ","


def _with_quotes(sample: list[str], separator: str, options: ReadOptions) -> Syntax:
    quotes = options.quotes
    if quotes is None and separator == options.usual.separator:
        quotes = options.usual.quotes
    if quotes is False:
        return Syntax(separator, "")
    single = not options.legacy and _has_single_quotes(sample, separator)
    syntax = Syntax(separator, "'" if single else '"')
    if quotes is None and _has_stray_quotes(sample, syntax):
        return Syntax(separator, syntax.quote, enclosing=False)
    return syntax


def _has_single_quotes(sample: list[str], separator: str) -> bool:
    """Whether they wrap whole cells, on the first line or on many, and double quotes wrap none."""
    text, edge = "".join(sample), re.escape(separator)
    if "'" not in text:
        return False

    def wrapped(quote: str, text: str) -> int:
        inside = rf"(?:[^{quote}\n]|{quote}(?! *(?:{edge}|$)))*+"
        return len(re.findall(rf"(?m)(?:^|{edge}) *+{quote}{inside}{quote}", text))

    opened, closed = len(re.findall(rf"(?m)(?:^|{edge}) *+'", text)), wrapped("'", text)
    common = wrapped("'", sample[0]) > 0 or 10 * closed >= len(sample)
    return common and closed == opened and closed > wrapped('"', text)


def _has_stray_quotes(sample: list[str], syntax: Syntax) -> bool:
    """Whether quotes would join lines that all have the same number of separators."""
    lines = [line for line in sample if line.strip()][:SAMPLE_ROWS]
    if not any(syntax.quote in line for line in lines):
        return False
    counts = {line.count(syntax.separator) for line in lines}
    if len(counts) != 1 or counts == {0}:
        return False
    return any(syntax.separator in c and "\n" in c for row, _ in syntax.rows(lines) for c in row)
