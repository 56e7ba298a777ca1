"""Bounds on what a file may declare, checked before anything of that size is allocated."""

from zipfile import ZipFile

from .._runtime.memory import available_bytes
from .._tables.data import Data, Table
from .._tables.messages import InputError

MAX_FEATURES = 100_000_000  # Of a sparse matrix.
MAX_COLUMNS = 1_000_000  # Of a table.
MAX_CELLS = 4_000_000_000  # Rows times columns of a Parquet file.
MAX_SHEET_CELLS = 100_000_000
MAX_LINE_BYTES = 64 * 2**20
# A compressed file may unpack to the first size, or to that many times its own.
ALWAYS_UNPACKED_BYTES = 256 * 2**20
MAX_EXPANSION = 300
# What a fit needs beside the text: for each row its line, label, class, weight and scores,
_ROW_BYTES = 100
_VALUE_BYTES = 16  # and each value as a feature, twice.
_UNEVENNESS = 2  # By which the rest of a file may need less than its start suggests.
_ALWAYS_FITS = 2**26  # Below this, memory is not looked up.


def check_count(file: str, count: int, what: str, limit: int) -> None:
    if count > limit:
        raise InputError(f"{file} declares {count:,} {what}, and the limit is {limit:,}.")


def check_expansion(file: str, packed: int, unpacked: int) -> None:
    if unpacked > max(ALWAYS_UNPACKED_BYTES, MAX_EXPANSION * packed):
        raise InputError(
            f"{file} unpacks to more than {ALWAYS_UNPACKED_BYTES // 2**20} MiB and more than "
            f"{MAX_EXPANSION} times its size, which is the limit. If it is what you expect, "
            "give it uncompressed."
        )


def check_archive(file: str, archive: ZipFile) -> None:
    members = archive.infolist()
    packed = sum(member.compress_size for member in members)
    check_expansion(file, packed, sum(member.file_size for member in members))


class MemoryBudget:
    """Adds up what fitting a file's blocks will take, and refuses once memory cannot hold it."""

    def __init__(self) -> None:
        self._rows = self._held = self._values = 0
        self._available: int | None = None

    def add(self, block: Data, share_read: float) -> None:
        self._rows += len(block)
        if isinstance(block, Table):
            self._held += int(block.frame.estimated_size())
            self._values = self._rows * len(block.names)
        else:
            self._values += block.values.nnz
        # The text is let go before the features are copied.
        features = _VALUE_BYTES * self._values
        needed = _ROW_BYTES * self._rows + max(features, self._held + features // 2)
        needed = max(needed, int(needed / share_read / _UNEVENNESS))
        if needed < _ALWAYS_FITS:
            return
        if self._available is None:
            self._available = available_bytes() + self._held
        if needed > self._available:
            raise InputError(
                f"{block.file} is too large to fit here: going by its first {self._rows:,} rows, "
                f"it needs more than the {self._available / 2**30:,.1f} GiB that are available. "
                "Fit a sample of the rows, or Parquet files on a cluster with --scheduler."
            )
