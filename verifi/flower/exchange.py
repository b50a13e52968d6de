"""One round trip of the app's own messages: VeriFi's part goes in on the way out, and out on the way back."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict

from ..core.coordinator.actions import Send
from ..core.errors import ConfigError, ProtocolError
from ..core.layout import Layout, Vector
from ..core.messages import MemberStatus, Noted, Reply, Train
from ..core.record import printable
from ..transport.flower import error_reply, with_content
from .aggregation import Aggregate
from .arrays import model_in, read_arrays, vector_of
from .envelope import AppReply, AppRequest, checksum_of, enclose, take_out

log = logging.getLogger(__name__)

_LIST_IT_FIRST = "List verifi_mod first among the node's mods."


class Exchange:
    """Carries an evaluation's messages, and the notices that come back with its replies."""

    def __init__(self, messages: Mapping[str, Message], on_status: Callable[[MemberStatus], None]) -> None:
        self.messages = dict(messages)
        self.faults: list[str] = []
        self._on_status = on_status

    def with_request(self, request: AppRequest) -> list[Message]:
        contents: dict[int, RecordDict] = {}
        for message in self.messages.values():
            if id(message.content) not in contents:
                contents[id(message.content)] = enclose(message.content, request)
        return [with_content(each, contents[id(each.content)]) for each in self.messages.values()]

    def unanswered(self, replies: Sequence[Message]) -> dict[str, str]:
        """Names by message id. A grid writes the id into a message as it sends it, whoever asked it to."""
        sent = {message.metadata.message_id: name for name, message in self.messages.items()}
        answered = {reply.metadata.reply_to_message_id for reply in replies}
        return {key: name for key, name in sent.items() if key and key not in answered}

    def for_the_strategy(self, replies: Iterable[Message]) -> list[Message]:
        """Without those of leavers, and with an error in the place of any that is rejected."""
        awaited = {message.metadata.dst_node_id: name for name, message in self.messages.items()}
        passed = []
        for reply in replies:
            if reply.has_error():
                passed.append(reply)
            elif name := awaited.pop(reply.metadata.src_node_id, None):
                try:
                    passed += self._take(name, reply)
                except ProtocolError as error:
                    self.faults.append(fault := f"Rejected the reply of {name}. {error}")
                    log.warning("%s", fault)
                    passed.append(error_reply(self.messages[name], fault))
        return passed

    def _take(self, name: str, reply: Message) -> list[Message]:
        ours, content = take_out(reply.content, AppReply)
        if ours and ours.status.name != name:
            raise ProtocolError(f"It is in the name of {ours.status.name}.")
        if ours:
            self._on_status(ours.status)
        self._check(name, ours, reply := with_content(reply, content))
        return [] if ours and ours.status.has_case else [reply]

    def _check(self, name: str, ours: AppReply | None, reply: Message) -> None:
        """The mod may be on the app's training alone."""


class TrainingExchange(Exchange):
    """Also hands each update to the coordinator, which checks it before the strategy sees it."""

    _send: Send

    def __init__(
        self, arrays: ArrayRecord, layout: Layout, on_status: Callable[[MemberStatus], None]
    ) -> None:
        """`arrays` are the model that the strategy is about to be given, and may change."""
        super().__init__({}, on_status)
        self._arrays, self._layout = ArrayRecord(dict(arrays)), layout
        self.given = vector_of(read_arrays(arrays), layout)
        self.models: dict[str, Vector] = {}
        self.has_update = False
        self._weightless: set[str] = set()

    def address(
        self, messages: Mapping[str, Message], stands_for_the_model: Callable[[Vector], bool]
    ) -> None:
        """Take the strategy's messages. A model that only stands for the given one is replaced by that."""
        known: dict[int, tuple[RecordDict, Vector]] = {}
        for name, message in messages.items():
            if id(message.content) not in known:
                try:
                    key, arrays = model_in(message)
                    content, model = message.content, vector_of(read_arrays(arrays), self._layout)
                except ProtocolError as error:
                    raise ConfigError(f"The strategy's message for training does not fit. {error}") from error
                if np.array_equal(model, self.given):
                    model = self.given
                elif stands_for_the_model(model):
                    content, model = RecordDict({**content, key: self._arrays}), self.given
                known[id(message.content)] = content, model
            content, self.models[name] = known[id(message.content)]
            self.messages[name] = with_content(message, content)

    def carry(self, send: Send, weighted_by: str) -> list[Message]:
        """The messages, with the coordinator's task. All members have the same."""
        self._send = send
        tasks = [task for task, _ in send.tasks.values() if isinstance(task, Train)]
        return self.with_request(AppRequest(task=tasks[0], weighted_by=weighted_by)) if tasks else []

    def aggregate_of(self, result: ArrayRecord) -> Aggregate:
        layout = self._layout
        try:
            arrays = read_arrays(result)
            model = vector_of(arrays, layout)
        except ProtocolError as error:
            raise ConfigError(f"The model that the strategy returned does not fit. {error}") from error
        epsilon = {
            layout.aliases.get(name, name): float(
                np.finfo(np.float16 if values.itemsize == 2 else np.float32).eps
            )
            for name, values in arrays.items()
        }
        is_as_given = all(each is self.given for each in self.models.values())
        return Aggregate(model, epsilon, self.given if is_as_given else None, self._weightless)

    def _check(self, name: str, ours: AppReply | None, reply: Message) -> None:
        if ours is None:
            raise ProtocolError("VeriFi's part of it is missing.", _LIST_IT_FIRST)
        if ours.status.has_case:
            self._send.receive(Reply(status=ours.status, answer=Noted()), None)
            return
        if ours.fault or ours.update is None:
            raise ProtocolError(printable(ours.fault or "It holds no update."))
        with np.errstate(over="ignore", invalid="ignore"):
            update = vector_of(read_arrays(model_in(reply)[1]), self._layout) - self.models[name]
        if checksum_of(update) != ours.checksum:
            raise ProtocolError("Its arrays were changed after verifi_mod had recorded them.", _LIST_IT_FIRST)
        self._send.receive(Reply(status=ours.status, answer=ours.update), update)
        self.has_update = True
        if not ours.has_weight:
            self._weightless.add(name)
