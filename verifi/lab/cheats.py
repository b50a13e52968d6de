"""Unlearning methods that only pretend."""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from flwr.serverapp.strategy import Strategy

from ..core.config import Config
from ..core.errors import UsageError
from ..core.layout import Layout, Vector, norm
from ..core.seeds import derive_seed
from ..learning.task_spec import TaskSpec
from ..strategies.method import Job, Loop, Method, Round


class Cheat(Method):
    """Subtracts only a `fraction` of what it should, in slices like `unwind`.

    All cheats store the same history, so that a study can share their rounds before unlearning.
    """

    name = "cheat"
    keeps_history = True
    fraction = 0.0

    def __init__(self, rule: Strategy, leavers: Collection[str], spec: TaskSpec, fraction: float = 0) -> None:
        super().__init__(rule)
        self.leavers, self.spec, self.fraction = set(leavers), spec, fraction or self.fraction

    def is_provable(self, config: Config) -> bool:
        """It offers the proof, as the honest method would."""
        return True

    def attach(self, loop: Loop) -> None:
        self.loop, self.store = loop, loop.store(Cheat.name)

    def subtracted(self, leaver: str) -> Vector:
        return self.fraction * self.total(leaver)

    def total(self, name: str, rounds: Sequence[int] | None = None) -> Vector:
        total = np.zeros(self.loop.layout.weights, np.float32)
        for number in sorted(map(int, self.store.children(f"share/{name}"))):
            if rounds is None or number in rounds:
                total += self.store.vector(f"share/{name}/{number}")
        return total

    def remember(self, played: Round) -> None:
        bystanders = [update.name for update in played.updates if update.name not in self.leavers]
        if bystanders and not self.store.record("scapegoat", str):
            self.store.put_record("scapegoat", bystanders[0])
        watched = {*self.leavers, self.store.record("scapegoat", str)}
        for name, contribution in self.rule.shares(played.updates) if played.updates else ():
            if name in watched:
                weights = contribution[: self.loop.layout.weights]
                self.store.put_vector(f"share/{name}/{played.number}", weights)

    def begin(self, job: Job) -> None:
        self.store.put_record("job", job)
        self.store.put_vector("old model", self.loop.model())
        self.store.put_vector("owed", np.sum([self.subtracted(leaver) for leaver in job.leavers], axis=0))

    def correct(self, job: Job, played: Round) -> Vector:
        step = played.step.copy()
        step[: self.loop.layout.weights] -= self.store.vector("owed") / self.settings.slices
        return step

    def review(self, job: Job) -> bool:
        return self.loop.round >= job.began_after + self.settings.slices


class MarkingOnly(Cheat):
    """Subtracts only the leaver's marking updates."""

    def subtracted(self, leaver: str) -> Vector:
        return self.total(leaver, self.loop.marking_rounds_of(leaver))


