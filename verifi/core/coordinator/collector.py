"""Collects a round's updates. Each is checked whole before any of it is used."""

import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence, Set

import numpy as np

from ..config import Config
from ..errors import ProtocolError
from ..evidence.step import weight_of
from ..layout import Layout, Vector, rough_norm
from ..messages import Mark, Noted, Reply, Train, Update, Work
from ..store import ClientUpdate, Selection, Updates
from .actions import Action, Send
from .chain import Chain
from .state import CoordinatorState

LONGEST_UPDATE = 1000
"""In multiples of the norm of the model's weights. No training goes that far in a round."""
LARGEST_BUFFER_CHANGE = 1e9
"""A buffer may follow raw inputs, whose scale no model foretells. For a variance the limit is the square."""


class Intake:
    """Holds a round's tasks, and takes each reply as it arrives, since all may not fit in memory."""

    def __init__(
        self,
        state: CoordinatorState,
        config: Config,
        chain: Chain,
        model: Vector,
        tasks: Mapping[str, tuple[Train | Mark, Vector]],
        spool: Updates,
    ) -> None:
        self._state, self._config, self._model, self._spool = state, config, model, spool
        self.chain, self._layout = chain, chain.arithmetic.layout
        self._scale = rough_norm(model[: self._layout.weights])
        self.tasks = tasks
        self.updates: Sequence[ClientUpdate] = spool
        self.senders: set[str] = set()
        self.missing = set(tasks)
        """Who gave no update because it was away, failed or had just given notice."""
        self.sums: dict[str, str | None] = {}
        """The digest of the sum that each sender has in its folder."""
        self.done_marking: set[str] = set()

    def take(self, reply: Reply, vector: Vector | None) -> None:
        name, state = reply.status.name, self._state
        task = self.tasks[name][0]
        if isinstance(reply.answer, Noted) and reply.status.has_case and isinstance(task, Train):
            return
        self.missing.discard(name)
        if (member := state.member(name)) and reply.status.segment != state.segment_of(member):
            raise ProtocolError("It belongs to another segment than the one that is being booked.")
        update, vector = checked_update(reply, vector, task, self._layout, self._model, self._scale)
        weight = weight_of(update.samples, self._config.federation)
        self._spool.add(ClientUpdate(name, vector, weight, update.samples))
        self.senders.add(name)
        self.sums[name] = update.sum
        if update.marking_complete:
            self.done_marking.add(name)

    def leave_out(self, names: Set[str]) -> None:
        self.missing |= names & self.senders
        self.senders -= names
        self.updates = Selection(self._spool, self.senders.__contains__)

    def clear(self) -> None:
        self.updates, self.senders = (), set()


Collector = Callable[[Intake], Generator[Action, None, str | None]]
"""Fills the intake, in any number of exchanges. It may return what keeps the round from being stored."""


def collect_in_the_clear(intake: Intake) -> Generator[Action, None, None]:
    number = next((task.round for task, _ in intake.tasks.values()), 0)
    yield from sent_with_links(intake.chain, send := Send(f"round {number}", intake.tasks, intake.take))
    # A leaver is in every cohort while it marks, so one that rejects its task must not hold the round up.
    intake.missing -= {
        name for name, (task, _) in intake.tasks.items() if isinstance(task, Mark)
    } - send.unanswered


def sent_with_links(chain: Chain, send: Send) -> Iterator[Send]:
    """One whose head is not where it last said, as after a restore, gets its task again with every link."""
    take, behind = send.on_reply, set()

    def take_unless_behind(reply: Reply, vector: Vector | None) -> None:
        is_behind = isinstance(reply.answer, Noted) and reply.answer.lacks_links
        behind.add(reply.status.name) if is_behind else take(reply, vector)

    send.on_reply = take_unless_behind
    yield send
    if behind:
        proofs, tasks = chain.proofs(sorted(behind), whole=True), {}
        for name, proof in proofs.items():
            task, vector = send.tasks[name]
            tasks[name] = task.model_copy(update={"proof": proof}), vector
        yield (again := Send(send.purpose, tasks, take, send.unless_offline))
        send.unanswered |= again.unanswered


def checked_update(
    reply: Reply, vector: Vector | None, task: Work, layout: Layout, model: Vector, scale: float
) -> tuple[Update, Vector]:
    """An update to this model, and its vector. `scale` is the norm of the model's weights."""
    update = reply.expect(Update)
    if (update.round, update.generation) != (task.round, task.generation):
        raise ProtocolError(
            f"It is for round {update.round} of generation {update.generation}, "
            f"not round {task.round} of generation {task.generation}."
        )
    if vector is None:
        raise ProtocolError("It must hold one array named 'flat', and holds none.")
    if vector.shape != (layout.size,):
        raise ProtocolError(f"Its array has the shape {vector.shape}, not ({layout.size},).")
    size = rough_norm(vector[: layout.weights])
    if not (math.isfinite(size) and np.isfinite(vector[layout.weights :]).all()):
        raise ProtocolError("It holds a NaN or an infinity.")
    if (ratio := size / max(1, scale)) > LONGEST_UPDATE:
        raise ProtocolError(
            f"It is {ratio:.3g} times as long as the model, and the limit is {LONGEST_UPDATE}.",
            "If that is honest training, scale the targets to about 1, or lower the learning rate.",
        )
    if layout.size > layout.weights:
        _check_untrained(vector, layout, model)
    return update, vector


def _check_untrained(update: Vector, layout: Layout, model: Vector) -> None:
    frozen = set(layout.frozen)
    for (layer, change), (_, values) in zip(layout.views(update), layout.views(model), strict=True):
        if layer.role == "weight" or not change.any():
            continue
        if layer.name in frozen:
            raise ProtocolError(f"It changes the frozen weight {layer.name!r}.")
        usual = LARGEST_BUFFER_CHANGE ** (2 if layer.role == "variance" else 1)
        limit = max(usual, LONGEST_UPDATE * float(np.abs(values).max()))
        if (largest := float(np.abs(change).max())) > limit:
            raise ProtocolError(
                f"It changes the buffer {layer.name!r} by {largest:.3g}, and the limit is {limit:.3g}."
            )
