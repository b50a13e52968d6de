"""Members around the real verifier, and a model in which it can be read off exactly whom it holds.

Each member has weights of its own: one for its update in each round, and one for that round's tracer. Real
tracers overlap by chance, which gives one false alarm in a thousand cases by design. These never overlap, so
any alarm on an honest server is a bug. A member also has its own channel in each buffer. Where members
withdraw, all of that is there once for each segment.
"""

from contextlib import suppress
from functools import cache

import numpy as np

from verifi.core import messages
from verifi.core.errors import ProtocolError
from verifi.core.layout import NORM_BUFFERS, Layer, Layout
from verifi.core.member.checks import LacksLinksError
from verifi.core.member.state import DataMetrics
from verifi.core.member.tracer import Tracer
from verifi.core.member.verifier import Verifier

NAMES = [f"member-{number}" for number in range(7)]
WEIGHTS, ROUNDS, MOMENTUM = 4096, 256, 0.5
LANDMARK = 100
"""The last weight of every model, which tells a stored model from an update."""


def layout_with(buffers, segments=1):
    """`buffers` is "none", "batch norm" or "sum". Only retraining takes a member out of a sum."""
    layers, channels = (
        [Layer(name="weight", shape=(segments * WEIGHTS,), role="weight")],
        segments * len(NAMES),
    )
    if buffers == "batch norm":
        shapes, roles = [(channels,), (channels,), ()], ["buffer", "variance", "integer"]
        layers += [
            Layer(name=n, shape=s, role=r) for n, s, r in zip(NORM_BUFFERS, shapes, roles, strict=True)
        ]
    elif buffers == "sum":
        layers.append(Layer(name="sum", shape=(channels,), role="buffer"))
    return Layout(layers=layers, norms={"": MOMENTUM} if buffers == "batch norm" else {})


def first_model(layout):
    model = np.zeros(layout.size, np.float32)
    model[WEIGHTS - 1] = LANDMARK
    return layout.repaired(model)


def updates_in(vector, name, segment=1):
    """How much of the member's update of each round is in a model, an update or a sum of them."""
    start = (segment - 1) * WEIGHTS + 2 * ROUNDS * NAMES.index(name)
    return vector[start : start + ROUNDS]


def channel_of(name, segment):
    return (segment - 1) * len(NAMES) + NAMES.index(name)


def buffer_of(vector, name, segment=1):
    buffers = vector[len(vector) // WEIGHTS * WEIGHTS :]
    return float(buffers[channel_of(name, segment)]) if len(buffers) else 0


def holds(vector, name, segment=1):
    return max(np.abs(updates_in(vector, name, segment)).max(), abs(buffer_of(vector, name, segment))) > 1e-4


class SeparateTracer(Tracer):
    def __init__(self, name, segment, weights):
        super().__init__(b"", weights)
        self._start = (segment - 1) * WEIGHTS + (2 * NAMES.index(name) + 1) * ROUNDS

    def noise(self, label):
        if isinstance(label, str):
            return _decoy(label, self.weights)
        noise = np.zeros(self.weights, np.float32)
        noise[self._start + label] = self.weights**0.5
        return noise

    def _noise_in_blocks(self, label):
        return [(slice(None), self.noise(label))]


@cache
def _decoy(label, weights):
    return Tracer(b"", weights).noise(label)


class SeparateVerifier(Verifier):
    def _tracer_of(self, segment):
        return SeparateTracer(self.name, segment, self.layout.weights)


class NoMarker:
    metric, forgetting, plants = "loss", "raises", False


def readable_training(verifier, task, model):
    return _trained(model, verifier.status(), task.round, verifier.layout), 1 + NAMES.index(verifier.name)


def answer(verifier, task, model, train=readable_training, loss=lambda: 1.0):
    """What a client's driver does with a task, once it has joined."""
    try:
        return _answer(verifier, task, model, train, loss)
    except LacksLinksError:
        return messages.Noted(lacks_links=True), None


def _answer(verifier, task, model, train, loss):
    verifier.give_notice_if_due(task, lambda: None)
    if isinstance(task, messages.Weigh):
        return verifier.weigh(task, model), None
    if isinstance(task, messages.Close):
        if model is not None and (missed := verifier.missed_model(task, model)):
            with suppress(ProtocolError):
                verifier.observe(missed, model, DataMetrics())
        return verifier.conclude(task, NoMarker(), dict), None
    if isinstance(task, messages.Attest):
        return verifier.attest(task, model), None
    if model is None or not verifier.accepts(task, model) or isinstance(task, messages.Deliver):
        return messages.Noted(), None
    if isinstance(task, messages.Evaluate):
        found = loss()
        return messages.Noted() if found is None else messages.Scored(loss=found, samples=1), None
    if isinstance(task, messages.Show):
        verifier.observe(task, model, DataMetrics())
        return messages.Noted(), None
    update, samples = train(verifier, task, model)
    if isinstance(task, messages.LastUpload) and task.of == "mask":
        update[verifier.layout.weights :] = 0  # As `train_mask` leaves them.
    return verifier.protect(task, model, update, samples), update


def _trained(model, member, round_number, layout):
    update = np.zeros_like(model)
    updates_in(update, member.name, member.segment)[round_number] = 1
    change = layout.named(update)
    own = np.eye(layout.weights // WEIGHTS * len(NAMES))[channel_of(member.name, member.segment)]
    if layout.norms:
        change["running_mean"] += MOMENTUM * (own - layout.named(model)["running_mean"])
        change["num_batches_tracked"] += 1
    elif layout.buffers:
        change["sum"] += own
    return update
