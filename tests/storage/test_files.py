import os
import zipfile

import numpy as np
import pytest
import torch

from jumpcontrol.errors import InputError
from jumpcontrol.storage import files
from jumpcontrol.storage.files import read_file, write_file

PAYLOAD = {"weights": torch.arange(40.0), "settings": {"name": "é", "sizes": [1, None]}}


@pytest.fixture
def path(tmp_path):
    write_file(tmp_path / "file.pt", "solution", PAYLOAD)
    return tmp_path / "file.pt"


def assert_is_payload(payload):
    assert torch.equal(payload["weights"], PAYLOAD["weights"])
    assert payload["settings"] == PAYLOAD["settings"]


def assert_refused(path, message, kind="solution"):
    with pytest.raises(InputError, match=message) as caught:
        read_file(path, kind)
    assert "\n" not in str(caught.value)
    assert str(path) in str(caught.value)


def test_round_trip(path):
    assert_is_payload(read_file(path, "solution"))


def test_a_file_cut_anywhere_is_called_truncated(path):
    whole = path.read_bytes()
    for length in [0, 2, *range(4, len(whole), 41), len(whole) - 1]:
        path.write_bytes(whole[:length])
        assert_refused(path, "truncated")


def test_a_damaged_byte_is_refused_or_harmless(path):
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            assert_is_payload(read_file(path, "solution"))
        except InputError:
            refused += 1
    assert refused > len(whole) / 20


def test_other_files_are_refused(path, tmp_path):
    assert_refused(path, "a solution file, not a checkpoint", kind="checkpoint")
    assert_refused(tmp_path / "missing.pt", "does not exist")
    assert_refused(tmp_path, "is not a file")
    path.write_text("gamma: 0.05")
    assert_refused(path, "not a jumpcontrol solution")
    for foreign in (torch.ones(3), {"format": 1}, torch.nn.Linear(1, 1)):
        torch.save(foreign, path)
        assert_refused(path, "not a jumpcontrol solution")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("notes.txt", "hello")
    assert_refused(path, "not a jumpcontrol solution")


def test_a_newer_format_asks_for_an_upgrade(path):
    torch.save(torch.load(path) | {"format": files.FORMAT + 1}, path)
    assert_refused(path, f"format {files.FORMAT + 1}, newer.*upgrade")


def test_code_that_a_file_names_is_not_run(path, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save(torch.load(path) | {"payload": {"weights": MakesAFolder()}}, path)
    assert_refused(path, "not a jumpcontrol solution")
    assert not (tmp_path / "made").exists()


def test_what_could_not_be_read_back_is_not_written(path):
    with pytest.raises(TypeError, match="numpy"):
        write_file(path, "solution", {"loss": np.float64(1)})
    assert_is_payload(read_file(path, "solution"))


def test_migrations_run_in_order(path, monkeypatch):
    torch.save(torch.load(path) | {"format": 1}, path)
    monkeypatch.setattr(files, "FORMAT", 3)
    monkeypatch.setitem(files.MIGRATIONS, ("solution", 1), lambda payload: {"steps": [1]})
    monkeypatch.setitem(files.MIGRATIONS, ("solution", 2), lambda payload: {"steps": [*payload["steps"], 2]})
    assert read_file(path, "solution") == {"steps": [1, 2]}
