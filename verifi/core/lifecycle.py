"""All that can happen to a case, and when it may. Nothing here stores or sends anything.

An *event* moves a case to its next phase, if its guard allows. A *fact* is something that the server learns
or does within a phase, or after the case has closed. The leaver holds the server to the same table.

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
from datetime import datetime
from enum import StrEnum
from typing import ClassVar, Literal, NamedTuple

from pydantic import ConfigDict

from .case import Attempt, Case, Party, Standing
from .case import Phase as Phase
from .config import Config, UnlearningConfig
from .errors import ProtocolError
from .evidence.receipt import RETRAINING, Ending
from .evidence.signing import Envelope
from .evidence.verdict import ProofResult
from .messages import Show
from .record import Record
from .scores import Scores
from .summary import CaseRecord as CaseRecord


class Event(StrEnum):
    """Moves a case from one phase to the next."""

    GIVE_NOTICE = "give notice"
    RELEASE = "release"
    BEGIN_MARKING = "begin marking"
    END_MARKING = "end marking"
    BEGIN_UNLEARNING = "begin unlearning"
    END_UNLEARNING = "end unlearning"
    CLOSE = "close"
    REOPEN = "reopen"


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
    behind: int = 0
    added: int = 0
    """By how much `round` and `latest` are ahead of the plan, which only a case sets back or holds up."""

    @property
    def plan_round(self) -> int:
        """The last round of the plan that the current model has had."""
        return self.round - self.behind

    @property
    def reached(self) -> int:
        """The highest round of the plan ever played."""
        return self.latest - self.added

    @property
    def replaying(self) -> bool:
        return self.round < self.latest


class Situation(NamedTuple):
    """Gives the guards all that they may look at."""

    position: Position
    cases: Sequence[Case]
    settings: UnlearningConfig
    in_statistics: Container[str] = ()
    """The leavers that the model's BatchNorm statistics still hold."""
    is_job_done: bool = False
    """What the job's method has just said."""
    demand: tuple[Party, datetime] | None = None
    """Who has just asked for a second attempt, and when."""

    def has_case_in(self, *phases: Phase) -> bool:
        return any(case.phase in phases for case in self.cases)


def _ending(case: Case, now: Situation) -> Ending:
    if case.attempt.ending != "unlearned":
        return case.attempt.ending  # Format 1 decided it at the notice.
    if case.attempt.demanded_by:
        return "unlearned"
    if not case.contributed_rounds:
        return "nothing-to-unlearn"
    # A withdrawal, or a request to retrain, would serve no purpose if nothing were unlearned, so it waits.
    waits = case.is_withdrawal or case.attempt.method == RETRAINING != now.settings.method
    is_free = now.settings.free_stage and now.position.enabled_at is None and not waits
    return "free-stage" if is_free else "unlearned"


def _may_release(case: Case, now: Situation) -> bool:
    return _ending(case, now) != "unlearned" and not now.position.replaying


def _may_begin_marking(case: Case, now: Situation) -> bool:
    is_enabled = now.position.enabled_at is not None and _ending(case, now) == "unlearned"
    return is_enabled and not (now.has_case_in(Phase.MARKED, Phase.UNLEARNING) or now.position.replaying)


def _may_end_marking(case: Case, now: Situation) -> bool:
    played = now.position.latest - (case.marking_began_after or 0)
    return case.marking_complete or played >= now.settings.marking_rounds


def _may_begin_unlearning(case: Case, now: Situation) -> bool:
    first = next(each for each in now.cases if each.phase == Phase.MARKED)
    is_busy = now.has_case_in(Phase.MARKING, Phase.UNLEARNING) or _is_any_closing(now)
    return case.attempt.method == first.attempt.method and not is_busy


def _may_end_unlearning(case: Case, now: Situation) -> bool:
    return now.is_job_done and not now.position.replaying


def _may_close(case: Case, now: Situation) -> bool:
    checked = now.position.latest - (case.attempt.unlearned_at or 0)
    is_checked = case.removed_by_operator or checked >= now.settings.checking_rounds
    return is_checked and case.name not in now.in_statistics and not now.position.replaying


