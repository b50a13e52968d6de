"""The coordinator's state in a server's folder."""

import logging
from pathlib import Path
from typing import Any

from ..core.coordinator.state import CoordinatorState, Member
from ..core.lifecycle import Case, Position
from ..core.summary import RoundRecord
from ..storage.folder import StateFolder
from ..storage.folder_store import FolderState, FolderStore, decode

log = logging.getLogger(__name__)

TABLES = """
CREATE TABLE members (
    name TEXT PRIMARY KEY, key TEXT NOT NULL, first_round INTEGER NOT NULL, ask_at INTEGER, case_id INTEGER
) WITHOUT ROWID;
CREATE INDEX members_to_ask ON members (ask_at) WHERE ask_at IS NOT NULL;
CREATE TABLE seats (
    name TEXT, round INTEGER, contributed INTEGER NOT NULL, rewound INTEGER NOT NULL,
    PRIMARY KEY (name, round)
) WITHOUT ROWID;
CREATE TABLE rounds (round INTEGER, generation INTEGER, json TEXT NOT NULL, PRIMARY KEY (round, generation));
CREATE TABLE cases (id INTEGER PRIMARY KEY, settled INTEGER NOT NULL, json TEXT NOT NULL);
CREATE TABLE removals (name TEXT PRIMARY KEY, method TEXT NOT NULL);
"""


class ServerState(FolderState, CoordinatorState):
    """Keeps a federation in SQLite. Other processes may open it while the server runs."""

    role = "server"

    def __init__(self, path: Path, *, durable: bool = True) -> None:
        super().__init__(path, durable=durable)
        self.written: dict[str, object] = {}
        """The version of each large output that this process has written, so that it is not written again."""

    @staticmethod
    def create(path: Path, secret: bytes, *, durable: bool = True) -> None:
        records = {"server/secret": f'"{secret.hex()}"', "server/position": Position().model_dump_json()}
        StateFolder.create(path, "server", TABLES, records, durable=durable)
        log.info("Made a state folder for a new server: %s", path)

    def method_store(self, name: str = "") -> FolderStore:
        return FolderStore(self.folder, f"methods/{name}".rstrip("/"))

    def member(self, name: str) -> Member | None:
        rows = self.folder.execute("SELECT * FROM members WHERE name = ?", name)
        return Member(*rows[0]) if rows else None

    def put_member(self, member: Member) -> None:
        self.folder.execute("INSERT OR REPLACE INTO members VALUES (?, ?, ?, ?, ?)", *member)

    def drop_member(self, name: str) -> None:
        self.folder.execute("DELETE FROM members WHERE name = ?", name)

    def ever_joined(self) -> int:
        return int(self.folder.execute("SELECT count(*) FROM members")[0][0])

    def joined(self) -> set[str]:
        """Leavers too, until their names are invited again."""
        return set(self._column("SELECT name FROM members"))

    def members_in(self, round_number: int) -> list[str]:
        return self._column(
            "SELECT name FROM members WHERE first_round <= ? AND case_id IS NULL", round_number
        )

    def members_to_ask(self, round_number: int) -> list[str]:
        return self._column("SELECT name FROM members WHERE ask_at <= ? AND case_id IS NULL", round_number)

    def add_participation(self, name: str, round_number: int, contributed: bool) -> None:
        filled = "INSERT OR REPLACE INTO seats VALUES (?, ?, 1, 0)"
        empty = "INSERT INTO seats VALUES (?, ?, 0, 0) ON CONFLICT DO UPDATE SET rewound = contributed"
        self.folder.execute(filled if contributed else empty, name, round_number)

    def rewind_participation(self, to_round: int) -> None:
        self.folder.execute("UPDATE seats SET rewound = 1 WHERE round > ?", to_round)

    def drop_participation(self, name: str) -> None:
        self.folder.execute("DELETE FROM seats WHERE name = ?", name)

    def contributed_rounds(self, name: str, *, rewound_too: bool = False) -> list[int]:
        query = "SELECT round FROM seats WHERE name = ? AND contributed AND rewound <= ? ORDER BY round"
        return self._column(query, name, rewound_too)

    def first_sampled(self, name: str) -> int | None:
        query = "SELECT min(round) FROM seats WHERE name = ? AND NOT rewound"
        first: int | None = self._column(query, name)[0]
        return first

    def put_round(self, record: RoundRecord) -> None:
        values = record.round, record.generation, record.model_dump_json()
        self.folder.execute("INSERT OR REPLACE INTO rounds VALUES (?, ?, ?)", *values)

    def recent_rounds(self, last: int, count: int) -> list[RoundRecord]:
        query = "SELECT json, max(generation) FROM rounds WHERE round BETWEEN ? AND ? GROUP BY round"
        return [
            decode(self.folder, RoundRecord, text)
            for text in self._column(f"{query} ORDER BY round", last - count + 1, last)
        ]

    def history(self, since: tuple[int, int] = (0, 0)) -> list[RoundRecord]:
        """The rounds in the order of play, from this generation and round on."""
        query = "SELECT json FROM rounds WHERE (generation, round) >= (?, ?) ORDER BY generation, round"
        texts = self._column(query, *since)
        return [decode(self.folder, RoundRecord, text) for text in texts]

    def cases(self, *, settled_too: bool = False) -> list[Case]:
        texts = self._column("SELECT json FROM cases WHERE settled <= ? ORDER BY id", settled_too)
        return [decode(self.folder, Case, text) for text in texts]

    def case(self, case_id: int) -> Case:
        return decode(self.folder, Case, self._column("SELECT json FROM cases WHERE id = ?", case_id)[0])

    def put_case(self, case: Case) -> None:
        values = case.id, case.settled, case.model_dump_json()
        self.folder.execute("INSERT OR REPLACE INTO cases VALUES (?, ?, ?)", *values)

    def add_removal(self, name: str, method: str) -> None:
        """An operator's order, left for the server to carry out between two rounds."""
        self.folder.execute("INSERT OR REPLACE INTO removals VALUES (?, ?)", name, method)

    def removals(self) -> dict[str, str]:
        return dict(self.folder.execute("SELECT name, method FROM removals ORDER BY name"))

    def drop_removal(self, name: str) -> None:
        self.folder.execute("DELETE FROM removals WHERE name = ?", name)

    def _column(self, query: str, *parameters: object) -> list[Any]:
        return [row[0] for row in self.folder.execute(query, *parameters)]
