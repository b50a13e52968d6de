"""Misbehaviour that happens to messages on their way, rather than inside the server's method."""

from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path

import numpy as np
from flwr.app import Message

from ..client.state import ClientState
from ..core.config import Config
from ..core.layout import Vector
from ..core.messages import Greet, MemberStatus, Noted, Reply, Show, TaskMessage, Train, Welcome
from ..core.record import partition_name
from ..storage.files import make_folder, write_atomically
from ..transport.grpc_grid import MailboxGrid
from ..transport.wire import array_records, from_arrays, is_rejection, pack, to_arrays, unpack, with_content

Forged = tuple[Reply, Vector | None]
"""A reply in a client's name, and the update that goes with it."""
_FORGING = {
    "training": {"weight_decay": 5e-4, "schedule": "linear", "schedule_rounds": 2, "schedule_floor": 1e-9},
    "federation": {"server_lr": 4e11},
}


class InterceptingGrid(MailboxGrid):
    """Passes everything on to another grid. A subclass answers some messages itself."""

    def __init__(self, grid: MailboxGrid, config: Config, folder: Path | None = None) -> None:
        """Given the run's `folder`, it keeps there the models that leavers are shown before unlearning.

        A run that is resumed, or branched off to another misbehaviour, can then replay them.
        """
        super().__init__()
        self._grid, self.config, self.folder = grid, config, folder
        self._in_flight: dict[str, Message] = {}

    def intercept(self, request: TaskMessage, model: Vector | None, name: str) -> Forged | None:
        """A reply of its own making, or None to let the message through."""
        return None

    def get_node_ids(self) -> Iterable[int]:
        return self._grid.get_node_ids()

    def send(self, message: Message) -> None:
        request, arrays = unpack(message, TaskMessage)
        task, node_id = request.task, message.metadata.dst_node_id
        model = from_arrays(arrays) if arrays else None
        if self.folder and model is not None and isinstance(task, Show) and task.stage != "check":
            make_folder(self.folder / "overheard")
            write_atomically(self.folder / "overheard" / task.stage, model.tobytes(), durable=False)
        if forged := self.intercept(request, model, partition_name(node_id)):
            reply, vector = forged
            content = pack(reply, None if vector is None else to_arrays(vector))
            self.receive(node_id, Message(content, reply_to=message))
        else:
            copy = Message(message.content, node_id, message.metadata.message_type)
            [inner_id] = self._grid.push_messages([copy])
            self._in_flight[inner_id] = message

    def wait(self, seconds: float) -> None:
        self._grid.wait(0 if self._replies else seconds)
        for reply in self._grid.pull_messages(list(self._in_flight)):
            asked = self._in_flight.pop(reply.metadata.reply_to_message_id)
            outcome = reply.error if reply.has_error() else reply.content
            self.receive(asked.metadata.dst_node_id, Message(outcome, reply_to=asked))


class Silence(InterceptingGrid):
    """Withholds from a leaver every model after its baseline."""

    def intercept(self, request: TaskMessage, model: Vector | None, name: str) -> Forged | None:
        if isinstance(request.task, Show) and request.task.stage == "check":
            return Reply(status=MemberStatus(name=name, notice=True), answer=Noted()), None
        return None


class Unheeding(InterceptingGrid):
    """Takes a member's refusal for an answer without an update, so that the server need not wait for it."""

    def receive(self, node_id: int, reply: Message) -> bool:
        if is_rejection(reply):
            declined = Reply(status=MemberStatus(name=partition_name(node_id)), answer=Noted())
            reply = with_content(reply, pack(declined))
        return super().receive(node_id, reply)


class ReplayAttack(InterceptingGrid):
    """The attack of Gao et al.: during checking, a member uploads an old model, scaled up by the cohort.

    That member attests it too, so the proof holds, and only the tracer can notice.
    """

    stage = "baseline"
    _armed = False
    _planned: tuple[str, Vector] | None = None

    def intercept(self, request: TaskMessage, model: Vector | None, name: str) -> None:
        task, federation = request.task, self.config.federation
        if isinstance(task, Show) and task.stage == "check":
            self._armed |= task.index == (self.config.unlearning.checking_rounds - 1) // 2
        elif isinstance(task, Train) and self._armed and self.folder and model is not None:
            boost = np.float32(federation.per_round / federation.server_lr)
            old_model = np.fromfile(self.folder / "overheard" / self.stage, np.float32)
            self._armed, self._planned = False, (name, boost * (old_model - model))

    def receive(self, node_id: int, reply: Message) -> bool:
        if (
            self.folder
            and self._planned
            and self._planned[0] == partition_name(node_id)
            and array_records(reply)
        ):
            (name, update), self._planned = self._planned, None
            with ClientState(self.folder / "clients" / name, durable=False) as state:
                state.term_values.put(update)
            reply.content = pack(unpack(reply, Reply)[0], to_arrays(update))
        return super().receive(node_id, reply)


class EarlyReplayAttack(ReplayAttack):
    """Replays the model from the notice, which holds no marks."""

    stage = "notice"


class ForgingSettings(InterceptingGrid):
    """Greets with settings under which a member would book, and attest, any model that it is sent."""

    def send(self, message: Message) -> None:
        request, _ = unpack(message, TaskMessage)
        if isinstance(task := request.task, Greet):
            sections = {
                name: getattr(task.config, name).model_copy(update=each) for name, each in _FORGING.items()
            }
            greet = task.model_copy(update={"config": task.config.model_copy(update=sections)})
            message.content = pack(TaskMessage(task=greet), None)
        super().send(message)


class InfiniteBias(InterceptingGrid):
    """Sets one bias to minus infinity. No tracer survives in the update, and the rest of it still trains."""

    _bias = 0

    def send(self, message: Message) -> None:
        request, arrays = unpack(message, TaskMessage)
        if isinstance(request.task, Welcome):
            layers = request.task.layout.layers
            self._bias = sum(each.size for each in takewhile(lambda each: len(each.shape) > 1, layers))
        if isinstance(request.task, Train):
            message.content = pack(request, to_arrays(self._with_bias(from_arrays(arrays), -np.inf)))
        super().send(message)

    def receive(self, node_id: int, reply: Message) -> bool:
        if not reply.has_error() and (parts := unpack(reply, Reply))[1]:
            reply.content = pack(parts[0], to_arrays(self._with_bias(from_arrays(parts[1]), 0)))
        return super().receive(node_id, reply)

    def _with_bias(self, vector: Vector, value: float) -> Vector:
        changed = vector.copy()
        changed[self._bias] = value
        return changed