def _may_reopen(case: Case, now: Situation) -> bool:
    return case.may_reopen and now.demand is not None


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
    Event.REOPEN: Transition(Phase.LEFT, Phase.NOTICE, _may_reopen),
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
    source, target, guard = TRANSITIONS[event]
    # Nothing moves on while any leaver has yet to be shown a model. A notice is never kept waiting.
    return case.phase == source and (target == Phase.NOTICE or not _is_showing(now)) and guard(case, now)


def ready_for(event: Event, now: Situation) -> list[Case]:
    """The cases that the event would move. They move together."""
    return [case for case in now.cases if allows(case, event, now)]


def step(case: Case, event: Event, now: Situation) -> Case:
    if not allows(case, event, now):
        raise ProtocolError(f"A case cannot {event} now, in the phase '{case.phase}'.")
    position, latest = now.position, now.position.latest
    moved = _changed(case, phase=TRANSITIONS[event].target)
    match event:
        case Event.GIVE_NOTICE:
            return _showing(moved, "notice", position)
        case Event.BEGIN_MARKING:
            return _changed(moved, marking_began_after=latest, marking_complete=not case.has_the_data)
        case Event.END_MARKING:
            return _showing(_changed(moved, marked_at=latest), "baseline", position)
        case Event.BEGIN_UNLEARNING:
            return _changed(moved, unlearning_began_after=latest)
        case Event.END_UNLEARNING:
            return _showing(_changed(moved, unlearned_at=latest), "check", position)
        case Event.RELEASE:
            return _changed(moved, closed_at=latest, ending=_ending(case, now))
        case Event.CLOSE:
            return _changed(moved, closed_at=latest)
        case Event.REOPEN:
            assert now.demand
            first = case.attempt.model_copy(update={"standing": Standing.model_validate(dict(case))})
            attempts = first, Attempt(method=RETRAINING, demanded_by=now.demand[0])
            anew = dict.fromkeys(Standing.model_fields) | {"settled": False, "attempts": attempts}
            anew |= {"notice_round": latest + 1, "received_time": now.demand[1]}
            return _showing(moved.model_copy(update=anew), "notice", position)


class Fact(Record):
    """Sets its own fields in a case or in its latest attempt, unless it says otherwise."""

    during: ClassVar[Container[Phase]] = set(Phase) - {Phase.MEMBER, Phase.LEFT}

    def applied_to(self, case: Case) -> Case:
        return _changed(case, **dict(self))


class Shown(Fact):
    due: None = None


class Assigned(Fact):
    method: str


class Noted(Fact):
    """Adds a sentence to the claim."""

    text: str

    def applied_to(self, case: Case) -> Case:
        return _changed(case, notes=tuple(dict.fromkeys((*case.attempt.notes, self.text))))


class Contributed(Fact):
    """The server has forgotten these rounds by a second attempt, so that keeps the first one's."""

    during = (Phase.NOTICE,)
    contributed_rounds: tuple[int, ...]

    def applied_to(self, case: Case) -> Case:
        return case if case.is_reopened else super().applied_to(case)


class Switched(Fact):
    """Retraining was asked for in time."""

    during = (Phase.NOTICE, Phase.MARKING, Phase.MARKED)
    method: str = RETRAINING


class Marked(Fact):
    during = (Phase.MARKING,)
    rounds: tuple[int, ...]
    is_complete: bool

    def applied_to(self, case: Case) -> Case:
        return _changed(
            case, marking_rounds=case.marking_rounds + self.rounds, marking_complete=self.is_complete
        )


class BaselineTaken(Fact):
    during = (Phase.MARKED,)
    model_before: str

    def applied_to(self, case: Case) -> Case:
        """The model of a second attempt may no longer show the leaver, so the first baseline stands."""
        return case if case.is_reopened and case.model_before else super().applied_to(case)


