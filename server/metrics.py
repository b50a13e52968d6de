"""A server's Prometheus metrics, and the HTTP port for them. docs/monitoring.md lists them.

They are read from the folder at each scrape, so they hold while the server waits, and after a restart.
"""

import logging
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import takewhile
from pathlib import Path

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..core.case import Case
from ..core.coordinator.prover import progress_of
from ..core.errors import UsageError
from ..core.summary import RoundRecord
from ..transport.address import Address
from ..transport.channel import cannot_listen, try_binding
from ..transport.grpc_grid import Traffic
from .activity import awaited
from .metric_names import MetricNames, everyone_in
from .outputs import last_score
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
            return [*federation_metrics(state, datetime.now(UTC)), *_traffic(self._traffic)]


def _log_failure(request: object, client_address: object) -> None:
    """Python's server would print a traceback for every caller that hangs up."""
    log.debug("A scrape from %s failed.", client_address, exc_info=True)


def federation_metrics(state: ServerState, now: datetime) -> list[Metric]:
    with state.folder.snapshot():
        history, cases = state.history(), state.cases(settled_too=True)
        training = [*_rounds(state, history), *_scores(state, history, cases)]
        return [*training, *_members(state, cases), *_cases(state, cases, now)]


def _traffic(traffic: Traffic) -> list[Metric]:
    return [
        _counter("received_bytes", "Bytes of messages from clients.", traffic.received_bytes),
        _counter("sent_bytes", "Bytes of messages to clients.", traffic.sent_bytes),
        _counter("refused_messages", "Messages too large or malformed to read.", traffic.refused_messages),
    ]


def _rounds(state: ServerState, history: Sequence[RoundRecord]) -> Iterator[Metric]:
    position, config = state.position(), state.config()
    planned = config.federation.rounds if config else None
    yield _gauge("round", "The round of the published model.", position.latest)
    yield _gauge("planned_rounds", "The setting federation.rounds.", planned)
    yield _counter("played_rounds", "Rounds played, replayed ones included.", len(history))
    yield _gauge("rounds_to_replay", "Rounds that a replay still lacks.", position.latest - position.round)
    yield _gauge("model_unrepaired", "1 while a case's damage is unrepaired.", state.repair() is not None)


def _scores(state: ServerState, history: Sequence[RoundRecord], cases: Sequence[Case]) -> Iterator[Metric]:
    """Those that the summary shows. While it shows none, Prometheus gets a gap and not an old figure."""
    generation = state.position().published_generation
    published = [each for each in history if each.generation <= generation]
    scored = last_score(published, cases)
    if scored is None:
        return
    yield _gauge("measured_round", "The round of the model that was last measured.", scored.round)
    yield _gauge("accuracy", "That model's accuracy on held-out samples, from 0 to 1.", scored.accuracy)
    yield _gauge("loss", "That model's loss on held-out samples.", scored.loss)
    others = GaugeMetricFamily("verifi_task_metric", "That model's other metrics.", labels=["name"])
    names = MetricNames()
    names.hide(everyone_in(state) if scored.metrics else ())
    for each in takewhile(lambda each: each is not scored, published):
        names.admit(each)
    for name, value in names.admit(scored).items():
        others.add_metric([name], value)
    yield others


def _members(state: ServerState, cases: Sequence[Case]) -> Iterator[Metric]:
    withdrawing = sum(
        bool((member := state.member(case.name)) and member.case_id == case.id)
        for case in cases
        if case.is_withdrawal
    )
    waited_for = {name for each in awaited(state, is_running=True) for name in each.names}
    yield _gauge("members", "Members that have not given notice.", len(state.current_members()) + withdrawing)
    yield _gauge("connected_members", "Members and leavers that are connected.", len(state.connected()))
    yield _gauge("awaited_members", "Clients that the server waits for.", len(waited_for))
    yield _counter("rejected_updates", "Updates that failed the server's checks.", state.rejected_updates())


def _cases(state: ServerState, cases: Sequence[Case], now: datetime) -> Iterator[Metric]:
    received = [case.received_time for case in cases if case.is_open]
    ages = [max(0, (now - each).total_seconds()) for each in received if each]
    oldest = max(ages, default=None) if received else 0
    pending = sum(bool((progress := progress_of(state, case)) and progress.awaited) for case in cases)
    yield _gauge("open_cases", "Departures, removals and withdrawals under way.", len(received))
    yield _gauge("undated_open_cases", "Open cases with no time of receipt.", received.count(None))
    yield _gauge("oldest_open_case_age_seconds", "Age of the oldest dated open case.", oldest)
    yield _counter("closed_cases", "Cases that have closed.", len(cases) - len(received))
    yield _gauge("pending_removals", "Removals that are ordered and not begun.", len(state.removals()))
    yield _gauge("pending_proofs", "Closed cases whose proof waits for a member.", pending)


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    """None gives no sample."""
    return GaugeMetricFamily(f"verifi_{name}", meaning, value)


def _counter(name: str, meaning: str, value: int) -> Metric:
    return CounterMetricFamily(f"verifi_{name}", meaning, value)
