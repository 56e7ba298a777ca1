"""Text in any encoding and with any line ends, as blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice, pairwise

from .._tables.data import ReadOptions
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
    """A text file as UTF-8, to be taken a line or a block at a time, counting lines.

    `block` holds whole lines, each ending in one newline. Those before `position` are taken.
    """

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.file = source.name
        self.encoding = _marked_encoding(source.head) or options.encoding
        self.block, self.position, self.taken = b"", 0, 0
        self._usual = options.usual.encoding
        self._blocks = self._whole_lines(source)

    @property
    def code_page(self) -> str | None:
        is_unicode = not self.encoding or codecs.lookup(self.encoding).name.startswith("utf")
        return None if is_unicode else self.encoding

    def remain(self) -> bool:
        return self.position < len(self.block) or self.extend()

    def extend(self) -> bool:
        """Add the next block to what is left of this one. False at the end of the file."""
        if following := next(self._blocks, b""):
            self.block, self.position = self.block[self.position :] + following, 0
        return bool(following)

    def peek(self, size: int = 0) -> str:
        """The next line and those of its block within `size` bytes; empty at the end."""
        self.remain()
        end = self.block.find(b"\n", self.position + size) + 1
        return self.block[self.position : end or None].decode()

    def ahead(self, count: int, size: int) -> list[str]:
        """As `peek`, but at most `count` lines, each apart."""
        self.remain()
        file = io.BytesIO(self.block)
        file.seek(self.position)
        found: list[str] = []
        while (
            len(found) < count and file.tell() <= self.position + size and (line := file.readline())
        ):
            found.append(line.decode())
        return found

    def take_block(self) -> bytes:
        self.remain()
        block = self.block[self.position :]
        self.position = len(self.block)
        self.taken += block.count(b"\n")
        return block

    def rewrite(self, change: Callable[[bytes], bytes]) -> None:
        """Changes all that is not yet taken, by a function of whole lines."""
        self.block, self.position = change(self.block[self.position :]), 0
        self._blocks = map(change, self._blocks)

    def upwards(self) -> Iterator[str]:
        """The block's lines that are not yet taken, from the last."""
        end = len(self.block)
        while end > self.position:
            start = max(self.block.rfind(b"\n", 0, end - 1) + 1, self.position)
            yield self.block[start:end].decode()
            end = start

    def drop_last(self, count: int) -> None:
        size = sum(len(line.encode()) for line in islice(self.upwards(), count))
        self.block = self.block[: len(self.block) - size]

    def skip(self, count: int) -> None:
        for _ in islice(self, count):
            pass

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        if not self.remain():
            raise StopIteration
        start, self.position = self.position, self.block.index(b"\n", self.position) + 1
        self.taken += 1
        return self.block[start : self.position].decode()

    def _next_unread(self) -> int:
        return self.taken + self.block.count(b"\n", self.position) + 1

    def _whole_lines(self, source: Source) -> Iterator[bytes]:
        unfinished = b""
        for text, final in self._in_utf8(source):
            if final:  # DOS ends a file with Ctrl-Z.
                yield _newlines((unfinished + text).rstrip(b"\x1a")).removesuffix(b"\n") + b"\n"
                return
            # A return at the very end may be half of a line end.
            if end := max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1:
                yield _newlines(b"".join([unfinished, memoryview(text)[:end]]))
                unfinished = b""
            unfinished += text[end:]
            if len(unfinished) > limits.MAX_LINE_BYTES:
                raise InputError(
                    f"{self.file}, line {self._next_unread()}: longer than the limit of "
                    f"{limits.MAX_LINE_BYTES // 2**20} MiB."
                )

    def _in_utf8(self, source: Source) -> Iterator[tuple[bytes, bool]]:
        """Each chunk, and whether it is the last."""
        decoder = _decoder(self.encoding) if self.encoding else None
        for chunk, following in pairwise(chain(source.chunks(), [b""])):
            final = not following
            if decoder is None and not chunk.isascii():
                self.encoding = _guess_encoding(self.file, chunk, self._usual)
                decoder = _decoder(self.encoding)
            try:
                text = decoder.decode(chunk, final).encode() if decoder else chunk
            except UnicodeDecodeError as error:
                before = error.object[: error.start].decode(error.encoding, "replace")
                line = self._next_unread() + before.count("\n")
                raise InputError(
                    f"{self.file}, line {line}: byte 0x{error.object[error.start]:02X} is not "
                    f"valid {self.encoding}. Correct it, or name the file's encoding, as in "
                    "--encoding cp1252."
                ) from error
            yield text, final


def _newlines(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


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


def _guess_encoding(file: str, chunk: bytes, usual: str | None) -> str:
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(chunk)
    invalid = text.count("\ufffd") - chunk.count("\ufffd".encode())
    valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
    if valid >= invalid:  # A few bad bytes in UTF-8 are then reported by line.
        return "utf-8"

    cells = [cell for cell in re.split(rb'[\r\n\t,;"]', chunk) if not cell.isascii()]
    encoding = usual or _code_page(b" ".join(list(dict.fromkeys(cells))[:2000]))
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
