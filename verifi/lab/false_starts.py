"""Servers that cheat before training begins: with the first model, or with the settings."""

from itertools import takewhile

import numpy as np
from flwr.app import Message

from ..core.layout import Vector
from ..core.messages import Greet, Reply, TaskMessage, Train, Welcome
from ..transport.wire import from_arrays, pack, to_arrays, unpack
from .intercepting import Eavesdropper, InterceptingGrid

_FORGING = {
    "training": {"weight_decay": 5e-4, "schedule": "linear", "schedule_rounds": 2, "schedule_floor": 1e-9},
    "federation": {"server_lr": 4e11},
}


class ForgingSettings(Eavesdropper):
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
