"""One round: sample a cohort, collect its updates, aggregate them, have the link attested, and commit."""

import logging
import time
from collections.abc import Callable, Collection, Generator, Mapping, Sequence, Set
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np

from .. import lifecycle
from ..case import Case, Phase
from ..config import Config
from ..evidence.members import Roster
from ..layout import Vector, rough_norm
from ..messages import Mark, Train
from ..record import few_of
from ..seeds import sample_cohort
from ..summary import RoundRecord
from .actions import Action, Presence
from .collector import Collector, Intake
from .ledger import Moves
from .methods import LAST_RESORT, Loop, Methods, Plan
from .proposal import MisfitError, Proposal
from .prover import Prover, Signatures
from .recovery import Recovery

log = logging.getLogger(__name__)

NO_TRAINING_NOTE = "Too few members were there, so some rounds had no training."


class Draw(NamedTuple):
    """Gives a sampler what a cohort is drawn from."""

    number: int
    model: Vector
    members: Sequence[str]
    absent: Set[str]
    marking: Set[str]
    """Leavers that take part in every round for now."""
    catching_up: Sequence[str]
    """Members that are owed a place, the most urgent first."""
    plan_round: int | None = None
    """The round of the plan that it is, or repeats. None if it is outside the plan."""


class Cohort(NamedTuple):
    """Says who trains in a round, and on which model."""

    models: Mapping[str, Vector]
    expected: Collection[str] = ()
    """Who would have, had nobody been absent."""


Sampler = Callable[[Draw], Cohort | None]
"""None has the round begun again."""


