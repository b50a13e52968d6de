"""The Flower `ClientApp`."""

from collections.abc import Callable
from typing import Protocol

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp


class Answerer(Protocol):
    finished: bool

    def answer(self, message: Message) -> Message: ...


def client_app(participant_for: Callable[[Context], Answerer]) -> ClientApp:
    """`participant_for` says which client a node is. Nothing is kept in the context's state."""
    app = ClientApp()

    def answer(message: Message, context: Context) -> Message:
        return participant_for(context).answer(message)

    for register in (app.train, app.evaluate, app.query):
        register()(answer)
    return app


def handler_of(app: ClientApp) -> Callable[[Message], Message]:
    """Runs the app outside Flower's own runtimes, as the node to which each message is addressed."""

    def handle(message: Message) -> Message:
        return app(
            message, Context(message.metadata.run_id, message.metadata.dst_node_id, {}, RecordDict(), {})
        )

    return handle
