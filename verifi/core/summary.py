"""What a server tells of itself in summary.json and `verifi status`, and a leaver in its own report."""

from pydantic import AwareDatetime, Field, JsonValue

from .case import Party, Phase
from .evidence.verdict import ProofResult, Verdict
from .record import Digest, Record, Segment
from .scores import Scores, in_words

UNREPAIRED = "is unrepaired since someone was erased, so its accuracy may be far below what it was"


class RoundRecord(Scores):
    """Records one round as it was played, with its model's scores if they were measured."""

    round: int
    generation: int
    updates: int
    step_length: float
    seconds: float
    plan_round: int | None = Field(None, exclude_if=lambda number: number is None)
    """Where the plan was after it, if a case has made that another round."""


class CaseRecord(Record):
    """Gives the timeline of a case, or of one of its two attempts. A round is None until it gets there."""

    name: str
    method: str
    phase: Phase
    removed_by_operator: bool = False
    notice_round: int
    contributed_rounds: tuple[int, ...] = ()
    marking_began_after: int | None = None
    marked_at: int | None = None
    unlearning_began_after: int | None = None
    unlearned_at: int | None = None
    closed_at: int | None = None
    accuracy_before: float | None = None
    notes: tuple[str, ...] = ()
    has_verdict: bool = False
    """A summary's `leavers` are the verdicts of these cases, in order."""
    proof: ProofResult | None = None
    """The server's own audit, for a member that was removed. A leaver's is in its verdict."""
    segment: Segment = 1
    is_withdrawal: bool = False
    received_time: AwareDatetime | None = None
    closed_time: AwareDatetime | None = None
    attempt: int = 1
    demanded_by: Party | None = None
    """Who asked for this retraining, to make up for an earlier attempt or withdrawal."""
    is_superseded: bool = False
    """A second attempt has followed."""


class WithdrawalRecord(CaseRecord):
    """Gives a withdrawal's timeline in a summary, with the verdict if the member has sent it."""

    verdict: Verdict | None = None


class Summary(Record):
    """Describes a federation's run, as `summary.json` does."""

    rounds: int
    accuracy: float | None
    loss: float | None
    accuracy_round: int | None = None
    """When those two were last measured."""
    metrics: dict[str, float] = Field(default_factory=dict)
    """Every metric of that measurement, by name."""
    model_sha256: Digest | None
    leavers: tuple[Verdict, ...]
    """Only the verdicts that leavers chose to send."""
    planned_rounds: int
    replaying_round: int | None
    finished: bool
    enabled_at: int | None
    members: int
    server_key: str
    cases: tuple[CaseRecord, ...]
    warnings: tuple[str, ...]
    settings: dict[str, JsonValue]
    history: tuple[RoundRecord, ...]
    unrepaired: bool = False
    """A case has begun, and the model has not been seen to recover from it."""
    waiting_for: tuple[str, ...] = ()
    """The members whose return a repair or a replay waits for."""
    withdrawals: tuple[WithdrawalRecord, ...] = ()
    """Those who withdraw stay, so they are in neither `cases` nor `leavers`."""
    catching_up: tuple[str, ...] = ()
    """The members that have yet to train back what their remaining records had taught."""

    def verdicts(self) -> list[Verdict]:
        """Of withdrawals, and then of leavers' latest attempts."""
        judged = zip((case for case in self.cases if case.has_verdict), self.leavers, strict=False)
        latest = (verdict for case, verdict in judged if not case.is_superseded)
        return [*(each.verdict for each in self.withdrawals if each.verdict), *latest]

    def scores_in_words(self) -> str | None:
        """The accuracy or, where there is none, every metric."""
        scores = in_words(self.metrics) if self.accuracy is None else f"{self.accuracy:.2%} accuracy"
        return f"{scores} on held-out samples{self.when_measured()}" if scores else None

    def when_measured(self) -> str:
        """Words to follow the scores, if they are those of an earlier model."""
        return "" if self.accuracy_round in (None, self.rounds) else f" as of round {self.accuracy_round}"


class Checkpoint(Record):
    """Gives the figures of one model that a leaver tested."""

    stage: str
    round: int
    marker: float | None
    accuracy: float | None
    """On the leaver's own training data."""
    z: dict[str, float] = Field(default_factory=dict)
    retained: float | None = None
    retained_lower: float | None = None
    retained_upper: float | None = None


class RoundTrace(Record):
    """Says how clearly one of the leaver's updates shows, before unlearning and in the last model."""

    round: int
    marking: bool
    z_before: float | None
    z_after: float | None


class Findings(Record):
    """Holds a leaver's verdict with everything behind it."""

    verdict: Verdict
    alarm_z: float
    checkpoints: tuple[Checkpoint, ...]
    traces: tuple[RoundTrace, ...]
    settings: dict[str, JsonValue]
