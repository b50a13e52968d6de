"""The core's storage in dictionaries. A write may kill its process, and open transactions are then undone."""

from contextlib import contextmanager
from pathlib import Path

from verifi.core.coordinator.state import CoordinatorState
from verifi.core.errors import StateError
from verifi.core.lifecycle import Position
from verifi.core.member.state import VerifierState
from verifi.core.store import Store


class Crash(BaseException):
    """Nothing in the product may catch it."""


class Disk:
    def __init__(self, *tables):
        self.tables = {name: {} for name in ("records", "arrays", *tables)}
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
        self._disk.write("arrays", {self._full(key): {name: each.copy() for name, each in arrays.items()}})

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


class MemoryServer(CoordinatorState):
    def __init__(self, secret):
        self.disk = Disk("members", "participation", "rounds", "cases", "removals")
        self.store = MemoryStore(self.disk, "server")
        self.store.put_record("secret", secret.hex())
        self.store.put_record("position", Position())

    def transaction(self):
        return self.disk.transaction()

    def method_store(self, name=""):
        return MemoryStore(self.disk, f"methods/{name}".rstrip("/"))

    def member(self, name):
        return self.disk["members"].get(name)

    def put_member(self, member):
        self.disk.write("members", {member.name: member})

    def members_in(self, round_number):
        return [each.name for each in self._staying() if each.first_round <= round_number]

    def members_to_ask(self, round_number):
        return [each.name for each in self._staying() if each.ask_at and each.ask_at <= round_number]

    def add_participation(self, name, round_number, contributed):
        had, _ = self.disk["participation"].get((name, round_number), (False, False))
        self.disk.write("participation", {(name, round_number): (True, False) if contributed else (had, had)})

    def rewind_participation(self, to_round):
        rows = self.disk["participation"].items()
        self.disk.write("participation", {key: (had, True) for key, (had, _) in rows if key[1] > to_round})

    def drop_participation(self, name):
        self.disk.write("participation", dropped=[(name, number) for number, _, _ in self._rounds_of(name)])

    def contributed_rounds(self, name, *, rewound_too=False):
        return [number for number, had, rewound in self._rounds_of(name) if had and rewound <= rewound_too]

    def first_sampled(self, name):
        return next((number for number, _, rewound in self._rounds_of(name) if not rewound), None)

    def put_round(self, record):
        self.disk.write("rounds", {record.round: record})

    def recent_rounds(self, last, count):
        return [self.disk["rounds"][number] for number in range(max(1, last - count + 1), last + 1)]

    def cases(self, *, settled_too=False):
        return [case.model_copy() for case in self.disk["cases"].values() if case.settled <= settled_too]

    def case(self, case_id):
        return self.disk["cases"][case_id].model_copy()

    def put_case(self, case):
        self.disk.write("cases", {case.id: case.model_copy()})

    def add_removal(self, name, method):
        self.disk.write("removals", {name: method})

    def removals(self):
        return dict(sorted(self.disk["removals"].items()))

    def drop_removal(self, name):
        self.disk.write("removals", dropped=[name])

    def _staying(self):
        return [member for _, member in sorted(self.disk["members"].items()) if member.case_id is None]

    def _rounds_of(self, name):
        return sorted((key[1], *row) for key, row in self.disk["participation"].items() if key[0] == name)


class MemoryClient(VerifierState):
    def __init__(self, settings, secret):
        self.path = Path(settings.name)
        self.disk = Disk("traces")
        self.store = MemoryStore(self.disk, "client")
        self.store.put_record("secret", secret.hex())
        self._settings = settings

    def transaction(self):
        return self.disk.transaction()

    def settings(self):
        return self._settings

    def put_trace(self, trace):
        self.disk.write("traces", {trace.round: trace})

    def traces(self):
        return sorted(self.disk["traces"].values())

    def drop_traces(self):
        self.disk.write("traces", dropped=list(self.disk["traces"]))

    def segment_store(self, number):
        return MemoryStore(self.disk, f"client/segments/{number}")
