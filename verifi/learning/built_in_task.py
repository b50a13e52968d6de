"""The task that VeriFi brings: a module, labelled samples and a loss. It is tried before the first round."""

import copy
import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..core.buffers import refill
from ..core.config import Config, TrainingConfig
from ..core.errors import ConfigError, DataError, VerifiError
from ..core.layout import NORM_BUFFERS, Layout, Schema, Vector
from ..core.record import few_of
from ..core.seeds import repeatable
from ..data.samples import Samples
from .descent import MakeOptimizer
from .feed import augmented
from .learner import Learner
from .objective import Loss, Objective, class_count, has_class_columns, logits_in, tensor_in
from .task import refuse_weight_decay
from .user_code import WRITE_A_TASK, advice_on, in_one_line, line_of_error, located

Model = nn.Module | Callable[[], nn.Module]
TrainWith = Callable[[Learner, Samples, TrainingConfig, float], None]

log = logging.getLogger(__name__)

_LOGITS = (
    "The model must return one tensor of logits, with a row for each sample and a column for each class. "
    f"For other outputs, pass loss=. {WRITE_A_TASK}"
)
# An average of other weights may be updated only every few steps.
_FROZEN_TRIAL_STEPS = 10


def module_of(model: Model, schema: Schema) -> nn.Module:
    try:
        copied = copy.deepcopy(model) if isinstance(model, nn.Module) else None
    except Exception as error:
        fix = "Pass a function that makes the model instead. The old `weight_norm` needs that, for one."
        raise ConfigError(f"The model cannot be copied ({in_one_line(error)}).", fix) from error
    if not isinstance(module := model() if copied is None else copied, nn.Module):
        cause = f"The function given as the model returns a {type(module).__name__}."
        raise ConfigError(cause, "Have it return a torch.nn.Module.")
    # A lazy layer takes its shape from its first batch. Inputs may be values or token numbers.
    for kind in (torch.float32, torch.int64):
        if any(map(nn.parameter.is_lazy, (*module.parameters(), *module.buffers()))):
            with suppress(Exception), torch.no_grad():
                module.eval()(torch.zeros(2, *schema.shape, dtype=kind))
    return module


def set_objective(
    learner: Learner, config: Config, schema: Schema, loss: Loss | None, optimizer: MakeOptimizer | None
) -> None:
    own_loss = copy.deepcopy(loss).to(learner.device) if isinstance(loss, nn.Module) else loss
    learner.objective = Objective(own_loss, schema.label_scale[1] if schema.label_scale else None)
    if learner.rounds_weights:
        refuse_weight_decay(config, "a model in half precision")
    if optimizer:
        refuse_weight_decay(config, "an optimiser of your own")

        def scheduled(learning_rate: float) -> torch.optim.Optimizer:
            with located("optimizer=", optimizer):
                made = optimizer(list(learner.parameters))
                for group in made.param_groups:
                    if learning_rate != config.training.learning_rate:
                        group["lr"] *= learning_rate / config.training.learning_rate
            return made

        learner.own_optimizer = scheduled


class Trial(NamedTuple):
    """What a few steps of training showed of a model, and of its tensors beside the trainable weights."""

    changed: list[str]
    """Buffers and frozen weights."""
    unsaved: list[str]
    """Tensors that changed, and that are in no state dict."""
    irregular_norms: set[str]
    """BatchNorm layers whose statistics do not follow from their momentum and counter."""
    is_classifier: bool
    """Under a loss of the user's own, that depends on the labels and the outputs."""

    def warn(self, norms: Iterable[str], frozen: Iterable[str]) -> None:
        """`norms` and `frozen` are as the federation has agreed on them."""
        statistics = {prefix + name for prefix in norms for name in NORM_BUFFERS}
        if untraced := set(self.changed) - statistics - set(frozen):
            log.warning(
                "Training changes the buffer %s, which carries no tracer. Only retraining takes a client out "
                "of it: unwind will give way to rt, and other methods that do not retrain get no 'erased'.",
                few_of(untraced),
            )
        if self.unsaved:
            log.warning(
                "Training changes %s, which is not in the model's state dict. It is never sent or saved, and "
                "starts afresh for every task. To keep it, make it a persistent buffer.",
                few_of(self.unsaved),
            )


def tried_layout(
    learner: Learner, first: Vector, training: TrainingConfig, schema: Schema, test: Samples | None
) -> Layout:
    """A frozen parameter that the model itself changes, or an irregular BatchNorm, is an ordinary buffer."""
    layout, known = learner.layout, learner.layout.norms or {}
    if test is not None:
        learner.load_afresh(first)
        _try_predicting(learner, test)
    if not (layout.frozen or known):
        return layout
    labels, noise = torch.zeros(2, dtype=torch.int64), torch.rand(2, *schema.shape)
    settings = training.model_copy(update={"batch_size": 2})
    # Without data the server can only guess at inputs. Members try the model on theirs as they join.
    for samples in [test] if test else [Samples.of(each, labels) for each in (noise, noise.long())]:
        with suppress(ConfigError):
            learner.load_afresh(first)
            trial = try_training(learner, samples, settings, _FROZEN_TRIAL_STEPS if layout.frozen else 2)
            norms = {key: each for key, each in known.items() if key not in trial.irregular_norms}
            frozen = tuple(name for name in layout.frozen if name not in trial.changed)
            return Layout(**dict(layout) | {"frozen": frozen, "norms": norms})
    return layout


