"""The HTTP port on which a server answers Prometheus."""

import logging
import re
import threading
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, start_http_server
from prometheus_client.registry import Collector

from ..core.errors import UsageError
from ..transport.address import Address
from ..transport.channel import cannot_listen, try_binding
from ..transport.grpc_grid import Traffic
from .metrics import federation_metrics, traffic_metrics
from .state import ServerState

log = logging.getLogger(__name__)

_FLAG = "--metrics"
_EXAMPLE = "Write HOST:PORT, such as 127.0.0.1:9401 or [::1]:9401."


def metrics_address(text: str, listen: Address) -> Address:
    """Both parts must be given: the default port is the clients', and a default host might be too open."""
    address = None
    if isinstance(text, str) and re.fullmatch(r"(\[.*\]|[^:]*):\d+", text.strip()):
        with suppress(UsageError):
            address = Address.parse(text)
    if address is None:
        raise UsageError(f"{_FLAG} {text!r} is not a host with a port up to 65535.", _EXAMPLE)
    overlaps = address.host == listen.host or address.is_wildcard or listen.is_wildcard
    if address.port == listen.port != 0 and (overlaps or (address.is_loopback and listen.is_loopback)):
        raise UsageError(f"{_FLAG} {address} is the port for clients.", "Give the metrics another port.")
    return address


class MetricsPort(Collector):
    """Answers scrapes until it is closed, on threads of its own, so also while the server is busy."""

    def __init__(self, address: Address, traffic: Traffic) -> None:
        self._traffic = traffic
        self._folder: Path | None = None
        self._turn = threading.Lock()
        # Not the library's global registry, which belongs to whatever program has called `serve`.
        registry = CollectorRegistry(auto_describe=False)
        registry.register(self)
        ProcessCollector(registry=registry)
        try_binding(address, _FLAG)
        try:
            self._http, _ = start_http_server(address.port, address.host, registry)
        except OSError as error:
            raise cannot_listen(address, str(error.strerror).lower(), _FLAG) from error
        self._http.handle_error = _log_failure  # type: ignore[method-assign]
        self.address = Address(address.host, self._http.server_port)

    def close(self) -> None:
        self._http.shutdown()
        self._http.server_close()

    def follow(self, state: ServerState) -> None:
        """Until then, a scrape gets only the process's own figures."""
        self._folder = state.path
        log.info("Metrics are at http://%s/metrics", self.address)
        if not self.address.is_loopback:
            log.warning("Anyone who can reach that port can read the metrics.")

    def collect(self) -> list[Metric]:
        if self._folder is None:
            return []
        # A reader holds up the server's commits, so scrapes must not overlap without end.
        with self._turn, ServerState(self._folder) as state:
            return [*federation_metrics(state, datetime.now(UTC)), *traffic_metrics(self._traffic)]


def _log_failure(request: object, client_address: object) -> None:
    """Python's server would print a traceback for every caller that hangs up."""
    log.debug("A scrape from %s failed.", client_address, exc_info=True)
