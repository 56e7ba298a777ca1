"""Bounds on what a file may declare, checked before anything of that size is allocated."""

from zipfile import ZipFile

from .._tables.messages import InputError

MAX_FEATURES = 100_000_000  # Of a sparse matrix.
MAX_COLUMNS = 1_000_000  # Of a table.
MAX_CELLS = 4_000_000_000  # Rows times columns of a Parquet file.
MAX_SHEET_CELLS = 100_000_000
MAX_LINE_BYTES = 64 * 2**20
# A compressed file may unpack to the first size, or to that many times its own.
ALWAYS_UNPACKED_BYTES = 256 * 2**20
MAX_EXPANSION = 300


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