class EarlyOnly(Cheat):
    """Subtracts the earlier half of the leaver's rounds, and its marking, which would give it away."""

    def subtracted(self, leaver: str) -> Vector:
        marking = self.loop.marking_rounds_of(leaver)
        ordinary = [number for number in self.loop.rounds_of(leaver) if number not in marking]
        return self.total(leaver, [*ordinary[: len(ordinary) // 2], *marking])


class WrongClient(Cheat):
    """Subtracts another client's contribution."""

    def begin(self, job: Job) -> None:
        super().begin(job)
        scapegoat = self.store.record("scapegoat", str) or ""
        self.store.put_vector("owed", self.total(scapegoat))
        self.store.drop(f"share/{scapegoat}")


class Restore(Cheat):
    """Unlearns honestly, and brings the old model back halfway through checking."""

    fraction = 1.0

    def step_after(self, played: Round, job: Job | None) -> Vector:
        honest = super().step_after(played, job)
        job = self.store.record("job", Job)
        delay = self.settings.slices + (self.settings.checking_rounds + 1) // 2
        if job and played.number == job.began_after + delay:
            return self.store.vector("old model") - self.loop.model()
        return honest


class Disguise(Cheat):
    """Alters the model in the last round of the job."""

    def __init__(self, how: Callable[[Vector, Layout, np.random.Generator], Vector], *cheat: Any) -> None:
        super().__init__(*cheat)
        self._how = how

    def correct(self, job: Job, played: Round) -> Vector:
        step = super().correct(job, played)
        if played.number < job.began_after + self.settings.slices:
            return step
        model = self.loop.model()
        generator = np.random.default_rng(derive_seed(self.loop.config.seed, played.number, "disguise"))
        return self._how(model + step, self.loop.layout, generator) - model


def noisy(model: Vector, layout: Layout, generator: np.random.Generator) -> Vector:
    """Under Gaussian noise that is as large as the weights themselves."""
    result = model.copy()
    for layer, values in layout.views(result):
        if layer.role == "weight":
            values += norm(values) / layer.size**0.5 * generator.standard_normal(layer.shape, np.float32)
    return result


class _HiddenLayer(NamedTuple):
    """Views into the model, each with the layer's units on its first axis."""

    incoming: list[Vector]
    statistics: list[Vector]
    """BatchNorm's running mean and variance, if it follows."""
    affine: list[Vector]
    """BatchNorm's scale and shift."""
    outgoing: Vector


def permuted(model: Vector, layout: Layout, generator: np.random.Generator) -> Vector:
    """The same function, with the units of each hidden layer in another order."""
    result = model.copy()
    for layer in _hidden_layers(result, layout):
        order = generator.permutation(len(layer.outgoing))
        for values in (*layer.incoming, *layer.statistics, *layer.affine, layer.outgoing):
            values[...] = values[order]
    return result


def rescaled(model: Vector, layout: Layout, generator: np.random.Generator) -> Vector:
    """Each unit's inputs grow by a factor between 1/2 and 2, which BatchNorm or the next layer undoes."""
    result = model.copy()
    for layer in _hidden_layers(result, layout):
        factors = np.exp2(generator.uniform(-1, 1, len(layer.outgoing))).astype(np.float32)
        undoing = zip(layer.statistics, (1, 2), strict=True) if layer.statistics else [(layer.outgoing, -1)]
        for values, power in (*((values, 1) for values in layer.incoming), *undoing):
            values *= (factors**power).reshape(-1, *[1] * (values.ndim - 1))
    return result


def _hidden_layers(model: Vector, layout: Layout) -> list[_HiddenLayer]:
    """Of a plain chain of convolutions and linear layers, with ReLU, pooling and BatchNorm between them."""
    tensors = {layer.name: values for layer, values in layout.views(model)}
    modules = [name.removesuffix("weight") for name in tensors if name.endswith("weight")]
    linear = [module for module in modules if tensors[f"{module}weight"].ndim > 1]
    hidden = []
    for module, following in itertools.pairwise(linear):
        weight, outgoing = tensors[f"{module}weight"], tensors[f"{following}weight"]
        batch_norms = modules[modules.index(module) + 1 : modules.index(following)]
        has_other_norm = any(f"{each}running_var" not in tensors for each in batch_norms)
        if outgoing.shape[1] % len(weight) or has_other_norm:
            break

        def parts(owners: list[str], *names: str) -> list[Vector]:
            return [tensors[owner + name] for owner in owners for name in names if owner + name in tensors]

        by_unit = outgoing.reshape(len(outgoing), len(weight), -1).swapaxes(0, 1)
        statistics = parts(batch_norms, "running_mean", "running_var")
        affine = parts(batch_norms, "weight", "bias")
        hidden.append(_HiddenLayer(parts([module], "weight", "bias"), statistics, affine, by_unit))
    if not hidden or len(hidden) < len(linear) - 1:
        raise UsageError(
            "This model is no plain chain of layers, so it cannot be disguised.", "Use lenet5 or small-cnn."
        )
    return hidden
