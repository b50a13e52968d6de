"""Where the coordinator and the unlearning methods meet. Neither knows the other's classes."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Literal, Protocol

from ..buffers import BufferTracker
from ..config import Config
from ..errors import UsageError, suggest
from ..layout import Vector, norm
from ..lifecycle import Job, Phase
from ..messages import Calibrate, LastUpload, Noted, Reply
from ..record import few_of
from ..scaling import checkable_scale
from ..scores import is_as_good
from ..store import Store
from .actions import Send
from .bookkeeper import Bookkeeper, Needs, Summand
from .checks import checked_update
from .ledger import Ledger
from .state import CoordinatorState

log = logging.getLogger(__name__)

LAST_RESORT = "rt"
_UPLOADS = ("update", "mask", "ascent", "calibration")


class Aggregation(Protocol):
    """Collects one round's checked updates, and turns them into a step."""

    def add(self, name: str, vector: Vector, weight: float, samples: int) -> None: ...

    def names(self) -> list[str]: ...

    def clear(self) -> None: ...

    def step(self) -> Vector:
        """With the running method's correction. Every method also stores what it needs of the round."""

    def used(self) -> Sequence[Summand]:
        """The updates whose weighted mean the rule takes. Only for a rule that is such a sum."""

    def plain_step(self) -> Vector:
        """The aggregation rule's alone."""


class Methods(Protocol):
    """Gives the coordinator the aggregation rule and every unlearning method as one object."""

    smallest_cohort: int
    is_average: bool
    samples_cohort: bool
    """Whether `models_for` is offered every member, and picks among them."""
    scales_updates: bool
    """Whether any method has `target_norms`."""

    def begin(self, job: Job) -> None: ...

    def pauses_training(self, job: Job) -> bool:
        """Whether the method has the cohort sit out the coming round."""

    def target_norms(self, job: Job) -> Mapping[str, Sequence[float]]:
        """For the members that are to calibrate their updates in the coming round."""

    def is_provable(self, method: str) -> bool: ...

    def is_done(self) -> bool:
        """Have the running job's method review it. The method may rewind, or give way to another."""

    def give_way(self, method: str, why: str) -> None: ...

    def forget(self, leavers: Sequence[str]) -> Mapping[str, Sequence[str]]:
        """Have every method delete what it holds of these, and return what had to stay."""

    def models_for(self, number: int, model: Vector, cohort: Sequence[str]) -> Mapping[str, Vector] | None:
        """What to send to whom in a round, or None if the method gave way instead."""

    def aggregation(self, number: int) -> AbstractContextManager[Aggregation]: ...


