"""Tell a file's format from its content, and read it in blocks of rows or whole.

A format's reader is imported when a file needs it, since some are slow to import.
"""

import lzma
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import polars as pl

from .._storage.model_file import begins_model_file
from .._tables.data import Data, Matrix, ReadOptions, Table, TextFrame
from .._tables.messages import InputError, some
from . import limits
from ._delimited import Grid
from .arff import is_arff, read_arff
from .columnar import read_feather, read_parquet
from .delimited import read_delimited
from .records import is_fasttext, is_json_lines, not_json_lines, read_fasttext, read_json_lines
from .source import CHUNK_BYTES, Source, open_source, packer_of
from .svmlight import is_svmlight, read_svmlight
from .text import Lines
from .transposed import transposed

_AS_CSV = "save it as CSV or Parquet"
# How each begins.
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file: save it as plain .xlsx or CSV",
    rb"\x93NUMPY": "a single NumPy array: use numpy.savez(file, X=X, y=y)",
    rb"\x28\xb5\x2f\xfd": "packed with zstd: unpack it first",
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": "a 7-Zip or RAR archive: unpack it first",
    rb".{257}ustar[\0 ]": "a tar archive: unpack it with tar -xf, and give the file inside",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": f"a Stata file: {_AS_CSV} (pandas.read_stata)",
    rb"\$FL[23]@": f"an SPSS file: {_AS_CSV} (pandas.read_spss)",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": f"a SAS file: {_AS_CSV} (pandas.read_sas)",
    rb"RD[AX][23]\n|X\n\0\0\0[\x02\x03]": "an R data file: save it with write.csv",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file: {_AS_CSV}",
    rb"\x89HDF\r\n": f"an HDF5 file: {_AS_CSV}",
    rb"SQLite format 3\0": "an SQLite database: export the table as CSV",
    rb"\x80[\x02-\x05]": f"a pickle, which could run code: {_AS_CSV}",
    rb"\xff{4}..\0\0|FEA1": "an Arrow stream or a Feather file of version 1: save it as Parquet",
    rb"(?i)(?:\xef\xbb\xbf)?\s*%%?MatrixMarket": (
        "a Matrix Market file, which has no labels: read it with scipy.io.mmread, make its rows "
        "the samples, and save it with their labels by sklearn.datasets.dump_svmlight_file"
    ),
    rb"%PDF-": "a PDF document: save its table as CSV",
}
_FORMATS = "CSV, TSV, xlsx, Parquet, Feather, JSON Lines, ARFF, fastText, svmlight or npz"


def read_blocks(path: str, options: ReadOptions) -> Iterator[Data]:
    """Yield at least one block of at least one row. The path "-" is standard input."""
    if options.transpose:
        yield read_whole(path, options)
        return
    with open_source(path) as source:
        yield from _filled_blocks(source, options)


def _filled_blocks(source: Source, options: ReadOptions) -> Iterator[Data]:
    found = False
    for block in _blocks(source, options):
        if len(block):
            found = True
            yield _with_decimal(block)
    if not found:
        raise InputError(f"{source.name} has no rows of data.")


def _with_decimal(block: Data) -> Data:
    """Other formats than delimited text have a decimal mark only in their cells of text."""
    if isinstance(block, Matrix) or block.dialect.separator:
        return block
    decimal = block.options.decimal or block.dialect.decimal or block.options.usual.decimal
    return replace(block, dialect=replace(block.dialect, decimal=decimal))


def read_whole(path: str, options: ReadOptions) -> Data:
    """For a fit. It stops as soon as it is plain that memory could not hold that."""
    if not options.transpose:
        return _whole(path, options)
    as_cells = replace(options, header=False, expected_names=(), only_column=None, only_text=False)
    table = transposed(_whole(path, replace(as_cells, keep_blank=False)), options.header)
    return replace(table, options=options)


def _whole(path: str, options: ReadOptions) -> Data:
    blocks: list[Any] = []
    budget = limits.MemoryBudget()
    with open_source(path) as source:
        for block in _filled_blocks(source, options):
            budget.add(block, source.share_read())
            blocks.append(block)
    if len(blocks) == 1:
        first: Data = blocks[0]
        return first
    whole = _stacked_tables(blocks) if isinstance(blocks[0], Table) else _stacked_matrices(blocks)
    weights = None
    if any(block.weights is not None for block in blocks):
        weights = np.concatenate(
            [np.ones(len(b)) if b.weights is None else b.weights for b in blocks]
        )
    return replace(whole, lines=np.concatenate([block.lines for block in blocks]), weights=weights)


