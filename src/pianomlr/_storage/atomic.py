"""Replace a file in one step, so that a crash or a full disk leaves the old one whole."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_OWNER_ONLY, _AS_UMASK_ALLOWS = 0o600, 0o666
_ACCESS_LIST = "system.posix_acl_access"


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
    # Permissions are checked on opening, so the scratch file must be private from the start.
    scratch.touch(_OWNER_ONLY if target.exists() else _AS_UMASK_ALLOWS, exist_ok=False)
    try:
        model = target if target.exists() else scratch
        before, access_list = model.stat(), _access_list(model)
        yield scratch
        with scratch.open("r+b") as written:
            _give_access(scratch, before, access_list)
            os.fsync(written.fileno())
        scratch.replace(target)
        _sync_folder(target.parent)
    finally:
        scratch.unlink(missing_ok=True)


def _access_list(file: Path) -> bytes | None:
    with suppress(OSError, AttributeError):  # It has none, or the system has no such thing.
        return os.getxattr(file, _ACCESS_LIST)
    return None


def _give_access(file: Path, before: os.stat_result, access_list: bytes | None) -> None:
    """The owner and group are kept where that is allowed. Another group gains nothing."""
    mode = stat.S_IMODE(before.st_mode)
    for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
        with suppress(OSError, AttributeError):
            os.chown(file, owner, group)
    if file.stat().st_gid != before.st_gid:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    elif access_list is not None:
        os.setxattr(file, _ACCESS_LIST, access_list)
    if access_list is None and _access_list(file) is not None:  # inherited from the folder
        os.removexattr(file, _ACCESS_LIST)
    file.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Until then, a power cut can undo the renaming. Windows cannot open a folder."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
