"""Who is a member, and how a case is opened or reopened: by its notice, or by the operator's order."""

import logging
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime

from .. import lifecycle
from ..case import Attempt, Case, Party
from ..config import FLOWER_APP
from ..evidence.chain import notice_of
from ..evidence.members import Roster
from ..evidence.receipt import open_claim
from ..evidence.signing import fingerprint, is_signed
from ..lifecycle import Event, Situation
from ..messages import MemberStatus
from . import actions
from .actions import Action
from .methods import LAST_RESORT, Loop
from .state import CoordinatorState, Member

log = logging.getLogger(__name__)


def departure_of(state: CoordinatorState, name: str) -> Case | None:
    """The case by which the holder of this name leaves or has left, or is removed."""
    member = state.member(name)
    case = state.case_of(member) if member else None
    return None if case is None or case.is_withdrawal else case


def may_return(state: CoordinatorState, name: str) -> bool:
    """Whether a leaver's revoked certificate still gets it as far as the greeting, for a second attempt."""
    case = departure_of(state, name)
    return bool(case and not case.removed_by_operator and (case.may_reopen or not case.settled))


def is_retrained(case: Case) -> bool:
    """Whether the case has, or will have, the retraining that an operator could order."""
    if case.attempt.claim and not case.is_reopened:
        return open_claim(case.attempt.claim).is_retraining
    return case.attempt.method == LAST_RESORT


def refusal_of(
    state: CoordinatorState, name: str, key: str, segment: int | None = None, retrain: int | None = None
) -> str | None:
    """Why the holder of this key, with these parts of its status, may not take part under this name."""
    member = state.member(name)
    if member is None:
        # A link that listed a key twice, or one that was erased, would be refused by every member.
        is_used = state.has_had_key(key)
        return f"The key of {name} is, or was, another member's. Use a new state folder." if is_used else None
    case = departure_of(state, name)
    reopens = case and case.may_reopen and (retrain == 2 or state.removals().get(name) == LAST_RESORT)
    if case and (case.removed_by_operator or (case.settled and not reopens)):
        how = "has had its second attempt" if case.is_reopened else "has left"
        how = "was removed by the operator" if case.removed_by_operator else how
        return f"{name} {how}, and needs a new invitation and a new state folder to come back."
    if member.key != key:
        return f"The name {name} belongs to another key. Use that client's state folder, or another name."
    if segment is not None and segment < state.segment_of(member):
        return (
            f"The state folder of {name} is from before its last withdrawal, as after a restore from a "
            "backup. Use the newer folder, or have the operator remove this client."
        )
    return None