def try_training(learner: Learner, samples: Samples, settings: TrainingConfig, steps: int = 2) -> Trial:
    """Train the loaded model a little. A second step shows what the first one left behind in the module."""
    before = learner.vector()
    outputs = tensor_in(_try_predicting(learner, samples))
    is_classifier = learner.objective.is_cross_entropy or has_class_columns(
        outputs, class_count(samples.labels)
    )
    inputs, labels = _batch(samples, settings.batch_size)
    if settings.augment != "none" and labels.ndim > 2:
        raise ConfigError(
            "training.augment would move the images, and not their targets, which are images too.",
            "Set it to none, and move both in your Dataset.",
        )
    inputs, descent = augmented(inputs, settings.augment), learner.descent(settings)
    bfloat16 = learner.backprop.rounds(samples, settings)
    learner.module.train()
    with _explained(learner, inputs):
        for _ in range(steps):
            with learner.backprop.autocast(bfloat16):
                loss = _run(learner, inputs, labels, samples)[1]
            descent.step(loss)
    if all(parameter.grad is None for parameter in learner.parameters):
        raise ConfigError("No gradient reaches any trainable weight.", "Make each layer in use a submodule.")
    old, new = learner.layout.named(before), learner.layout.named(learner.vector())
    untrained = [layer.name for layer in learner.layout.layers if layer.role != "weight"]
    changed = [name for name in untrained if not np.array_equal(old[name], new[name])]
    unsaved, irregular = learner.unsaved.changes(), learner.state.norms_with_other_momentum()
    if learner.layout.norms:
        with _explained(learner, inputs):
            irregular |= _norms_off_their_formula(learner, before, inputs)
    return Trial(changed, unsaved, irregular, is_classifier)


def _norms_off_their_formula(learner: Learner, model: Vector, inputs: Tensor) -> set[str]:
    """A batch's own statistics must come out the same, whatever the running ones were before it."""
    layout = learner.layout

    def change_from(start: Vector) -> Vector:
        learner.load_afresh(start)
        with repeatable(0, torch.get_num_threads()), torch.no_grad():
            learner.module.train()
            learner.outputs(inputs.clone())
        return learner.vector() - start

    change, shifted, irregular = change_from(model), model.copy(), set()
    moved, tensors = layout.named(change), layout.named(shifted)
    for prefix in layout.norms or ():
        mean, variance, counter = (prefix + name for name in NORM_BUFFERS)
        if moved[counter] > 0:
            for name, shift in ((mean, 1), (variance, 1), (counter, 100)):
                tensors[name] += shift
        elif moved[mean].any() or moved[variance].any():
            irregular.add(prefix)
    other = change_from(shifted)
    for update, start in ((change, model), (other, shifted)):
        refill(update, start, layout, (), 1)
    first, second, counts = map(layout.named, (model + change, shifted + other, other))
    for prefix in layout.norms or ():
        mean, variance, counter = (prefix + name for name in NORM_BUFFERS)
        is_same = all(np.allclose(first[name], second[name], 0.01, 0.01) for name in (mean, variance))
        if moved[counter] > 0 and not (is_same and moved[counter] == counts[counter]):
            irregular.add(prefix)
    return irregular


def _try_predicting(learner: Learner, samples: Samples) -> Any:
    inputs, labels = _batch(samples, 2)
    learner.module.eval()
    with _explained(learner, inputs), torch.no_grad():
        return _run(learner, inputs, labels, samples)[0]


def _batch(samples: Samples, size: int) -> tuple[Tensor, Tensor]:
    # BatchNorm needs two samples, even if they are the same one.
    positions = torch.arange(max(2, min(size, len(samples)))) % len(samples)
    return samples.inputs(positions), samples.labels[positions]


def _run(learner: Learner, inputs: Tensor, labels: Tensor, samples: Samples) -> tuple[Any, Tensor]:
    """The outputs and their loss."""
    outputs = learner.outputs(inputs.clone())
    if learner.objective.is_cross_entropy:
        _check_logits(logits_in(outputs), inputs, samples)
    return outputs, learner.objective.loss(outputs, labels.to(learner.device))


def _check_logits(logits: object, inputs: Tensor, samples: Samples) -> None:
    if not (isinstance(logits, Tensor) and logits.ndim == 2 and len(logits) == len(inputs)):
        shape = f" of shape {tuple(logits.shape)}" if isinstance(logits, Tensor) else ""
        cause = f"For {len(inputs)} samples, the model returns a {type(logits).__name__}{shape}."
        raise ConfigError(cause, _LOGITS)
    if logits.isnan().any() and not inputs.isfinite().all():
        raise DataError("An input holds a NaN or an infinity.", "Fill in or drop such samples.")
    width, lowest, highest = logits.shape[1], int(samples.labels.min()), int(samples.labels.max())
    if highest >= width:
        counts_from_one = lowest > 0 and highest == width
        raise ConfigError(
            f"The model's logits are for the classes 0 to {width - 1}, "
            f"and the labels run from {lowest} to {highest}.",
            "Number the labels from 0." if counts_from_one else "Give the model an output for each class.",
        )


@contextmanager
def _explained(learner: Learner, inputs: Tensor) -> Iterator[None]:
    try:
        yield
    except VerifiError:
        raise
    except Exception as error:
        own = " or its loss" if learner.objective.own_loss else ""
        batch = f"{str(inputs.dtype).removeprefix('torch.')} inputs of shape {tuple(inputs.shape)}"
        raise ConfigError(
            f"The model{own} fails on {learner.device} with a batch of {batch} ({in_one_line(error)})."
            f"{line_of_error(error)}",
            advice_on(error),
        ) from error
