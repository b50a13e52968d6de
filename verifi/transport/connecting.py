"""Reaching a server: try again while it is away, and stop when trying again cannot help."""

import asyncio
import logging
import random
import ssl
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

import grpc

from ..core.errors import NetworkError, RefusedError
from .address import Address
from .certificates import SERVER_NAME, Identity
from .channel import open_channel
from .framing import printable
from .proxy import Proxy, exemptions_variable, open_tunnel

log = logging.getLogger(__name__)

IF_MOVED = "If the server has moved, start this client again with --server HOST:PORT."

_Result = TypeVar("_Result")
_FIRST_PAUSE_SECONDS = 0.1
_LONGEST_PAUSE_SECONDS = 3.0
_REPORT_SECONDS = 5.0
_PROBE_SECONDS = 10.0
_FIRST_CONNECT_SECONDS = 20
_LONGEST_CONNECT_SECONDS = 80
_PLAIN_CAUSES = {
    "connection refused": "nothing listens there",
    "resolving": "the host name is unknown",
    "lookup failed": "the host name is unknown",
    "unreachable": "there is no route to it",
    "no route": "there is no route to it",
    "timeout": "it does not answer",
    "timed out": "it does not answer",
    "deadline": "it does not answer",
    "handshaker shutdown": "it does not answer",
    "internal error from core": "the connection was lost",
    "socket closed": "the connection was closed",
    "connection reset": "the connection was closed",
    "cancelling all calls": "the server stopped",
}
_NOBODY_THERE = ("nothing listens there", "the host name is unknown", "there is no route to it")
_SIGNS_OF_NO_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE")

_last_reports: dict[Address, float] = {}
_jitter = random.SystemRandom()


class ConnectionLostError(Exception):
    """Tells a `Connector` that an attempt ended in a way that a retry may fix."""


class Connector:
    """Connects one client to its server, and retries with back-off until `patience` seconds have passed."""

    def __init__(self, address: Address, identity: Identity | None, patience: float | None) -> None:
        self._address = address
        self._identity = identity
        self._patience = patience
        self._proxy = Proxy.for_server(address)
        self._server = f"{address} through {self._proxy}" if self._proxy else str(address)
        bypass = f" To bypass the proxy, add {address.host} to {exemptions_variable()}."
        self._bypass = bypass if self._proxy else ""
        self._pause = _FIRST_PAUSE_SECONDS
        self._connect_seconds = _FIRST_CONNECT_SECONDS
        self._deadline = asyncio.Timeout(None)
        self._connected_at: float | None = None
        self._cause = "it does not answer"

    def connected(self) -> None:
        """An attempt calls this once the server has admitted it, which stops the clock of patience."""
        self._connected_at = time.monotonic()
        self._deadline.reschedule(None)
        if _last_reports.pop(self._address, None) is not None:
            log.info("Connected to the server at %s.", self._address)

    async def until_done(self, attempt: Callable[[grpc.aio.Channel], Awaitable[_Result]]) -> _Result:
        try:
            async with asyncio.timeout(self._patience) as self._deadline:
                while True:
                    try:
                        channel = open_channel(self._address, self._identity, self._connect_seconds)
                        async with channel:
                            return await attempt(channel)
                    except grpc.aio.AioRpcError as error:
                        self._raise_if_refused(error)
                        await self._back_off(_plain_cause(error.details() or error.code().name))
                    except ConnectionLostError as error:
                        await self._back_off(str(error))
        except TimeoutError:
            checks = "Check the address, that the server runs, and any firewall between you."
            if self._proxy:
                checks = f"Check the proxy, and that it may connect to {self._address}.{self._bypass}"
            raise NetworkError(
                f"Cannot reach the server at {self._server} after {self._patience:g} s: {self._why()}.",
                f"{checks} {IF_MOVED}",
            ) from None

    def _why(self) -> str:
        return self._proxy.explain(self._cause) if self._proxy else self._cause

    def _raise_if_refused(self, error: grpc.aio.AioRpcError) -> None:
        if error.code() is grpc.StatusCode.PERMISSION_DENIED:
            raise RefusedError(printable(error.details() or "The server refused this client."))
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            raise RefusedError(
                f"What listens at {self._address} is not a VeriFi server of this version.",
                f"Check the address, and that both sides run the same release. {IF_MOVED}",
            )

    async def _back_off(self, cause: str) -> None:
        self._cause = cause
        if cause == "it does not answer":
            # On a link that others have filled, each of the handshakes' round trips can take seconds.
            self._connect_seconds = min(2 * self._connect_seconds, _LONGEST_CONNECT_SECONDS)
        now = time.monotonic()
        if self._connected_at is not None:
            # A server that admits and at once drops us must not be hammered.
            if now - self._connected_at > _LONGEST_PAUSE_SECONDS:
                self._pause = _FIRST_PAUSE_SECONDS
            self._connected_at = None
            if self._patience is not None:
                self._deadline.reschedule(asyncio.get_running_loop().time() + self._patience)
        elif cause not in _NOBODY_THERE:
            await self._raise_if_tls_differs()
        if now - _last_reports.get(self._address, -float("inf")) >= _REPORT_SECONDS:
            _last_reports[self._address] = now
            advice = f"{self._bypass} {IF_MOVED}"
            log.warning(
                "Waiting for the server at %s: %s. Trying again.%s", self._server, self._why(), advice
            )
        await asyncio.sleep(self._pause * _jitter.uniform(0.5, 1))
        self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)

    async def _raise_if_tls_differs(self) -> None:
        """gRPC reports a TLS mismatch as it does a server that is away. A bare handshake tells them apart."""
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                await _shake_hands(self._address, self._identity, self._proxy)
        except ssl.SSLCertVerificationError as error:
            if self._identity is None:
                raise self._mismatch(
                    "uses TLS, and this client does not",
                    "Drop --insecure, and join with an invitation from `verifi invite`.",
                ) from None
            if "expired" in error.verify_message or "not yet valid" in error.verify_message:
                raise self._mismatch(
                    f"cannot be trusted: {error.verify_message}", "Check this machine's clock."
                ) from None
            raise self._mismatch(
                "was not certified by this federation's authority",
                f"{IF_MOVED} If its state folder was replaced, ask for a new invitation.",
            ) from None
        except ssl.SSLError as error:
            if self._identity is not None and error.reason in _SIGNS_OF_NO_TLS:
                raise self._mismatch(
                    "does not use TLS, and this client does",
                    f"Check the address, or start the server without --insecure. {IF_MOVED}",
                ) from None
        except (OSError, UnicodeError):
            return

    def _mismatch(self, fault: str, fix: str) -> RefusedError:
        if self._proxy:
            fix = f"The proxy may be answering in its place.{self._bypass} If it is not the proxy: {fix}"
        return RefusedError(f"The server at {self._server} {fault}.", fix)


def _plain_cause(details: str) -> str:
    plain = (cause for sign, cause in _PLAIN_CAUSES.items() if sign in details.lower())
    return next(plain, printable(details).rstrip("."))


async def _shake_hands(server: Address, identity: Identity | None, proxy: Proxy | None) -> None:
    """Goes the way that gRPC goes: behind a proxy, the same address may be another machine."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    if identity is not None:
        context.load_verify_locations(cadata=identity.authority)
    if proxy is None:
        opening = asyncio.open_connection(server.host, server.port, ssl=context, server_hostname=SERVER_NAME)
    elif tunnel := await open_tunnel(proxy, server):
        opening = asyncio.open_connection(sock=tunnel, ssl=context, server_hostname=SERVER_NAME)
    else:
        return
    _, writer = await opening
    writer.transport.abort()
