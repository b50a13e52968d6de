"""What both ends share of gRPC: its settings and its event loop, a client's channel and the server's port."""

import asyncio
import concurrent.futures
import errno
import socket
import sys
import threading
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import grpc

from ..core.errors import NetworkError
from .address import Address
from .certificates import SERVER_NAME, Identity
from .silence import STALL_MS, watch_for_silence

_Result = TypeVar("_Result")
_STOP_POLL_SECONDS = 0.1
_CLEAN_UP_SECONDS = 5

# gRPC's core sends and answers pings itself, so they go on however busy Python is.
_OPTIONS: list[tuple[str, int | str]] = [
    # Servers hang up on clients that ping more often than every 5 s.
    ("grpc.keepalive_time_ms", 10_000),
    # On Linux, gRPC also makes this the socket's TCP_USER_TIMEOUT.
    ("grpc.keepalive_timeout_ms", STALL_MS),
    ("grpc.http2.ping_timeout_ms", STALL_MS),
    # Bandwidth probes are pings too, and an unanswered one holds back all others. Without the watch, a
    # receiver's TCP would then have nothing to fail at. So the window stays at the size they start from.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 4 << 20),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    # Twice `wire.CHUNK_BYTES`, which is not imported: a health check has no need of Flower.
    ("grpc.max_receive_message_length", 2 << 20),
    # No compression: a small frame must not unpack into a large one.
    ("grpc.compression_enabled_algorithms_bitset", 1),
]

_SERVER_OPTIONS = [
    *_OPTIONS,
    # Otherwise a second server on the same port starts happily, and takes half of the clients.
    ("grpc.so_reuseport", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    ("grpc.max_concurrent_streams", 16),
    # The defaults turn away part of a large federation that reconnects all at once.
    ("grpc.server.max_pending_requests", 10_000),
    ("grpc.server.max_pending_requests_hard_limit", 20_000),
]

_lock = threading.Lock()
_loop: asyncio.AbstractEventLoop | None = None


def shared_loop() -> asyncio.AbstractEventLoop:
    """grpc.aio has one completion queue for the whole process, and two loops would race to read it."""
    global _loop
    with _lock:
        if _loop is None:
            _loop = asyncio.new_event_loop()
            threading.Thread(target=_loop.run_forever, name="verifi-grpc", daemon=True).start()
            allow_many_connections()
            watch_for_silence()
        return _loop


def run_on_loop(work: Coroutine[Any, Any, _Result], stop: threading.Event | None = None) -> _Result | None:
    """Wait for a coroutine. On Ctrl-C, or on `stop`, which gives None, cancel it and let it clean up."""
    ended = threading.Event()

    async def tracked() -> _Result:
        try:
            return await work
        finally:
            ended.set()

    future = asyncio.run_coroutine_threadsafe(tracked(), shared_loop())
    try:
        while not concurrent.futures.wait([future], _STOP_POLL_SECONDS).done:
            if stop is not None and stop.is_set():
                return None
        return future.result()
    finally:
        if future.cancel():
            ended.wait(_CLEAN_UP_SECONDS)


def open_channel(address: Address, identity: Identity | None, connect_seconds: int = 20) -> grpc.aio.Channel:
    # A connection of its own, so that channels share neither a back-off nor a flow-control window.
    options = [*_OPTIONS, ("grpc.use_local_subchannel_pool", 1), ("grpc.enable_retries", 0)]
    # Despite its name, this is the time allowed for connecting, with all handshakes.
    options.append(("grpc.min_reconnect_backoff_ms", 1000 * connect_seconds))
    if address.is_loopback:
        options.append(("grpc.enable_http_proxy", 0))
    target = f"dns:///{address}"
    if identity is None:
        return grpc.aio.insecure_channel(target, options)
    credentials = grpc.ssl_channel_credentials(
        identity.authority.encode(), identity.key.encode(), identity.certificate.encode()
    )
    options.append(("grpc.ssl_target_name_override", SERVER_NAME))
    return grpc.aio.secure_channel(target, credentials, options)


def allow_many_connections() -> None:
    """Each connection is an open file, and the usual allowance is 256 or 1,024."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 10_240 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def open_port(listen: Address, identity: Identity | None) -> tuple[grpc.aio.Server, Address]:
    """A server that is not yet started, and its actual address. Call it on the event loop."""
    try_binding(listen)
    server = grpc.aio.server(options=_SERVER_OPTIONS)
    try:
        if identity is None:
            port = server.add_insecure_port(str(listen))
        else:
            credentials = grpc.ssl_server_credentials(
                [(identity.key.encode(), identity.certificate.encode())],
                root_certificates=identity.authority.encode(),
                require_client_auth=True,
            )
            port = server.add_secure_port(str(listen), credentials)
    except RuntimeError as error:
        raise cannot_listen(listen, "the port is in use, or the address is not this machine's") from error
    return server, Address(listen.host, port)


def try_binding(listen: Address, flag: str = "--listen") -> None:
    """gRPC gives no cause, and is content with one of a name's addresses while another is taken."""
    try:
        candidates = socket.getaddrinfo(listen.host, listen.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise cannot_listen(listen, "the host name is unknown", flag) from error
    failures = []
    for family, _, _, _, address in candidates:
        try:
            socket.create_server(address, family=family).close()
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise cannot_listen(listen, "the port is in use", flag) from error
            failures.append(error)
    if len(failures) == len(candidates):
        denied = isinstance(failures[0], PermissionError)
        cause = "this user may not open that port" if denied else "the address is not this machine's"
        raise cannot_listen(listen, cause, flag) from failures[0]


def cannot_listen(listen: Address, cause: str, flag: str = "--listen") -> NetworkError:
    return NetworkError(f"Cannot listen on {listen}: {cause}.", f"Choose another address with {flag}.")
