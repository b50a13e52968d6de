"""When members get the model to keep: once training has finished, and again after every erasure."""

from collections.abc import Iterator

from .actions import Action, Presence, Send
from .coordinator_state import CoordinatorState
from .messages import Deliver, MemberStatus, ModelVersion

MEMBERS_COPIES = (
    "An earlier model on each member's machine, until it next connects. Those who have left keep theirs."
)
_HAS_DELIVERED = "has-delivered"


def has_delivered(state: CoordinatorState) -> bool:
    return state.store.has(_HAS_DELIVERED)


class Delivery:
    """Keeps members' copies of the model current, for the coordinator.

    Each member says what it holds with its replies, so a restart or a restored backup needs no record here.
    """

    def __init__(self, state: CoordinatorState, presence: Presence) -> None:
        self._state = state
        self._presence = presence
        self._held: dict[str, ModelVersion | None] = {}
        """Of the members that want a copy."""
        self._offered: dict[str, ModelVersion] = {}
        """One that cannot store a model is offered it once for each connection."""

    def welcome_back(self, name: str) -> None:
        self._held.pop(name, None)
        self._offered.pop(name, None)

    def heard_from(self, status: MemberStatus) -> None:
        if status.wants_model:
            self._held[status.name] = status.model

    def replace_copies(self) -> Iterator[Action]:
        """Those from before the last case closed. They hold its leaver, so they do not wait for training."""
        if any(self._held.values()):
            now = self._version()
            yield from self._send(
                now, [n for n, held in self._held.items() if held and held.cases < now.cases]
            )

    def deliver(self) -> Iterator[Action]:
        """When training is over and no case is open."""
        if self._held and (now := self._version()).round:
            yield from self._send(now, [name for name, held in self._held.items() if held != now])

    def _version(self) -> ModelVersion:
        position = self._state.position()
        closed = sum(not case.is_open for case in self._state.cases(settled_too=True))
        return ModelVersion(round=position.latest, generation=position.published_generation, cases=closed)

    def _send(self, version: ModelVersion, outdated: list[str]) -> Iterator[Action]:
        reachable = self._presence.connected - self._presence.absent
        due = {name for name in outdated if name in reachable and self._offered.get(name) != version}
        if not (due and (due := due & set(self._state.current_members()))):
            return
        if not has_delivered(self._state):
            self._state.store.put_record(_HAS_DELIVERED, True)
        self._offered |= dict.fromkeys(due, version)
        task = Deliver(version=version), self._state.store.vector("published")
        yield (send := Send("the copy of the model", dict.fromkeys(sorted(due), task), unless_offline=True))
        for name in send.unanswered:
            self._offered.pop(name, None)
