"""The bytes of a file or of standard input, unpacked if gzip, bzip2 or xz packed them."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import IO, Any

from .._tables.messages import InputError
from . import limits

CHUNK_BYTES = 4 * 2**20
# By name: how a file begins, and what opens it.
_PACKERS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](?:1AY|\x17rE)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}


@dataclass
class Source:
    name: str
    head: bytes  # The first chunk, which tells the format.
    rest: Iterator[bytes]
    file: IO[bytes] | None  # The file itself, if it can be read in any order.
    unpacked: bool = False
    share_read: Callable[[], float] = lambda: 1.0  # Of the file so far; 1 if that is unknown.

    def chunks(self) -> Iterator[bytes]:
        return chain([self.head], self.rest)

    def seekable(self) -> IO[bytes]:
        """For formats whose index is at the end. A pipe has to be read whole."""
        self.share_read = lambda: 1.0
        if self.file is None:
            self.file = io.BytesIO()
            self.file.writelines(self.chunks())
        self.file.seek(0)
        return self.file


@contextmanager
def open_source(path: str) -> Iterator[Source]:
    """Open `path`, where "-" is standard input."""
    with ExitStack() as stack:
        name = "standard input" if path == "-" else path
        file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        head = file.read(CHUNK_BYTES)
        rest = iter(lambda: file.read(CHUNK_BYTES), b"")
        size = os.path.getsize(path) if path != "-" and file.seekable() else 0
        if packer := packer_of(head):
            packed = _CountingReader(chain([head], rest))
            chunks = _unpack(name, packer, packed)
            yield Source(
                name,
                next(chunks, b""),
                chunks,
                None,
                True,
                lambda: packed.count / size if size else 1,
            )
        else:
            yield Source(
                name,
                head,
                rest,
                file if size else None,
                False,
                lambda: file.tell() / size if size else 1,
            )


def packer_of(head: bytes) -> str | None:
    return next((name for name, (mark, _) in _PACKERS.items() if re.match(mark, head)), None)


class _CountingReader:
    """Chunks as a file, counting the bytes that it hands out."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self.count = 0
        self._chunks = chunks
        self._current = io.BytesIO()

    def read(self, size: int, /) -> bytes:
        data = self._current.read(size)
        while len(data) < size and (chunk := next(self._chunks, b"")):
            self._current = io.BytesIO(chunk)
            data += self._current.read(size - len(data))
        self.count += len(data)
        return data

    def seekable(self) -> bool:
        return False


def _unpack(name: str, packer: str, packed: _CountingReader) -> Iterator[bytes]:
    size = 0
    try:
        with _PACKERS[packer][1](packed) as file:
            while chunk := file.read(CHUNK_BYTES):
                size += len(chunk)
                limits.check_expansion(name, packed.count, size)
                yield chunk
    except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
        raise InputError(f"{name} is a damaged or incomplete {packer} file ({error}).") from error
