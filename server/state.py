"""The coordinator's state in a server's folder."""

import logging
from contextlib import AbstractContextManager
from pathlib import Path

from ..core.coordinator.state import TABLES, CoordinatorState
from ..core.lifecycle import Position
from ..core.store import Slot
from ..learning.user_code import NamedTask
from ..storage.folder import StateFolder
from .migration import migrate

log = logging.getLogger(__name__)


class ServerState(CoordinatorState, AbstractContextManager["ServerState", None]):
    """Opens a server's folder, which other processes may do while the server runs. `with` closes it."""

    def __init__(self, path: Path, *, durable: bool = True) -> None:
        self.path, self.folder = path, StateFolder(path, "server", durable=durable)
        super().__init__(self.folder)
        self.address = Slot[str | None](self.store, "address", str, None)
        self.named_task = Slot[NamedTask | None](self.store, "task", NamedTask, None)
        self.connected = Slot[list[str]](self.store, "connected", list[str], [])
        """Only while the server runs."""
        self.rejected_updates = Slot(self.store, "rejected-updates", int, 0)
        self.written: dict[Path, object] = {}
        """The version of each output that this process has written, so that it is not written again."""
        self.folder.upgrade(lambda: migrate(self, self.folder))

    def __exit__(self, *_: object) -> None:
        self.folder.close()

    @staticmethod
    def create(path: Path, secret: bytes, *, durable: bool = True) -> None:
        records = {"server/secret": f'"{secret.hex()}"', "server/position": Position().model_dump_json()}
        StateFolder.create(path, "server", TABLES, records, durable=durable)
        log.info("Made a state folder for a new server: %s", path)