def _stacked_tables(tables: list[Table]) -> Table:
    """The last knows most: every column, and the decimal mark."""
    last = tables[-1]
    frames: list[Any] = [table.frame for table in tables]
    if isinstance(last.frame, TextFrame):
        return replace(last, frame=TextFrame(last.names, Grid.stacked([f.cells for f in frames])))
    return replace(last, frame=pl.concat(frames, rechunk=False))


def _stacked_matrices(matrices: list[Matrix]) -> Matrix:
    import scipy.sparse as sp

    width = max(matrix.values.shape[1] for matrix in matrices)
    for matrix in matrices:
        matrix.values.resize(len(matrix), width)
    values = sp.vstack([matrix.values for matrix in matrices], format="csr")
    labels = pl.concat([matrix.labels for matrix in matrices if matrix.labels is not None])
    return replace(matrices[0], values=values, labels=labels)


def _blocks(source: Source, options: ReadOptions) -> Iterator[Data]:
    for mark, description in _OTHER_FORMATS.items():
        if re.match(mark, source.head, re.DOTALL):
            raise InputError(f"{source.name} is {description}.")
    if packer_of(source.head):
        raise _packed_twice(source)
    if source.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_blocks(source, options)
    if source.head.startswith(b"PAR1") and not source.head[4:5].decode("latin-1").isprintable():
        return read_parquet(source, options)
    if source.head.startswith(b"ARROW1\0\0"):
        return read_feather(source, options)
    if begins_model_file(source.head):
        raise InputError(f"{source.name} is a model file, where data was expected.")
    return _text_blocks(source, options)


def _text_blocks(source: Source, options: ReadOptions) -> Iterator[Data]:
    utf16 = source.head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"))
    controls = sum(byte < 9 or 13 < byte < 27 for byte in source.head[:1024] if byte)
    if controls > 4 and not utf16 and not options.encoding and not options.separator:
        raise InputError(f"{source.name} is not text, nor any of {_FORMATS}.")
    lines = Lines(source, options)
    start = lines.peek(2**16)
    if is_arff(start):
        return read_arff(lines, options)
    if options.separator is None:
        if is_json_lines(start):
            return read_json_lines(lines, options)
        if is_fasttext(start):
            return read_fasttext(lines, options)
        if is_svmlight(source.name, start):
            return read_svmlight(lines, options)
    if re.match(r'\s*(?:\{\s*"|\[\s*\{|\[\n)', start):
        raise not_json_lines(source.name)
    if start.lstrip().startswith(("<?xml", "<!DOCTYPE", "<html")):
        raise InputError(f"{source.name} looks like XML or HTML. Save it as {_FORMATS}.")
    return read_delimited(lines, options)


def _archive_blocks(source: Source, options: ReadOptions) -> Iterator[Data]:
    try:
        with ZipFile(source.seekable()) as archive:
            limits.check_archive(source.name, archive)
            members = archive.namelist()
            if any(member.endswith(".npy") for member in members):
                from .npz import read_npz

                yield from read_npz(source.name, archive, options)
            elif "xl/workbook.xml" in members:
                from .workbook import read_workbook

                yield from read_workbook(source, archive, options)
            else:
                member = archive.getinfo(_only_file(source, members))
                with archive.open(member) as file:
                    source.share_read = lambda: file.tell() / member.file_size
                    chunks = iter(lambda: file.read(CHUNK_BYTES), b"")
                    inner = Source(source.name, next(chunks, b""), chunks, None, unpacked=True)
                    yield from _blocks(inner, options)
    except (BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError) as error:
        raise InputError(f"{source.name} is damaged or incomplete ({error}).") from error


def _only_file(source: Source, members: list[str]) -> str:
    if "content.xml" in members or "xl/workbook.bin" in members:
        raise InputError(f"{source.name} is an ods or xlsb workbook: save it as .xlsx or CSV.")
    if source.unpacked:
        raise _packed_twice(source)
    # Not folders, nor the hidden files that macOS adds.
    files = [name for name in members if not re.search(r"/$|(?:^|/)\.[^/]*$", name)]
    if len(files) != 1:
        raise InputError(
            f"{source.name} is a zip archive of {some(files) or 'nothing'}, where one file was "
            "expected. Unpack it, and give the one with the data."
        )
    return files[0]


def _packed_twice(source: Source) -> InputError:
    return InputError(f"{source.name} is packed twice: unpack it first.")
