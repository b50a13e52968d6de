"""What a member checks of the server's messages, in the protocol's order. Nothing here reads or stores.

Every field is checked, bounded, fixed on joining or harmless: docs/threat-model.md has the table. Statements
and chains are the attestor's.
"""

import numpy as np

from .. import messages
from ..config import Config
from ..errors import ProtocolError, RefusedError, SignatureError
from ..evidence.chain import Head, head_message
from ..evidence.receipt import Claim, open_claim
from ..evidence.signing import Envelope, fingerprint, is_signed
from ..layout import Layout, Vector, norm
from ..lifecycle import Phase
from .state import FederationInfo
from .tracer import Trace

_RANGES = {
    # It multiplies the rounding error in what a member attests, and so could make that any model.
    "federation.server_lr": (0, 10),
    "training.schedule_floor": (1e-6, 1),
    # These cost a member time or memory.
    "federation.clients": (1, 1_000_000),
    "training.epochs": (1, 100_000),
    "marking.steps": (1, 100_000),
    "marking.most_marks": (2, 100_000),
    "unlearning.checking_rounds": (1, 100_000),
}
_MOST_MARKING_DECAY = 0.1
"""Marking's weight decay copies this fraction of the model that was sent into an update that is attested."""
_LAST_BITS = 1e-6
"""Machines may differ by this fraction in the random weights that one seed gives."""


class NotFiniteError(ProtocolError):
    """Withholds an update. Honest training may diverge too, so the task is declined, and not rejected."""


# 1. Greet


def unsafe_settings(config: Config) -> dict[str, str]:
    """The settings that no honest federation needs, each with why in words."""
    values, marking = config.flat(), config.marking
    unsafe = {
        key: f"{key} is {value:g}, and not between {low:g} and {high:g}"
        for key, (low, high) in _RANGES.items()
        if isinstance(value := values[key], int | float) and not low <= value <= high
    }
    decay = marking.learning_rate * marking.weight_decay * marking.steps / (1 - marking.momentum)
    if decay > _MOST_MARKING_DECAY:
        why = f"marking.weight_decay takes {decay:.2g} of a weight in a round, and the limit is"
        unsafe["marking.weight_decay"] = f"{why} {_MOST_MARKING_DECAY}"
    return unsafe


def newly_unsafe(config: Config, before: Config | None) -> str:
    """A federation that began with such settings trains on, and none of its leavers is `erased`."""
    known = unsafe_settings(before).keys() if before else set()
    return "; ".join(why for key, why in unsafe_settings(config).items() if key not in known)


def checked_greeting(task: messages.Greet, joined: FederationInfo | None, name: str) -> Config:
    """The settings that the member goes on with."""
    offered = task.config
    if joined:
        if joined.data_schema and joined.data_schema.scales is None:
            # A folder of format 1 has the shared scales among its settings, and nowhere else.
            offered = offered.with_data(scales=joined.config.data.scales | offered.data.scales)
        if joined.server_key != task.server_key or _identity(joined.config) != _identity(offered):
            known = f"{name} joined, whose server has the key {fingerprint(joined.server_key)[:16]}"
            fix = "Check the address, or join this one with a new --state folder."
            raise RefusedError(f"This is not the federation that {known}.", fix)
        kept = {"calibration_share": joined.config.unlearning.calibration_share}
        offered = offered.model_copy(update={"unlearning": offered.unlearning.model_copy(update=kept)})
    if why := newly_unsafe(offered, joined.config if joined else None):
        raise RefusedError(f"The server's settings are unsafe: {why}.", "Ask its operator why.")
    return offered


def _identity(config: Config) -> tuple[object, ...]:
    """What decides a client's samples, its model, and what becomes of them in a round."""
    portable = config.with_paths(None)
    rounds = portable.federation.model_dump(include={"clients", "server_lr", "weighting", "max_samples"})
    return portable.seed, portable.data, portable.model, portable.training, rounds


# 2. Welcome


