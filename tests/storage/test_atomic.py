import errno
import os

import pytest

from jumpcontrol.storage.atomic import write_atomically


def fail(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_reader_sees_the_old_file_until_the_new_one_is_whole(tmp_path):
    path = tmp_path / "new folder" / "é [1].pt"
    write_atomically(path, lambda file: file.write(b"old"))

    def write(file):
        file.write(b"new")
        file.flush()
        assert path.read_bytes() == b"old"

    write_atomically(path, write)
    assert path.read_bytes() == b"new"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("failing", ["write", "fsync", "replace"])
def test_a_full_disk_leaves_the_earlier_file_and_no_litter(tmp_path, monkeypatch, failing):
    path = tmp_path / "file"
    path.write_bytes(b"old")
    if failing != "write":
        monkeypatch.setattr(os, failing, fail)
    with pytest.raises(OSError, match="No space"):
        write_atomically(path, lambda file: (file.write(b"ne"), failing == "write" and fail()))
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_the_old_draft_of_a_killed_process_is_removed_but_not_a_live_one(tmp_path):
    old, live = tmp_path / ".file.0123abcd.draft", tmp_path / ".file.4567abcd.draft"
    old.touch()
    live.touch()
    os.utime(old, (0, 0))
    write_atomically(tmp_path / "file", lambda file: None)
    assert sorted(tmp_path.iterdir()) == [live, tmp_path / "file"]


def test_permissions_and_links_are_those_of_an_ordinary_write(tmp_path):
    (tmp_path / "plain").touch()
    (tmp_path / "link").symlink_to(tmp_path / "file")
    write_atomically(tmp_path / "link", lambda file: file.write(b"new"))
    assert (tmp_path / "file").read_bytes() == b"new"
    assert (tmp_path / "file").stat().st_mode == (tmp_path / "plain").stat().st_mode
