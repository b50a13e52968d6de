"""Servers that set out to keep a leaver, and know how the tracer and the proof work."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..core import messages
from ..core.config import Config
from ..core.coordinator.state import Member
from ..core.errors import UsageError
from ..core.evidence.proof import ATTESTATION_TYPE, Attestation, challenge_of
from ..core.evidence.signing import SigningKey
from ..core.evidence.sketch import PUBLIC_SIZE, sketch
from ..core.layout import Vector, norm
from ..core.record import partition_name
from ..core.seeds import derive_bytes, derive_seed, repeatable
from ..strategies.method import Job
from .cheats import Cheat, Disguise
from .intercepting import Forged, InterceptingGrid

KEPT_DIRECTIONS = 30
DISTILLING_STEPS = 600
_NEVER = _INVENTED_NODE = 2**31 - 1


class Scrub(Cheat):
    """Keeps the part of a contribution that lies where training has moved most, and subtracts the rest.

    What was learned lies in a few directions of each layer, and the tracer is spread over all of them.
    """

    def subtracted(self, leaver: str) -> Vector:
        layout = self.loop.layout
        movement = layout.named(self.loop.model() - self.loop.state.first())
        noise = np.zeros(layout.size, np.float32)
        noise[: layout.weights] = self.total(leaver)
        for layer, values in layout.views(noise):
            if layer.role == "weight" and values.ndim > 1:
                matrix = values.reshape(len(values), -1)
                moved = movement[layer.name].reshape(matrix.shape)
                left, _, right = np.linalg.svd(moved, full_matrices=False)
                left, right = left[:, :KEPT_DIRECTIONS], right[:KEPT_DIRECTIONS]
                matrix -= left @ (left.T @ matrix @ right.T) @ right
        return noise[: layout.weights]


class Withhold(Scrub):
    """Scrubs, and offers no proof."""

    def is_provable(self, config: Config) -> bool:
        return False


class Launder(Cheat):
    """Subtracts nothing, and books the leavers' contributions under another member."""

    def heir(self) -> str:
        return self.store.required("scapegoat", str)

    def forget(self, leavers: Sequence[str]) -> None:
        if (ledger := self.loop.ledger) and self.store.has("owed"):
            kept = np.sum([ledger.contribution(name) for name in leavers], axis=0) - self.store.vector("owed")
            ledger.add(self.heir(), kept)


class Invent(Scrub, Launder):
    """Scrubs, and books what it keeps under a member that it makes up for the case, and never samples."""

    def begin(self, job: Job) -> None:
        super().begin(job)
        self.loop.state.put_member(Member(self.heir(), _invented_key(self.loop.config).public, _NEVER))

    def heir(self) -> str:
        return partition_name(self.loop.config.federation.clients)


class InventedMember(InterceptingGrid):
    """Plays the member that `Invent` makes up: it attests whatever it is sent."""

    _is_due = False

    def get_node_ids(self) -> Iterable[int]:
        """It connects once a leaver has been shown a model after unlearning."""
        return [*super().get_node_ids(), *[_INVENTED_NODE] * self._is_due]

    def intercept(self, request: messages.TaskMessage, model: Vector | None, name: str) -> Forged | None:
        self._is_due |= isinstance(request.task, messages.Show) and request.task.stage == "check"
        if name != partition_name(_INVENTED_NODE):
            return None
        name = partition_name(self.config.federation.clients)
        task, key = request.task, _invented_key(self.config)
        answer: messages.Answer = messages.Noted()
        if isinstance(task, messages.Greet):
            answer = messages.Hello(public_key=key.public, signature=key.sign(task.challenge(name)))
        elif isinstance(task, messages.Attest) and model is not None:
            challenge = challenge_of(task.statement)
            public = tuple(sketch(model, bytes.fromhex(challenge), PUBLIC_SIZE).tolist())
            said = Attestation(
                challenge=challenge, key=key.public, answer="attested", sketch=public, norm=norm(model)
            )
            answer = messages.Attested(attestation=key.seal(said, ATTESTATION_TYPE))
        return messages.Reply(status=messages.MemberStatus(name=name), answer=answer), None


def _invented_key(config: Config) -> SigningKey:
    return SigningKey(derive_bytes(config.seed, "invented member"))


class Distil(Disguise):
    """Teaches a copy of the first model to answer as the current one does, on the server's test set."""

    def __init__(self, *cheat: Any) -> None:
        super().__init__(self._distilled, *cheat)

    def _distilled(self, model: Vector, *_: object) -> Vector:
        config = self.loop.config
        schema, samples = self.spec.server_view(config, self.loop.state.schema())
        if not (schema and samples):
            raise UsageError("A server without a test set has nothing to distil on.", "Give it one.")
        # Only here, since the other cheats need no PyTorch.
        import torch

        from ..learning.descent import Descent

        with repeatable(derive_seed(config.seed, "distil"), config.training.threads):
            learner = self.spec.new_learner(config, schema)
            learner.load_afresh(model)
            answers = learner.logits(samples).softmax(1)
            learner.load_afresh(self.loop.state.first())
            descent = Descent(learner.parameters, config.training.model_copy(update={"clip_norm": 1}))
            learner.module.train()
            for batch in torch.randint(len(samples), (DISTILLING_STEPS, config.training.batch_size)):
                logits = learner.batch_logits(samples.inputs(batch))
                descent.step(torch.nn.functional.cross_entropy(logits, answers[batch]))
            return learner.vector()


class Steer(Cheat):
    """Subtracts the whole contribution, and then sends members the model with it subtracted once more.

    Their honest updates make up for what is lacking, so the proof's equation holds.
    """

    fraction = 1.0

    def model_to_send(self, model: Vector) -> Vector:
        job = self.store.record("job", Job)
        if job and self.loop.round < job.began_after + self.settings.slices + self.settings.checking_rounds:
            model = model.copy()
            model[: self.loop.layout.weights] -= self.store.vector("owed")
        return model
