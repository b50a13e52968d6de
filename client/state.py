"""What a client keeps on disk. Its secret never leaves this folder."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Literal

from pydantic import Field, JsonValue

from ..core.errors import UsageError
from ..core.evidence.verdict import Verdict
from ..core.lifecycle import Phase
from ..core.member.state import MemberSettings, MemberState
from ..core.store import Slot
from ..learning.user_code import NamedTask
from ..storage.files import make_folder, write_atomically
from ..storage.folder import StateFolder, database_of
from .migration import migrate_client

_NEWS = ".news"
REMINDER_SECONDS = 30
"""How long a leaver that waits goes without a word."""
Metric = Literal["accuracy", "loss", "loss_variance", "kl", "influence"]


class ClientSettings(MemberSettings):
    """Adds to a member's choices where its server and its data are, and how it trains and measures."""

    server: str | None = None
    insecure: bool = False
    run_by_flower: bool = False
    """A SuperNode starts this client for each message, so no process of ours holds its folder."""
    data: str | None = None
    reading: dict[str, JsonValue] = Field(default_factory=dict)
    """Its own values for some of the federation's `data` settings."""
    partition: int | None = Field(None, ge=0)
    task: NamedTask | None = None
    marker_is_chosen: bool = False
    """Otherwise the marker is left out where there is no classifier."""
    shares_first_model: bool = False
    """It is simulated, by the program whose code also makes the first model."""
    device: str = "auto"
    metrics: tuple[Metric, ...] = ("accuracy", "loss", "loss_variance", "kl")


def is_client_folder(path: Path) -> bool:
    return database_of(path, "client").exists()


def clients_under(path: Path) -> list[Path]:
    """The folders of the clients that one process hosts."""
    return sorted(database.parent for database in path.glob("*/client.db"))


def clients_in(path: Path) -> list[Path]:
    return [path] if is_client_folder(path) else clients_under(path)


def announce_news(path: Path) -> None:
    """Tell the process that runs this client not to wait for the server's next poll."""
    write_atomically(path / _NEWS, b"", durable=False)


def take_news(path: Path) -> bool:
    """Far cheaper than opening the database, and a process asks it for each of its clients."""
    try:
        (path / _NEWS).unlink()
    except OSError:
        return False
    return True


class ClientState(MemberState, AbstractContextManager["ClientState"]):
    """Keeps one member's state in SQLite. Other processes may open it while the client runs."""

    settings: Slot[ClientSettings]  # type: ignore[assignment]

    def __init__(self, path: Path, *, durable: bool = True) -> None:
        self.folder = StateFolder(path, "client", durable=durable)
        super().__init__(self.folder.store("client"), path)
        self.settings = Slot(self.store, "settings", ClientSettings)
        self.has_new_marker = Slot(self.store, "marker-changed", bool, False)
        self.has_no_classifier = Slot(self.store, "no-classifier", bool, False)
        self.options_asked = Slot[list[str]](self.store, "options-asked", list[str], [])
        self.has_sent_verdict = Slot(self.store, "sent", bool, False)
        self.folder.upgrade(lambda: migrate_client(self.folder, self))

    def __exit__(self, *_: object) -> None:
        self.folder.close()

    @staticmethod
    def create(path: Path, settings: ClientSettings, secret: bytes, *, durable: bool = True) -> None:
        make_folder(path, private=True)
        records = {"client/secret": f'"{secret.hex()}"', "client/settings": settings.model_dump_json()}
        StateFolder.create(path, "client", "", records, durable=durable)

    def final_verdict(self) -> Verdict | None:
        """The departure's, unless the member waits for a second attempt."""
        return None if self.wants_retraining() else self.verdict()

    def change_settings(self, settings: ClientSettings) -> None:
        before = self.settings()
        fixed = ["name", "partition", "in_flower_app"] if self.has_joined() else []
        # An untraced update could stay in the model unseen, beside a verdict of `erased`.
        fixed += ["tracer"] if self.traces() else []
        fixed += ["marker"] if self.phase() != Phase.MEMBER else []
        for key in fixed:
            if getattr(settings, key) != getattr(before, key):
                cause = f"The client in {self.path} has {key} = {getattr(before, key)}, which is now fixed."
                raise UsageError(cause, "Leave that option out, or use a new --state folder.")
        accepts_others = (settings.members, settings.accept) != (before.members, before.accept)
        with self.transaction():
            if settings.marker != before.marker:
                self.has_new_marker.put(True)
            if accepts_others and self.latest_verdict():
                self.owes_new_verdicts.put(True)
            self.settings.put(settings)
