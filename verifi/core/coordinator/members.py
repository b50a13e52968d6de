"""Who is a member, and how one comes to have a case: by its notice, or by the operator's order."""

import logging
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime

from .. import lifecycle
from ..case import Attempt, Case
from ..config import FLOWER_APP
from ..evidence.chain import notice_of
from ..evidence.members import Roster
from ..evidence.signing import fingerprint, is_signed
from ..lifecycle import Event, Situation
from ..messages import MemberStatus
from . import actions
from .actions import Action
from .methods import LAST_RESORT, Loop
from .state import CoordinatorState, Member

log = logging.getLogger(__name__)


def refusal_of(state: CoordinatorState, name: str, key: str, segment: int | None = None) -> str | None:
    """Why the holder of this key, in this segment, may not take part under this name."""
    member = state.member(name)
    if member is None:
        # A link that listed a key twice, or one that was erased, would be refused by every member.
        is_used = state.has_had_key(key)
        return f"The key of {name} is, or was, another member's. Use a new state folder." if is_used else None
    case = state.case_of(member)
    if case and not case.is_withdrawal and (case.removed_by_operator or case.settled):
        how = "was removed by the operator" if case.removed_by_operator else "has left"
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
            if case.is_open or not case.is_withdrawal or status.segment <= case.segment:
                return
            member = self._take_back(member, case)
        booked = self._state.segment_of(member)
        if status.segment > booked:
            # It gave up on a withdrawal, or the server was restored from a backup. Either way it can no
            # longer weigh that segment, and members that have seen it erased train on no chain that holds it.
            self._open_case(member, LAST_RESORT, withdrawn=status.segment - 1)
        elif status.withdraws and status.segment == booked:
            self._open_case(member, self._config.method, withdrawn=booked, notice=status.signed_notice)
        elif status.notice:
            self._open_case(member, self._config.method, notice=status.signed_notice)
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
    ) -> None:
        """`withdrawn` is the segment, if the member stays."""
        said = notice_of(self._state.signing_key().public, self._state.segment_of(member))
        with self._state.transaction():
            case = Case(
                signed_notice=notice if notice and is_signed(member.key, said, notice) else None,
                id=len(self._state.cases(settled_too=True)) + 1,
                name=member.name,
                key=member.key,
                attempts=(Attempt(method=method),),
                notice_round=self._state.position().latest + 1,
                removed_by_operator=by_operator,
                segment=withdrawn or self._state.segment_of(member),
                is_withdrawal=withdrawn is not None,
                received_time=self._clock().replace(microsecond=0),
            )
            self._state.put_case(lifecycle.step(case, Event.GIVE_NOTICE, self._situation()))
            self._state.put_member(member._replace(case_id=case.id, ask_at=None))
        how = "withdraws records" if case.is_withdrawal else "gives notice"
        how = "is removed" if case.removed_by_operator else how
        log.info("%s %s in round %d.", member.name, how, case.notice_round)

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
            if case and case.is_withdrawal and case.is_open:
                continue
            with self._state.transaction():
                self._state.drop_removal(name)
                if member is None or (case and not case.is_withdrawal):
                    continue
                member = self._take_back(member, case) if case else member
                self._open_case(member, method, by_operator=True)
            yield actions.Refuse(name, "The operator removed this client.")
