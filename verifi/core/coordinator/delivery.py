"""When members get the model to keep: once training has finished, and again after every erasure."""

from collections.abc import Iterator

from ..case import Case, by_attempt
from ..evidence.chain import Link, opened
from ..messages import Deliver, ModelVersion
from .actions import Action, Presence, Send
from .chain import proof_at, published_head
from .state import CoordinatorState

MEMBERS_COPIES = (
    "An earlier model on each member's machine, until it next connects. Those who have left keep theirs."
)
EVIDENCE_COPIES = "Earlier models that other members keep beside their own receipts."


def copies_that_hold(state: CoordinatorState, case: Case) -> list[str]:
    """For the case's claim: the models on members' machines that its member has helped to train."""
    if not case.contributed_rounds:
        return []
    # Leavers that were unlearned together judge a model that holds none of them.
    is_in_evidence = any(
        other.attempt.closed_at >= min(case.contributed_rounds)
        and (other.attempt.unlearned_at is None or other.attempt.unlearned_at != case.attempt.unlearned_at)
        for other in by_attempt(state.cases(settled_too=True))
        if other.attempt.closed_at is not None and other.key != case.key and not other.removed_by_operator
    )
    return [MEMBERS_COPIES] * state.has_delivered() + [EVIDENCE_COPIES] * is_in_evidence


class Delivery:
    """Keeps members' copies of the model current, for the coordinator.

    Each member says what it holds with its replies, so a restart or a restored backup needs no record here.
    """

    def __init__(self, state: CoordinatorState, presence: Presence) -> None:
        self._state = state
        self._presence = presence
        self.held: dict[str, ModelVersion | None] = {}
        """Of the members that want a copy."""
        self._offered: dict[str, ModelVersion] = {}
        """One that cannot store a model is offered it once for each connection."""

    def welcome_back(self, name: str) -> None:
        self.held.pop(name, None)
        self._offered.pop(name, None)

    def replace_copies(self) -> Iterator[Action]:
        """Those from before the last case closed. They hold its leaver, so they do not wait for training."""
        if any(self.held.values()):
            now = self._version()
            yield from self._send(
                now, [n for n, held in self.held.items() if held and held.cases < now.cases]
            )

    def deliver(self) -> Iterator[Action]:
        """When training is over and no case is open."""
        if self.held and (now := self._version()).round:
            yield from self._send(now, [name for name, held in self.held.items() if held != now])

    def _version(self) -> ModelVersion:
        position = self._state.position()
        closed = (case for case in by_attempt(self._state.cases(settled_too=True)) if not case.is_open)
        return ModelVersion(
            round=position.latest,
            generation=position.published_generation,
            cases=sum(1 for case in closed if case.contributed_rounds or case.attempt.demanded_by),
            unrepaired=self._state.repair() is not None,
        )

    def _send(self, version: ModelVersion, outdated: list[str]) -> Iterator[Action]:
        reachable = self._presence.connected - self._presence.absent
        due = {name for name in outdated if name in reachable and self._offered.get(name) != version}
        if not (due and (due := due & set(self._state.current_members()))):
            return
        proof = proof_at(self._state, published_head(self._state))
        assert proof
        last = opened(Link, proof.links[-1])[1] if proof.links else None
        if last and not (last.witnesses or last.unproven):
            return
        if not self._state.has_delivered():
            self._state.has_delivered.put(True)
        self._offered |= dict.fromkeys(due, version)
        task = Deliver(version=version, proof=proof), self._state.published()
        yield (send := Send("the copy of the model", dict.fromkeys(sorted(due), task), unless_offline=True))
        for name in send.unanswered:
            self._offered.pop(name, None)
