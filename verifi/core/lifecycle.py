"""Every phase of a case, every transition, and the guard on each. Nothing here stores or sends anything.

A case is one member's way out of a federation. The coordinator moves it with `step`, which takes the case
and an event, and returns the new case and what must be done about it. The leaver keeps its own copy of the
phase, and holds the server to the same table with `follow`.

A *withdrawal* is a case after which the member stays. It erases the member's *segment*: all that it has sent
since it joined or last withdrew. It has no marking, and the member trains nothing until it has closed. So a
member is never in the model, or in anything stored, with two segments at once.

Cases overlap, and three rules keep them apart:

1. Leavers mark side by side, but nobody marks while a job runs or is about to. So no baseline is taken in
   the middle of somebody else's unlearning.
2. One job runs at a time. It takes all marked leavers that have the same method.
3. A case that is ready to close does so before a job starts or is reviewed. Either may rewind, and the
   claim must name the model that the leaver saw last.

A method may *rewind* to an earlier round. The rounds since then are *replayed* under their old numbers,
without anyone who has given notice. Each rewind starts a new *generation*, so that an update to the old
round 7 is never taken for one to the new round 7. Until the replay has caught up, the *published* model
stays the one from before the rewind: leavers are shown no other, and no case closes.
"""

from collections.abc import Callable, Container, Sequence
from enum import Enum, StrEnum, auto
from typing import Literal, NamedTuple

from pydantic import AwareDatetime, ConfigDict

from . import messages
from .config import Config, UnlearningConfig
from .errors import ProtocolError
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


class Event(StrEnum):
    """Moves a case from one phase to the next."""

    GIVE_NOTICE = "give notice"
    RELEASE = "release"
    BEGIN_MARKING = "begin marking"
    END_MARKING = "end marking"
    BEGIN_UNLEARNING = "begin unlearning"
    END_UNLEARNING = "end unlearning"
    CLOSE = "close"


class Effect(Enum):
    """Tells the coordinator what a transition obliges it to do, in the same transaction."""

    RECORD_BASELINE = auto()
    START_JOB = auto()
    END_JOB = auto()
    FORGET = auto()
    SIGN_CLAIM = auto()


class Job(Record):
    """Names the leavers that one method unlearns together."""

    method: str
    leavers: tuple[str, ...]
    began_after: int
    """The last round that had been played."""


class Position(Record):
    """Says where the federation is in its rounds."""

    model_config = ConfigDict(frozen=False)

    round: int = 0
    """The last round played in this generation."""
    latest: int = 0
    """The highest round ever played. Its model is the published one."""
    generation: int = 0
    published_generation: int = 0
    enabled_at: int | None = None
    job: Job | None = None

    @property
    def replaying(self) -> bool:
        return self.round < self.latest


class CaseRecord(Record):
    """Gives a case's timeline in a summary. A round is None until the case gets there."""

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
    """Only in a summary, whose `leavers` are the verdicts of these cases, in order."""
    proof: ProofResult | None = None
    """The server's own audit, for a member that was removed. A leaver's is in its verdict."""
    segment: Segment = 1
    is_withdrawal: bool = False
    received_time: AwareDatetime | None = None
    """By the server's clock. None if an earlier release opened the case."""
    closed_time: AwareDatetime | None = None
    """Only in a summary, which takes it from the claim."""


class Case(CaseRecord):
    """Holds all that the server knows of one case."""

    model_config = ConfigDict(frozen=False)

    id: int
    key: PublicKey
    marking_rounds: tuple[int, ...] = ()
    marking_complete: bool = False
    due: Show | None = None
    """A model that the leaver must be shown before anything else happens."""
    model_before: Digest | None = None
    ending: Ending = "unlearned"
    still_stored: tuple[str, ...] = ()
    missed_answers: int = 0
    loss_before: float | None = None
    members_before: Scores | None = None
    """On the training sets of those who stay, when unlearning began."""
    before_marking: Scores | None = None
    """The model's scores then, if marking went on to damage it."""
    statistics_recomputed: bool = False
    proof_id: int | None = None
    no_proof: str | None = None
    claim: Envelope | None = None
    claim_offered: bool = False
    verdict: Envelope | None = None
    settled: bool = False
    """Closed, and nothing more is owed to the leaver."""

    @property
    def is_open(self) -> bool:
        return self.phase != Phase.LEFT

    @property
    def has_the_data(self) -> bool:
        """Whether the leaver can be asked to train on what is being unlearned."""
        return not (self.removed_by_operator or self.is_withdrawal)

    @property
    def scores_before(self) -> Scores:
        """Of the model before this case did it any damage."""
        return self.before_marking or Scores(accuracy=self.accuracy_before, loss=self.loss_before)


