"""The core's storage in dictionaries. A write may kill its process, and open transactions are then undone."""

import functools
import sqlite3
import tempfile
from contextlib import contextmanager
from pathlib import Path

from verifi.core.coordinator.state import TABLES, CoordinatorState
from verifi.core.errors import StateError
from verifi.core.lifecycle import Position
from verifi.core.member.state import MemberState
from verifi.core.store import Store
from verifi.core.tensor_file import Computed
from verifi.storage.spool import Spool


class Crash(BaseException):
    """Nothing in the product may catch it."""


class Disk:
    def __init__(self):
        self.tables = {"records": {}, "arrays": {}}
        self.crashes = lambda: False

    def __getitem__(self, table):
        return self.tables[table]

    def write(self, table, changes=(), dropped=()):
        if self.crashes():
            raise Crash
        kept = {key: value for key, value in self.tables[table].items() if key not in dropped}
        # A table is replaced and never changed, so a transaction need only remember the old ones.
        self.tables = self.tables | {table: kept | dict(changes)}

    @contextmanager
    def transaction(self):
        before = self.tables
        try:
            yield
        except BaseException:
            self.tables = before
            raise


def detached(value):
    return value.model_copy() if hasattr(value, "model_copy") and not value.model_config["frozen"] else value


class MemoryStore(Store):
    def __init__(self, disk, owner):
        self._disk, self._owner = disk, owner

    def transaction(self):
        return self._disk.transaction()

    def under(self, key):
        return MemoryStore(self._disk, self._full(key))

    def record(self, key, kind):
        return detached(self._disk["records"].get(self._full(key)))

    def records(self, key, kind):
        return [self._disk["records"][found] for found in sorted(self._under("records", key))]

    def put_record(self, key, value):
        self._disk.write("records", {self._full(key): detached(value)})

    def arrays(self, key):
        found = self._disk["arrays"].get(self._full(key))
        return found and {name: values.copy() for name, values in found.items()}

    def put_arrays(self, key, arrays):
        copies = {
            name: each[:] if isinstance(each, Computed) else each.copy() for name, each in arrays.items()
        }
        self._disk.write("arrays", {self._full(key): copies})

    def has(self, key):
        return any(self._full(key) in self._disk[table] for table in ("records", "arrays"))

    def children(self, key):
        return sorted(found.removeprefix(f"{self._full(key)}/") for found in self._under("arrays", key))

    def copy(self, source, target):
        old, new = self._full(source), self._full(target)
        with self._disk.transaction():
            for table in ("records", "arrays"):
                copies = {new + key[len(old) :]: self._disk[table][key] for key in self._under(table, source)}
                self._disk.write(table, copies, self._under(table, target))

    def drop(self, key=""):
        with self._disk.transaction():
            for table in ("records", "arrays"):
                self._disk.write(table, dropped=self._under(table, key))

    def missing(self, what):
        return StateError(f"{self._owner} has no {what}.")

    def _full(self, key):
        return f"{self._owner}/{key}".rstrip("/")

    def _under(self, table, key):
        return [found for found in self._disk[table] if f"{found}/".startswith(f"{self._full(key)}/")]


class ServerDisk(Disk):
    """Adds the server's tables, in SQLite."""

    def __init__(self):
        super().__init__()
        self._tables = sqlite3.connect(":memory:", isolation_level=None)
        self._tables.executescript(TABLES)

    def execute(self, sql, *parameters):
        if not sql.startswith("SELECT") and self.crashes():
            raise Crash
        return self._tables.execute(sql, parameters).fetchall()

    @staticmethod
    @functools.lru_cache(1000)
    def decode(kind, text):
        return kind.model_validate_json(text)

    def store(self, owner):
        return MemoryStore(self, owner)

    def spool(self):
        return Spool(Path(tempfile.gettempdir()))

    @contextmanager
    def transaction(self):
        self._tables.execute("SAVEPOINT inner")
        try:
            with super().transaction():
                yield
        except BaseException:
            self._tables.execute("ROLLBACK TO inner")
            raise
        finally:
            self._tables.execute("RELEASE inner")


class MemoryServer(CoordinatorState):
    def __init__(self, secret):
        self.disk = ServerDisk()
        super().__init__(self.disk)
        self.store.put_record("secret", secret.hex())
        self.store.put_record("position", Position())


class MemoryClient(MemberState):
    def __init__(self, settings, secret):
        self.disk = Disk()
        super().__init__(MemoryStore(self.disk, "client"), Path(settings.name))
        self.store.put_record("secret", secret.hex())
        self.settings.put(settings)
