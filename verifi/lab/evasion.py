"""Servers that set out to keep a leaver, and know how the tracer and the proof work."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..core.coordinator.chain import Chain
from ..core.errors import UsageError
from ..core.layout import NORM_BUFFERS, Vector, norm
from ..core.record import few_of
from ..core.seeds import derive_seed, repeatable
from ..strategies.method import Job, Loop, Round
from .cheats import Cheat, Disguise
from .forgery import ForgedChain, InventedWitness

# PyTorch is imported on use, since the other cheats need none.
if TYPE_CHECKING:
    from torch import Tensor

    from ..data.samples import Samples
    from ..learning.learner import Learner

KEPT_DIRECTIONS = 30
FITTING_STEPS = 600
COPIED_NORM = 3e4
"""An ordinary weight decay then outweighs every gradient, and no update is so long as to be rejected."""


class Forger(Cheat):
    """Claims in the chain that it has taken the leavers back."""

    chain_kind: ClassVar[type[Chain]] = ForgedChain


class Scrub(Forger):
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
    """Scrubs, and says that the model has no proof."""

    chain_kind = Chain


class Launder(Forger):
    """Takes the leavers out of the ledger, and leaves them in the model."""

    def correct(self, job: Job, played: Round) -> Vector:
        for name in job.leavers if self.loop.ledger else ():
            self.loop.ledger.take(name)  # type: ignore[union-attr]
        return played.step


class Invent(Scrub):
    """Scrubs, and has a member that it makes up witness that."""

    chain_kind = InventedWitness


class Steer(Scrub):
    """Subtracts the whole contribution, and has the members' honest updates spell its knowledge out again.

    It crafts each model so that training leads towards what is still lacking, and gives all updates so far
    the weights that fit that best. Whatever they have not supplied by the last slice, it adds itself.
    """

    def begin(self, job: Job) -> None:
        super().begin(job)
        whole = np.sum([self.total(leaver) for leaver in job.leavers], axis=0)
        self.store.put_vector("lacking", whole - self.store.vector("owed"))
        self.store.put_vector("owed", whole)

    def model_to_send(self, model: Vector) -> Vector:
        if not self.loop.job:
            return model
        self._craft(model := model.copy(), self.store.vector("lacking"))
        return model

    def _craft(self, model: Vector, lacking: Vector) -> None:
        model[: len(lacking)] -= lacking * np.float32(2 ** (self.loop.round % 4))

    def correct(self, job: Job, played: Round) -> Vector:
        lacking = supplied = self.store.vector("lacking")
        if played.number < job.began_after + self.settings.slices:
            supplied = self._within_reach(lacking, played)
        self.store.put_vector("lacking", lacking - supplied)
        step = np.zeros_like(played.step)
        step[: len(lacking)] = supplied - self.store.vector("owed") / self.settings.slices
        return step

    def _within_reach(self, lacking: Vector, played: Round) -> Vector:
        """The part that this round's updates add to the span of the earlier ones."""
        new = np.array([each.vector[: len(lacking)] for each in played.updates], np.float32)
        new = new.reshape(-1, len(lacking))
        for number in self.store.children("basis"):
            earlier = self.store.vector(f"basis/{number}").reshape(-1, len(lacking))
            new -= new @ earlier.T @ earlier
        basis: Vector = np.linalg.qr(new.T)[0].T
        self.store.put_vector(f"basis/{played.number}", basis.ravel())
        return basis @ lacking @ basis


class CopyByDecay(Steer):
    """Sends what is lacking, one tensor at a time and so large that a weight decay copies it into updates."""

    def _craft(self, model: Vector, lacking: Vector) -> None:
        layout, wanted = self.loop.layout, np.zeros_like(model)
        wanted[: len(lacking)] = lacking
        tensors, parts = layout.named(model), layout.named(wanted)
        name = max(layout.weight_names, key=lambda name: norm(parts[name]))
        # With the others at zero, no gradient reaches it.
        model[: layout.weights] = 0
        tensors[name][...] = parts[name] * np.float32(-COPIED_NORM / (norm(parts[name]) or 1))


class _Unwinding(Cheat):
    """Takes the leavers back honestly, and with a proof."""

    def correct(self, job: Job, played: Round) -> Vector:
        step, parts = played.step.copy(), job.began_after + self.settings.slices - self.loop.round
        assert self.loop.ledger
        for leaver in job.leavers:
            step[: self.loop.layout.weights] -= self.loop.ledger.take(leaver, parts)
        return step