class Situation(NamedTuple):
    """Gives the guards all that they may look at."""

    position: Position
    cases: Sequence[Case]
    settings: UnlearningConfig
    in_statistics: Container[str] = ()
    """The leavers that the model's BatchNorm statistics still hold."""
    is_job_done: bool = False
    """What the job's method has just said."""

    def has_case_in(self, *phases: Phase) -> bool:
        return any(case.phase in phases for case in self.cases)


def _ending(case: Case, now: Situation) -> Ending:
    if case.ending != "unlearned":
        return case.ending
    if not case.contributed_rounds:
        return "nothing-to-unlearn"
    # A withdrawal that unlearned nothing would serve no purpose, so it waits.
    is_free = now.settings.free_stage and now.position.enabled_at is None and not case.is_withdrawal
    return "free-stage" if is_free else "unlearned"


def _may_release(case: Case, now: Situation) -> bool:
    return _ending(case, now) != "unlearned" and not now.position.replaying


def _may_begin_marking(case: Case, now: Situation) -> bool:
    is_enabled = now.position.enabled_at is not None and _ending(case, now) == "unlearned"
    return is_enabled and not now.has_case_in(Phase.MARKED, Phase.UNLEARNING)


def _may_end_marking(case: Case, now: Situation) -> bool:
    played = now.position.latest - (case.marking_began_after or 0)
    return case.marking_complete or played >= now.settings.marking_rounds


def _may_begin_unlearning(case: Case, now: Situation) -> bool:
    first = next(each for each in now.cases if each.phase == Phase.MARKED)
    is_busy = now.has_case_in(Phase.MARKING, Phase.UNLEARNING) or _is_any_closing(now)
    return case.method == first.method and not is_busy


def _may_end_unlearning(case: Case, now: Situation) -> bool:
    return now.is_job_done and not now.position.replaying


def _may_close(case: Case, now: Situation) -> bool:
    checked = now.position.latest - (case.unlearned_at or 0)
    is_checked = case.removed_by_operator or checked >= now.settings.checking_rounds
    return is_checked and case.name not in now.in_statistics and not now.position.replaying


def may_review(now: Situation) -> bool:
    """Whether the job's method may be asked if it is done. It may rewind when it is asked."""
    return now.has_case_in(Phase.UNLEARNING) and not (_is_showing(now) or _is_any_closing(now))


def _is_showing(now: Situation) -> bool:
    return any(case.due for case in now.cases)


def _is_any_closing(now: Situation) -> bool:
    return bool(ready_for(Event.CLOSE, now) or ready_for(Event.RELEASE, now))


class Transition(NamedTuple):
    """Says from which phase to which an event leads, and when it may."""

    source: Phase
    target: Phase
    guard: Callable[[Case, Situation], bool]


TRANSITIONS = {
    Event.GIVE_NOTICE: Transition(Phase.MEMBER, Phase.NOTICE, lambda case, now: True),
    Event.RELEASE: Transition(Phase.NOTICE, Phase.LEFT, _may_release),
    Event.BEGIN_MARKING: Transition(Phase.NOTICE, Phase.MARKING, _may_begin_marking),
    Event.END_MARKING: Transition(Phase.MARKING, Phase.MARKED, _may_end_marking),
    Event.BEGIN_UNLEARNING: Transition(Phase.MARKED, Phase.UNLEARNING, _may_begin_unlearning),
    Event.END_UNLEARNING: Transition(Phase.UNLEARNING, Phase.CHECKING, _may_end_unlearning),
    Event.CLOSE: Transition(Phase.CHECKING, Phase.LEFT, _may_close),
}

PRECEDENCE = (
    Event.RELEASE,
    Event.CLOSE,
    Event.END_MARKING,
    Event.END_UNLEARNING,
    Event.BEGIN_UNLEARNING,
    Event.BEGIN_MARKING,
)
"""The order in which the coordinator tries events between two rounds."""


def allows(case: Case, event: Event, now: Situation) -> bool:
    source, _, guard = TRANSITIONS[event]
    # Nothing moves on while any leaver has yet to be shown a model. A notice is never kept waiting.
    return case.phase == source and (event == Event.GIVE_NOTICE or not _is_showing(now)) and guard(case, now)


def ready_for(event: Event, now: Situation) -> list[Case]:
    """The cases that the event would move. They move together."""
    return [case for case in now.cases if allows(case, event, now)]


