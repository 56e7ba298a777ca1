"""Writing results as CSV, to standard output or to a file that is no input."""

import io
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import polars as pl

from .._inference.text import visible
from .._storage.atomic import check_writable, replacing
from .._tables.messages import InputError

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20].", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_PLAIN = r"^[\p{L}\p{N}][\p{L}\p{N} _.:/+-]*$"  # Cells that `csv_cell` leaves as they are.
_MANY_CELLS = 1000  # From which it pays to find those first.


def csv_cell(text: str) -> str:
    """`text` as a cell that a spreadsheet will not run and a terminal will not obey."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = f"'{text}"
    text = "\n".join("\t".join(map(visible, line.split("\t"))) for line in text.split("\n"))
    # Semicolons and tabs are quoted too, as other spreadsheets split on them.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;\t"\n]|^$', text) else text


def csv_cells(texts: Sequence[str]) -> pl.Series:
    """`csv_cell` of each, except that an empty one stays so."""
    if len(texts) < _MANY_CELLS:
        return pl.Series([text and csv_cell(text) for text in texts], dtype=pl.String)
    cells = pl.Series(texts, dtype=pl.String)
    others = (~cells.str.contains(_PLAIN)).arg_true()
    return cells.scatter(others, [texts[at] and csv_cell(texts[at]) for at in others])


class CsvWriter:
    """The header waits for the first rows, so that a refused input prints nothing."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._started = file, False

    def write(self, header: Sequence[str], columns: Sequence[pl.Series]) -> None:
        """Columns of text have been through `csv_cells`."""
        frame = pl.DataFrame({str(at): column for at, column in enumerate(columns)})
        text = io.BytesIO()
        if not self._started:
            text.write((",".join(map(csv_cell, header)) + "\n").encode())
        frame.write_csv(text, include_header=False, quote_style="never")
        self._file.write(text.getbuffer())
        self._started = True


@contextmanager
def csv_output(path: Path | None) -> Iterator[CsvWriter]:
    """A file appears only once it is whole."""
    if path is None:
        yield CsvWriter(sys.stdout.buffer)
        return
    with replacing(path) as scratch, scratch.open("wb") as file:
        yield CsvWriter(file)


def same_file(first: str | Path, second: str | Path) -> bool:
    first, second = Path(first).resolve(), Path(second).resolve()
    return first == second or (first.exists() and second.exists() and first.samefile(second))


def check_outputs(outputs: Mapping[str, Path | None], *inputs: str | Path | None) -> None:
    """Before the work, and so that no input is overwritten. The keys are the options."""
    taken = [path for path in inputs if path is not None and path != "-"]
    for option, path in outputs.items():
        if path is None:
            continue
        if str(path) == "-":
            raise InputError(f"{option} needs a file, not standard output.")
        if any(same_file(path, other) for other in taken):
            raise InputError(f"{option} would overwrite {path}, which this command also uses.")
        check_writable(path)
        taken.append(path)
