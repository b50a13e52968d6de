"""One round trip of the app's own messages: VeriFi's part goes in on the way out, and out on the way back."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from flwr.app import ArrayRecord, Message, RecordDict

from ..core.coordinator.collector import Intake
from ..core.errors import ConfigError, ProtocolError
from ..core.layout import Layout, Vector
from ..core.messages import MemberStatus, Noted, Reply
from ..core.record import printable
from ..transport.wire import error_reply, with_content
from .aggregation import StrategyResult
from .arrays import model_in, read_arrays, vector_of
from .envelope import AppReply, AppRequest, checksum_of, enclose, take_out

log = logging.getLogger(__name__)

_LIST_IT_FIRST = "List verifi_mod first among the node's mods."

_Check = Callable[[str, AppReply | None, Message], None]


class Exchange:
    """Carries the strategy's messages, and the notices that come back with their replies."""

    def __init__(self, messages: Mapping[str, Message], on_status: Callable[[MemberStatus], None]) -> None:
        self.messages = messages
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

    def for_the_strategy(self, replies: Iterable[Message], check: _Check = lambda *_: None) -> list[Message]:
        """Without those of leavers, and with an error in the place of any that is rejected."""
        awaited = {message.metadata.dst_node_id: name for name, message in self.messages.items()}
        passed = []
        for reply in replies:
            if reply.has_error():
                passed.append(reply)
            elif name := awaited.pop(reply.metadata.src_node_id, None):
                try:
                    passed += self._take(name, reply, check)
                except ProtocolError as error:
                    self.faults.append(fault := f"Rejected the reply of {name}. {error}")
                    log.warning("%s", fault)
                    passed.append(error_reply(self.messages[name], fault))
        return passed

    def _take(self, name: str, reply: Message, check: _Check) -> list[Message]:
        ours, content = take_out(reply.content, AppReply)
        if ours and ours.status.name != name:
            raise ProtocolError(f"It is in the name of {ours.status.name}.")
        if ours:
            self._on_status(ours.status)
        check(name, ours, reply := with_content(reply, content))
        return [] if ours and ours.status.has_case else [reply]


class Training:
    """Holds one round's models, and hands each update to the coordinator before the strategy sees it."""

    def __init__(self, arrays: ArrayRecord, layout: Layout) -> None:
        """`arrays` are the model that the strategy is about to be given, and may change."""
        self._arrays, self._layout = ArrayRecord(dict(arrays)), layout
        self.given = vector_of(read_arrays(arrays), layout)
        self.models: dict[str, Vector] = {}
        self._weightless: set[str] = set()

    def address(
        self, messages: Mapping[str, Message], stands_for_the_model: Callable[[Vector], bool]
    ) -> dict[str, Message]:
        """The strategy's messages. A model that only stands for the given one is replaced by that."""
        addressed = {}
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
            addressed[name] = with_content(message, content)
        return addressed

    def aggregate_of(self, result: ArrayRecord) -> StrategyResult:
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
        return StrategyResult(model, epsilon, self.given if is_as_given else None, self._weightless)

    def take(self, intake: Intake, name: str, ours: AppReply | None, reply: Message) -> None:
        if ours is None:
            raise ProtocolError("VeriFi's part of it is missing.", _LIST_IT_FIRST)
        if ours.status.has_case:
            intake.take(Reply(status=ours.status, answer=Noted()), None)
            return
        if ours.fault or ours.update is None:
            raise ProtocolError(printable(ours.fault or "It holds no update."))
        with np.errstate(over="ignore", invalid="ignore"):
            update = vector_of(read_arrays(model_in(reply)[1]), self._layout) - self.models[name]
        if checksum_of(update) != ours.checksum:
            raise ProtocolError("Its arrays were changed after verifi_mod had recorded them.", _LIST_IT_FIRST)
        intake.take(Reply(status=ours.status, answer=ours.update), update)
        if not ours.has_weight:
            self._weightless.add(name)