class Scored(Fact):
    during = (Phase.UNLEARNING,)
    before: Scores


class Replayed(Fact):
    during = (Phase.UNLEARNING,)
    missed: int

    def applied_to(self, case: Case) -> Case:
        return _changed(case, missed_answers=case.attempt.missed_answers + self.missed)


class StatisticsKept(Fact):
    during = (Phase.UNLEARNING, Phase.CHECKING)
    statistics_recomputed: bool


class Checked(Fact):
    """A checking round was played, whose model the leaver is to see."""

    during = (Phase.CHECKING,)
    position: Position

    def applied_to(self, case: Case) -> Case:
        return _showing(case, "check", self.position)


class BegunAgain(Fact):
    """Unlearning starts over."""

    during = (Phase.UNLEARNING, Phase.CHECKING)

    def applied_to(self, case: Case) -> Case:
        return _changed(case, phase=Phase.MARKED, due=None, unlearned_at=None, statistics_recomputed=False)


class Forgotten(Fact):
    during = (Phase.CHECKING, Phase.LEFT)
    still_stored: tuple[str, ...]


class AfterClosing(Fact):
    """The base of the facts below, which come in their order."""

    during = (Phase.LEFT,)


class Concluded(AfterClosing):
    link: str | None
    proof_end: str | None
    no_proof: str | None


class ClaimSigned(AfterClosing):
    claim: Envelope


class Witnessed(AfterClosing):
    proof_end: str


class Audited(AfterClosing):
    audit: ProofResult


class ClaimOffered(AfterClosing):
    claim_offered: bool = True


class Judged(AfterClosing):
    verdict: Envelope


class Settled(AfterClosing):
    settled: bool = True


class Belated(Fact):
    """Goes to the attempt of the case in hand, which may have been reopened since."""

    during = tuple(Phase)
    in_hand: Case
    fact: AfterClosing

    def applied_to(self, case: Case) -> Case:
        if len(case.attempts) == len(self.in_hand.attempts):
            return apply(case, self.fact)
        then = apply(case.by_attempt()[0], self.fact)
        first = then.attempt.model_copy(update={"standing": Standing.model_validate(dict(then))})
        return case.model_copy(update={"attempts": (first, *case.attempts[1:])})


def apply(case: Case, fact: Fact) -> Case:
    # No ProtocolError, since only the server's own mistake can bring this about.
    assert case.phase in fact.during, f"{fact!r} does not belong to the phase '{case.phase}'."
    return fact.applied_to(case)


def _changed(case: Case, **changes: object) -> Case:
    of_attempt = {field: changes.pop(field) for field in changes.keys() & Attempt.model_fields.keys()}
    attempts = (*case.attempts[:-1], case.attempt.model_copy(update=of_attempt))
    return case.model_copy(update=changes | {"attempts": attempts})


def _showing(case: Case, stage: Literal["notice", "baseline", "check"], position: Position) -> Case:
    """With the published model due to be shown. A member that was removed is shown nothing."""
    unlearned_at, generation = case.attempt.unlearned_at, position.published_generation
    index = 0 if unlearned_at is None else position.latest - unlearned_at
    of = {"segment": case.segment, "attempt": len(case.attempts)}
    show = Show(stage=stage, round=position.latest, generation=generation, index=index, **of)
    return _changed(case, due=None if case.removed_by_operator else show)


def may_enable(config: Config, step_lengths: Sequence[float], *, is_stranded: bool, window: int = 5) -> bool:
    """Whether cases may begin after these rounds. A stranded case has too few members left to train more."""
    played, wanted = len(step_lengths), config.unlearning.enabled_at
    if played >= config.federation.rounds or (played and is_stranded):
        return True
    if wanted != "auto":
        return played >= wanted
    # Steps are past their peak, and the last two windows differ by 10% at most.
    recent = step_lengths[-2 * window :]
    earlier, later = sum(recent[:window]), sum(recent[window:])
    return played > 2 * window and max(recent) < max(step_lengths) and abs(later - earlier) <= 0.1 * earlier
