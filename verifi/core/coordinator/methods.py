"""Where the coordinator and the unlearning methods meet. Neither knows the other's classes."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple, Protocol

import numpy as np

from .. import lifecycle
from ..case import Phase
from ..config import Config
from ..errors import UsageError, suggest
from ..evidence.chain import SMALLEST_SCALE, Root
from ..evidence.overlaps import layers_out_of_line, overlaps_of
from ..evidence.receipt import RETRAINING
from ..evidence.step import model_digest
from ..layout import Vector, norm
from ..lifecycle import Job
from ..messages import Calibrate, LastUpload, Noted, Reply
from ..record import few_of
from ..scores import Scores, is_as_good, is_damaged
from ..store import ClientUpdate, Store
from .actions import Send
from .buffers import BufferTracker
from .chain import Chain
from .collector import checked_update, sent_with_links
from .ledger import LEDGER, Ledger
from .proposal import Aggregate, Needs
from .state import CoordinatorState

log = logging.getLogger(__name__)

LAST_RESORT = RETRAINING
_RECENT_ROUNDS = 10
_UPLOADS = ("update", "mask", "ascent", "calibration")
# Training goes on during a case.
_OVERLAP_MARGIN = 1.1


class Plan(NamedTuple):
    """Says what the methods want of the coming round."""

    model: Vector
    """The one to send."""
    job: Job | None = None
    trains: bool = True
    target_norms: Mapping[str, Sequence[float]] = {}
    """For the members that are to train briefly, and scale their updates."""


class Traits(NamedTuple):
    """Tells the coordinator what it must know of a method."""

    is_provable: bool
    takes_back: bool
    """It is provable, and corrects steps with what it takes from the ledger."""
    is_last_resort: bool
    starts_over: bool
    only_negates: bool
    retrains: bool
    """It gives the model of a federation that the leavers never joined."""


class Methods(Protocol):
    """Gives the coordinator the aggregation rule and every unlearning method as one object."""

    smallest_cohort: int
    is_average: bool
    scales_updates: bool
    """Whether any method has `target_norms`."""

    def begin(self, name: str) -> None:
        """Give the method of this name the leavers that are being unlearned, from the current round on."""

    def traits(self, method: str) -> Traits: ...

    def undone(self) -> float | None:
        """The fraction of the model's learning that the running job takes out, if its method can tell."""

    def promises_proof(self, name: str) -> bool:
        """Whether a case under this method and this rule ends with one."""

    def is_done(self) -> bool:
        """Have the running job's method review it. The method may rewind, or give way to another."""

    def give_way(self, method: str, why: str) -> None: ...

    def forget(self, leavers: Sequence[str]) -> Mapping[str, Sequence[str]]:
        """Have every method delete what it holds of these, and return what had to stay."""

    def may_restart_statistics(self) -> bool:
        """False while a method without a proof pauses training, which would leave them empty for nothing."""

    def plan(self, model: Vector) -> Plan | None:
        """None if the job's method gave way instead."""

    def aggregate(self, updates: Sequence[ClientUpdate], *, is_proven: bool) -> Aggregate: ...

    def correct(self, number: int, updates: Sequence[ClientUpdate], step: Vector) -> Vector:
        """The step with the job's correction. Every method also stores what it needs of the round."""


