"""What the server knows of a case: one member's way out of a federation. Only `lifecycle` changes one.

A *withdrawal* is a case after which the member stays. It erases the member's *segment*: all that it has sent
since it joined or last withdrew. It has no marking, and the member trains nothing until it has closed. So a
member is never in the model, or in anything stored, with two segments at once.

Any other case can be *reopened* once, for a second attempt by retraining.
"""

from collections.abc import Iterable
from enum import StrEnum
from typing import Literal

from pydantic import AwareDatetime, Field

from .evidence.receipt import Ending
from .evidence.signing import Envelope, PublicKey
from .evidence.verdict import ProofResult
from .messages import Show
from .record import Digest, Record, Segment
from .scores import Scores


class Phase(StrEnum):
    """Says how far a member is on its way out."""

    MEMBER = "member"
    NOTICE = "notice"
    MARKING = "marking"
    MARKED = "marked"
    UNLEARNING = "unlearning"
    CHECKING = "checking"
    LEFT = "left"


Party = Literal["member", "operator"]


class Standing(Record):
    """Keeps those of a case's own fields that reopening it sets anew."""

    notice_round: int
    received_time: AwareDatetime | None
    marking_began_after: int | None
    marked_at: int | None
    settled: bool


class Attempt(Record):
    """Holds one try at unlearning a leaver, from its method to its verdict."""

    method: str
    demanded_by: Party | None = None
    """Set if it makes up for an earlier attempt or withdrawal. It then retrains, whatever was contributed."""
    unlearning_began_after: int | None = None
    unlearned_at: int | None = None
    closed_at: int | None = None
    ending: Ending = "unlearned"
    before: Scores = Scores()
    """The model's scores when unlearning began."""
    missed_answers: int = 0
    statistics_recomputed: bool = False
    notes: tuple[str, ...] = ()
    still_stored: tuple[str, ...] = ()
    link: Digest | None = None
    """The one that names the leaver as erased."""
    proof_end: Digest | None = None
    """That link, or the later one whose witness answers for it."""
    proof_id: int | None = None
    """Where the proof of an earlier release is stored."""
    no_proof: str | None = None
    audit: ProofResult | None = None
    """The server's own, for a member that was removed. A leaver's is in its verdict."""
    claim: Envelope | None = None
    claim_offered: bool = False
    verdict: Envelope | None = None
    standing: Standing | None = None
    """Once another attempt has followed."""


class Case(Record):
    """Holds a case. A round is None until the case gets there."""

    id: int
    name: str
    key: PublicKey
    segment: Segment = 1
    is_withdrawal: bool = False
    removed_by_operator: bool = False
    notice_round: int
    signed_notice: str | None = None
    received_time: AwareDatetime | None = None
    """By the server's clock. Format 1 did not note it."""
    phase: Phase = Phase.MEMBER
    due: Show | None = None
    """A model that the leaver must be shown before anything else happens."""
    contributed_rounds: tuple[int, ...] = ()
    marking_began_after: int | None = None
    marking_rounds: tuple[int, ...] = ()
    marking_complete: bool = False
    marked_at: int | None = None
    model_before: Digest | None = None
    attempts: tuple[Attempt, ...] = Field(min_length=1)
    settled: bool = False
    """Closed, and nothing more is owed to the leaver."""

    @property
    def attempt(self) -> Attempt:
        """The latest."""
        return self.attempts[-1]

    @property
    def is_reopened(self) -> bool:
        return len(self.attempts) > 1

    @property
    def may_reopen(self) -> bool:
        """Now, or once it has closed. A member that has withdrawn can withdraw again instead."""
        return not (self.is_reopened or self.is_withdrawal)

    def by_attempt(self) -> "list[Case]":
        """The case as it stood at the end of each attempt, and as it stands. These are only to be read."""
        if not (standing := self.attempts[0].standing):
            return [self]
        closed = {"phase": Phase.LEFT, "due": None, "settled": standing.settled or self.settled}
        return [self.model_copy(update=dict(standing) | closed | {"attempts": self.attempts[:1]}), self]

    @property
    def is_open(self) -> bool:
        return self.phase != Phase.LEFT

    @property
    def has_the_data(self) -> bool:
        """Whether the leaver can be asked to train on what is being unlearned."""
        return not (self.removed_by_operator or self.is_withdrawal or self.is_reopened)


def by_attempt(cases: Iterable[Case]) -> list[Case]:
    return [each for case in cases for each in case.by_attempt()]
