"""Keeps VeriFi off other people's files: what an export may replace, and where a state folder may be made."""

import logging
import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from ..core.errors import StateError, UsageError
from .files import PARTIAL, make_folder, write_atomically

log = logging.getLogger(__name__)

RESTORE = "Restore the folder from a backup. Nothing in it was changed."
_HEAD_BYTES = 1 << 16
_DATABASES = ("server.db", "client.db", "authority.sqlite")

_first_nodes: dict[Path, Path] = {}


class Export(NamedTuple):
    """Describes a file that a command writes where the user says. It replaces only one of its own kind."""

    name: str
    beginning: bytes
    """A pattern for how such a file begins, whichever release wrote it."""
    suffix: str = ""

    def check(self, path: Path) -> None:
        if self.suffix and path.suffix.lower() != self.suffix:
            raise UsageError(
                f"{path} does not end in {self.suffix}, so it was not written.", f"Name a {self.suffix} file."
            )
        # Before a folder's first start, there is no file yet to be recognised.
        if path.name in _DATABASES:
            raise UsageError(f"{path} has the name of a state folder's database.", "Choose another.")
        try:
            mode = path.lstat().st_mode
        except OSError:
            return  # Either nothing is there, or the write will say what is wrong.
        # Writing would put a file in the link's place, whatever it points to.
        if stat.S_ISLNK(mode):
            raise UsageError(f"{path} is a link, so it was not replaced.", "Name the file itself.")
        if not (stat.S_ISREG(mode) and self._recognises(path)):
            raise UsageError(
                f"Writing {path} would replace a file that is no {self.name} of VeriFi's.",
                "Choose another name, or move that file away.",
            )

    def write(self, path: Path, content: bytes, *, durable: bool = False) -> None:
        self.check(path)
        write_atomically(path, content, durable=durable)

    def _recognises(self, path: Path) -> bool:
        with suppress(OSError), path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
            return not head or bool(re.match(self.beginning, head, re.DOTALL))
        return False


REGISTER = Export("register", rb'"name","kind","withdrawal",', ".csv")
PREDICTIONS = Export("table of predictions", rb'"source","prediction"', ".csv")
CERTIFICATE = Export("certificate", rb"<!DOCTYPE html>.*<title>Certificate: [^<]* \| VeriFi</title>", ".html")
# A member's credentials begin alike, but never expire.
INVITATION = Export("invitation", rb'\{\s*"format": \d+,.*"identity": \{.*"expires": ')
DEMO_LOG = Export("log", rb"\d\d:\d\d:\d\d |Error: |Traceback ")

Kind = Literal["server", "client", "clients", "study"]
"""`clients` holds a folder for each client of a range. A study's cache is a `study`."""

_KEY = "[0-9a-f]" * 16
_SIGNS: dict[Kind, tuple[str, ...]] = {
    "server": ("server.db", "tls/authority.sqlite"),
    "client": ("client.db",),
    "clients": ("client-*/client.db",),
    "study": (f"runs/{_KEY}.json", f"shared/{_KEY}"),
}
"""Any one of these shows that a folder has been made."""

# What VeriFi itself writes before any of those, and what systems put in a folder that counts as empty.
_HARMLESS = (
    *(".lock", ".answering", "tls/authority.lock", f".*{PARTIAL}", "logs/server.log"),
    *("clients/.misbehaviour", "clients/.withdrawals", "clients/*/client.db*"),
    *("lost+found", ".snapshot", ".nfs*", ".cache", ".gitignore", ".gitkeep", ".keep"),
    *(".DS_Store", "._*", ".fseventsd", ".Spotlight-V100", ".Trash*"),
    *("Thumbs.db", "desktop.ini", "System Volume Information", "$RECYCLE.BIN"),
)


def require_own_folder(path: Path, kind: Kind) -> bool:
    """Refuses a folder that is not yet of this kind, and holds other files. True if it is still to be made.

    It writes nothing, and comes before any lock file or key.
    """
    if _holds(path, f"{kind}.db"):
        return False
    # Before the signs are looked for, since another process may be making the folder just now.
    stranger = next(_strangers_in(path, path), None)
    if kind in ("server", "client"):
        if _holds(path, "client.db" if kind == "server" else "server.db"):
            raise UsageError(f"{path} holds another kind of state.", f"Give the {kind} a folder of its own.")
        if _holds(path, "arrays/*.safetensors") and not _holds(path, f"{kind}.db"):
            raise StateError(f"{path} has lost its database, {kind}.db.", RESTORE)
    if _holds(path, *_SIGNS[kind]):
        return False
    if stranger:
        raise UsageError(
            f"{path} holds other files, such as {stranger}, so no {kind} folder was made there.",
            "Name a new or empty folder or, if you meant one that is in use, check the path.",
        )
    return True


def make_client_folders(paths: Iterable[Path]) -> None:
    """All are checked before any is made."""
    new = [path for path in paths if require_own_folder(path, "client")]
    for path in new:
        make_folder(path, private=True)
    if len(new) == 1:
        log.info("Made a state folder for a new client: %s", new[0])
    elif new:
        log.info("Made state folders for %d new clients in %s.", len(new), new[0].parent)


def make_node_folder(path: Path) -> None:
    """Ray gives one process many simulated nodes, one at a time, so only the first in a place is named."""
    if require_own_folder(path, "client"):
        make_folder(path, private=True)
        if _first_nodes.setdefault(path.parent, path) is path:
            log.info("Made a state folder for a new node: %s", path)


def _holds(folder: Path, *patterns: str) -> bool:
    with suppress(OSError):
        return any(any(folder.glob(pattern)) for pattern in patterns)
    return False


def _strangers_in(folder: Path, top: Path) -> Iterator[Path]:
    """An empty folder is none. It may be a mount point, or the one that --tensorboard has just made."""
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError:
        # Of `top` itself, the first write will say what is wrong.
        yield from [] if folder == top else [folder.relative_to(top)]
        return
    for entry in entries:
        name = Path(entry).relative_to(top)
        if not any(map(name.match, _HARMLESS)):
            yield from _strangers_in(top / name, top) if entry.is_dir(follow_symlinks=False) else [name]