class Loop:
    """Offers a method what it may ask of the round loop.

    A hook waits for the result of `ask`, so that one action goes straight to the driver's `send`.
    """

    asks_untraced = False
    """Whether calibrations come without their tracers."""

    def __init__(
        self,
        state: CoordinatorState,
        config: Config,
        send: Callable[[Send], None],
        needs: Needs,
        chain: type[Chain] = Chain,
    ) -> None:
        layout = state.layout()
        assert layout
        self.state, self.config, self.layout, self._send = state, config, layout, send
        root = Root(
            server_key=state.signing_key().public,
            first=model_digest(state.first(), layout),
            settings=config.digest(),
            server_lr=config.federation.server_lr,
            trim=needs.trim,
            frozen=layout.frozen,
            statistics=layout.statistics,
            halved=tuple(state.halved()),
        )
        self.needs, self.chain = needs, chain(state, layout, root)
        self.buffers = BufferTracker(state, layout, self.chain)
        self.ledger = Ledger(state.store.under(LEDGER), layout.weights) if needs.keeps_ledger else None
        """Each member's contribution, if a method needs that. The loop books a round after its hooks."""
        if not self.ledger:
            state.store.drop(LEDGER)

    @property
    def round(self) -> int:
        """The last round played. A rewind lowers it."""
        return self.state.position().round

    @property
    def job(self) -> Job | None:
        return self.state.position().job

    @property
    def enabled_at(self) -> int | None:
        """The round after which unlearning was enabled, once that has happened."""
        return self.state.position().enabled_at

    @property
    def cohort_size(self) -> int:
        """The number of clients in a round, the leavers included."""
        leavers = len(self.job.leavers) if self.job else 0
        return min(self.config.federation.per_round, len(self.state.members_in(self.round + 1)) + leavers)

    def model(self) -> Vector:
        """The model after `round`."""
        return self.state.model()

    def rounds_of(self, name: str) -> list[int]:
        """The rounds whose models rest on an update of this client."""
        return self.state.contributed_rounds(name)

    def marking_rounds_of(self, name: str) -> list[int]:
        """Those of them in which it was marking."""
        return [number for case in self.state.cases() if case.name == name for number in case.marking_rounds]

    def first_sampled(self, name: str) -> int | None:
        """The first round for which it was sampled, whether or not it answered."""
        return self.state.first_sampled(name)

    def scores(self) -> Scores:
        """Of the current model, if it has been measured."""
        return self.state.scores_after(self.round)

    def is_damaged(self) -> bool:
        """Whether accuracy, or else the loss, has got worse by more than is tolerated since the job began."""
        assert self.job
        # Going back cannot help while the members are away.
        if self.state.waiting().members:
            return False
        early = self.state.recent_rounds(min(_RECENT_ROUNDS, self.round), _RECENT_ROUNDS)
        early_loss = max((each.loss for each in early if each.loss is not None), default=None)
        now, tolerated = self.scores(), self.config.unlearning.tolerated_drop
        # Under skewed data scores swing from round to round, so damage must be below several.
        before = [
            each for each in self.state.recent_rounds(self.job.began_after, _RECENT_ROUNDS) if each.by_name()
        ]
        return bool(before) and all(is_damaged(each, now, tolerated, early_loss) for each in before)

    def has_recovered(self) -> bool:
        """Whether accuracy, or else the loss, is back where it was before the job. False if not known."""
        cases = self.state.cases_in(Phase.UNLEARNING)
        return all(is_as_good(case.attempt.before, self.scores()) for case in cases)

    def marking_began_after(self) -> int | None:
        """The last round before the first of those who are now marking began."""
        return min(
            (case.marking_began_after or 0 for case in self.state.cases_in(Phase.MARKING)), default=None
        )

    def checkable_scale(self, wanted: float, leavers: Vector, others: Vector) -> float:
        """This factor for `ledger.scale`, raised until the job's leavers could still check the result.

        Give the sums of their contributions and of the others'. It is 1 if the ledger does not
        account for the model.
        """
        ledger, held = self.ledger, (each for each in self.chain.tally.holdings.values() if each.remaining)
        if (
            wanted >= 1
            or not ledger
            or self.chain.flaw
            or not all(ledger.has_sum(e.name, e.sum) for e in held)
        ):
            return 1
        # The tracer's test needs a model whose layers line up with the first model as the baseline's do.
        layout, first, baseline = self.layout, self.state.first(), self.model()
        before, scale = overlaps_of(baseline, first, layout), max(wanted, SMALLEST_SCALE)
        while scale < 1:
            model = baseline.copy()
            model[: layout.weights] -= leavers + (1 - scale) * others
            if not layers_out_of_line(overlaps_of(model, first, layout), before, _OVERLAP_MARGIN):
                return scale
            scale *= 1.1
        return 1

    def store(self, owner: str) -> Store:
        """Keep this. What a hook stores is committed together with the round's model."""
        return self.state.method_store(owner)

    def rewind(self, to_round: int, model: Vector | None = None) -> None:
        """Go back to a round and its model, or to round 0 and the first, and replay without any leaver."""
        if not 0 <= to_round <= self.round or (to_round and model is None):
            raise UsageError(
                f"A method cannot rewind from round {self.round} to round {to_round} in this way.",
                "Give an earlier round with its model, or round 0 alone.",
            )
        if model is None:
            self.state.model.put(self.state.first)
            # Every history is rebuilt as the rounds are played again.
            self.state.method_store().drop()
            self.state.store.drop(LEDGER)
        else:
            self.state.model.put(model)
        self.chain.rewind(to_round, self.model())
        self.buffers.record_rewind(to_round, self.model())
        self.state.rewind_participation(to_round)
        with self.state.editing_position() as position:
            position.round, position.generation = to_round, position.generation + 1
            position.behind = to_round - self.state.plan_round_of(to_round)

    def ask(
        self,
        names: Iterable[str],
        task: Literal["update", "mask", "ascent", "calibration"],
        model: Vector | None = None,
    ) -> Mapping[str, Vector]:
        """Give clients a task on this model, or the current one. Only from `prepare`.

        The job's leavers send an "update", a "mask" or an "ascent", and the other members a "calibration".
        The log says who did not answer.
        """
        if task not in _UPLOADS:
            raise UsageError(f"A method asked clients for {task!r}.", suggest(str(task), _UPLOADS))
        asked = {names} if isinstance(names, str) else set(names)
        position, sent = self.state.position(), self.model() if model is None else model
        number, generation = position.round + 1, position.generation
        if task == "calibration":
            able, senders = self.state.members_in(number), "members that stay"
            work: Callable[..., Calibrate | LastUpload] = partial(Calibrate, untraced=self.asks_untraced)
        else:
            able = [case.name for case in self.state.cases_in(Phase.UNLEARNING) if case.has_the_data]
            work, senders = partial(LastUpload, of=task), "leavers that are there with their data"
        # Nobody trains on a model that has no witness, and none of them was there to be one.
        able = [] if self.chain.owed() else able
        if asked & set(able) and not np.array_equal(sent, self.model()):
            self.chain.note_flaw("A method had members train on a model of its own.")
        when = {"round": number, "generation": generation}
        when |= {"plan_round": position.plan_round + 1} if position.behind else {}
        tasks = {
            n: (work(**when, proof=each), sent)
            for n, each in self.chain.proofs(sorted(asked & set(able))).items()
        }
        scale = norm(sent[: self.layout.weights])
        vectors: dict[str, Vector] = {}

        def take(reply: Reply, vector: Vector | None) -> None:
            if not isinstance(reply.answer, Noted):
                name = reply.status.name
                _, vectors[name] = checked_update(reply, vector, tasks[name][0], self.layout, sent, scale)

        for action in sent_with_links(
            self.chain, send := Send(f"the {task} that unlearning needs", tasks, take)
        ):
            self._send(action)
        if unable := asked - tasks.keys():
            log.warning("No %s came from %s: only %s send one.", task, few_of(unable), senders)
        if declined := tasks.keys() - vectors.keys() - send.unanswered:
            log.warning(
                "No %s came from %s: the task was declined, or the answer rejected.", task, few_of(declined)
            )
        return vectors

    def note(self, text: str) -> None:
        """Add a sentence to the leavers' receipts."""
        self.state.apply(lifecycle.Noted(text=text), *self.state.cases_in(Phase.UNLEARNING))
