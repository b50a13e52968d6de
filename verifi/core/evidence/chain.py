"""The hash chain of rounds, which pins every scalar that acts on the model as training goes.

A round makes the weights  factor x weights + the sum of coefficient x term  over the updates that it uses.
It may also scale all earlier contributions down, which leaves the first model's part as it is.
A link for a round that has been played before is a rewind: it replaces that round and all later ones.
"""

import hashlib
import math
from collections.abc import Iterable, Sequence

import numpy as np
from blake3 import blake3
from pydantic import Field

from ..config import FederationConfig, TrainingConfig
from ..layout import Vector
from ..record import Count, Digest, Record
from ..seeds import derive_bytes
from .signing import PublicKey


class Head(Record):
    """Names the chain as it stands, under the server's signature. Every training task carries it."""

    length: Count
    digest: Digest
    signature: str = Field(max_length=128)


class UsedUpdate(Record):
    """Describes one update that a round used."""

    key: PublicKey
    digest: Digest
    weight: float = Field(gt=0, le=2**31)
    survival: float = Field(ge=-1, le=1)
    """The fraction of a weight that weight decay left in that member's training."""


class Link(Record):
    """Records one round."""

    generation: Count
    round: Count
    sent: Digest
    """The model that the cohort trained on."""
    members: tuple[str, ...]
    """The tags of those whose updates were used. The others need not be sent the details."""
    updates: Digest
    server_lr: float = Field(gt=0)
    factor: float = Field(gt=0, le=1)
    scale: float = Field(1, gt=0, le=1, exclude_if=lambda scale: scale == 1)
    """What a method multiplied every earlier contribution by."""


class History(Record):
    """Gives one member the chain, with the updates of the rounds that it took part in."""

    links: tuple[Link, ...]
    updates: dict[int, tuple[UsedUpdate, ...]]
    """By the link's position, from 0."""


def tag_of(key: str) -> str:
    return key[:16]


def digest_of(vector: Vector) -> str:
    """Of a sum in a statement. A member computes it again, perhaps under a later release."""
    return hashlib.sha256(np.ascontiguousarray(vector, "<f4").data).hexdigest()


def round_digest_of(vector: Vector) -> str:
    """Of a round's model or update. Each side computes it once, and only ever compares what it has stored.

    So a chain may begin with the SHA-256 of earlier releases, which takes four times as long.
    """
    return blake3(np.ascontiguousarray(vector, "<f4").view(np.uint8).data).hexdigest()


def digest_of_updates(updates: Iterable[UsedUpdate]) -> str:
    parts = (f"{each.key} {each.digest} {each.weight.hex()} {each.survival.hex()}" for each in updates)
    return derive_bytes("verifi updates", *parts).hex()


def first_head(server_key: str) -> str:
    return derive_bytes("verifi chain", server_key).hex()


def next_head(head: str, link: Link) -> str:
    factors = link.factor.hex() + ("" if link.scale == 1 else f" {link.scale.hex()}")
    numbers = link.generation, link.round, link.server_lr.hex(), factors
    return derive_bytes("verifi link", head, *numbers, link.sent, link.updates, *link.members).hex()


def head_message(length: int, digest: str) -> bytes:
    """What the server signs."""
    return f"verifi head\0{length}\0{digest}".encode()


def live_positions(links: Sequence[Link]) -> list[int]:
    """The links that no rewind has replaced. Raises ValueError if a round is skipped or comes twice."""
    live: list[int] = []
    for position, link in enumerate(links):
        generation = links[position - 1].generation if position else 0
        is_next = link.generation == generation and link.round == len(live) + 1
        is_rewind = link.generation > generation and 1 <= link.round <= len(live) + 1
        if not (is_next or is_rewind):
            raise ValueError(f"round {link.round} of generation {link.generation} is out of order")
        live[link.round - 1 :] = [position]
    return live


def coefficient(weight: float, updates: Sequence[UsedUpdate], server_lr: float) -> float:
    """An update's part in the weighted mean. Both factors are float32, as in the ledger's arithmetic."""
    return float(np.float32(weight / sum(each.weight for each in updates))) * float(np.float32(server_lr))


def factor_of(updates: Sequence[UsedUpdate], server_lr: float) -> float:
    """What a round's weight decay multiplies the first model and every contribution by."""
    lost = math.fsum(each.weight * (1 - each.survival) for each in updates)
    return 1 - server_lr * lost / sum(each.weight for each in updates) if updates else 1


def term_of(update: Vector, received: Vector, survival: float) -> Vector:
    """An update without its weight decay, which holds a little of the whole model."""
    return update if survival == 1 else update + np.float32(1 - survival) * received


def weight_of(samples: int, federation: FederationConfig) -> int:
    return min(samples, federation.max_samples) if federation.weighting == "samples" else 1


def survival_of(samples: int, training: TrainingConfig, fraction: float = 1) -> float:
    """What one client's round, or that fraction of its steps, leaves of a weight that no gradient touches."""
    rate, decay, momentum = training.learning_rate, training.weight_decay, training.momentum
    if not decay:
        return 1
    if training.optimizer == "adamw":
        momentum = 0  # Its decay bypasses the momentum.
    one_step = np.array([[1 - rate * decay, -rate * momentum], [decay, momentum]])  # on (weight, velocity)
    steps = math.ceil(fraction * (training.epochs * max(1, math.ceil((samples - 1) / training.batch_size))))
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.linalg.matrix_power(one_step, steps)[0, 0])