class Members:
    """Admits members and opens their cases, for the coordinator."""

    def __init__(
        self,
        context: Loop,
        situation: Callable[[], Situation],
        clock: Callable[[], datetime],
        invited: Callable[[], Iterable[str]],
    ) -> None:
        self._context, self._state, self._config = context, context.state, context.config
        self._situation, self._clock, self._invited = situation, clock, invited

    def admit(self, name: str, key: str) -> None:
        """A client has stored the first model, and is a member from the coming round on."""
        if not self._state.member(name):
            reached = self._state.position().reached
            self._state.put_member(Member(name, key, first_round=reached + 1))
            log.log(logging.INFO if reached else logging.DEBUG, "%s has joined.", name)

    def roster(self) -> Roster | None:
        """Who is enrolled or invited, and who has left and still signs for the model."""
        if self._config.data.source == FLOWER_APP:
            return None  # Its nodes accept every member.
        with_case = self._state.joined() & {each.name for each in self._state.cases(settled_too=True)}
        roster: Roster = {}
        for name in sorted({*self._state.current_members(), *with_case, *self._invited()}):
            member = self._state.member(name)
            case = self._state.case_of(member) if member else None
            if case is None or case.is_open or case.is_withdrawal:
                roster[name] = fingerprint(member.key) if member else None
        for name, key in self._context.chain.signers():
            if roster.setdefault(name, fingerprint(key)) != fingerprint(key):
                roster[name] = None  # It has gone to a newcomer.
        return roster

    def heard_from(self, member: Member, status: MemberStatus) -> None:
        if case := self._state.case_of(member):
            # A request that comes too late to switch comes again, for a second attempt, with the verdict.
            if status.retrain and status.segment == case.segment and not case.removed_by_operator:
                self._retrain(case, "member", may_reopen=status.retrain == 2)
            if case.is_open or not case.is_withdrawal or status.segment <= case.segment:
                return
            member = self._take_back(member, case)
        booked, is_asked = self._state.segment_of(member), status.retrain == 1
        method = LAST_RESORT if is_asked else self._config.method
        if status.segment > booked:
            # It gave up on a withdrawal, or the server was restored from a backup. Either way it can no
            # longer weigh that segment, and members that have seen it erased train on no chain that holds it.
            self._open_case(member, LAST_RESORT, withdrawn=status.segment - 1)
        elif status.withdraws and status.segment == booked:
            self._open_case(member, method, withdrawn=booked, notice=status.signed_notice, is_asked=is_asked)
        elif status.notice:
            self._open_case(member, method, notice=status.signed_notice, is_asked=is_asked)
        elif status.ask_at != member.ask_at:
            self._state.put_member(member._replace(ask_at=status.ask_at))

    def _open_case(
        self,
        member: Member,
        method: str,
        *,
        by_operator: bool = False,
        withdrawn: int | None = None,
        notice: str | None = None,
        is_asked: bool = False,
    ) -> None:
        """`withdrawn` is the segment, if the member stays. `is_asked` says that it chose the method."""
        said = notice_of(self._state.signing_key().public, self._state.segment_of(member))
        with self._state.transaction():
            cases = self._state.cases(settled_too=True)
            done = [each for each in cases if each.key == member.key and each.attempt.ending == "unlearned"]
            makes_up = is_asked and done and not is_retrained(done[-1])
            case = Case(
                signed_notice=notice if notice and is_signed(member.key, said, notice) else None,
                id=len(cases) + 1,
                name=member.name,
                key=member.key,
                attempts=(Attempt(method=method, demanded_by="member" if makes_up else None),),
                notice_round=self._state.position().latest + 1,
                removed_by_operator=by_operator,
                segment=withdrawn or self._state.segment_of(member),
                is_withdrawal=withdrawn is not None,
                received_time=self._now(),
            )
            self._state.put_case(lifecycle.step(case, Event.GIVE_NOTICE, self._situation()))
            self._state.put_member(member._replace(case_id=case.id, ask_at=None))
        how = "withdraws records" if case.is_withdrawal else "gives notice"
        how = "is removed" if case.removed_by_operator else how
        log.info("%s %s in round %d.", member.name, how, case.notice_round)

    def _retrain(self, case: Case, by: Party, *, may_reopen: bool) -> None:
        """Switch a case that has not begun to unlearn, or reopen one that has closed."""
        if not case.is_open and may_reopen and case.may_reopen:
            now = self._situation()._replace(demand=(by, self._now()))
            self._state.put_case(lifecycle.step(case, Event.REOPEN, now))
            log.info("%s: the %s has the case reopened, for a retraining.", case.name, by)
        elif case.phase in lifecycle.Switched.during and not (may_reopen or is_retrained(case)):
            self._state.apply(lifecycle.Switched(), case)
            log.info("%s: the %s has the case switched to %s.", case.name, by, LAST_RESORT)

    def _now(self) -> datetime:
        return self._clock().replace(microsecond=0)

    def _take_back(self, member: Member, withdrawal: Case) -> Member:
        """Its updates are booked under its next segment from now on."""
        with self._state.transaction():
            self._state.put_segment(member, withdrawal.segment + 1)
            self._state.put_member(member := member._replace(case_id=None))
        return member

    def take_removals(self) -> Iterator[Action]:
        for name, method in self._state.removals().items():
            member = self._state.member(name)
            case = self._state.case_of(member) if member else None
            retrains = bool(case and method == LAST_RESORT and not is_retrained(case))
            is_too_late = case and retrains and case.phase not in lifecycle.Switched.during
            if case and case.is_open and (case.is_withdrawal or is_too_late):
                continue
            with self._state.transaction():
                self._state.drop_removal(name)
                if member is None or (case and not case.is_withdrawal):
                    if case and retrains:
                        self._retrain(case, "operator", may_reopen=not case.is_open)
                    continue
                member = self._take_back(member, case) if case else member
                self._open_case(member, method, by_operator=True)
            yield actions.Refuse(name, "The operator removed this client.")
