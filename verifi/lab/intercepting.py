"""Misbehaviour that happens to messages on their way, rather than inside the server's method."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from flwr.app import Message

from ..core.config import Config
from ..core.layout import Vector
from ..core.messages import MemberStatus, Noted, Reply, Show, TaskMessage, Train, Update
from ..core.record import partition_name
from ..storage.files import make_folder, write_atomically
from ..transport.grpc_grid import MailboxGrid
from ..transport.wire import from_arrays, pack, to_arrays, unpack

"""A reply in a client's name, and the update that goes with it."""

Forged = tuple[Reply, Vector | None]


class InterceptingGrid(MailboxGrid):
    """Passes everything on to another grid. A subclass answers some messages itself."""

    def __init__(self, grid: MailboxGrid, config: Config) -> None:
        super().__init__()
        self._grid = grid
        self.config = config
        self._in_flight: dict[str, Message] = {}

    def intercept(self, request: TaskMessage, model: Vector | None, name: str) -> Forged | None:
        """A reply of its own making, or None to let the message through."""
        return None

    def get_node_ids(self) -> Iterable[int]:
        return self._grid.get_node_ids()

    def send(self, message: Message) -> None:
        request, arrays = unpack(message, TaskMessage)
        node_id = message.metadata.dst_node_id
        model = from_arrays(arrays) if arrays else None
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


class Eavesdropper(InterceptingGrid):
    """Keeps the models that leavers are shown before unlearning, on disk so that a run can be resumed."""

    def __init__(self, grid: MailboxGrid, config: Config, folder: Path) -> None:
        super().__init__(grid, config)
        self._folder = folder / "overheard"

    def intercept(self, request: TaskMessage, model: Vector | None, name: str) -> Forged | None:
        if isinstance(request.task, Show) and request.task.stage != "check" and model is not None:
            make_folder(self._folder)
            write_atomically(self._folder / request.task.stage, model.tobytes(), durable=False)
        return None


class Silence(Eavesdropper):
    """Withholds from a leaver every model after its baseline."""

    def intercept(self, request: TaskMessage, model: Vector | None, name: str) -> Forged | None:
        if isinstance(request.task, Show) and request.task.stage == "check":
            return Reply(status=MemberStatus(name=name, notice=True), answer=Noted()), None
        return super().intercept(request, model, name)


class ReplayAttack(Eavesdropper):
    """The attack of Gao et al.: during checking, a member uploads an old model, scaled up by the cohort."""

    stage = "baseline"
    _armed = False

    def intercept(self, request: TaskMessage, model: Vector | None, name: str) -> Forged | None:
        task, federation = request.task, self.config.federation
        if isinstance(task, Show) and task.stage == "check":
            self._armed |= task.index == (self.config.unlearning.checking_rounds - 1) // 2
        elif isinstance(task, Train) and self._armed and model is not None:
            self._armed = False
            update = Update(round=task.round, generation=task.generation, samples=1)
            boost = np.float32(federation.per_round / federation.server_lr)
            old_model = np.fromfile(self._folder / self.stage, np.float32)
            return Reply(status=MemberStatus(name=name), answer=update), boost * (old_model - model)
        return super().intercept(request, model, name)


class EarlyReplayAttack(ReplayAttack):
    """Replays the model from the notice, which holds no marks."""

    stage = "notice"
