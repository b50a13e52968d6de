"""Notices a cut link.

gRPC cannot tell a busy link from a cut one. Its pings wait behind the megabytes that a connection is
already sending, and on a crowded link TCP may fail for minutes to get one connection's data through.
So gRPC's timeouts are long, and a link counts as cut when no packet at all arrives.
"""

import logging
import socket
import struct
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

log = logging.getLogger(__name__)

SILENCE_SECONDS = 90
_LOOK_SECONDS = 5
# About as long as TCP tries by itself. The odd value marks our sockets among all of the process's.
STALL_MS = 15 * 60_000 + 94
# tcpi_state and tcpi_segs_in of Linux's `struct tcp_info`.
_TCP_INFO = struct.Struct("=B139xI")
_ESTABLISHED = 1


class SilenceWatch:
    """Closes those of this process's connections on which no packet arrives. It needs Linux.

    It switches on TCP's own keepalive probes, which wait behind no data. gRPC has no option for them,
    and does not hand out its sockets, so they are found among the process's open files.
    """

    def __init__(self) -> None:
        self._heard: dict[str, tuple[int, float]] = {}
        """For each socket, how many packets have arrived, and since when that has been so."""

    def run(self) -> None:
        while True:
            time.sleep(_LOOK_SECONDS)
            # Listing the open files fails if the process may open no more.
            with suppress(OSError):
                self.look(time.monotonic())

    def look(self, now: float) -> None:
        heard, closed = {}, 0
        for path in Path("/proc/self/fd").iterdir():
            # A file may be closed at any moment, and not every socket is TCP.
            with suppress(OSError, struct.error):
                if not (name := str(path.readlink())).startswith("socket:"):
                    continue
                # Borrowed. Declared as non-blocking, so that Python leaves its mode as it is.
                kind = socket.SOCK_STREAM | socket.SOCK_NONBLOCK
                connection = socket.socket(socket.AF_INET, kind, 0, int(path.name))
                try:
                    if not (packets := _packets_received(connection)):
                        continue
                    if name not in self._heard:
                        _send_probes(connection)
                    before, since = self._heard.get(name, (0, now))
                    heard[name] = packets, since if packets == before else now
                    if now - heard[name][1] >= SILENCE_SECONDS:
                        _abort(connection)
                        closed += 1
                finally:
                    connection.detach()
        self._heard = heard
        if closed:
            which = "a connection" if closed == 1 else f"{closed} connections"
            log.warning("Closed %s on which nothing had arrived for %d s.", which, SILENCE_SECONDS)


def watch_for_silence() -> None:
    if sys.platform == "linux":
        threading.Thread(target=SilenceWatch().run, name="verifi-silence", daemon=True).start()


def _packets_received(connection: socket.socket) -> int:
    """Zero for what is not an open connection of ours, and in sandboxes that keep no count."""
    if connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) != STALL_MS:
        return 0
    info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    state, packets = _TCP_INFO.unpack(info)
    return int(packets) if state == _ESTABLISHED else 0


def _send_probes(connection: socket.socket) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 15)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 5)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)


def _abort(connection: socket.socket) -> None:
    """gRPC reads the end and closes the socket. Unsent data must not go out when the link is back."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.shutdown(socket.SHUT_RDWR)
