"""The client mod."""

from flwr.app import Context, Message
from flwr.clientapp.typing import ClientAppCallable


def verifi_mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
    """Lets a node leave its Flower app's federation, and check that it was forgotten. List it first.

    It adds the tracer to the model that the app returns from training, and answers VeriFi's own messages
    without calling the app. All that it keeps is in the folder `verifi-state` of the node's configuration.
    """
    # Only here, so that importing it costs a ServerApp nothing.
    from .node import answer

    return answer(message, context, call_next)