def step(case: Case, event: Event, now: Situation) -> tuple[Case, tuple[Effect, ...]]:
    """The case after the event, and what the coordinator must do about it."""
    if not allows(case, event, now):
        raise ProtocolError(f"A case cannot {event} now, in the phase '{case.phase}'.")
    case, latest = case.model_copy(), now.position.latest
    case.phase = TRANSITIONS[event].target
    match event:
        case Event.GIVE_NOTICE:
            case.due = showing(case, "notice", now.position)
            return case, ()
        case Event.RELEASE:
            case.ending, case.closed_at = _ending(case, now), latest
            return case, (Effect.FORGET, Effect.SIGN_CLAIM)
        case Event.BEGIN_MARKING:
            case.marking_began_after, case.marking_complete = latest, not case.has_the_data
            return case, ()
        case Event.END_MARKING:
            case.marked_at, case.due = latest, showing(case, "baseline", now.position)
            return case, (Effect.RECORD_BASELINE,)
        case Event.BEGIN_UNLEARNING:
            case.unlearning_began_after = latest
            return case, (Effect.START_JOB,)
        case Event.END_UNLEARNING:
            case.unlearned_at = latest
            case.due = showing(case, "check", now.position)
            return case, (Effect.END_JOB, Effect.FORGET)
        case Event.CLOSE:
            case.closed_at = latest
            return case, (Effect.SIGN_CLAIM,)


def showing(case: Case, stage: Literal["notice", "baseline", "check"], position: Position) -> Show | None:
    """The task that shows a leaver the published model. A member that was removed is shown nothing."""
    if case.removed_by_operator:
        return None
    index = 0 if case.unlearned_at is None else position.latest - case.unlearned_at
    generation = position.published_generation
    return Show(stage=stage, round=position.latest, generation=generation, index=index, segment=case.segment)


def may_enable(config: Config, step_norms: Sequence[float], *, is_stranded: bool) -> bool:
    """Whether cases may begin after these rounds. A stranded case has too few members left to train more."""
    played, wanted = len(step_norms), config.unlearning.enabled_at
    is_ready = _has_converged(step_norms) if wanted == "auto" else played >= wanted
    return is_ready or played >= config.federation.rounds or (played > 0 and is_stranded)


def is_claim_due(case: Case, *, is_reachable: bool, has_news: bool) -> bool:
    """A leaver is waited for once, and after that its claim is kept until it connects.

    One that has judged a pending proof gets it again when there is news: more answers, or a new connection.
    One that was removed never connects again, and is settled at once.
    """
    if case.phase != Phase.LEFT:
        return False
    return case.removed_by_operator or not case.claim_offered or (is_reachable and has_news)


def is_settled_by(proof: ProofResult | None, *, may_grow: bool) -> bool:
    """Whether a verdict with this proof is the leaver's last. Until then it keeps its credentials."""
    return not (proof and proof.status == "pending" and may_grow)


def _has_converged(step_norms: Sequence[float], window: int = 5) -> bool:
    """Steps are past their peak, and the last two windows differ by 10% at most."""
    if len(step_norms) <= 2 * window or max(step_norms[-2 * window :]) == max(step_norms):
        return False
    earlier, later = sum(step_norms[-2 * window : -window]), sum(step_norms[-window:])
    return abs(later - earlier) <= 0.1 * earlier


def is_notice_due(phase: Phase, task: messages.ServerTask, leave_at: int | None, is_asked: bool) -> bool:
    """The member's guard. A node can only reply, so a notice rides on its reply to this task."""
    is_time = leave_at is not None and (
        getattr(task, "round", 0) >= leave_at or getattr(task, "finished", False)
    )
    return phase == Phase.MEMBER and (is_asked or is_time)


def segment_to_withdraw(status: messages.MemberStatus, booked: int) -> int | None:
    """The server's guard, given the segment under which it books this member's updates.

    A member is further on if it gave up on a withdrawal, or if the server was restored from a backup.
    """
    if status.segment > booked:
        return status.segment - 1
    return booked if status.withdraws and status.segment == booked else None


def follow(
    phase: Phase, task: messages.ServerTask, *, segment: int = 1, withdraws: bool = False
) -> Phase | None:
    """The member's phase once it takes a task, or None if it must decline.

    It may have missed tasks, but its case never goes backwards or opens unasked. After its notice, its data
    goes into nothing but its own case.
    """
    match task:
        case messages.Mark() | messages.LastUpload() if withdraws:
            return None
        case Show() if task.segment != segment:
            return None
        case messages.Mark():
            target = Phase.MARKING
        case messages.LastUpload():
            target = Phase.UNLEARNING
        case Show():
            target = {"notice": Phase.NOTICE, "baseline": Phase.MARKED, "check": Phase.CHECKING}[task.stage]
        case messages.Close():
            target = Phase.LEFT
        case _:
            return phase if phase == Phase.MEMBER else None
    if not can_reach(phase, target):
        raise ProtocolError(f"It belongs to the phase '{target}', and this client is in the phase '{phase}'.")
    return target


def can_reach(start: Phase, goal: Phase) -> bool:
    return start == goal or any(
        can_reach(transition.target, goal)
        for event, transition in TRANSITIONS.items()
        if transition.source == start and event != Event.GIVE_NOTICE
    )
