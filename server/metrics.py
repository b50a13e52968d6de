"""A server's Prometheus metrics, and the HTTP port for them. docs/monitoring.md lists them.

They are read from the folder at each scrape, so they hold while the server waits, and after a restart.
"""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..core.case import by_attempt
from ..core.coordinator.prover import awaiting_witness
from ..core.errors import UsageError
from ..core.scores import scores_of
from ..core.summary import Summary
from ..transport.address import Address
from ..transport.channel import cannot_listen, try_binding
from ..transport.grpc_grid import Traffic
from .activity import awaited
from .metric_names import MetricNames, everyone_in
from .outputs import summarize
from .state import ServerState

log = logging.getLogger(__name__)

_FLAG = "--metrics"


def _address_in(text: str, listen: Address) -> Address:
    """Both parts must be given: the default port is the clients', and a default host might be too open."""
    address = None
    if isinstance(text, str) and re.fullmatch(r"(\[.*\]|[^:]*):\d+", text.strip()):
        with suppress(UsageError):
            address = Address.parse(text)
    if address is None:
        raise UsageError(f"{_FLAG} {text!r} is not a host with a port up to 65535.", "Try 127.0.0.1:9401.")
    overlaps = address.host == listen.host or address.is_wildcard or listen.is_wildcard
    if address.port == listen.port != 0 and (overlaps or (address.is_loopback and listen.is_loopback)):
        raise UsageError(f"{_FLAG} {address} is the port for clients.", "Give the metrics another port.")
    return address


class MetricsPort(Collector):
    """Answers scrapes until it is closed, on threads of its own, so also while the server is busy."""

    def __init__(self, text: str, listen: Address) -> None:
        address = _address_in(text, listen)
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

    def follow(self, folder: Path, traffic: Traffic) -> None:
        """Until then, a scrape gets only the process's own figures."""
        self._traffic, self._folder = traffic, folder
        log.info("Metrics are at http://%s/metrics", self.address)
        if not self.address.is_loopback:
            log.warning("Anyone who can reach that port can read the metrics.")

    def collect(self) -> list[Metric]:
        if self._folder is None:
            return []
        # A reader holds up the server's commits, so scrapes must not overlap without end.
        with self._turn, ServerState(self._folder) as state:
            return federation_metrics(state, datetime.now(UTC), self._traffic)


def _log_failure(request: object, client_address: object) -> None:
    """Python's server would print a traceback for every caller that hangs up."""
    log.debug("A scrape from %s failed.", client_address, exc_info=True)


def federation_metrics(state: ServerState, now: datetime, traffic: Traffic) -> list[Metric]:
    with state.folder.snapshot():
        summary, position = summarize(state, with_digest=False), state.position()
        waited_for = {name for each in awaited(state, is_running=True) for name in each.names}
        planned = summary.planned_rounds if summary.settings else None
        return [
            _gauge("round", "The round of the published model.", summary.rounds),
            _gauge("planned_rounds", "The setting federation.rounds.", planned),
            _counter("played_rounds", "Rounds played, replayed ones included.", len(summary.history)),
            _gauge("rounds_to_replay", "Rounds that a replay still lacks.", position.latest - position.round),
            _gauge("model_unrepaired", "1 from a case's start until the model recovers.", summary.unrepaired),
            _gauge("measured_round", "The round of the last measured model.", summary.accuracy_round),
            _gauge("accuracy", "That model's accuracy on held-out samples, from 0 to 1.", summary.accuracy),
            _gauge("loss", "That model's loss on held-out samples.", summary.loss),
            _task_metrics(state, summary),
            _gauge("members", "Members that have not given notice.", summary.members),
            _gauge("connected_members", "Members and leavers that are connected.", len(state.connected())),
            _gauge("awaited_members", "Clients that the server waits for.", len(waited_for)),
            _counter("rejected_updates", "Updates that failed their checks.", state.rejected_updates()),
            *_cases(state, now),
            _counter("received_bytes", "Bytes of messages from clients.", traffic.received_bytes),
            _counter("sent_bytes", "Bytes of messages to clients.", traffic.sent_bytes),
            _counter("refused_messages", "Messages too large or malformed.", traffic.refused_messages),
        ]


def _task_metrics(state: ServerState, summary: Summary) -> Metric:
    family = GaugeMetricFamily("verifi_task_metric", "That model's other metrics.", labels=["name"])
    if (scores := scores_of(summary.metrics)).metrics:
        names = MetricNames()
        names.hide(everyone_in(state))
        for each in summary.history:
            names.admit(each)
        for name, value in names.admit(scores).items():
            family.add_metric([name], value)
    return family


def _cases(state: ServerState, now: datetime) -> Iterator[Metric]:
    cases = by_attempt(state.cases(settled_too=True))
    received = [case.received_time for case in cases if case.is_open]
    ages = [max(0, (now - each).total_seconds()) for each in received if each]
    oldest = max(ages, default=None) if received else 0
    yield _gauge("open_cases", "Departures, removals and withdrawals under way.", len(received))
    yield _gauge("undated_open_cases", "Open cases with no time of receipt.", received.count(None))
    yield _gauge("oldest_open_case_age_seconds", "Age of the oldest dated open case.", oldest)
    yield _counter("closed_cases", "Cases that have closed.", len(cases) - len(received))
    yield _gauge("pending_removals", "Removals that are ordered and not begun.", len(state.removals()))
    yield _gauge(
        "pending_proofs", "Closed cases whose proof waits for a witness.", len(awaiting_witness(state))
    )


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    """None gives no sample, so that Prometheus gets a gap and not an old figure."""
    return GaugeMetricFamily(f"verifi_{name}", meaning, value)


def _counter(name: str, meaning: str, value: int) -> Metric:
    return CounterMetricFamily(f"verifi_{name}", meaning, value)
