"""The server's side of a federation: it takes events, moves cases through the lifecycle, and plays rounds.

Every runtime performs the actions that `loop` yields, and passes each reply's status to `heard_from`. No
action is yielded inside a transaction, and each step is stored before the action that follows from it. So a
loop may be dropped at any action, and a new one goes on.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import partial

from .. import lifecycle
from ..case import Case, Phase
from ..lifecycle import Event, Situation
from ..messages import Farewell, MemberStatus, Poll
from ..scores import Scores
from . import actions
from .actions import Action, Measure, Presence, Publish, Send
from .claims import Claims
from .collector import Collector, collect_in_the_clear
from .delivery import Delivery
from .goal import Scorer, score_on_members
from .members import Members
from .methods import Loop, Methods
from .prover import Prover
from .recovery import Recovery
from .round import Parts, Sampler, TrainingRound, sample_by_seed

log = logging.getLogger(__name__)


class Coordinator:
    """Takes every case from its notice to its signed claim, and decides when a round is played."""

    def __init__(
        self,
        context: Loop,
        methods: Methods,
        presence: Presence,
        *,
        sample: Sampler | None = None,
        collect: Collector = collect_in_the_clear,
        score: Scorer | None = score_on_members,
        first_members: int = 0,
        exits_when_done: bool = False,
        is_open_ended: bool = False,
        clock: Callable[[], datetime] = lambda: datetime.now(UTC),
        invited: Callable[[], Iterable[str]] = set,
    ) -> None:
        """Training starts once `first_members` have joined. If it `is_open_ended`, it never has finished."""
        self._first_members, self._is_open_ended = first_members, is_open_ended
        self.holds_unlearning = False
        """Set to keep marked leavers waiting, so that the state can be copied before any method runs."""
        self._context, self._state, self._config = context, context.state, context.config
        self._methods, self._presence, self._clock = methods, presence, clock
        # Markers need a classifier.
        unmarked = {"marking_rounds": 0} if (schema := self._state.schema()) and not schema.classes else {}
        self._unlearning = self._config.unlearning.model_copy(update=unmarked)
        self.members = Members(context, self._situation, clock, invited)
        self.recovery = Recovery(context, methods, presence, score)
        self._prover = Prover(context, presence)
        self._claims = Claims(context, methods, self._prover, presence)
        self._delivery = Delivery(self._state, presence)
        sample = sample or partial(sample_by_seed, self._config)
        self._parts = Parts(
            context, methods, presence, self.recovery, self._prover, sample, collect, self.members.roster
        )
        # A server that stays up can repair whenever members connect. One that exits must give them time.
        self._owes_roll_call = exits_when_done
        self._roll_called_for: set[tuple[int, int]] = set()
        self._last_obstacle: tuple[str | None, set[str]] = None, set()

    def loop(self) -> Iterator[Action]:
        """It never ends: the driver stops it, most often at `Idle`."""
        while True:
            yield actions.Listen()
            yield from self.attend_to_cases()
            if self.holds_unlearning and lifecycle.ready_for(Event.BEGIN_UNLEARNING, self._situation()):
                yield actions.Held()
            elif not self._state.position().latest and self._state.ever_joined() < self._first_members:
                yield actions.AwaitMembers()
            else:
                yield from self.train()

    def why_no_proof(self) -> str | None:
        """What a client is told on joining."""
        method, rule = self._config.method, self._config.federation.aggregation
        if not self._context.needs.is_provable:
            return f"Under {rule}, a round's step cannot be proven."
        inexact = f"Under {rule}, the method {method} does not take a member out exactly."
        return None if self._methods.promises_proof(method) else inexact

    def scales_updates(self) -> bool:
        """What a client agrees to on joining."""
        return self._methods.scales_updates

    def connected(self, name: str) -> None:
        """A member or a leaver has proved its key, and may be able to do what it could not before."""
        self._delivery.welcome_back(name)

    def heard_from(self, status: MemberStatus) -> None:
        """A notice is stored here and now. From then on the member is in no cohort but to mark."""
        if member := self._state.member(status.name):
            self._context.chain.heads[status.name] = status.head
            if status.wants_model:
                self._delivery.held[status.name] = status.model
            self.members.heard_from(member, status)

    def attend_to_cases(self) -> Iterator[Action]:
        """Take every step that needs no further round."""
        yield from self.members.take_removals()
        yield self.poll_announced()
        self._enable_when_ready()
        moved = False
        while self._state.has_open_case():
            # Unlearning is judged against the accuracy just before it.
            position = self._state.position()
            waiting = self._state.cases_in(Phase.NOTICE, Phase.MARKING, Phase.MARKED)
            yield Measure(force=bool(waiting) and position.enabled_at is not None and position.job is None)
            # The next job may rewind, and leave a closing link behind that has no witness yet.
            yield from self._prover.catch_up()
            yield from self._show_models()
            if self._state.cases_in(Phase.NOTICE):
                yield from self.recovery.take_goal()
            if lifecycle.ready_for(Event.CLOSE, self._situation()):
                # The claim and the members' copies say whether the model has recovered.
                yield from self.recovery.review(may_go_further=False)
            with self._state.transaction():
                # A notice may have come in while models were being shown, and has its own to be shown.
                if not (self._advance() or any(case.due for case in self._state.cases())):
                    break
            moved = True
        if moved:
            yield Publish()
        yield from self._prover.catch_up()
        yield from self._delivery.replace_copies()
        yield from self._claims.offer()

    def train(self) -> Iterator[Action]:
        """Play a round if the plan, a case, a repair or catching up needs one, or say why there is none."""
        is_planned = self._state.position().reached < self.recovery.last_planned_round
        if self._needs_roll_call(is_planned):
            yield self._to_members(self.poll(), "the training that a case needs")
            return
        yield from self.recovery.review()
        owed = self._state.catch_ups()
        if self._state.has_open_case() or self.recovery.needs_round(is_planned=is_planned) or is_planned:
            yield from self._play_round()
        # A catching up that has just been called off had kept the repair from being judged.
        elif self._state.catch_ups() == owed:
            if self.recovery.note_waiting(stalled=False):
                yield Publish()
            yield from self.recovery.take_goal()
            yield from self._delivery.deliver()
            # A notice may have come with any of those replies.
            if not self._state.has_open_case():
                yield actions.Idle()

    def poll(self) -> Poll:
        position = self._state.position()
        finished = position.reached >= self._config.federation.rounds and not position.replaying
        finished &= not self._is_open_ended
        coming = position.latest + (not position.replaying)
        return Poll(round=coming, finished=finished, catching_up=self.recovery.catch_ups.are_expected())

    def poll_announced(self) -> Send:
        """Wait for the members that asked to be polled before the coming round."""
        poll = self.poll()
        due = self._state.members_to_ask(2**31 if poll.finished else poll.round)
        return Send("a notice that was announced", dict.fromkeys(due, (poll, None)))

    def wind_down(self) -> Iterator[Action]:
        """Before the server exits: a last chance to leave."""
        yield self.poll_announced()
        yield from self._prover.catch_up()
        yield from self._claims.offer(wait_again=True)
        yield self._to_members(Poll(round=self._state.position().latest + 1, finished=True), "a last notice")
        if not self._state.is_busy():
            yield from self._prover.catch_up()
            yield from self._delivery.deliver()
        if not self._state.is_busy():
            yield actions.Exit()

    def farewell(self) -> Send:
        """Sends the members away, so that a later notice waits for the next start."""
        return self._to_members(Farewell(), "the farewell")

    def _situation(self) -> Situation:
        cases = self._state.cases()
        checking = (case for case in cases if case.phase == Phase.CHECKING)
        in_statistics = {case.name for case in checking if self._context.buffers.statistics_hold(case)}
        return Situation(self._state.position(), cases, self._unlearning, in_statistics)

    def _enable_when_ready(self) -> None:
        position = self._state.position()
        if position.enabled_at is not None:
            return
        lengths = [each.step_length for each in self._state.recent_rounds(position.latest, position.latest)]
        is_stranded = self._state.has_open_case() and self._lacks_members()
        if lifecycle.may_enable(self._config, lengths, is_stranded=is_stranded):
            with self._state.editing_position() as position:
                position.enabled_at = position.latest
            level = logging.INFO if self._config.unlearning.enabled_at == "auto" else logging.DEBUG
            log.log(level, "Unlearning is enabled from here on.")

    def _show_models(self) -> Iterator[Action]:
        if due := [(case, case.due) for case in self._state.cases() if case.due]:
            model, presence = self._state.published(), self._presence
            # The leaver may know nothing of the operator's order. Its claim will bring the model.
            ordered = {case.name for case, _ in due if case.attempt.demanded_by == "operator"}
            presence.absent |= ordered - presence.connected
            yield Send("the test of a model", {case.name: (task, model) for case, task in due})
            with self._state.transaction():
                self._state.apply(lifecycle.Shown(), *(case for case, _ in due))

    def _advance(self) -> bool:
        """Apply the first event that the lifecycle allows. False if there is none."""
        for case in self._state.cases_in(Phase.NOTICE):
            # Only now, since the round in which the notice came may have used one more update.
            rounds = tuple(self._state.contributed_rounds(case.name, rewound_too=True))
            self._state.apply(lifecycle.Contributed(contributed_rounds=rounds), case)
        now = self._situation()
        for event in lifecycle.PRECEDENCE:
            if event == Event.END_UNLEARNING and lifecycle.may_review(now):
                is_done = self._methods.is_done()
                now = self._situation()._replace(is_job_done=is_done)
            is_held = event == Event.BEGIN_UNLEARNING and self.holds_unlearning
            if lifecycle.ready_for(event, now) and not is_held:
                self._apply(event, now)
                return True
        return False

    def _apply(self, event: Event, now: Situation) -> None:
        """With all that the event obliges the server to do, in the same transaction."""
        cases = [lifecycle.step(case, event, now) for case in lifecycle.ready_for(event, now)]
        for case in cases:
            self._state.put_case(case)
            has_method = case.phase in (Phase.UNLEARNING, Phase.CHECKING)
            if case.is_open and (has_method or not case.is_withdrawal):
                method = f" ({case.attempt.method})" if has_method else ""
                log.info("%s: %s%s after round %d.", case.name, event, method, now.position.latest)
        match event:
            case Event.BEGIN_MARKING:
                self.recovery.open(cases)
            case Event.END_MARKING:
                digest = self._context.layout.digest(self._state.published())
                self._state.apply(lifecycle.BaselineTaken(model_before=digest), *cases)
            case Event.BEGIN_UNLEARNING:
                scores = self._context.scores()
                self._state.apply(
                    lifecycle.Scored(before=Scores(accuracy=scores.accuracy, loss=scores.loss)), *cases
                )
                self.recovery.begin(cases)
            case Event.END_UNLEARNING:
                self._end_job(cases)
                self._forget(cases)
            case Event.RELEASE:
                self._forget(cases)
                self._sign_claims(cases)
            case Event.CLOSE:
                self._sign_claims(cases)

    def _end_job(self, cases: Sequence[Case]) -> None:
        with self._state.editing_position() as position:
            position.job = None
        for case in cases:
            if missed := case.attempt.missed_answers:
                text = f"The replay went without {missed} updates that did not come."
                self._state.apply(lifecycle.Noted(text=text), case)

    def _forget(self, cases: Sequence[Case]) -> None:
        if not (cases := [case for case in cases if case.contributed_rounds or case.attempt.demanded_by]):
            return
        leavers = [case.name for case in cases]
        kept = self._methods.forget(leavers)
        self._prover.forget(cases)
        for case in cases:
            self._state.apply(lifecycle.Forgotten(still_stored=tuple(kept[case.name])), case)

    def _sign_claims(self, cases: Sequence[Case]) -> None:
        self._prover.close(cases)
        self.recovery.forget({case.name for case in cases})
        for case in cases:
            self._claims.sign(self._state.case(case.id), self._clock())
            self._prover.audit_removal(self._state.case(case.id))
            self._state.drop_participation(case.name)
            self.recovery.catch_ups.owe(case)
            ending = case.attempt.ending.replace("-", " ")
            log.info("%s: the case is closed after round %d (%s).", case.name, case.attempt.closed_at, ending)

    def _needs_roll_call(self, is_planned: bool) -> bool:
        """Members switch off after training. A poll shows who has, sooner than a round's deadline would."""
        if is_planned:
            return False
        open_cases = {(case.id, len(case.attempts)) for case in self._state.cases() if case.is_open}
        cases = open_cases | {(each.case_id, 1) for each in self._state.catch_ups()}
        is_new = not cases <= self._roll_called_for
        self._roll_called_for |= cases
        if is_new or open_cases:
            return is_new
        is_owed = self._owes_roll_call and self._state.repair() is not None
        self._owes_roll_call &= not is_owed
        return is_owed

    def _play_round(self) -> Iterator[Action]:
        before = self._state.position()
        obstacle = yield from TrainingRound(self._parts).play()
        is_stuck = obstacle is not None and (obstacle, self._presence.absent) == self._last_obstacle
        self._last_obstacle = obstacle, set(self._presence.absent)
        if self.recovery.note_waiting(stalled=is_stuck):
            yield Publish(report=is_stuck)
        if obstacle:
            yield actions.Wait(obstacle, is_stuck, self._lacks_members())
        elif self._state.position() != before:
            yield Measure()
            yield actions.Played()

    def _to_members(self, task: Poll | Farewell, purpose: str) -> Send:
        return Send(purpose, dict.fromkeys(self._state.current_members(), (task, None)), unless_offline=True)

    def _lacks_members(self) -> bool:
        return len(self._state.current_members()) < self._methods.smallest_cohort
