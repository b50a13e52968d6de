"""A folder is brought to today's format when it is opened, if it is ours to change."""

import os
import sqlite3
from contextlib import closing

import pytest
from filelock import FileLock

from stored_folders import assert_holds, status_of
from verifi import StateError
from verifi.storage.folder import FORMAT_VERSION, StateFolder, lock_folder

SERVERS = [f"format-{number}/unwind/after train 9" for number in (1, 2)]
FOLDERS = [*SERVERS, *(f"{server}/clients/client-1" for server in SERVERS)]


@pytest.fixture(params=FOLDERS)
def name(request):
    return request.param


@pytest.fixture
def folder(copy_of, name):
    return copy_of(name)


def database_in(folder):
    [database] = folder.glob("*.db")
    return database


def opened(folder):
    return StateFolder(folder, database_in(folder).stem)


def version_of(folder):
    with closing(sqlite3.connect(database_in(folder))) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


def empty(state):
    """A migration that leaves nothing as it was."""
    for (key,) in state.execute("SELECT key FROM arrays"):
        state.drop_arrays(key)
    state.execute("DELETE FROM records")
    state.execute("CREATE TABLE added (number INTEGER)")


def test_it_happens_once(folder, name, said):
    assert version_of(folder) < FORMAT_VERSION
    assert_holds(status_of(folder), said[name], name)
    assert version_of(folder) == FORMAT_VERSION
    migrated = files_in(folder)
    with opened(folder) as state:
        state.upgrade(lambda: empty(state))
    assert_holds(status_of(folder), said[name], name)
    assert files_in(folder) == migrated


def test_one_that_fails_changes_nothing_and_is_tried_again(folder, name, said):
    def fail():
        empty(state)
        raise KeyboardInterrupt

    before = files_in(folder)
    with opened(folder) as state, pytest.raises(KeyboardInterrupt):
        state.upgrade(fail)
    assert files_in(folder) == before
    assert_holds(status_of(folder), said[name], name)


def test_the_process_that_holds_the_lock_migrates(folder):
    with lock_folder(folder):
        status_of(folder)
    assert version_of(folder) == FORMAT_VERSION


@pytest.fixture(params=["read-only", "locked"])
def is_running(request, folder, monkeypatch):
    """Makes the folder one that is not ours to change."""
    if request.param == "locked":
        # Not through `lock_folder`, so to VeriFi the lock is another process's.
        with FileLock(folder / ".lock"):
            yield True
    else:
        # Permissions don't bind root.
        access = os.access
        monkeypatch.setattr(
            os, "access", lambda path, mode, **more: mode != os.W_OK and access(path, mode, **more)
        )
        yield False


def test_a_folder_that_is_not_ours_to_change_is_read_as_it_is(folder, name, said, is_running):
    before = files_in(folder)
    status = status_of(folder)
    assert status["running"] == is_running
    assert_holds(status | {"running": False}, said[name], name)
    with opened(folder) as state:
        state.upgrade(lambda: empty(state))
        with pytest.raises(StateError, match="read-only, or an earlier release is running"):
            state.execute("INSERT INTO added VALUES (1)")
    assert files_in(folder) == before