class MethodContext:
    """Does for unlearning methods what `verifi.Loop` promises them.

    A hook waits for the result of `ask`, so that one action goes straight to the driver's `send`.
    """

    def __init__(
        self, state: CoordinatorState, config: Config, send: Callable[[Send], None], needs: Needs
    ) -> None:
        layout = state.layout()
        assert layout
        self.state = state
        self.config = config
        self.layout = layout
        self.buffers = BufferTracker(state, layout)
        self.books = Bookkeeper(state, config, layout, needs)
        self._send = send

    @property
    def round(self) -> int:
        return self.state.position().round

    @property
    def job(self) -> Job | None:
        return self.state.position().job

    @property
    def enabled_at(self) -> int | None:
        return self.state.position().enabled_at

    @property
    def cohort_size(self) -> int:
        leavers = len(self.job.leavers) if self.job else 0
        return min(self.config.federation.per_round, len(self.state.members_in(self.round + 1)) + leavers)

    @property
    def ledger(self) -> Ledger | None:
        return self.books.ledger

    def model(self) -> Vector:
        return self.state.store.vector("model")

    def rounds_of(self, name: str) -> list[int]:
        return self.state.contributed_rounds(name)

    def marking_rounds_of(self, name: str) -> list[int]:
        return [number for case in self.state.cases() if case.name == name for number in case.marking_rounds]

    def first_sampled(self, name: str) -> int | None:
        return self.state.first_sampled(name)

    def is_damaged(self) -> bool:
        assert self.job
        # Going back cannot help while the members are away. A repair follows when they return.
        if (repair := self.state.repair()) and set(repair.leavers) & set(self.job.leavers):
            return False
        # Under skewed data accuracy swings from round to round, so the reference is its recent low.
        before = [past for past in self.state.recent_rounds(self.job.began_after, 10) if past.by_name()]
        tolerated = self.config.unlearning.tolerated_drop
        if any(self.state.spares_members(case, tolerated) for case in self.state.cases_in(Phase.UNLEARNING)):
            return False
        return bool(before) and all(self.state.damage_since(past, tolerated) for past in before)

    def has_recovered(self) -> bool:
        now = self.state.scores_after(self.round)
        return all(is_as_good(case.scores_before, now) for case in self.state.cases_in(Phase.UNLEARNING))

    def checkable_scale(self, wanted: float, leavers: Vector, others: Vector) -> float:
        condition = self.books.condition()
        if wanted >= 1 or self.ledger is None or condition.flaw:
            return 1
        return checkable_scale(
            wanted,
            self.layout,
            first=self.state.store.vector("first"),
            baseline=self.model(),
            leavers=leavers,
            others=others,
            largest_norm=condition.largest_norm,
        )

    def store(self, owner: str) -> Store:
        return self.state.method_store(owner)

    def rewind(self, to_round: int, model: Vector | None = None) -> None:
        if not 0 <= to_round <= self.round or (to_round and model is None):
            raise UsageError(
                f"A method cannot rewind from round {self.round} to round {to_round} in this way.",
                "Give an earlier round with its model, or round 0 alone.",
            )
        if model is None:
            self.state.store.copy("first", "model")
            # Every history is rebuilt as the rounds are played again.
            self.state.method_store().drop()
            self.books.drop_ledger()
        else:
            self.state.store.put_vector("model", model)
        self.buffers.record_rewind(to_round, self.model())
        self.state.rewind_participation(to_round)
        with self.state.editing_position() as position:
            position.round, position.generation = to_round, position.generation + 1

    def ask(
        self,
        names: Iterable[str],
        task: Literal["update", "mask", "ascent", "calibration"],
        model: Vector | None = None,
    ) -> Mapping[str, Vector]:
        if task not in _UPLOADS:
            raise UsageError(f"A method asked clients for {task!r}.", suggest(str(task), _UPLOADS))
        asked = {names} if isinstance(names, str) else set(names)
        position, sent = self.state.position(), self.model() if model is None else model
        number, generation = position.round + 1, position.generation
        work: Calibrate | LastUpload
        if task == "calibration":
            work, able = Calibrate(round=number, generation=generation), self.state.members_in(number)
        else:
            work = LastUpload(round=number, generation=generation, of=task)
            able = [case.name for case in self.state.cases_in(Phase.UNLEARNING) if case.has_the_data]
        scale = norm(sent[: self.layout.weights])
        vectors: dict[str, Vector] = {}

        def take(reply: Reply, vector: Vector | None) -> None:
            if not isinstance(reply.answer, Noted):
                _, vectors[reply.status.name] = checked_update(reply, vector, work, self.layout, sent, scale)

        tasks = dict.fromkeys(sorted(asked & set(able)), (work, sent))
        self._send(send := Send(f"the {task} that unlearning needs", tasks, take))
        senders = "members that stay" if task == "calibration" else "leavers that are there with their data"
        for silent, why in (
            (asked - tasks.keys(), f"only {senders} send one"),
            (
                tasks.keys() - vectors.keys() - send.unanswered,
                "the task was declined, or the answer rejected",
            ),
        ):
            if silent:
                log.warning("No %s came from %s: %s.", task, few_of(silent), why)
        return vectors

    def note(self, text: str) -> None:
        self.state.note(text, *self.state.cases_in(Phase.UNLEARNING))

    def assign_job(self, method: str) -> Job:
        """Give the leavers that are being unlearned to this method, from the current round on."""
        cases = self.state.cases_in(Phase.UNLEARNING)
        for case in cases:
            case.method = method
            self.state.put_case(case)
        job = Job(method=method, leavers=tuple(case.name for case in cases), began_after=self.round)
        with self.state.editing_position() as position:
            position.job = job
        return job
