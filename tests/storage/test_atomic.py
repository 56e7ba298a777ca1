"""Replacing a file keeps who may read it."""

import os
import stat
import struct

import pytest

from pianomlr._storage import model_file
from pianomlr._storage.atomic import replacing

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
as_root = pytest.mark.skipif(
    os.name != "posix" or os.geteuid(), reason="only root gives files away"
)


@pytest.fixture
def file(tmp_path):
    umask = os.umask(0o022)
    model_file.write(tmp_path / "file", {"old": 1})
    yield tmp_path / "file"
    os.umask(umask)


def mode(file):
    return stat.S_IMODE(file.stat().st_mode)


def test_a_new_file_follows_the_umask(file):
    assert mode(file) == 0o644


def test_permissions_and_links_are_kept(file):
    file.chmod(0o640)
    link = file.with_name("link")
    link.symlink_to(file)
    model_file.write(link, {"new": 1})
    assert link.is_symlink() and mode(file) == 0o640
    assert model_file.read(file) == {"new": 1}


def test_the_scratch_file_of_a_private_file_is_private(file, monkeypatch):
    file.chmod(0o600)
    seen, save = [], model_file.save_file

    def watched(tensors, scratch, metadata):
        seen.append(mode(scratch))
        save(tensors, scratch, metadata)
        seen.append(mode(scratch))

    monkeypatch.setattr(model_file, "save_file", watched)
    model_file.write(file, {"new": 1})
    assert [*seen, mode(file)] == [0o600] * 3


@as_root
def test_owner_and_group_are_kept(file):
    os.chown(file, 1234, 5678)
    model_file.write(file, {"new": 1})
    assert (file.stat().st_uid, file.stat().st_gid) == (1234, 5678)


@as_root
@pytest.mark.parametrize(("before", "after"), [(0o660, 0o600), (0o664, 0o644)])
def test_another_group_gains_nothing(file, monkeypatch, before, after):
    def refuse(*_):
        raise PermissionError

    os.chown(file, 1234, 5678)
    file.chmod(before)
    monkeypatch.setattr(os, "chown", refuse)
    model_file.write(file, {"new": 1})
    assert mode(file) == after


def test_an_access_list_is_kept(file):
    # The owner and user 1234 may read; the owning group may not.
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    listed = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(file, "system.posix_acl_access", listed)
    except (OSError, AttributeError):
        pytest.skip("needs a file system with access lists")
    model_file.write(file, {"new": 1})
    assert os.getxattr(file, "system.posix_acl_access") == listed


def test_the_file_is_synced_and_then_its_folder(file, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda d: synced.append((os.fstat(d).st_ino, file.read_bytes()))
    )
    old = file.read_bytes()
    with replacing(file) as scratch:
        scratch.write_bytes(b"new")
    assert synced == [(file.stat().st_ino, old), (file.parent.stat().st_ino, b"new")]
