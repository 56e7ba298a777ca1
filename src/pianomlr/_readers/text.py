"""Text in any encoding and with any line ends, as blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, pairwise

from .._tables.messages import InputError, quoted, warn
from . import limits
from .source import Source

_MARKS = {  # UTF-32's marks begin like UTF-16's, so they come first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gb18030"]


class Lines:
    """A text file that can be taken a line or a block at a time, counting lines."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self.file = source.name
        self.taken = 0
        self._blocks = _blocks(source, encoding)
        self._current = ""
        self._position = 0

    def peek(self, size: int | None = None) -> str:
        """What is left of the current block, or its whole lines up to `size`; empty at the end."""
        if self._position == len(self._current):
            self._current, self._position = next(self._blocks, ""), 0
        end = None if size is None else self._current.find("\n", self._position + size) + 1
        return self._current[self._position : end or None]

    def take_block(self) -> str:
        block = self.peek()
        self._position += len(block)
        self.taken += block.count("\n")
        return block

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        if not (line := self.peek(0)):
            raise StopIteration
        self._position += len(line)
        self.taken += 1
        return line


def _blocks(source: Source, encoding: str | None) -> Iterator[str]:
    """Every line ends in one newline, the last included."""
    encoding = _marked_encoding(source.head) or encoding
    decoder = _decoder(encoding) if encoding else None
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    unfinished, lines_before = "", 0
    for chunk, following in pairwise(chain(source.chunks(), [b""])):
        final = not following
        if decoder is None and not chunk.isascii():
            encoding = _guess_encoding(source.name, chunk)
            decoder = _decoder(encoding)
        try:
            text = decoder.decode(chunk, final) if decoder else chunk.decode("ascii")
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(error.encoding, "replace")
            line = lines_before + before.count("\n") + 1
            raise InputError(
                f"{source.name}, line {line}: byte 0x{error.object[error.start]:02X} is not valid "
                f"{encoding}. Correct it, or name the file's encoding, as in --encoding cp1252."
            ) from error
        text = unfinished + newlines.decode(text, final)
        if final:  # DOS ends a file with Ctrl-Z.
            text = text.rstrip("\x1a").removesuffix("\n") + "\n"
        whole, newline, unfinished = text.rpartition("\n")
        if newline:
            yield whole + newline
            lines_before += whole.count("\n") + 1
        if len(unfinished) > limits.MAX_LINE_BYTES:
            raise InputError(
                f"{source.name}, line {lines_before + 1}: longer than the limit of "
                f"{limits.MAX_LINE_BYTES // 2**20} MiB."
            )


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        " ".encode(encoding)  # Also refuses codecs that are not for text.
    except LookupError as error:
        raise InputError(f"--encoding: {quoted(encoding)} is not a known encoding.") from error
    return codecs.getincrementaldecoder(encoding)()


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside every ASCII character.
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) > len(odd) / 2 and not even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and not odd.count(0):
        return "utf-16-be"
    return None


def _guess_encoding(file: str, chunk: bytes) -> str:
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(chunk)
    invalid = text.count("\ufffd") - chunk.count("\ufffd".encode())
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    if valid >= invalid:  # A few bad bytes in UTF-8 are then reported by line.
        return "utf-8"

    cells = [cell for cell in re.split(rb'[\r\n\t,;"]', chunk) if not cell.isascii()]
    encoding = _code_page(b" ".join(list(dict.fromkeys(cells))[:2000]))
    if encoding is None:
        raise InputError(
            f"{file} is not UTF-8, and its code page cannot be told for certain. Name it with "
            "--encoding: cp1252 (Western), cp1250 (Central European), cp1251 (Cyrillic), gbk "
            "(Chinese), cp932 (Japanese) or cp949 (Korean), for example."
        )
    example = cells[0].decode(encoding, "replace")
    warn(
        f"{file} is not UTF-8 and was read as {encoding}. "
        f"If {quoted(example)} is misspelt, name the encoding with --encoding."
    )
    return encoding


def _code_page(sample: bytes) -> str | None:
    with suppress(UnicodeDecodeError):
        # Western text has accents here and there; other scripts come out as runs of them.
        if not re.search(r"[^\x00-\x7f]{3}|\w[³¹¿£¥]\w", sample.decode("cp1252")):
            return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best and best.coherence >= 0.3 else None