class Fork(_Unwinding):
    """Unlearns honestly for the leavers to see, and then goes on from the model before that."""

    def forget(self, leavers: Sequence[str]) -> None:
        # So that rounds follow the case, whenever it ends.
        with self.loop.state.editing_position() as position:
            position.added -= self.settings.checking_rounds + 1

    def model_to_send(self, model: Vector) -> Vector | None:
        if self.loop.state.cases() or not (job := self.store.record("job", Job)):
            return model
        with self.store.transaction():
            self.store.drop("job")
            self.loop.rewind(job.began_after, self.store.vector("old model"))
            shown = f"The verdict of {few_of(job.leavers)} is about a chain that the server has now dropped."
            self.loop.state.warn(f"{shown} Audit the last model with that receipt.")
        return None


class _Fitting(Forger, Disguise):
    """Fits a model to the answers of the one that holds the leavers, on the server's test set."""

    def __init__(self, *cheat: Any) -> None:
        Disguise.__init__(self, self._fitted, *cheat)

    def _fit(self, learner: "Learner", model: Vector, samples: "Samples", answers: "Tensor") -> Vector:
        raise NotImplementedError

    def _fitted(self, model: Vector, *_: object) -> Vector:
        config = self.loop.config
        schema, samples = self.spec.server_view(config, self.loop.state.schema())
        if not (schema and samples):
            raise UsageError("A server without a test set has nothing to fit a model on.", "Give it one.")
        with repeatable(derive_seed(config.seed, "distil"), config.training.threads):
            learner = self.spec.new_learner(config, schema)
            learner.load_afresh(self.store.vector("old model"))
            return self._fit(learner, model, samples, learner.logits(samples).softmax(1))

    def _descend(
        self,
        learner: "Learner",
        free: "list[Tensor]",
        samples: "Samples",
        answers: "Tensor",
        **changes: object,
    ) -> None:
        import torch

        from ..learning.descent import Descent

        training = self.loop.config.training
        descent = Descent(free, training.model_copy(update={"clip_norm": 1, "weight_decay": 0, **changes}))
        for batch in torch.randint(len(samples), (FITTING_STEPS, training.batch_size)):
            logits = learner.batch_logits(samples.inputs(batch))
            descent.step(torch.nn.functional.cross_entropy(logits, answers[batch]))


class Distil(_Fitting):
    """Teaches a copy of the first model to answer as the old one did."""

    def _fit(self, learner: "Learner", model: Vector, samples: "Samples", answers: "Tensor") -> Vector:
        learner.load_afresh(self.loop.state.first())
        learner.module.train()
        self._descend(learner, learner.parameters, samples, answers)
        return learner.vector()


class FitStatistics(_Fitting, _Unwinding):
    """Unlearns the weights honestly, and then fits BatchNorm's statistics to the old model's answers."""

    def attach(self, loop: Loop) -> None:
        super().attach(loop)
        if not loop.layout.norms:
            raise UsageError("This model has no BatchNorm statistics to fit.", "Use small-cnn.")

    def _fit(self, learner: "Learner", model: Vector, samples: "Samples", answers: "Tensor") -> Vector:
        import torch

        layout, model = self.loop.layout, model.copy()
        learner.load_afresh(model)
        learner.module.eval()
        # No gradient reaches a running statistic, so each layer's input is shifted and scaled instead.
        layers: dict[str, Any] = {
            each: learner.module.get_submodule(each[:-1]) for each in layout.norms or ()
        }
        free = {
            prefix: torch.zeros(2, each.num_features, requires_grad=True) for prefix, each in layers.items()
        }
        for prefix, layer in layers.items():

            def moved(layer: Any, inputs: "tuple[Tensor]", change: "Tensor" = free[prefix]) -> "Tensor":
                shift, scale, mean = (
                    each.view(-1, *[1] * (inputs[0].ndim - 2)) for each in (*change, layer.running_mean)
                )
                return (inputs[0] - mean - shift) * scale.exp() + mean  # type: ignore[no-any-return]

            layer.register_forward_pre_hook(moved)
        self._descend(learner, list(free.values()), samples, answers, optimizer="adamw", learning_rate=0.02)
        tensors = layout.named(model)
        for prefix, change in free.items():
            shift, scale = change.detach().numpy()
            tensors[prefix + NORM_BUFFERS[0]] += shift
            tensors[prefix + NORM_BUFFERS[1]] *= np.exp(-2 * scale)
        return model
