"""Greets nodes, admits members, and gives each a regular chance to give notice."""

import logging
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from weakref import WeakValueDictionary

from flwr.app import ArrayRecord

from ..core.config import Config
from ..core.coordinator.coordinator import Coordinator
from ..core.coordinator.members import departure_of, refusal_of
from ..core.errors import ProtocolError
from ..core.evidence.members import Roster
from ..core.evidence.signing import is_signed
from ..core.layout import Schema, Vector, other_base
from ..core.messages import Greet, Hello, LacksFrozen, MemberStatus, Ready, Reply, Welcome
from ..core.record import few_of
from ..data.schemas import sharing_no_class
from ..transport.grpc_grid import MailboxGrid
from ..transport.wire import to_view
from .dispatcher import Dispatcher, pause_after
from .state import ServerState

log = logging.getLogger(__name__)

POLLS_A_SECOND = 5
"""Few, since each costs both sides a few milliseconds, and a gRPC client with news does not wait for one."""


def _report_failure(node_id: int, failure: str) -> None:
    log.warning("Node %d failed while it was joining, and is greeted again: %s.", node_id, failure)


@dataclass
class Admission:
    """Binds nodes to members' names once they have proved their keys, and polls them from then on."""

    state: ServerState
    dispatcher: Dispatcher
    config: Config
    """What clients may know."""
    poll_seconds: float | None
    """A simulation has none: nothing is unannounced."""
    has_task: bool
    on_failure: Callable[[int, str], None] = _report_failure

    def __post_init__(self) -> None:
        self._server_key = self.state.signing_key().public
        self._welcome: Welcome | None = None
        self._first_models: WeakValueDictionary[bool, ArrayRecord] = WeakValueDictionary()
        """Without and with frozen weights, for as long as a welcome is on its way."""
        self._lobby: dict[str, tuple[int, Hello]] = {}
        self._apart: list[str] = []
        self._roster: Roster | None = None
        self._failed_greetings: dict[int, int] = {}
        self.dispatcher.on_node = self._greet
        if self.poll_seconds:
            self._list_connected([])

    def _list_connected(self, listed: list[str]) -> None:
        """Store who is connected, now and once a second."""
        present = set(self.dispatcher.grid.get_node_ids()) if self._lobby else set()
        waiting = {name for name, (node_id, _) in self._lobby.items() if node_id in present}
        if (now := sorted({*self.dispatcher.nodes, *waiting})) != listed:
            self.state.connected.put(now)
        self.dispatcher.call_later(1, partial(self._list_connected, now))

    def schemas(self) -> dict[str, Schema]:
        """What the clients that wait for a first model have said of their data."""
        return {name: hello.data_schema for name, (_, hello) in self._lobby.items() if hello.data_schema}

    def open_doors(self, coordinator: Coordinator) -> None:
        """The first model exists, so clients can be welcomed."""
        self._coordinator = coordinator
        schema, layout = self.state.schema(), self.state.layout()
        assert schema and layout
        if no_proof := coordinator.why_no_proof():
            log.info("Leavers will get no proof. %s", no_proof)
        frozen = layout.frozen_digest(self.state.first()) if layout.frozen else None
        self._welcome = Welcome(
            data_schema=schema,
            layout=layout,
            no_proof=no_proof,
            frozen_sha256=frozen,
            scales_updates=coordinator.scales_updates(),
        )
        self.dispatcher.layout = layout
        self._roster = coordinator.members.roster() if self.state.position().latest else None
        self._apart = sharing_no_class(self.schemas())
        if self._apart:
            log.warning(
                "No other member has any class of %s. If a wrong folder or column is being read as the "
                "classes, correct that, and start again with new state folders.",
                few_of(self._apart),
            )
        while self._lobby:
            name, (node_id, hello) = self._lobby.popitem()
            self._send_welcome(name, node_id, hello)

    def _greet(self, node_id: int) -> None:
        case = departure_of(self.state, self._certified(node_id) or "")
        greet = Greet(
            nonce=secrets.token_hex(16),
            server_key=self._server_key,
            config=self.config,
            wants_schema=self.state.schema() is None,
            roster=None if case and (case.settled or case.is_reopened) else self._roster,
        )
        on_hello = partial(self._on_hello, node_id, greet)
        self.dispatcher.post(node_id, greet, None, on_hello, on_end=partial(self._greet_again, node_id))

    def _greet_again(self, node_id: int, failure: str | None) -> None:
        def greet() -> None:
            if node_id in self.dispatcher.grid.get_node_ids():
                self._greet(node_id)

        if failure:
            self.on_failure(node_id, failure)
            self._failed_greetings[node_id] = self._failed_greetings.get(node_id, 0) + 1
            self.dispatcher.call_later(pause_after(self._failed_greetings[node_id]), greet)

    def _poll_later(self, name: str, node_id: int, _failure: str | None = None) -> None:
        if self.poll_seconds is not None:
            pause = max(self.poll_seconds, len(self.dispatcher.nodes) / POLLS_A_SECOND)
            self.dispatcher.call_later(pause, partial(self._poll, name, node_id))

    def _poll(self, name: str, node_id: int) -> None:
        dispatcher, again = self.dispatcher, partial(self._poll_later, name, node_id)
        if dispatcher.nodes.get(name) != node_id:
            return
        # It could have given notice with that answer.
        if name in dispatcher.has_worked and name not in dispatcher.absent:
            dispatcher.has_worked.discard(name)
            again()
        else:
            dispatcher.post(node_id, self._coordinator.poll(), None, lambda *_: None, name, again)

    def _certified(self, node_id: int) -> str | None:
        grid = self.dispatcher.grid
        return grid.name_of(node_id) if isinstance(grid, MailboxGrid) else None

    def _on_hello(self, node_id: int, greet: Greet, reply: Reply, _: Vector | None) -> None:
        name, hello = reply.status.name, reply.expect(Hello)
        if (certified := self._certified(node_id)) not in (None, name):
            raise ProtocolError(f"It is in the name of {name}, and the certificate is {certified}'s.")
        if not is_signed(hello.public_key, greet.challenge(name), hello.signature):
            raise ProtocolError(f"It does not prove that it holds the key of {name}.")
        is_new = not (self.state.member(name) and reply.status.joined)
        refusal = refusal_of(self.state, name, hello.public_key, reply.status.segment, reply.status.retrain)
        if refusal := refusal or (self._misfit(name, hello) if is_new else None):
            log.log(logging.WARNING if self.poll_seconds else logging.DEBUG, "Refused a client. %s", refusal)
            self.dispatcher.refuse(node_id, refusal)
        elif not is_new:
            frozen = self._welcome.layout.frozen if self._welcome else ()
            self._bind(node_id, reply.status, has_frozen=hello.frozen == frozen)
        elif self._welcome:
            self._send_welcome(name, node_id, hello)
        else:
            self._lobby[name] = node_id, hello

    def _misfit(self, name: str, hello: Hello) -> str | None:
        if hello.has_task and not self.has_task:
            return f"{name} brings a task of its own, and the server has none. Give both --task, or neither."
        if self.has_task and not hello.has_task:
            return f"The federation trains a task of its members' own, and {name} has none. Give it --task."
        if self.has_task and self._welcome and (why := other_base(hello.base, self._welcome.layout.base)):
            return f"The task of {name} is not the federation's: {why}. Load the same base as the server."
        return None

    def _send_welcome(self, name: str, node_id: int, hello: Hello, *, lacks_frozen: bool = False) -> None:
        welcome = self._welcome
        assert welcome
        is_whole = lacks_frozen or hello.frozen is None or not welcome.frozen_sha256
        if (arrays := self._first_models.get(is_whole)) is None:
            first = self.state.first() if is_whole else welcome.layout.without_frozen(self.state.first())
            arrays = self._first_models[is_whole] = to_view(first)
        digest = None if is_whole else welcome.frozen_sha256
        welcome = welcome.model_copy(update={"frozen_sha256": digest, "shares_no_class": name in self._apart})

        def on_ready(reply: Reply, _: Vector | None) -> None:
            if isinstance(reply.answer, LacksFrozen) and not is_whole:
                self._send_welcome(name, node_id, hello, lacks_frozen=True)
                return
            reply.expect(Ready)
            if reply.status.name != name:
                raise ProtocolError(f"It is in the name of {reply.status.name}, not {name}.")
            # Another node may have taken the name while this one was being welcomed.
            if refusal := refusal_of(self.state, name, hello.public_key):
                self.dispatcher.refuse(node_id, refusal)
            else:
                self._coordinator.members.admit(name, hello.public_key)
                self._bind(node_id, reply.status, has_frozen=hello.frozen is not None)

        self.dispatcher.post(node_id, welcome, arrays, on_ready, on_end=partial(self._greet_again, node_id))

    def _bind(self, node_id: int, status: MemberStatus, *, has_frozen: bool) -> None:
        self.dispatcher.bind(status.name, node_id, has_frozen=has_frozen)
        self._failed_greetings.pop(node_id, None)
        self._coordinator.connected(status.name)
        self._coordinator.heard_from(status)
        self._poll_later(status.name, node_id)
