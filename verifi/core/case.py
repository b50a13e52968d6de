"""What the server knows of a case: one member's way out of a federation. Only `lifecycle` changes one.

A *withdrawal* is a case after which the member stays. It erases the member's *segment*: all that it has sent
since it joined or last withdrew. It has no marking, and the member trains nothing until it has closed. So a
member is never in the model, or in anything stored, with two segments at once.
"""

from enum import StrEnum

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


class Attempt(Record):
    """Holds one try at unlearning a leaver, from its method to its verdict."""

    method: str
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
    def is_open(self) -> bool:
        return self.phase != Phase.LEFT

    @property
    def has_the_data(self) -> bool:
        """Whether the leaver can be asked to train on what is being unlearned."""
        return not (self.removed_by_operator or self.is_withdrawal)
