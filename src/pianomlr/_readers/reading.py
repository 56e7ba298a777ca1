"""Tell a file's format from its content, and read it in blocks of rows or whole."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from zipfile import BadZipFile, ZipFile

import numpy as np
import polars as pl
import scipy.sparse as sp

from .._storage.model_file import begins_model_file
from .._tables.data import Data, Matrix, ReadOptions, Table
from .._tables.messages import InputError
from . import limits
from .arff import is_arff, read_arff
from .delimited import read_delimited
from .npz import read_npz
from .parquet import read_parquet
from .source import Source, open_source
from .svmlight import is_svmlight, read_svmlight
from .text import Lines
from .workbook import read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file: save it as plain .xlsx or CSV",
    b"\x93NUMPY": "a single NumPy array: use numpy.savez(file, X=X, y=y)",
    b"\xfd7zXZ": "packed with xz: unpack it first",
    b"\x28\xb5\x2f\xfd": "packed with zstd: unpack it first",
    **{b"BZh%d1AY" % level: "packed with bzip2: unpack it first" for level in range(1, 10)},
}
_FORMATS = "CSV, TSV, xlsx, Parquet, ARFF, svmlight or npz"


def read_blocks(path: str, options: ReadOptions) -> Iterator[Data]:
    """Yield at least one block of at least one row. The path "-" is standard input."""
    with open_source(path) as source:
        found = False
        for block in _blocks(source, options):
            if len(block):
                found = True
                yield block
        if not found:
            raise InputError(f"{source.name} has no rows of data.")


def read_whole(path: str, options: ReadOptions) -> Data:
    blocks = list(read_blocks(path, options))
    if len(blocks) == 1:
        return blocks[0]
    lines = np.concatenate([block.lines for block in blocks])
    if tables := [block for block in blocks if isinstance(block, Table)]:
        frame = pl.concat([table.frame for table in tables], rechunk=False)
        return replace(tables[-1], frame=frame, lines=lines)

    matrices = [block for block in blocks if isinstance(block, Matrix)]
    width = max(matrix.values.shape[1] for matrix in matrices)
    for matrix in matrices:
        matrix.values.resize(len(matrix), width)
    values = sp.vstack([matrix.values for matrix in matrices], format="csr")
    labels = pl.concat([matrix.labels for matrix in matrices if matrix.labels is not None])
    return replace(matrices[0], values=values, labels=labels, lines=lines)


def _blocks(source: Source, options: ReadOptions) -> Iterator[Data]:
    for mark, description in _OTHER_FORMATS.items():
        if source.head.startswith(mark):
            raise InputError(f"{source.name} is {description}.")
    if source.head.startswith(b"PK\x03\x04"):
        return _archive_blocks(source, options)
    if source.head.startswith(b"PAR1") and not source.head[4:5].decode("latin-1").isprintable():
        return read_parquet(source, options)
    if begins_model_file(source.head):
        raise InputError(f"{source.name} is a model file, where data was expected.")

    utf16 = source.head.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"))
    controls = sum(byte < 9 or 13 < byte < 27 for byte in source.head[:1024] if byte)
    if controls > 4 and not utf16 and not options.encoding:
        raise InputError(f"{source.name} is not text, nor any of {_FORMATS}.")
    lines = Lines(source, options.encoding)
    start = lines.peek(2**16)
    if is_arff(start):
        return read_arff(lines, options)
    if options.separator is None and is_svmlight(source.name, start):
        return read_svmlight(lines, options)
    if start.lstrip().startswith(('{"', "[{", "{\n", "[\n", "<?xml", "<!DOCTYPE", "<html")):
        raise InputError(f"{source.name} looks like JSON or markup. Save it as {_FORMATS}.")
    return read_delimited(lines, options)


def _archive_blocks(source: Source, options: ReadOptions) -> Iterator[Data]:
    try:
        with ZipFile(source.seekable()) as archive:
            limits.check_archive(source.name, archive)
            members = archive.namelist()
            if any(member.endswith(".npy") for member in members):
                yield from read_npz(source.name, archive, options)
            elif "xl/workbook.xml" in members:
                yield from read_workbook(source, archive, options)
            else:
                raise InputError(
                    f"{source.name} is a zip archive, but neither xlsx nor npz. "
                    f"Unpack it, or save the data as {_FORMATS}."
                )
    except (BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise InputError(f"{source.name} is damaged or incomplete ({error}).") from error
