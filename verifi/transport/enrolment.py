"""A client's side of enrolment: it trades an invitation for a certificate on a key of its own."""

import logging
import threading
from pathlib import Path
from typing import Self

from ..core.errors import NetworkError, ProtocolError, RefusedError, StateError
from ..storage.files import make_folder, write_atomically
from .address import Address
from .certificates import Identity, certificate_id, new_key, signing_request
from .channel import run_on_loop
from .connecting import ENROL, Connector
from .invitation import IdentityFile, Invitation

log = logging.getLogger(__name__)

_CREDENTIALS_FILE = "tls-credentials.json"
_KEY_FILE = "tls-key.pem"
_CALL_SECONDS = 60
_RESTORE = "Restore it from a backup, or move it away and enrol with a new invitation."


class Credentials(IdentityFile):
    """Lets an enrolled client connect."""

    invitation: str
    """The `certificate_id` of the invitation that they were traded for."""

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        path = folder / _CREDENTIALS_FILE
        try:
            return cls._load(path)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StateError(f"Cannot read {path}: {error.strerror}.", "Check who owns it.") from error
        except ValueError as error:
            raise StateError(f"{path} cannot be used: {error}.", _RESTORE) from error


def enrol(
    invitation: Invitation,
    folder: Path,
    *,
    address: Address | None = None,
    stop: threading.Event | None = None,
    patience: float | None = None,
) -> Credentials:
    """Enrol this folder, waiting for the server if need be. `address` overrides the invitation's."""
    invitation_id = certificate_id(invitation.identity.certificate)
    stored = Credentials.load(folder)
    if stored is not None and stored.invitation == invitation_id:
        return stored
    if stored is not None and stored.identity.authority != invitation.identity.authority:
        raise RefusedError(
            f"{folder} is enrolled in another federation than this invitation's.",
            "Give each federation a state folder of its own.",
        )
    if invitation.identity.has_expired:
        raise RefusedError(
            f"The invitation for {invitation.name} expired on {invitation.expires:%Y-%m-%d}.",
            "Ask the operator for a new one.",
        )
    address = address or invitation.address
    key, request = _key_and_request(folder)
    certificate = run_on_loop(_ask(Connector(address, invitation.identity, patience), request), stop)
    if certificate is None:
        raise NetworkError(f"Stopped before {invitation.name} could enrol at {address}.")
    try:
        identity = Identity(invitation.identity.authority, certificate.decode(), key)
        credentials = Credentials(
            name=invitation.name, address=address, identity=identity, invitation=invitation_id
        )
    except ValueError as error:
        raise ProtocolError(f"The server at {address} did not answer with our certificate.") from error
    credentials.write(folder / _CREDENTIALS_FILE)
    log.debug("%s enrolled at %s.", invitation.name, address)
    return credentials


def _key_and_request(folder: Path) -> tuple[str, bytes]:
    """The key is on disk before the invitation is spent on it, so a crash can ask again."""
    path = folder / _KEY_FILE
    make_folder(folder, private=True)
    try:
        if not path.exists():
            write_atomically(path, new_key().encode(), private=True)
        key = path.read_text(encoding="ascii")
        return key, signing_request(key)
    except (OSError, ValueError, TypeError) as error:
        raise StateError(f"The key in {path} is unreadable.", _RESTORE) from error


async def _ask(connector: Connector, request: bytes) -> bytes:
    async with connector.patiently():
        while True:
            async with connector.attempt() as channel:
                return bytes(await channel.unary_unary(ENROL)(request, timeout=_CALL_SECONDS))
