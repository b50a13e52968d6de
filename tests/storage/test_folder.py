import os
import sqlite3
import stat

import numpy as np
import pytest

from verifi.core.config import Config
from verifi.core.errors import StateError, UsageError
from verifi.core.tensor_file import Computed
from verifi.storage.folder import StateFolder, is_locked, lock_folder

ONE, TWO = np.ones(3, np.float32), np.full(3, 2, np.float32)


@pytest.fixture
def store(tmp_path):
    StateFolder.create(tmp_path, "server", "", {})
    with StateFolder(tmp_path, "server") as folder:
        store = folder.store("owner")
        store.put_vector("sum/client-1", ONE)
        yield store


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_a_failed_transaction_leaves_no_trace(store, tmp_path):
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt), store.folder.transaction():
        store.put_vector("sum/client-1", TWO)
        store.put_record("round", 2)
        raise KeyboardInterrupt
    assert contents(tmp_path) == before
    assert store.vector("sum/client-1").tolist() == [1, 1, 1]


def test_a_large_vector_that_fails_half_way_leaves_the_old_ones(store, tmp_path):
    large = np.random.default_rng(0).random(2_000_000, np.float32)
    for key in ("first", "second"):
        store.put_arrays(key, {"vector": Computed(len(large), lambda part: large[part])})
    before = contents(tmp_path)

    def failing(part):
        if part.start:
            raise MemoryError
        return -large[part]

    with pytest.raises(MemoryError), store.transaction():
        store.put_vector("first", -large)
        store.put_arrays("second", {"vector": Computed(len(large), failing)})
    assert contents(tmp_path) == before
    assert np.array_equal(store.vector("first"), large) and np.array_equal(store.vector("second"), large)


def test_a_file_lives_as_long_as_any_key_names_it(store, tmp_path):
    store.put_vector("sum/client-10", TWO)
    store.copy("sum", "old")
    store.drop("sum/client-1")
    assert store.children("sum") == ["client-10"]
    assert store.vector("old/client-1").tolist() == [1, 1, 1]
    store.drop("old")
    assert len(list((tmp_path / "arrays").iterdir())) == 1


def test_a_deleted_record_is_gone_from_the_file(store, tmp_path):
    store.put_record("note", "something of the leaver's")
    store.drop("note")
    assert b"leaver" not in (tmp_path / "server.db").read_bytes()


def test_recovery_clears_only_what_a_crash_left(store, tmp_path):
    before = contents(tmp_path)
    (tmp_path / "arrays" / "uncommitted.safetensors").write_bytes(b"x")
    (tmp_path / "arrays" / ".half.partial").write_bytes(b"x")
    store.folder.recover()
    assert contents(tmp_path) == before


def test_state_is_private(store, tmp_path):
    assert {stat.S_IMODE(file.stat().st_mode) for file in contents(tmp_path)} == {0o600}


def newer(path):
    with sqlite3.connect(path / "server.db") as database:
        database.execute("PRAGMA user_version = 4")


def flip_a_bit(path):
    [file] = (path / "arrays").iterdir()
    file.write_bytes(file.read_bytes()[:-1] + b"\x3e")


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (newer, "format version 4.*Upgrade"),
        (flip_a_bit, "is damaged"),
        (lambda path: next((path / "arrays").iterdir()).unlink(), "Cannot read the state file"),
        (lambda path: os.truncate(path / "server.db", 0), "is damaged"),
        (lambda path: os.truncate(path / "server.db", 5000), "is damaged"),
        (lambda path: (path / "server.db").write_bytes(b"no database" * 500), "is damaged"),
    ],
)
def test_damage_is_named_and_nothing_is_destroyed(store, tmp_path, damage, complaint):
    damage(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(StateError, match=complaint), StateFolder(tmp_path, "server") as folder:
        folder.recover()
    assert contents(tmp_path) == before


def test_a_folder_that_lost_its_database_is_not_started_afresh(store, tmp_path):
    with pytest.raises(UsageError, match="another kind of state"):
        StateFolder.create(tmp_path, "client", "", {})
    (tmp_path / "server.db").unlink()
    with pytest.raises(StateError, match="lost its database"):
        StateFolder.create(tmp_path, "server", "", {})


def test_one_process_at_a_time(tmp_path):
    with lock_folder(tmp_path):
        assert is_locked(tmp_path)
        with pytest.raises(StateError, match="Another process"), lock_folder(tmp_path):
            pass
    assert not is_locked(tmp_path)


def test_an_array_is_stored_by_its_values_whatever_its_strides(store):
    grid = np.arange(6).reshape(2, 3)
    store.put_arrays("views", {"column": grid[:, 0], "turned": grid.T})
    assert {name: each.tolist() for name, each in store.arrays("views").items()} == {
        "column": [0, 3],
        "turned": [[0, 3], [1, 4], [2, 5]],
    }


def test_a_failed_migration_closes_the_folder(store, tmp_path):
    store.folder.execute("PRAGMA user_version = 2")
    folder = StateFolder(tmp_path, "server")
    with pytest.raises(ZeroDivisionError):
        folder.upgrade(lambda: 1 / 0)
    with pytest.raises(sqlite3.ProgrammingError, match="closed"):
        folder.execute("SELECT 1")
    assert store.folder.version() == 2


def test_a_record_that_was_read_is_the_readers_own(store):
    store.put_record("settings", Config())
    store.record("settings", Config).unlearning.options["mine"] = 1
    assert store.record("settings", Config) == Config()
