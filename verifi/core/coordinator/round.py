"""One round: sample a cohort, collect its updates, aggregate them once, correct the step, and commit."""

import logging
import time
from collections.abc import Callable, Collection, Generator, Mapping, Sequence, Set
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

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
from ..threads import meanwhile
from .actions import Action, Presence
from .collector import Collector, Intake
from .methods import LAST_RESORT, Loop, Methods, Plan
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
            [*marking, *placed, *sample_cohort(config.seed, draw.number, others, places - len(placed))]
        )

    names = without(draw.absent)
    return Cohort(dict.fromkeys(names, draw.model), without(set()) if draw.absent else names)


class Parts(NamedTuple):
    """Holds what plays a round. A runtime may bring its own sampler and collector."""

    loop: Loop
    methods: Methods
    presence: Presence
    recovery: Recovery
    sample: Sampler
    collect: Collector
    roster: Callable[[], Roster | None]


class _NotFinite(Exception):
    """Rolls back a round that would have wrecked the model."""


class TrainingRound:
    """Plays the coming round. Nothing is stored until the end, so one that is cut short is played again."""

    def __init__(self, parts: Parts, catching_up: Sequence[str], is_expected: bool) -> None:
        """`is_expected` says that rounds are coming for a member that is to catch up."""
        self._parts, self._loop, self._methods = parts, parts.loop, parts.methods
        self._state, self._layout, self._presence = self._loop.state, self._loop.layout, parts.presence
        self._smallest = parts.methods.smallest_cohort
        self._position = self._state.position()
        self._number, self._model = self._position.round + 1, self._state.model()
        self._members = self._eligible()
        self._marking = {case.name: case for case in self._state.cases_in(Phase.MARKING)}
        self._catching_up, self._is_expected = catching_up, is_expected
        self._began = time.monotonic()

    def play(self) -> Generator[Action, None, str | None]:
        """Returns None if nothing stands in the way, or else what the round is waiting for."""
        if self._calls_off_marking():
            return None
        # A method may ask members for something first. Whoever misses that is waited for, and not replaced.
        absent = set(self._presence.absent)
        if len({*self._members, *self._marking} - absent) < self._smallest:
            if reason := self._reason_to_wait():
                return reason
            absent = {*self._members, *self._marking}
        if not (plan := self._methods.plan(self._model)) or not (cohort := self._sample(plan, absent)):
            return None
        tasks = self._tasks(plan, cohort)
        with self._state.spool() as updates:
            intake = Intake(self._state, self._loop.config, self._layout, self._model, tasks, updates)
            if obstacle := (yield from self._parts.collect(intake)):
                return obstacle
            if self._calls_off_marking():
                return None
            if obstacle := self._too_few(intake):
                return obstacle
            try:
                with self._state.transaction(), np.errstate(over="ignore", invalid="ignore"):
                    self._commit(plan, cohort, intake, *self._next_model(plan, intake))
            except _NotFinite:
                self._drop_step(plan, cohort, intake)
        return None

    # Sample

    def _eligible(self) -> list[str]:
        """The round's recorded members. Newcomers fill a replayed round if too few of those are left."""
        recorded = self._state.members_in(self._number)
        is_enough = len(set(recorded) - self._presence.absent) >= self._smallest
        return recorded if is_enough else self._state.current_members()

    def _present(self) -> int:
        return len(set(self._members) - self._presence.absent)

    def _calls_off_marking(self) -> bool:
        """A mark damages the model, so nobody plants one unless members are there to train afterwards."""
        if not self._marking or self._present() >= self._smallest:
            return False
        with self._state.transaction():
            self._state.apply(lifecycle.Marked(rounds=(), is_complete=True), *self._marking.values())
        log.info("%s marks no further: too few members are there to repair the model.", few_of(self._marking))
        return True

    def _reason_to_wait(self) -> str | None:
        """An open case gets rounds without training when too few members are left.

        A replay does not, unless nobody is left: it would leave those who stay with an untrained model.
        """
        rule = self._loop.config.federation.aggregation
        needs = f"Round {self._number} needs {self._smallest} members under {rule}"
        if len(self._members) >= self._smallest and not self._only_a_leaver_waits():
            return f"{needs}. Waiting for {few_of(self._presence.absent & set(self._members))}."
        if not self._state.has_open_case() or (self._position.replaying and self._members):
            return f"{needs}, and has {len(self._members)}."
        unlearning = self._state.cases_in(Phase.UNLEARNING, Phase.CHECKING)
        self._state.apply(lifecycle.Noted(text=NO_TRAINING_NOTE), *unlearning)
        return None

    def _only_a_leaver_waits(self) -> bool:
        """Once training is over, members switch off, and that must not keep anyone from leaving."""
        is_over = self._number > self._loop.config.federation.rounds and not self._position.replaying
        return is_over and any(
            case.is_open and (case.removed_by_operator or case.name not in self._presence.absent)
            for case in self._state.cases()
        )

    def _sample(self, plan: Plan, absent: Set[str]) -> Cohort | None:
        if not plan.trains:
            return Cohort({})
        # A replay repeats its cohorts.
        owed = () if self._position.replaying else self._catching_up
        return self._parts.sample(
            Draw(self._number, plan.model, self._members, absent, self._marking.keys(), owed)
        )

    # Collect

    def _tasks(self, plan: Plan, cohort: Cohort) -> dict[str, tuple[Train | Mark, Vector]]:
        number, generation, head = self._number, self._position.generation, self._loop.books.head()
        train = Train(round=number, generation=generation, head=head, catching_up=self._is_expected)
        tasks: dict[str, Train | Mark] = dict.fromkeys(cohort.models, train)
        for name in tasks.keys() & plan.target_norms.keys():
            tasks[name] = train.model_copy(update={"target_norms": tuple(plan.target_norms[name])})
        new = [name for name in tasks if not self._state.contributed_rounds(name, rewound_too=True)]
        if new and (roster := self._parts.roster()):
            tasks |= {name: tasks[name].model_copy(update={"roster": roster}) for name in new}
        tasks |= dict.fromkeys(self._marking, Mark(round=number, generation=generation, head=head))
        return {name: (tasks[name], model) for name, model in cohort.models.items()}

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

    # Aggregate and correct

    def _next_model(self, plan: Plan, intake: Intake) -> tuple[Vector, float]:
        """With the length of its step. It is booked, and every method has stored what it needs of it."""
        books, weights = self._loop.books, self._layout.weights
        if plan.job and not self._methods.traits(plan.job.method).is_provable:
            books.note_flaw(f"The ledger cannot say what {plan.job.method} did to the model.")
        aggregate = self._methods.aggregate(intake.updates)
        with ExitStack() as threads, books.booking(aggregate, intake.sent, intake.recorders):
            step = self._methods.correct(self._number, intake.updates, aggregate.step)
            moved = threads.enter_context(meanwhile(partial(self._moved_by, step), len(step)))
        model, length = moved()
        if self._layout.size > weights:
            # A method that trains nobody may have moved the weights far from what the last cohort saw.
            statistics = intake.statistics if plan.trains else None
            model = self._loop.buffers.settled(model, statistics, robust=not self._methods.is_average)
            by_training = not plan.job or np.array_equal(aggregate.step[weights:], step[weights:])
            self._loop.buffers.record_round(self._number, model, by_training=by_training)
        if not np.isfinite(model).all():
            raise _NotFinite
        return model, length

    def _moved_by(self, step: Vector) -> tuple[Vector, float]:
        return self._layout.repaired(self._model + step, copy=False), rough_norm(step[: self._layout.weights])

    def _drop_step(self, plan: Plan, cohort: Cohort, intake: Intake) -> None:
        state, loop = self._state, self._loop
        state.warn(f"Round {self._number} would have made the model non-finite, so its step was dropped.")
        if plan.job and not self._methods.traits(plan.job.method).is_last_resort:
            self._methods.give_way(LAST_RESORT, "it made the model non-finite")
            return
        intake.clear()
        with state.transaction():
            with loop.books.booking(self._methods.aggregate(()), intake.sent, ()):
                loop.buffers.record_round(self._number, self._model, by_training=True)
            self._commit(plan, cohort, intake, self._model, 0)

    # Commit

    def _commit(self, plan: Plan, cohort: Cohort, intake: Intake, model: Vector, step_length: float) -> None:
        state, senders, seconds = self._state, intake.senders, round(time.monotonic() - self._began, 4)
        for name in cohort.models:
            state.add_participation(name, self._number, contributed=name in senders)
        cases = state.cases()
        if cases or self._catching_up:
            self._parts.recovery.owe_repair_if_short(self._members, self._catching_up)
        state.model.put(model)
        played = {"round": self._number, "generation": self._position.generation, "updates": len(senders)}
        state.put_round(RoundRecord(**played, step_length=step_length, seconds=seconds))
        with state.editing_position() as position:
            position.round, position.latest = self._number, max(position.latest, self._number)
            if not position.replaying:
                state.published.put(state.model)
                position.published_generation = position.generation
        if self._catching_up and not self._position.replaying:
            self._parts.recovery.count_round(self._catching_up)
        for case in cases:
            if fact := self._fact_for(case, cohort, intake):
                state.apply(fact, case)

    def _fact_for(self, case: Case, cohort: Cohort, intake: Intake) -> lifecycle.Fact | None:
        """What this round means to a case."""
        if case.phase == Phase.MARKING and case.name in intake.senders:
            return lifecycle.Marked(rounds=(self._number,), is_complete=case.name in intake.done_marking)
        if case.phase == Phase.UNLEARNING and self._position.replaying:
            return lifecycle.Replayed(missed=len(set(cohort.expected) - intake.senders))
        if case.phase == Phase.CHECKING and not self._position.replaying:
            return lifecycle.Checked(position=self._state.position())
        return None
