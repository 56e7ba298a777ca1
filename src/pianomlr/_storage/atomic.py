"""Replace a file in one step, so that a crash or a full disk leaves the old one whole."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise the error that writing `path` would, without touching it."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "Not an ordinary file", os.fspath(path))
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "No such folder", str(target.parent))
    if not os.access(target.parent, os.W_OK):
        raise OSError(errno.EACCES, "Cannot write to the folder", str(target.parent))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block succeeds."""
    check_writable(path)
    target = Path(path).resolve()  # A link keeps pointing at the file.
    scratch = target.with_name(f".{secrets.token_hex(8)}.part")
    scratch.touch(exist_ok=False)
    try:
        mode = stat.S_IMODE((target if target.exists() else scratch).stat().st_mode)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        scratch.chmod(mode)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
