"""Windows and macOS, as far as Linux's calls can be made to behave like theirs."""

import errno
import fcntl
import os
import sqlite3
import stat
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from support import warnings_in
from verifi.core.errors import StateError
from verifi.server.outputs import write_outputs
from verifi.server.state import ServerState
from verifi.storage import files
from verifi.storage.folder import StateFolder
from verifi.transport.authority import Authority

F_FULLFSYNC = 51


@pytest.fixture
def open_elsewhere(monkeypatch):
    """Maps a path to the number of calls that Windows will refuse because of its reader."""
    refusals = {}

    def refusing(call, winerror):
        def refuse_or_call(*paths):
            if refusals.get(Path(paths[-1])):
                refusals[Path(paths[-1])] -= 1
                error = PermissionError(errno.EACCES, "Access is denied")
                error.winerror = winerror
                raise error
            return call(*paths)

        return refuse_or_call

    monkeypatch.setattr(os, "replace", refusing(os.replace, 5))
    monkeypatch.setattr(os, "unlink", refusing(os.unlink, 32))
    monkeypatch.setattr(files, "_PAUSE_SECONDS", 0, raising=False)
    return refusals


@pytest.fixture
def model(tmp_path):
    (tmp_path / "model.safetensors").write_bytes(b"old")
    return tmp_path / "model.safetensors"


def test_windows_a_brief_reader_only_delays_a_replacement(model, open_elsewhere):
    open_elsewhere[model] = 3
    files.write_atomically(model, b"new")
    assert model.read_bytes() == b"new"


def test_windows_a_lasting_reader_is_named(model, open_elsewhere):
    open_elsewhere[model] = 10**6
    with pytest.raises(StateError, match=r"model\.safetensors: another program has it open"):
        files.write_atomically(model, b"new")
    assert (list(model.parent.iterdir()), model.read_bytes()) == ([model], b"old")


def test_windows_a_file_that_can_be_made_again_is_left_for_later(tmp_path, open_elsewhere, caplog):
    ServerState.create(tmp_path, b"s" * 32)
    summary = tmp_path / "summary.json"
    with ServerState(tmp_path) as state:
        open_elsewhere[summary] = 10**6
        assert not write_outputs(state, report=False)
        [warning] = warnings_in(caplog)
        assert str(summary) in warning and "out of date" in warning
        open_elsewhere.clear()
        assert write_outputs(state, report=False) and b'"rounds": 0' in summary.read_bytes()
        summary.unlink()
        summary.mkdir()
        state.warn("News.")
        with pytest.raises(StateError, match="Cannot write"):
            write_outputs(state, report=False)


def test_windows_a_dropped_array_is_deleted_once_its_reader_has_gone(tmp_path, open_elsewhere):
    StateFolder.create(tmp_path, "server", "", {})
    with StateFolder(tmp_path, "server") as folder:
        store = folder.store("owner")
        store.put_vector("leaver", np.ones(3, np.float32))
        [file] = (tmp_path / "arrays").iterdir()
        open_elsewhere[file] = 100
        store.drop("leaver")
    assert not file.exists()


def test_windows_keys_outside_the_profile_get_one_warning(tmp_path, monkeypatch, caplog):
    with monkeypatch.context() as windows:
        windows.setattr(files, "_warned_of_modes", threading.Event(), raising=False)
        windows.setenv("USERPROFILE", str(tmp_path / "ann"))
        windows.setattr(sys, "platform", "win32")
        for folder in ("ann/server", "shared/one", "shared/two"):
            StateFolder.create(tmp_path / folder, "server", "", {})
    [warning] = warnings_in(caplog)
    assert str(tmp_path / "shared/one") in warning and "icacls" in warning


def synced_on_macos(monkeypatch, work, failure=None):
    """Which call was made on what, in order."""
    calls = []

    def note(call, descriptor):
        calls.append((call, "folder" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "file"))

    def control(descriptor, command):
        assert command == F_FULLFSYNC
        if failure:
            raise OSError(failure, os.strerror(failure))
        note("full", descriptor)

    with monkeypatch.context() as macos:
        macos.setattr(sys, "platform", "darwin")
        macos.setattr(fcntl, "F_FULLFSYNC", F_FULLFSYNC, raising=False)
        macos.setattr(fcntl, "fcntl", control)
        macos.setattr(os, "fsync", lambda descriptor: note("fsync", descriptor))
        work()
    return calls


@pytest.mark.parametrize(
    "work",
    [
        lambda model: files.write_atomically(model, b"new"),
        lambda model: files.sync_files(model.parent, [model.name]),
        lambda model: StateFolder.create(model.parent / "new", "server", "", {}),
    ],
    ids=["one file", "a round's files", "a new database"],
)
def test_macos_files_and_folders_are_flushed_past_the_drives_cache(model, monkeypatch, work):
    assert synced_on_macos(monkeypatch, lambda: work(model)) == [("full", "file"), ("full", "folder")]


def test_macos_a_share_gets_fsync_and_a_failing_disk_an_error(model, monkeypatch):
    def work():
        files.write_atomically(model, b"new")

    assert synced_on_macos(monkeypatch, work, errno.ENOTSUP) == [("fsync", "file"), ("fsync", "folder")]
    with pytest.raises(StateError, match="Input/output error"):
        synced_on_macos(monkeypatch, work, errno.EIO)


def test_macos_sqlite_is_told_to_flush_fully(tmp_path, monkeypatch):
    StateFolder.create(tmp_path, "server", "", {})
    authority, connect, settings = Authority(tmp_path / "tls"), sqlite3.connect, []

    class Watched(sqlite3.Connection):
        def close(self):
            settings.append(self.execute("PRAGMA fullfsync").fetchone())
            super().close()

    monkeypatch.setattr(sqlite3, "connect", lambda *given, **named: connect(*given, **named, factory=Watched))
    StateFolder(tmp_path, "server").close()
    authority.revoke("ada")
    assert settings == [(1,), (1,)]
