"""Databases on a Python without `serialize`, and under the locks of other processes."""

import logging
import signal
import sqlite3
import stat
import threading
from contextlib import closing, contextmanager
from datetime import timedelta

import numpy as np
import pytest

from verifi.core.errors import RefusedError, StateError
from verifi.storage import files
from verifi.storage.folder import StateFolder
from verifi.transport.address import Address
from verifi.transport.authority import Authority
from verifi.transport.certificates import new_key, signing_request

connect = sqlite3.connect


def connecting_with(monkeypatch, **options):
    monkeypatch.setattr(sqlite3, "connect", lambda *given, **named: connect(*given, **named | options))


@pytest.fixture
def store(tmp_path):
    StateFolder.create(tmp_path, "server", "", {})
    with StateFolder(tmp_path, "server") as folder:
        store = folder.store("owner")
        store.put_record("round", 1)
        yield store


@pytest.fixture(autouse=True)
def every_wait_is_long(monkeypatch):
    monkeypatch.setattr(files, "_QUIET_SECONDS", 0, raising=False)
    monkeypatch.setattr(files, "_REMINDER_SECONDS", 0, raising=False)
    connecting_with(monkeypatch, timeout=0)


@contextmanager
def held(database, begin="BEGIN", then=None):
    """Hold a lock until the second reminder of it, and then let go or else do `then`."""
    said = []
    with closing(connect(database, isolation_level=None)) as other:
        other.execute(begin)
        other.execute("SELECT * FROM sqlite_master").fetchall()

        def hear(record):
            said.append(record.getMessage())
            if len(said) == 2:
                (then or other.rollback)()

        handler = logging.Handler(logging.WARNING)
        handler.emit = hear
        logging.getLogger("verifi").addHandler(handler)
        try:
            yield
        finally:
            logging.getLogger("verifi").removeHandler(handler)
    assert len(said) == 2
    assert all(f"{database} is locked by another process" in each and "disk" not in each for each in said)


def commit_a_round(store):
    with store.folder.transaction():
        store.put_record("round", store.record("round", int) + 1)
        store.put_vector("model", np.ones(3, np.float32))


def test_databases_are_made_without_serialize(tmp_path, monkeypatch):
    class Older(sqlite3.Connection):
        serialize = deserialize = property()

    connecting_with(monkeypatch, factory=Older)
    StateFolder.create(tmp_path, "client", "", {"owner/round": "7"})
    with StateFolder(tmp_path, "client") as folder:
        assert folder.store("owner").record("round", int) == 7
    assert Authority(tmp_path / "tls").server == Authority(tmp_path / "tls").server
    made = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.rglob("*") if path.is_file()}
    made.pop("authority.lock", None)
    assert made == {"client.db": 0o600, "authority.sqlite": 0o600}


def test_a_database_that_cannot_be_finished_never_appears(tmp_path):
    with pytest.raises(StateError, match=r"server\.db is full"):
        StateFolder.create(tmp_path, "server", "PRAGMA max_page_count = 5;", {"long": "x" * 100_000})
    assert [path.name for path in tmp_path.rglob("*")] == ["arrays"]


@pytest.mark.parametrize("begin", ["BEGIN", "BEGIN IMMEDIATE", "BEGIN EXCLUSIVE"])
def test_a_write_outlasts_any_lock_and_happens_once(store, tmp_path, begin):
    with held(tmp_path / "server.db", begin):
        commit_a_round(store)
    assert (store.record("round", int), store.vector("model").tolist()) == (2, [1, 1, 1])
    with held(tmp_path / "server.db", begin):
        store.folder.execute("UPDATE records SET json = json + 1")
    assert store.record("round", int) == 3


def test_opening_and_reading_wait_for_a_writer(store, tmp_path):
    with held(tmp_path / "server.db", "BEGIN EXCLUSIVE"):
        StateFolder(tmp_path, "server").close()
    with held(tmp_path / "server.db", "BEGIN EXCLUSIVE"), store.folder.snapshot():
        assert store.record("round", int) == 1


def test_the_register_of_members_waits_too(tmp_path):
    register = tmp_path / "authority.sqlite"
    Authority(tmp_path)
    with held(register, "BEGIN EXCLUSIVE"):
        authority = Authority(tmp_path)
    with held(register):
        invitation = authority.invite("ada", Address("127.0.0.1"), timedelta(days=1))
    with held(register):
        authority.revoke("ada")
    with pytest.raises(RefusedError, match="revoked"):
        authority.redeem(invitation.identity.certificate, signing_request(new_key()))


@contextmanager
def handling(number, handler):
    earlier = signal.signal(number, handler)
    try:
        yield
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, earlier)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_ends_a_wait_and_nothing_is_committed(store, tmp_path, number):
    with (
        handling(number, signal.default_int_handler),
        held(tmp_path / "server.db", then=lambda: signal.raise_signal(number)),
        pytest.raises(KeyboardInterrupt),
    ):
        commit_a_round(store)
    assert (store.record("round", int), list((tmp_path / "arrays").iterdir())) == (1, [])


def test_a_servers_sigterm_ends_a_wait_though_its_handler_only_sets_the_stop_event(store, tmp_path):
    stop = threading.Event()
    with (
        files.waits_ending_on(stop),
        handling(signal.SIGTERM, lambda *_: stop.set()),
        held(tmp_path / "server.db", then=lambda: signal.raise_signal(signal.SIGTERM)),
        pytest.raises(StateError, match=r"Stopped while another process kept .*server\.db locked"),
    ):
        commit_a_round(store)
    assert store.record("round", int) == 1


def test_a_share_without_locks_is_not_called_a_full_disk(store, tmp_path, monkeypatch):
    class OnAShare(sqlite3.Connection):
        def execute(self, *_):
            error = sqlite3.OperationalError("disk I/O error")
            error.sqlite_errorname = "SQLITE_IOERR_LOCK"
            raise error

    connecting_with(monkeypatch, factory=OnAShare)
    with pytest.raises(StateError, match="fails to lock") as caught:
        StateFolder(tmp_path, "server")
    assert "full" not in str(caught.value)
