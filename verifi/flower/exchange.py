"""One round trip of the app's own messages: VeriFi's part goes in on the way out, and out on the way back."""

import logging
from collections.abc import Callable, Iterable, Mapping

from flwr.app import Message

from ..core.errors import ProtocolError
from ..core.messages import Train
from ..transport.wire import error_reply, with_content
from .envelope import AppReply, AppRequest, enclose, take_out
from .nodes import Nodes

log = logging.getLogger(__name__)

_Check = Callable[[str, AppReply | None, Message], None]


class Exchange:
    """Carries the strategy's messages, and the notices that come back with their replies."""

    def __init__(
        self, nodes: Nodes, sent: dict[str, Message], weighted_by: str, tasks: Mapping[str, tuple[Train, str]]
    ) -> None:
        """A task for training comes with the key of its model. Without one, a message carries a poll."""
        self._nodes, self._sent, self._trains = nodes, sent, bool(tasks)
        poll = nodes.driver.coordinator.poll()
        self.messages = []
        for name, message in sent.items():
            task, key = tasks.get(name, (poll, ""))
            request = AppRequest(task=task, weighted_by=weighted_by, model_key=key)
            self.messages.append(with_content(message, enclose(message.content, request)))
        self.faults: list[str] = []

    def close(self, replies: Iterable[Message], check: _Check = lambda *_: None) -> list[Message]:
        """The replies for the strategy: none of a leaver's, and an error in the place of a rejected one."""
        self._give_up_on_others(replies := list(replies))
        awaited = {message.metadata.dst_node_id: name for name, message in self._sent.items()}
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
                    passed.append(error_reply(self._sent[name], fault))
        return passed

    def _give_up_on_others(self, replies: list[Message]) -> None:
        # A grid writes the id into a message as it sends it, whoever asked it to.
        sent = {each.metadata.message_id: name for name, each in self._sent.items()}
        late = sent.keys() - {"", *(reply.metadata.reply_to_message_id for reply in replies)}
        self._nodes.dispatcher.drop_when_they_come({key: sent[key] if self._trains else None for key in late})

    def _take(self, name: str, reply: Message, check: _Check) -> list[Message]:
        ours, content = take_out(reply.content, AppReply)
        if ours and ours.status.name != name:
            raise ProtocolError(f"It is in the name of {ours.status.name}.")
        if ours:
            self._nodes.heard_from(ours.status)
        check(name, ours, reply := with_content(reply, content))
        return [] if ours and ours.status.has_case else [reply]
