"""Which columns of a file are Arrow dictionaries. polars does not tell, and pyarrow is optional.

A schema is a FlatBuffer. The slots are those of Arrow's Message.fbs, File.fbs and Schema.fbs.
"""

import base64
import io
from struct import unpack_from
from typing import IO, NamedTuple

_SCHEMA_OF_MESSAGE, _SCHEMA_OF_FOOTER, _FIELDS, _NAME, _DICTIONARY, _IS_ORDERED = 2, 1, 1, 0, 4, 2
_TRAILER = 10  # bytes of a Feather file: the length of its footer, and ARROW1


class _Record(NamedTuple):
    buffer: bytes
    start: int

    def number(self, at: int, kind: str = "<I") -> int:
        return int(unpack_from(kind, self.buffer, at)[0])

    def place(self, slot: int) -> int:
        """Of a member, or 0 if it has its default."""
        slots, at = self.start - self.number(self.start, "<i"), 4 + 2 * slot
        offset = self.number(slots + at, "<H") if at < self.number(slots, "<H") else 0
        return offset and self.start + offset

    def pointed_to(self, at: int) -> "_Record":
        return _Record(self.buffer, at + self.number(at))

    def member(self, slot: int) -> "_Record":
        return self.pointed_to(self.place(slot))

    def items(self, slot: int, size: int) -> range:
        """The places of a list's entries, or of a text's bytes."""
        first = self.member(slot).start + 4
        return (
            range(first, first + size * self.number(first - 4), size)
            if self.place(slot)
            else range(0)
        )


def parquet_dictionaries(stored: str) -> dict[str, bool]:
    """Whether each is ordered, from the entry ARROW:schema of the metadata."""
    message = base64.b64decode(stored).removeprefix(b"\xff" * 4)[4:]  # After its length.
    return _dictionaries(message, _SCHEMA_OF_MESSAGE) if message else {}


def feather_footer(file: IO[bytes]) -> bytes:
    end = file.seek(-_TRAILER, io.SEEK_END)
    length = int.from_bytes(file.read(4), "little")
    return file.read(end - file.seek(max(0, end - length)))


def feather_dictionaries(footer: bytes) -> dict[str, bool]:
    return _dictionaries(footer, _SCHEMA_OF_FOOTER)


def _dictionaries(buffer: bytes, slot: int) -> dict[str, bool]:
    schema, found = _Record(buffer, 0).pointed_to(0).member(slot), {}
    for field in map(schema.pointed_to, schema.items(_FIELDS, 4)):
        if field.place(_DICTIONARY):
            name, flag = field.items(_NAME, 1), field.member(_DICTIONARY).place(_IS_ORDERED)
            found[buffer[name.start : name.stop].decode()] = bool(flag and field.number(flag, "B"))
    return found
