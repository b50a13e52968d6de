"""One round: sample a cohort, ask it, check the updates, aggregate them, and store the result."""

import logging
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence

import numpy as np

from ..buffers import NO_TRAINING_NOTE, Statistics, statistics_in
from ..config import FLOWER_APP
from ..errors import ProtocolError
from ..evidence.chain import weight_of
from ..evidence.members import Roster
from ..layout import Vector, rough_norm
from ..lifecycle import Phase, showing
from ..messages import Mark, Noted, Reply, Train
from ..record import few_of
from ..seeds import sample_cohort
from ..summary import RoundRecord
from .actions import Presence, Send
from .catch_up import CatchUpSchedule
from .checks import checked_update
from .methods import LAST_RESORT, Aggregation, MethodContext, Methods
from .repair import PATIENCE, owe_repair

log = logging.getLogger(__name__)


class _NotFinite(Exception):
    """Rolls back a round that would have wrecked the model."""


class TrainingRound:
    """Plays the coming round. Nothing is stored until the end, so one that is cut short is played again."""

    def __init__(
        self, context: MethodContext, methods: Methods, presence: Presence, roster: Callable[[], Roster]
    ) -> None:
        self._state = context.state
        self._buffers = context.buffers
        self._books = context.books
        self._config = context.config
        self._layout = context.layout
        self._methods = methods
        self._presence = presence
        self._roster = roster
        self._smallest = methods.smallest_cohort
        self._position = self._state.position()
        self._number = self._position.round + 1
        self._model = context.model()
        self._members = self._eligible()
        self._marking = {case.name: case for case in self._state.cases_in(Phase.MARKING)}
        self._catch_up = CatchUpSchedule(self._state, self._config, presence, self._smallest)
        self._catching_up = self._catch_up.present()
        self._done_marking: set[str] = set()
        self._recorders: set[str] = set()
        self._statistics: dict[str, Statistics] = {}
        self._began = time.monotonic()

    def play(self) -> Generator[Send, None, str | None]:
        """Returns None if nothing stands in the way, or else what the round is waiting for."""
        if self._calls_off_marking():
            return None
        cohort = self._sample(absent=self._presence.absent)
        if len(cohort) < self._smallest:
            if reason := self._reason_to_wait():
                return reason
            cohort = []
        models = self._methods.models_for(self._number, self._model, cohort)
        if models is None:
            return None
        with self._methods.aggregation(self._number) as updates:
            missing = yield from self._collect(models, updates)
            if self._calls_off_marking():
                return None
            if models and (got := len(updates.names())) < self._smallest:
                if missing:
                    # Or one that rejects its task would be sampled again and again.
                    self._presence.absent |= missing & set(self._state.current_members())
                    return f"Round {self._number} got {got} of the {self._smallest} updates that it needs."
                self._state.warn(
                    f"Round {self._number} got too few usable updates, and left the model as it was."
                )
                updates.clear()
                self._statistics.clear()
            self._commit(list(models), next(iter(models.values()), self._model), updates)
        return None

    def _present(self) -> int:
        return len(set(self._members) - self._presence.absent)

    def _calls_off_marking(self) -> bool:
        """A mark damages the model, so nobody plants one unless members are there to train afterwards."""
        if not self._marking or self._present() >= self._smallest:
            return False
        with self._state.transaction():
            for case in self._marking.values():
                with self._state.editing(case) as stored:
                    stored.marking_complete = True
        log.info("%s marks no further: too few members are there to repair the model.", few_of(self._marking))
        return True

    def _sample(self, absent: set[str]) -> list[str]:
        marking = self._marking.keys() - absent
        size = len(self._members) if self._methods.samples_cohort else self._config.federation.per_round
        places = max(0, size - len(marking))
        # A replay repeats its cohorts. Half of the places stay open, or a few members would skew the model.
        placed = [] if self._position.replaying else self._catching_up[: places // 2]
        others = [name for name in self._members if name not in absent and name not in placed]
        sampled = sample_cohort(self._config.seed, self._number, others, places - len(placed))
        return sorted([*marking, *placed, *sampled])

    def _eligible(self) -> list[str]:
        """The round's recorded members. Newcomers fill a replayed round if too few of those are left."""
        recorded = self._state.members_in(self._number)
        is_enough = len(set(recorded) - self._presence.absent) >= self._smallest
        return recorded if is_enough else self._state.current_members()

    def _reason_to_wait(self) -> str | None:
        """An open case gets rounds without training when too few members are left.

        A replay does not, unless nobody is left: it would leave those who stay with an untrained model.
        """
        rule = self._config.federation.aggregation
        needs = f"Round {self._number} needs {self._smallest} members under {rule}"
        if len(self._members) >= self._smallest and not self._only_a_leaver_waits():
            return f"{needs}. Waiting for {few_of(self._presence.absent & set(self._members))}."
        if not self._state.has_open_case() or (self._position.replaying and self._members):
            return f"{needs}, and has {len(self._members)}."
        self._state.note(NO_TRAINING_NOTE, *self._state.cases_in(Phase.UNLEARNING, Phase.CHECKING))
        return None

    def _only_a_leaver_waits(self) -> bool:
        """Once training is over, members switch off, and that must not keep anyone from leaving."""
        is_over = self._number > self._config.federation.rounds and not self._position.replaying
        return is_over and any(
            case.is_open and (case.removed_by_operator or case.name not in self._presence.absent)
            for case in self._state.cases()
        )

    def _collect(self, models: Mapping[str, Vector], updates: Aggregation) -> Generator[Send, None, set[str]]:
        """Returns who gave no update because it was away, failed or had just given notice."""
        generation, head = self._position.generation, self._books.head()
        train = Train(
            round=self._number, generation=generation, head=head, catching_up=self._catch_up.is_expected()
        )
        mark = Mark(round=self._number, generation=generation, head=head)
        federation, scale = self._config.federation, rough_norm(self._model[: self._layout.weights])
        missing = set(models)

        def take(reply: Reply, vector: Vector | None) -> None:
            name = reply.status.name
            if isinstance(reply.answer, Noted) and reply.status.has_case and name not in self._marking:
                return
            missing.discard(name)
            member = self._state.member(name)
            if member and reply.status.segment != self._state.segment_of(member):
                raise ProtocolError("It belongs to another segment than the one that is being booked.")
            update, vector = checked_update(reply, vector, train, self._layout, self._model, scale)
            weight = weight_of(update.samples, federation)
            updates.add(name, vector, weight, update.samples)
            if self._layout.norms and name not in self._marking:
                self._statistics[name] = statistics_in(vector, self._model, self._layout, weight)
            if update.recorded:
                self._recorders.add(name)
            if update.marking_complete:
                self._done_marking.add(name)

        norms = self._methods.target_norms(self._position.job) if self._position.job else {}
        special: dict[str, Train | Mark] = {
            name: train.model_copy(update={"target_norms": tuple(each)}) for name, each in norms.items()
        }
        if new := self._yet_to_contribute(models):
            roster = self._roster()
            special |= {name: special.get(name, train).model_copy(update={"roster": roster}) for name in new}
        special |= dict.fromkeys(self._marking, mark)
        tasks = {name: (special.get(name, train), model) for name, model in models.items()}
        yield (send := Send(f"round {self._number}", tasks, take))
        # A leaver is in every cohort while it marks, so one that rejects its task must not hold the round up.
        return missing - (self._marking.keys() - send.unanswered)

    def _yet_to_contribute(self, cohort: Iterable[str]) -> list[str]:
        """Who is shown the roster. A node of a Flower app accepts every member, and needs none."""
        if self._config.data.source == FLOWER_APP:
            return []
        return [name for name in cohort if not self._state.contributed_rounds(name, rewound_too=True)]

    def _commit(self, cohort: Sequence[str], sent: Vector, updates: Aggregation) -> None:
        weights, job = self._layout.weights, self._position.job
        try:
            with self._state.transaction(), np.errstate(over="ignore", invalid="ignore"):
                if job and not self._methods.is_provable(job.method):
                    self._books.note_flaw(f"The ledger cannot say what {job.method} did to the model.")
                with self._books.booking(updates.used, sent, self._recorders):
                    # This calls every method's `remember`, and the `correct` of the one that has a job.
                    step = updates.step()
                model = self._with_buffers_settled(self._layout.repaired(self._model + step, copy=False))
                if not np.isfinite(model).all():
                    raise _NotFinite
                self._buffers.keep_statistics(self._statistics)
                may_differ = job is not None and bool(self._layout.buffers)
                by_training = not may_differ or np.array_equal(updates.plain_step()[weights:], step[weights:])
                self._buffers.record_round(self._number, model, by_training=by_training)
                self._record(cohort, updates.names(), model, rough_norm(step[:weights]))
        except _NotFinite:
            self._state.warn(
                f"Round {self._number} would have made the model non-finite, so its step was dropped."
            )
            if job and job.method != LAST_RESORT:
                self._methods.give_way(LAST_RESORT, "it made the model non-finite")
                return
            with self._state.transaction():
                with self._books.booking(list, sent, ()):
                    self._buffers.record_round(self._number, self._model, by_training=True)
                self._record(cohort, [], self._model, 0)

    def _with_buffers_settled(self, model: Vector) -> Vector:
        """No method moves a frozen weight. From unlearning on, BatchNorm's statistics are recomputed."""
        if self._layout.frozen:
            now, before = self._layout.named(model), self._layout.named(self._model)
            for name in self._layout.frozen:
                now[name][...] = before[name]
        if not self._layout.norms:
            return model
        # A method that trains nobody may have moved the weights far from what the last cohort saw.
        job = self._position.job
        recomputes = not (job and self._methods.pauses_training(job))
        cases = self._state.cases_in(Phase.UNLEARNING, Phase.CHECKING)
        holding = [case for case in cases if not self._buffers.is_replayed(case)]
        for case in holding:
            if case.statistics_recomputed != recomputes:
                case.statistics_recomputed = recomputes
                self._state.put_case(case)
        if not (holding and recomputes):
            return model
        return self._buffers.with_statistics_of(self._statistics, model, robust=not self._methods.is_average)

    def _owe_repair_if_short(self) -> None:
        federation = self._config.federation
        whole = max(self._smallest, min(federation.per_round, len(self._members)))
        trains = self._present() >= self._smallest
        # Earlier on, the rounds that are still planned repair the model.
        is_late = self._position.latest + PATIENCE > federation.rounds
        if self._present() < whole and (is_late or not trains):
            # A round in which nothing is unlearned and nobody trains changes nothing.
            phases = (Phase.MARKING, Phase.UNLEARNING, Phase.CHECKING) if trains else (Phase.UNLEARNING,)
            if leavers := [*(case.name for case in self._state.cases_in(*phases)), *self._catching_up]:
                owe_repair(self._state, leavers)

    def _record(self, cohort: Sequence[str], senders: Sequence[str], model: Vector, step_norm: float) -> None:
        state, was_replaying, job = self._state, self._position.replaying, self._position.job
        is_skipped = job is not None and self._methods.pauses_training(job)
        for name in cohort:
            state.add_participation(name, self._number, contributed=name in senders)
        self._owe_repair_if_short()
        state.store.put_vector("model", model)
        seconds = round(time.monotonic() - self._began, 4)
        played = {"round": self._number, "generation": self._position.generation, "updates": len(senders)}
        state.put_round(RoundRecord(**played, step_length=step_norm, seconds=seconds))
        with state.editing_position() as position:
            position.round, position.latest = self._number, max(position.latest, self._number)
            if not position.replaying:
                state.store.copy("model", "published")
                position.published_generation = position.generation
        if not was_replaying:
            self._catch_up.count_round(self._catching_up)
        for case in state.cases():
            if case.is_open and case.name in self._marking and case.name in senders:
                case.marking_rounds += (self._number,)
                case.marking_complete = case.name in self._done_marking
            elif case.phase == Phase.UNLEARNING and was_replaying and not is_skipped:
                expected = cohort if self._methods.samples_cohort else self._sample(absent=set())
                case.missed_answers += len(set(expected) - set(senders))
            elif case.phase == Phase.CHECKING and not was_replaying:
                case.due = showing(case, "check", position)
            else:
                continue
            state.put_case(case)