def check_layout(layout: Layout) -> None:
    """That it can be used at all. The trainer then compares it with the member's own model."""
    names = [layer.name for layer in layout.layers]
    untrained = set(names[len(layout.weight_names) :])
    is_whole = (
        all(length >= 0 for layer in layout.layers for length in layer.shape)
        and layout.weights > 0
        and len({*names, *layout.aliases}) == len(names) + len(layout.aliases)
        and untrained.isdisjoint(layout.weight_names)
        and untrained >= {*layout.frozen, *layout.statistics}
        and set(layout.aliases.values()) <= set(names)
    )
    if not is_whole:
        raise ProtocolError("Its list of the model's tensors contradicts itself.")


def check_same_welcome(offered: FederationInfo, joined: FederationInfo, model: Vector, first: Vector) -> None:
    """A welcome comes again if its answer was lost. Every test is made against the first model."""
    is_same = (offered.layout, offered.data_schema) == (joined.layout, joined.data_schema)
    if not (is_same and np.array_equal(model, first)):
        cause = "The server offers another first model than the one that this client joined with."
        raise RefusedError(cause, "Join again with a new --state folder.")


def is_made_alike(first: Vector, own: Vector, layout: Layout) -> bool:
    """Whether the first model is one that the member has made itself, and so holds nothing of anyone."""
    pairs = zip(layout.views(first), layout.views(own), strict=True)
    return all(norm(given - made) <= _LAST_BITS * norm(made) for (_, given), (_, made) in pairs)


# 3. Any task that brings a model


def phase_after(task: messages.ServerTask, phase: Phase, segment: int, withdraws: bool) -> Phase | None:
    """The member's phase once it takes the task, or None if it must decline.

    It may have missed tasks, but its case never goes backwards or opens unasked. After its notice, its data
    goes into nothing but its own case.
    """
    match task:
        case messages.Mark() | messages.LastUpload() if withdraws:
            return None
        case messages.Show() if task.segment != segment:
            return None
        case messages.Mark() | messages.LastUpload():
            target = Phase.MARKING if isinstance(task, messages.Mark) else Phase.UNLEARNING
        case messages.Show():
            target = {"notice": Phase.NOTICE, "baseline": Phase.MARKED, "check": Phase.CHECKING}[task.stage]
        case _:
            return phase if phase == Phase.MEMBER else None
    if phase == Phase.MEMBER or list(Phase).index(target) < list(Phase).index(phase):
        raise ProtocolError(f"It belongs to the phase '{target}', and this client is in the phase '{phase}'.")
    return target


def check_model(model: Vector) -> None:
    if not np.isfinite(model).all():
        raise ProtocolError("Its model holds a NaN or an infinity.")


def checked_norms(task: messages.Work, federation: FederationInfo) -> tuple[float, ...] | None:
    """Those to scale the update to. A member that joined under no such method trains as usual."""
    if not isinstance(task, messages.Train) or task.target_norms is None:
        return None
    assert federation.layout
    if len(task.target_norms) != len(tensors := federation.layout.weight_names):
        raise ProtocolError(f"It has {len(task.target_norms)} norms for {len(tensors)} trainable tensors.")
    return task.target_norms if federation.scales_updates else None


def check_round(task: messages.Mark | messages.LastUpload, traces: list[Trace]) -> None:
    """A leaver's trace would replace that of an update from before its notice."""
    if any(trace.round > task.round and not trace.marking for trace in traces):
        raise ProtocolError(f"It is for round {task.round}, which is long past.")


def check_head(head: Head, server_key: str) -> None:
    if not is_signed(server_key, head_message(head.length, head.digest), head.signature):
        raise ProtocolError("The server has not signed the head of its chain.")


def check_update(update: Vector) -> None:
    """No tracer survives in one that is not finite, and a server could still use its other entries."""
    if not np.isfinite(update).all():
        raise NotFiniteError(messages.NOT_FINITE)


# 4. Close


def checked_claim(envelope: Envelope, server_key: str, name: str, client_key: str) -> Claim:
    claim = open_claim(envelope)
    if (claim.server_key, claim.name, claim.client_key) != (server_key, name, client_key):
        raise SignatureError("It is signed with another key, or is about another client.")
    # A removal's receipt needs no verdict, so anyone could take this member's out of it unnoticed.
    if claim.removed_by_operator:
        raise SignatureError("It says that the operator removed this client, which has given notice.")
    return claim
