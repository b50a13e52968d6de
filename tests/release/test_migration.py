"""A folder is brought to today's format when it is opened, if it is ours to change."""

import os
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from filelock import FileLock

from stored_folders import assert_holds, status_of
from verifi import StateError
from verifi.client.state import ClientState
from verifi.server.state import ServerState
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


def test_a_running_release_cannot_delete_a_file_while_the_copy_is_read(folder):
    with FileLock(folder / ".lock"), closing(sqlite3.connect(database_in(folder), timeout=0)) as running:
        with opened(folder) as state:
            state.upgrade(lambda: None)
            running.execute("DELETE FROM arrays")
            with pytest.raises(sqlite3.OperationalError, match="locked"):
                running.commit()
        running.commit()


def test_a_damaged_folder_is_named_as_such_and_not_migrated(folder):
    next((folder / "arrays").iterdir()).write_bytes(b"damaged")
    before = files_in(folder)
    with opened(folder) as state, pytest.raises(StateError, match="is damaged"):
        state.upgrade(lambda: None)
        state.recover()
    assert files_in(folder) == before


def test_a_members_require_proof_had_no_effect_and_is_given_none(copy_of):
    folder = copy_of(f"{SERVERS[1]}/clients/client-0")
    with closing(sqlite3.connect(database_in(folder))) as database, database:
        change = "json_replace(json, '$.require_proof', json('true'))"
        query = f"UPDATE records SET json = {change} WHERE key = 'client/settings' RETURNING json"
        assert '"require_proof":true' in database.execute(query).fetchall()[0][0]
    with ClientState(folder) as state:
        assert (state.settings().name, state.settings().require_proof) == ("client-0", False)


def test_a_subclass_of_unwind_gives_up_its_sums_where_the_server_has_them(copy_of):
    with opened(folder := copy_of("format-2/unwind/after notice 4")) as state:
        sums = {
            key: state.store("server").arrays(key)["sum"].tolist() for key in ["ledger/books/sum/client-1"]
        }
        state.store("methods/mine").put_arrays(
            "books/sum/client-1", {"sum": np.ones(3), "decay": np.zeros(1)}
        )
        state.store("server").put_record("histories", ["mine", "unwind"])
    with ServerState(folder) as state:
        assert {key: state.store.arrays(key)["sum"].tolist() for key in sums} == sums
        assert not state.method_store("mine").children("")
