"""Misbehaviour that happens to messages on their way, rather than inside the server's method."""

from collections.abc import Iterable
from typing import Self

from flwr.app import Message

from ..protocol.config import Config
from ..protocol.layout import Vector
from ..protocol.messages import Noted, Reply, Request, Show, Standing, Train, Update
from ..protocol.record import partition_name
from ..protocol.wire import from_arrays, pack, to_arrays, unpack
from ..transport.flower import MailboxGrid


class Meddler(MailboxGrid):
    """Passes everything on to another grid. A subclass answers some messages itself."""

    def __init__(self, grid: MailboxGrid, config: Config) -> None:
        super().__init__()
        self._grid = grid
        self.config = config
        self._in_flight: dict[str, Message] = {}

    def intercept(
        self, request: Request, model: Vector | None, name: str
    ) -> tuple[Reply, Vector | None] | None:
        """A reply of its own making, or None to let the message through."""
        return None

    def get_node_ids(self) -> Iterable[int]:
        return self._grid.get_node_ids()

    def send(self, message: Message) -> None:
        request, arrays = unpack(message, Request)
        node_id = message.metadata.dst_node_id
        if forged := self.intercept(
            request, from_arrays(arrays) if arrays else None, partition_name(node_id)
        ):
            reply, vector = forged
            self.receive(
                node_id, Message(pack(reply, None if vector is None else to_arrays(vector)), reply_to=message)
            )
        else:
            [inner_id] = self._grid.push_messages(
                [Message(message.content, node_id, message.metadata.message_type)]
            )
            self._in_flight[inner_id] = message

    def wait(self, seconds: float) -> None:
        self._grid.wait(0 if self._replies else seconds)
        for reply in self._grid.pull_messages(list(self._in_flight)):
            asked = self._in_flight.pop(reply.metadata.reply_to_message_id)
            passed_on = (
                Message(reply.error, reply_to=asked)
                if reply.has_error()
                else Message(reply.content, reply_to=asked)
            )
            self.receive(asked.metadata.dst_node_id, passed_on)


class Silence(Meddler):
    """After its baseline, a leaver is shown nothing."""

    def intercept(
        self, request: Request, model: Vector | None, name: str
    ) -> tuple[Reply, Vector | None] | None:
        if isinstance(request.task, Show) and request.task.stage == "check":
            return Reply(standing=Standing(name=name, notice=True), answer=Noted()), None
        return None


class ReplayAttack(Meddler):
    """The attack of Gao et al.: during checking, a member uploads an old model, scaled up by the cohort."""

    _stage = "baseline"
    _old_model: Vector | None = None
    _armed = False

    @classmethod
    def of_marked(cls, grid: MailboxGrid, config: Config) -> Self:
        return cls(grid, config)

    @classmethod
    def of_unmarked(cls, grid: MailboxGrid, config: Config) -> Self:
        attack = cls(grid, config)
        attack._stage = "notice"
        return attack

    def intercept(
        self, request: Request, model: Vector | None, name: str
    ) -> tuple[Reply, Vector | None] | None:
        task, federation = request.task, self.config.federation
        if isinstance(task, Show) and task.stage == self._stage:
            self._old_model = model
        elif isinstance(task, Show) and task.stage == "check":
            self._armed |= task.index == (self.config.unlearning.checking_rounds - 1) // 2
        elif isinstance(task, Train) and self._armed and self._old_model is not None and model is not None:
            self._armed = False
            update = Update(round=task.round, generation=task.generation, samples=1)
            boost = federation.per_round / federation.server_lr
            return Reply(standing=Standing(name=name), answer=update), boost * (self._old_model - model)
        return None
