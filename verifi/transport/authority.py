"""A federation's certificate authority, and its database of invitations and members.

Being signed gets a certificate through the handshake. What it may then do is looked up here by its
digest, so a revocation by any process holds from the next connection on.
"""

import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..core.errors import RefusedError, StateError, UsageError
from ..core.record import checked_name
from ..storage.database import SqliteFile, new_database
from ..storage.files import cannot_write, make_folder
from . import certificates
from .address import Address
from .certificates import LONG_LIFE, Identity, certificate_id, new_identity, public_pem
from .invitation import Invitation

FORMAT_VERSION = 1
# A connecting client is served on a thread that nothing can stop, and reconnects if this runs out.
_CALLER_SECONDS = 10
# An invitation's certificate outlives it, so that a latecomer hears why it is refused.
_INVITATION_AFTERLIFE = timedelta(days=30)
_ASK_AGAIN = "Ask the operator for a new invitation."
_RESTORE = "Restore it from a backup. Without it, every client needs a new invitation."
_SCHEMA = f"""
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE identities (role TEXT PRIMARY KEY, certificate TEXT NOT NULL, key TEXT NOT NULL);
CREATE TABLE invitations (
    fingerprint TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    expires REAL NOT NULL,
    revoked INTEGER NOT NULL DEFAULT 0,
    member_key TEXT,
    member_certificate TEXT,
    member_fingerprint TEXT UNIQUE
);
"""


class Authority:
    """Issues a federation's invitations and certificates, and says which member holds a certificate."""

    def __init__(self, folder: Path, may_return: Callable[[str], bool] = lambda name: False) -> None:
        """If a name `may_return`, the last certificate that it was issued is taken although it is revoked."""
        self._path, self._may_return = folder / "authority.sqlite", may_return
        if not self._path.exists():
            self._create()
        with self._open() as database:
            database.check_integrity()
            stored = {role: rest for role, *rest in database.execute("SELECT * FROM identities")}
        try:
            root = stored["authority"][0]
            self._issuer = Identity(root, *stored["authority"])
            self.server = Identity(root, *stored["server"])
            self._issuer.check()
            self.server.check()
        except (KeyError, ValueError, AttributeError) as error:
            raise database.damaged("its keys are unreadable") from error

    def invite(self, name: str, address: Address, lifetime: timedelta) -> Invitation:
        if not timedelta(0) < lifetime <= LONG_LIFE:
            raise UsageError("An invitation's lifetime must be above zero and at most 20 years.")
        invitation = Invitation(
            name=checked_name(name),
            address=address,
            identity=new_identity(self._issuer, lifetime + _INVITATION_AFTERLIFE),
            expires=datetime.now(UTC) + lifetime,
        )
        self._execute(
            "INSERT INTO invitations (fingerprint, name, expires) VALUES (?, ?, ?)",
            certificate_id(invitation.identity.certificate),
            name,
            invitation.expires.timestamp(),
        )
        return invitation

    def redeem(self, presented: str, request: bytes) -> str:
        """Spend the invitation with the presented certificate on the key in a signing request."""
        try:
            public_key = certificates.requested_key(request)
        except ValueError as error:
            raise RefusedError("The request to enrol is malformed.") from error
        invitation_id = certificate_id(presented)
        with self._open(_CALLER_SECONDS) as database, database.transaction():
            columns = "name, expires, revoked, member_key, member_certificate"
            rows = database.execute(f"SELECT {columns} FROM invitations WHERE fingerprint = ?", invitation_id)
            if not rows:
                raise RefusedError("The server does not know this invitation.", _ASK_AGAIN)
            name, expires, revoked, member_key, member_certificate = rows[0]
            if revoked:
                raise RefusedError(f"The invitation for {name} was revoked.", _ASK_AGAIN)
            if member_key == public_pem(public_key):
                return str(member_certificate)
            if member_key is not None:
                raise RefusedError(
                    f"The invitation for {name} has already been used.",
                    "Start the client on the state folder that used it, or ask the operator for a new one.",
                )
            if expires < time.time():
                when = datetime.fromtimestamp(expires, UTC)
                raise RefusedError(f"The invitation for {name} expired on {when:%F at %R} UTC.", _ASK_AGAIN)
            certificate = certificates.certify(self._issuer, public_key, LONG_LIFE)
            database.execute(
                "UPDATE invitations SET member_key = ?, member_certificate = ?, member_fingerprint = ?"
                " WHERE fingerprint = ?",
                *(public_pem(public_key), certificate, certificate_id(certificate), invitation_id),
            )
        return certificate

    def member_name(self, presented: str) -> str:
        """The member whose certificate this is. RefusedError if there is none."""
        with self._open(_CALLER_SECONDS) as database:
            last = "SELECT max(rowid) FROM invitations WHERE name = own.name AND member_key IS NOT NULL"
            query = (
                f"SELECT name, revoked, rowid = ({last}) FROM invitations own WHERE member_fingerprint = ?"
            )
            rows = database.execute(query, certificate_id(presented))
        if not rows:
            raise RefusedError("This certificate is not that of an enrolled client.", _ASK_AGAIN)
        name, revoked, is_last = rows[0]
        if revoked and not (is_last and self._may_return(name)):
            raise RefusedError(f"{name} is no longer a member: its certificate was revoked.", _ASK_AGAIN)
        return str(name)

    def revoke(self, name: str) -> None:
        """Refuse this name's certificates and invitations from now on. Open streams stay open."""
        self._execute("UPDATE invitations SET revoked = 1 WHERE name = ?", name)

    def names(self, *, enrolled_only: bool = False) -> set[str]:
        """Everyone who was ever invited, or only those who hold a certificate that is not revoked."""
        where = "WHERE member_key IS NOT NULL AND NOT revoked" if enrolled_only else ""
        return {name for (name,) in self._execute(f"SELECT name FROM invitations {where}")}

    def visitor(self) -> Identity:
        """An identity that is not in the database, and so can only ask for the server's health."""
        return new_identity(self._issuer, timedelta(hours=1))

    def _create(self) -> None:
        """The file appears whole or not at all, so an empty one is damage and is left alone."""
        make_folder(self._path.parent, private=True)
        issuer = certificates.new_authority()
        server = new_identity(issuer, LONG_LIFE, server=True)
        rows = ("authority", issuer.certificate, issuer.key), ("server", server.certificate, server.key)
        try:
            with FileLock(self._path.with_suffix(".lock"), timeout=_CALLER_SECONDS, mode=0o600):
                if not self._path.exists():
                    new_database(self._path, _SCHEMA, "INSERT INTO identities VALUES (?, ?, ?)", rows)
        except Timeout as error:
            raise StateError(f"Another process is making {self._path}.", "End it, and try again.") from error
        except OSError as error:
            raise cannot_write(self._path, error) from error

    def _open(self, patience: float | None = None) -> SqliteFile:
        """For each use, since any thread may ask."""
        return SqliteFile(self._path, FORMAT_VERSION, _RESTORE, patience=patience)

    def _execute(self, sql: str, *parameters: object) -> list[Any]:
        with self._open() as database:
            return database.execute(sql, *parameters)
