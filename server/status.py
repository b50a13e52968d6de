"""A look at a server's folder, also while the server runs."""

from contextlib import suppress
from pathlib import Path

from ..core.summary import Summary
from ..storage.folder import is_locked
from .activity import Awaiting, awaited
from .outputs import summarize
from .state import ServerState


class ServerStatus(Summary):
    """Describes a server's folder, as `verifi status` does."""

    running: bool
    address: str | None
    connected: tuple[str, ...]
    pending_removals: tuple[str, ...]
    disk_bytes: int
    classes: tuple[str, ...]
    awaiting: tuple[Awaiting, ...] = ()
    """What holds the server up just now, and then what members owe it."""


def server_status(folder: Path) -> ServerStatus:
    with ServerState(folder) as state, state.folder.snapshot():
        running, schema = is_locked(folder), state.schema()
        return ServerStatus(
            **dict(summarize(state)),
            running=running,
            address=state.address(),
            connected=tuple(state.connected()) if running else (),
            pending_removals=tuple(state.removals()),
            disk_bytes=_disk_use(folder),
            classes=schema.classes if schema else (),
            awaiting=tuple(awaited(state, is_running=running)),
        )


def _disk_use(folder: Path) -> int:
    total = 0
    for path in (each for part in ("*", "arrays/*", "tls/*", "receipts/*") for each in folder.glob(part)):
        with suppress(FileNotFoundError):
            total += path.stat().st_size if path.is_file() else 0
    return total
