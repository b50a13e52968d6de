"""Reaching a server: try again while it is away, and stop when trying again cannot help."""

import asyncio
import logging
import os
import random
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import timedelta

import grpc

from ..core.errors import NetworkError, RefusedError
from ..core.messages import PROTOCOL_VERSION
from ..core.record import printable
from .address import Address
from .certificates import Identity, new_authority, new_identity
from .channel import open_channel

log = logging.getLogger(__name__)


def service_name(version: int = PROTOCOL_VERSION) -> str:
    """It holds the protocol's version, so that two releases part before either has sent a message."""
    return f"verifi.v{version}.Federation"


EXCHANGE = f"/{service_name()}/Exchange"
ENROL = f"/{service_name()}/Enrol"
ADMITTED = "verifi-admitted"
IF_MOVED = "If the server has moved, start this client again with --server HOST:PORT."

_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 3.0
_REPORT_SECONDS = 5.0
_PROBE_SECONDS = 10.0
_FIRST_CONNECT_SECONDS = 20
_LONGEST_CONNECT_SECONDS = 80
_PROXY_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy")

# gRPC has one status for every failure to connect, and says which only in its details.
_SILENT, _CLOSED = "it does not answer", "the connection was closed"
_PLAIN_CAUSES = {
    "nothing listens there": ("connection refused",),
    "the host name is unknown": ("resolving", "lookup failed"),
    "there is no route to it": ("unreachable", "no route"),
    _SILENT: ("timeout", "timed out", "deadline", "handshaker shutdown"),
    "the connection was lost": ("internal error from core",),
    _CLOSED: ("socket closed", "connection reset", "broken pipe"),
    "the server stopped": ("cancelling all calls",),
}
_UNTRUSTED = "CERTIFICATE_VERIFY_FAILED"
_TLS_FAULTS = {
    "certificate has expired": (
        "cannot be trusted: its certificate has expired",
        "Check this machine's clock.",
    ),
    "not yet valid": ("cannot be trusted: its certificate is not yet valid", "Check this machine's clock."),
    _UNTRUSTED: (
        "was not certified by this federation's authority",
        f"{IF_MOVED} If its state folder was replaced, ask for a new invitation.",
    ),
    "WRONG_VERSION_NUMBER": (
        "does not use TLS, and this client does",
        f"Check the address, or start the server without --insecure. {IF_MOVED}",
    ),
}

_last_reports: dict[Address, float] = {}
_jitter = random.SystemRandom()


class Connector:
    """Connects one client to its server. Inside `patiently`, repeat `attempt` until one has done its job."""

    def __init__(self, address: Address, identity: Identity | None, patience: float | None) -> None:
        self._address = address
        self._identity = identity
        self._patience = patience
        # Only the variable is named, since its value may hold a password.
        proxy = next((each for each in _PROXY_VARIABLES if each in os.environ), "")
        hint = f" The fault may lie with the proxy in {proxy}. To bypass it, add {address.host} to no_proxy."
        self._proxy_hint = hint if os.environ.get(proxy) and not address.is_loopback else ""
        self._pause = _FIRST_PAUSE_SECONDS
        self._connect_seconds = _FIRST_CONNECT_SECONDS
        self._connected_at: float | None = None
        self._cause = _SILENT

    @asynccontextmanager
    async def patiently(self) -> AsyncIterator[None]:
        """Gives up once the server has been out of reach for `patience` seconds."""
        try:
            async with asyncio.timeout(self._patience) as self._deadline:
                yield
        except TimeoutError:
            raise NetworkError(
                f"Cannot reach the server at {self._address} after {self._patience:g} s: {self._cause}.",
                "Check the address, that the server runs, and any firewall between you. "
                f"{IF_MOVED}{self._proxy_hint}",
            ) from None

    @asynccontextmanager
    async def attempt(self) -> AsyncIterator[grpc.aio.Channel]:
        """A new channel. A failure that another attempt may mend ends the block with a pause."""
        try:
            async with open_channel(self._address, self._identity, self._connect_seconds) as channel:
                yield channel
        except EOFError:
            await self._back_off("the server closed the connection")
        except grpc.aio.AioRpcError as error:
            await self._back_off(await self._passing_cause(error))

    def connected(self) -> None:
        """An attempt calls this once the server has admitted it, which stops the clock of patience."""
        self._connected_at = time.monotonic()
        self._deadline.reschedule(None)
        if _last_reports.pop(self._address, None) is not None:
            log.info("Connected to the server at %s.", self._address)

    async def _back_off(self, cause: str) -> None:
        self._cause = cause
        if cause == _SILENT:
            # On a link that others have filled, each of the handshakes' round trips can take seconds.
            self._connect_seconds = min(2 * self._connect_seconds, _LONGEST_CONNECT_SECONDS)
        if self._connected_at is not None:
            # A server that admits and at once drops us must not be hammered.
            if time.monotonic() - self._connected_at > _LONGEST_PAUSE_SECONDS:
                self._pause = _FIRST_PAUSE_SECONDS
            self._connected_at = None
            if self._patience is not None:
                self._deadline.reschedule(asyncio.get_running_loop().time() + self._patience)
        if time.monotonic() - _last_reports.get(self._address, -float("inf")) >= _REPORT_SECONDS:
            _last_reports[self._address] = time.monotonic()
            advice = IF_MOVED + self._proxy_hint
            log.warning("Waiting for the server at %s: %s. Trying again. %s", self._address, cause, advice)
        await asyncio.sleep(self._pause * _jitter.uniform(0.5, 1))
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    async def _passing_cause(self, error: grpc.aio.AioRpcError) -> str:
        """In plain words. A failure that no other attempt can mend raises RefusedError."""
        code, details = error.code(), printable(error.details() or error.code().name)[:1000]
        if code is grpc.StatusCode.PERMISSION_DENIED:
            raise RefusedError(details)
        if code is grpc.StatusCode.UNIMPLEMENTED:
            raise self._refusal(
                f"does not speak protocol {PROTOCOL_VERSION}: it runs an older VeriFi, or none",
                f"Ask its operator to upgrade VeriFi, or check the address. {IF_MOVED}",
            )
        for sign, (fault, fix) in _TLS_FAULTS.items():
            if sign in details:
                raise self._refusal(fault, fix)
        plain = (cause for cause, signs in _PLAIN_CAUSES.items() if any(s in details.lower() for s in signs))
        cause = next(plain, details.rstrip("."))
        if cause == _CLOSED and not (self._identity or self._connected_at) and await self._server_wants_tls():
            raise self._refusal(
                "uses TLS, and this client does not",
                "Drop --insecure, and join with an invitation from `verifi invite`.",
            )
        return cause

    async def _server_wants_tls(self) -> bool:
        """Such a server only hangs up on a client without TLS. To one with it, it shows a certificate."""
        stranger = new_identity(new_authority(), timedelta(hours=1))
        try:
            async with open_channel(self._address, stranger) as channel:
                await channel.unary_unary(ENROL)(b"", timeout=_PROBE_SECONDS)
        except grpc.aio.AioRpcError as error:
            return _UNTRUSTED in (error.details() or "")
        return False

    def _refusal(self, fault: str, fix: str) -> RefusedError:
        return RefusedError(f"The server at {self._address} {fault}.", fix + self._proxy_hint)