def sample_by_seed(config: Config, draw: Draw) -> Cohort:
    def without(absent: Set[str]) -> list[str]:
        marking = draw.marking - absent
        places = max(0, config.federation.per_round - len(marking))
        # Half of the places stay open, or a few members would skew the model.
        placed = [name for name in draw.catching_up if name not in absent][: places // 2]
        others = [name for name in draw.members if name not in absent and name not in placed]
        return sorted(
            [
                *marking,
                *placed,
                *sample_cohort(config.seed, draw.plan_round or draw.number, others, places - len(placed)),
            ]
        )

    names = without(draw.absent)
    return Cohort(dict.fromkeys(names, draw.model), without(set()) if draw.absent else names)


class Parts(NamedTuple):
    """Holds what plays a round. A runtime may bring its own sampler and collector."""

    loop: Loop
    methods: Methods
    presence: Presence
    recovery: Recovery
    prover: Prover
    sample: Sampler
    collect: Collector
    roster: Callable[[], Roster | None]


class _RolledBack(Exception):
    """Undoes what the methods have stored of a round."""


class TrainingRound:
    """Plays the coming round. Nothing is stored until the end, so one that is cut short is played again."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._loop, self._methods = parts, parts.loop, parts.methods
        self._state, self._layout, self._presence = self._loop.state, self._loop.layout, parts.presence
        self._smallest = parts.methods.smallest_cohort
        self._position = self._state.position()
        self._number, self._chain, self._prover = self._position.round + 1, parts.loop.chain, parts.prover
        self._recovery, self._plan_round = parts.recovery, parts.recovery.coming_plan_round()
        job = self._position.job
        self._traits = self._methods.traits(job.method) if job else None
        # A method that subtracts goes back only over marking, and then does not depend on training.
        self._is_replay = self._position.replaying and not (self._traits and self._traits.takes_back)
        self._members = self._eligible()
        self._marking = {case.name: case for case in self._state.cases_in(Phase.MARKING)}
        catch_ups = parts.recovery.catch_ups
        self._catching_up, self._is_expected = catch_ups.present(), catch_ups.are_expected()
        self._began = time.monotonic()

    def play(self) -> Generator[Action, None, str | None]:
        """Returns None if nothing stands in the way, or else what the round is waiting for."""
        if self._calls_off_marking():
            return None
        yield from self._prover.catch_up({*self._members, *self._marking})
        # A method may ask members for something first. Whoever misses that is waited for, and not replaced.
        absent = set(self._presence.absent)
        self._trains = self._has_training()
        if self._trains and len({*self._members, *self._marking} - absent) < self._smallest:
            if reason := self._reason_to_wait():
                return reason
            absent = {*self._members, *self._marking}
            # A round that is to repair the model is still owed.
            if self._position.plan_round < self._position.reached and not self._is_replay:
                self._plan_round = None
        if self._methods.may_restart_statistics():
            self._loop.buffers.restart_statistics()
            yield from self._prover.catch_up({*self._members, *self._marking} - absent)
        self._model = self._state.model()
        if not (plan := self._methods.plan(self._model)) or not (cohort := self._sample(plan, absent)):
            return None
        if cohort.models and self._chain.owed():
            return None  # Nobody trains on a model that has no witness.
        with self._state.spool() as updates:
            tasks = self._tasks(plan, cohort)
            intake = Intake(self._state, self._loop.config, self._chain, self._model, tasks, updates)
            if obstacle := (yield from self._parts.collect(intake)):
                return obstacle
            return None if self._calls_off_marking() else (yield from self._conclude(plan, cohort, intake))

    def _conclude(self, plan: Plan, cohort: Cohort, intake: Intake) -> Generator[Action, None, str | None]:
        """Whoever does not attest is left out, and the link is proposed again."""
        unwilling: set[str] = set()
        is_weighed = is_dropped = False
        while True:
            if not is_dropped and (obstacle := self._too_few(intake)):
                return obstacle
            try:
                proposal, step, is_exact = self._propose(plan, intake, with_methods=not is_dropped)
            except MisfitError as error:
                log.warning("%s It is left out.", error)
                intake.leave_out({error.name})
                continue
            signatures = None
            if not proposal.flaw:
                if not is_weighed and (short := (yield from self._prover.weigh(proposal))):
                    why = (
                        f"the model holds clearly less than the sum of {few_of(short)}, as after weight decay"
                    )
                    self._methods.give_way(LAST_RESORT, why)
                    return None
                is_weighed, signed = True, (yield from self._prover.attest(proposal, intake.sums, unwilling))
                if isinstance(signed, set):
                    unwilling |= signed
                    intake.leave_out(signed)
                    continue
                signatures = signed
            with (
                suppress(_RolledBack),
                self._state.transaction(),
                np.errstate(over="ignore", invalid="ignore"),
            ):
                corrected = step if is_dropped else self._corrected(proposal, intake, step)
                model = self._booked(plan, proposal, signatures, step, corrected, is_exact)
                self._commit(plan, cohort, intake, model, rough_norm(corrected[: self._layout.weights]))
                return None
            self._state.warn(
                f"Round {self._number} would have made the model non-finite, so its step was dropped."
            )
            if plan.job and not self._methods.traits(plan.job.method).is_last_resort:
                self._methods.give_way(LAST_RESORT, "it made the model non-finite")
                return None
            is_dropped = True
            intake.clear()

    # Sample

    def _eligible(self) -> list[str]:
        """The round's recorded members. Newcomers fill a replayed round if too few of those are left."""
        recorded = self._state.members_in(self._trains_as() if self._is_replay else self._number)
        is_enough = len(set(recorded) - self._presence.absent) >= self._smallest
        return recorded if is_enough else self._state.current_members()

    def _trains_as(self) -> int:
        return self._plan_round or self._number

    def _has_training(self) -> bool:
        """Outside the plan, only if a case needs it. Checking leaves a proven model as it is."""
        if self._plan_round or (self._position.replaying and (not self._traits or self._traits.is_provable)):
            return bool(self._plan_round)
        is_watched = self._chain.flaw and self._state.cases_in(Phase.CHECKING) and not self._state.repair()
        is_needed = self._position.job or self._catching_up or self._loop.buffers.are_empty() or is_watched
        return bool(self._marking or (is_needed and self._recovery.may_add_round()))

    def _present(self) -> int:
        return len(set(self._members) - self._presence.absent)

    def _calls_off_marking(self) -> bool:
        """A mark damages the model, so nobody plants one unless members are there to train afterwards."""
        if not self._marking or (self._present() >= self._smallest and self._recovery.may_mark()):
            return False
        with self._state.transaction():
            self._state.apply(lifecycle.Marked(rounds=(), is_complete=True), *self._marking.values())
        log.info("%s marks no further: the model could not be repaired afterwards.", few_of(self._marking))
        return True

    def _reason_to_wait(self) -> str | None:
        """An open case gets rounds without training when too few members are left.

        A replay does not, unless nobody is left: it would leave those who stay with an untrained model.
        """
        rule = self._loop.config.federation.aggregation
        needs = f"Round {self._number} needs {self._smallest} members under {rule}"
        if len(self._members) >= self._smallest and not self._only_a_leaver_waits():
            return f"{needs}. Waiting for {few_of(self._presence.absent & set(self._members))}."
        if not self._state.has_open_case() or (self._is_replay and self._members):
            return f"{needs}, and has {len(self._members)}."
        unlearning = self._state.cases_in(Phase.UNLEARNING, Phase.CHECKING)
        self._state.apply(lifecycle.Noted(text=NO_TRAINING_NOTE), *unlearning)
        return None

    def _only_a_leaver_waits(self) -> bool:
        """Once training is over, members switch off, and that must not keep anyone from leaving."""
        is_over = self._position.reached >= self._loop.config.federation.rounds and not self._is_replay
        return is_over and any(
            case.is_open and (case.removed_by_operator or case.name not in self._presence.absent)
            for case in self._state.cases()
        )

    def _sample(self, plan: Plan, absent: Set[str]) -> Cohort | None:
        if not (plan.trains and self._trains):
            return Cohort({})
        # A replay repeats its cohorts.
        owed = () if self._position.replaying else self._catching_up
        return self._parts.sample(
            Draw(
                self._number, plan.model, self._members, absent, self._marking.keys(), owed, self._plan_round
            )
        )

    # Collect

    def _tasks(self, plan: Plan, cohort: Cohort) -> dict[str, tuple[Train | Mark, Vector]]:
        if plan.target_norms and plan.job and not self._methods.traits(plan.job.method).is_provable:
            self._chain.note_flaw(f"{plan.job.method} had members scale their updates.")
        new = [name for name in cohort.models if not self._state.contributed_rounds(name, rewound_too=True)]
        roster, refills = self._parts.roster() if new else None, self._loop.buffers.needs_refill()
        tasks: dict[str, tuple[Train | Mark, Vector]] = {}
        for name, proof in self._chain.proofs(list(cohort.models)).items():
            work: Any = {"round": self._number, "generation": self._position.generation, "proof": proof}
            work |= {"plan_round": self._earlier_round()}
            if name not in self._marking:
                work |= {"catching_up": self._is_expected, "refills": refills}
                work |= {
                    "target_norms": plan.target_norms.get(name),
                    "roster": roster if name in new else None,
                }
            tasks[name] = (Mark if name in self._marking else Train)(**work), cohort.models[name]
        return tasks

    def _earlier_round(self) -> int | None:
        return None if self._plan_round == self._number else self._plan_round

    def _too_few(self, intake: Intake) -> str | None:
        """Fewer updates than the rule needs are dropped. If more may yet come, the round waits."""
        if not intake.tasks or (got := len(intake.updates)) >= self._smallest:
            return None
        if intake.missing:
            # Or one that rejects its task would be sampled again and again.
            self._presence.absent |= intake.missing & set(self._state.current_members())
            return f"Round {self._number} got {got} of the {self._smallest} updates that it needs."
        self._state.warn(f"Round {self._number} got too few usable updates, and left the model as it was.")
        intake.clear()
        return None

    # Aggregate, correct and book

    def _propose(self, plan: Plan, intake: Intake, *, with_methods: bool) -> tuple[Proposal, Vector, bool]:
        """With the rule's step, and whether that was taken from the link."""
        loop, moves = self._loop, Moves()
        with np.errstate(over="ignore", invalid="ignore"):
            step, used = self._methods.aggregate(intake.updates, is_proven=not self._chain.flaw)
            proposal = Proposal(
                loop.state,
                loop.config,
                loop.chain,
                loop.ledger,
                loop.needs,
                self._model,
                used,
                self._earlier_round(),
            )
            if proposal.flaw:
                step = self._methods.aggregate(intake.updates, is_proven=False).step if step is None else step
                assert step is not None
                return proposal, step, False
            proposal.add_up()
            is_exact, step = step is None, proposal.mean() if step is None else step
            if with_methods and loop.ledger and plan.job and self._methods.traits(plan.job.method).takes_back:
                # No exchange can be held inside a transaction, so the method runs once only to declare.
                with suppress(_RolledBack), self._state.transaction():
                    self._corrected(proposal, intake, step)
                    moves = loop.ledger.moves()
                    raise _RolledBack
            proposal.complete(moves)
        return proposal, step, is_exact

    def _corrected(self, proposal: Proposal, intake: Intake, step: Vector) -> Vector:
        """Every method stores what it needs of the round. One that only fills a number is none of theirs."""
        if not self._trains and (not self._traits or (self._is_replay and self._traits.is_provable)):
            return step
        ledger = self._loop.ledger
        with ledger.shrinking(proposal.factor) if ledger else nullcontext():
            return self._methods.correct(self._number, intake.updates, step)

    def _booked(
        self,
        plan: Plan,
        proposal: Proposal,
        signatures: Signatures | None,
        step: Vector,
        corrected: Vector,
        is_exact: bool,
    ) -> Vector:
        """The next model: the link's if the methods' step is that, and otherwise theirs, with no proof."""
        ledger, weights = self._loop.ledger, self._layout.weights
        moves = ledger.moves() if ledger else Moves()
        is_plain = is_exact and np.may_share_memory(step, corrected) and moves == Moves()
        if not (signatures and is_plain and not proposal.link.takes):
            model = self._model + corrected
            if proposal.factor != 1:
                model[:weights] -= np.float32(1 - proposal.factor) * self._model[:weights]
            model = self._loop.buffers.with_frozen_weights(model)
            if signatures and not proposal.is_borne_out(model, corrected, moves):
                who = plan.job.method if plan.job else "The server"
                proposal.flaw = f"{who} took a step in round {self._number} that members cannot attest."
        if signatures and not proposal.flaw:
            self._prover.append(signatures, proposal.sums)
            model = proposal.model
        else:
            model = self._chain.arithmetic.repaired(model)
            self._chain.note_flaw(proposal.flaw or "", model)
        if not np.isfinite(model).all():
            raise _RolledBack
        proposal.book()
        if ledger and moves != Moves():
            ledger.moves.put(None)
            if moves.scale < 1:
                log.info("All contributions are scaled by %.2f.", moves.scale)
        by_training = not plan.job or np.array_equal(step[weights:], corrected[weights:])
        self._loop.buffers.record_round(self._number, model, by_training=by_training)
        return model

    # Commit

    def _commit(self, plan: Plan, cohort: Cohort, intake: Intake, model: Vector, step_length: float) -> None:
        state, senders, seconds = self._state, intake.senders, round(time.monotonic() - self._began, 4)
        for name in cohort.models:
            state.add_participation(name, self._number, contributed=name in senders)
        cases = state.cases()
        if plan.trains and self._trains:
            self._recovery.count_round(
                len(senders), len(self._members), is_retraining=not self._traits or self._traits.retrains
            )
        if senders:
            self._loop.buffers.note_training()
        state.model.put(model)
        played = {"round": self._number, "generation": self._position.generation, "updates": len(senders)}
        with state.editing_position() as position:
            plan_round = self._plan_round or position.plan_round
            reached = max(position.reached, plan_round)
            position.round, position.latest = self._number, max(position.latest, self._number)
            position.behind, position.added = position.round - plan_round, position.latest - reached
            in_plan = plan_round if position.behind else None
            state.put_round(
                RoundRecord(**played, step_length=step_length, seconds=seconds, plan_round=in_plan)
            )
            if not position.replaying:
                state.published.put(state.model)
                self._chain.publish()
                position.published_generation = position.generation
        if self._catching_up and not self._position.replaying:
            self._recovery.catch_ups.count_round(self._catching_up)
        for case in cases:
            if fact := self._fact_for(case, cohort, intake):
                state.apply(fact, case)

    def _fact_for(self, case: Case, cohort: Cohort, intake: Intake) -> lifecycle.Fact | None:
        """What this round means to a case."""
        if case.phase == Phase.MARKING and case.name in intake.senders:
            return lifecycle.Marked(rounds=(self._number,), is_complete=case.name in intake.done_marking)
        if case.phase == Phase.UNLEARNING and self._is_replay:
            return lifecycle.Replayed(missed=len(set(cohort.expected) - intake.senders))
        if case.phase == Phase.CHECKING and not self._position.replaying:
            return lifecycle.Checked(position=self._state.position())
        return None
