"""Computes training's gradients in the fastest way that the model and the device allow.

Each way is tried once, leaving no trace, and is kept only if it agrees with the plain way.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..core.config import TrainingConfig
from ..core.layout import Vector
from ..core.seeds import repeatable
from ..data.samples import Samples
from . import devices
from .descent import forget_gradients
from .feed import Feed, Footprint
from .module_code import is_compiled, only_launches_kernels
from .objective import Objective
from .user_code import in_one_line, is_out_of_memory

log = logging.getLogger(__name__)

Backward = Callable[[Tensor, Tensor], object]
"""From a batch's inputs and labels to the gradients, which it leaves on the parameters."""

# Rounding may change which of two equal values a pooling takes. A model that misreads the format is far off.
_SAME_GRADIENT = 0.05
_SAME_LOSS = 0.1
# With fewer, reordering or rounding the weights costs more than it saves.
_IMAGES_FOR_CHANNELS_LAST, _WEIGHTS_FOR_BFLOAT16 = 8, 1_000_000
# A graph keeps a batch's memory for itself. A larger batch keeps the GPU busy without one.
_GRAPH_BYTES, _GRAPH_SHARE_OF_MEMORY = 1 << 30, 8


class Model(Protocol):
    """Is what a `Learner` shows of itself here."""

    module: nn.Module
    device: torch.device
    parameters: list[Tensor]
    objective: Objective
    feed: Feed
    own_optimizer: Callable[[float], torch.optim.Optimizer] | None

    def outputs(self, inputs: Tensor) -> Any: ...
    def vector(self) -> Vector: ...
    def load_afresh(self, vector: Vector) -> None: ...


@dataclass(frozen=True)
class Way:
    """Says how gradients are computed."""

    channels_last: bool = False
    bfloat16: bool = False


class Backprop:
    """Finds the way for one model, and keeps what that needs."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._passed: dict[Way, bool] = {}
        self._graph: tuple[object, Backward | None] = None, None
        """With what it was recorded for."""
        self._may_record, self._is_plain = model.device.type != "cpu", False

    def way_for(self, samples: Samples, settings: TrainingConfig) -> Way:
        model = self._model
        self._is_plain = not (model.objective.own_loss or model.own_optimizer) and only_launches_kernels(
            model.module
        )
        many = min(len(samples), settings.batch_size) >= _IMAGES_FOR_CHANNELS_LAST
        may_reorder = many and bool(self._convolutions) and model.device.type != "mps"
        channels_last = may_reorder and self._passes(Way(channels_last=True), samples)
        return Way(channels_last, self.rounds(samples, settings))

    def rounds(self, samples: Samples, settings: TrainingConfig) -> bool:
        """Whether training computes in bfloat16. A regression's outputs need more digits than that has."""
        model = self._model
        if settings.precision != "auto":
            return settings.precision == "bfloat16"
        return (
            devices.has_fast_bfloat16(model.device)
            and model.objective.is_cross_entropy
            # cuDNN would compute these in float16, where small gradients vanish.
            and not any(isinstance(part, nn.RNNBase) for part in model.module.modules())
            and model.parameters[0].dtype == torch.float32
            and sum(each.numel() for each in model.module.parameters()) >= _WEIGHTS_FOR_BFLOAT16
            and self._passes(Way(bfloat16=True), samples)
        )

    def autocast(self, bfloat16: bool) -> AbstractContextManager[object]:
        if not bfloat16:
            return nullcontext()
        # A graph must round the weights anew in every step.
        return torch.autocast(self._model.device.type, torch.bfloat16, cache_enabled=False)

    @contextmanager
    def training(self, samples: Samples, settings: TrainingConfig) -> Iterator[Backward]:
        way = self.way_for(samples, settings)
        with self._arranged(way):
            self._model.module.train()
            is_worth_it = self._may_record and len(samples) >= settings.batch_size and self._is_plain
            graph = self._graph_for(way, samples, settings.batch_size) if is_worth_it else None
            whole, rest = graph or partial(self._of_whole_batch, way), partial(self._backward, way)
            yield lambda inputs, labels: (whole if len(inputs) == settings.batch_size else rest)(
                inputs, labels
            )

    @property
    def has_graph(self) -> bool:
        return self._graph[1] is not None

    def give_up_memory(self) -> bool:
        """False if that frees nothing."""
        had_graph, self._graph, self._may_record = self.has_graph, (None, None), False
        return had_graph

    def _of_whole_batch(self, way: Way, inputs: Tensor, labels: Tensor) -> None:
        with devices.fastest_kernels():
            self._backward(way, inputs, labels)

    def _backward(self, way: Way, inputs: Tensor, labels: Tensor) -> Tensor:
        model = self._model
        forget_gradients(model.parameters)
        if way.channels_last:
            # With one channel, only `empty_like` gives the strides that tell a convolution the format.
            inputs = torch.empty_like(inputs, memory_format=torch.channels_last).copy_(inputs)
        may_view = way.channels_last and not self._is_plain
        with self.autocast(way.bfloat16), _ViewsThatMayCopy() if may_view else nullcontext():
            loss = model.objective.loss(model.outputs(inputs), labels)
        loss.backward()
        return loss.detach()

    @contextmanager
    def _arranged(self, way: Way) -> Iterator[None]:
        """Filters are in the inputs' format only in here, so that no other code meets it."""
        moved = self._reordered_filters if way.channels_last and self._is_plain else []
        usual = [weight.data for weight, _ in moved]
        try:
            for weight, reordered in moved:
                weight.data = reordered.copy_(weight.data)
            yield
        finally:
            forget_gradients(self._model.parameters)
            for (weight, _), memory in zip(moved, usual, strict=True):
                weight.data = memory.copy_(weight.data)

    def _passes(self, way: Way, samples: Samples) -> bool:
        def loss_and_gradient(way: Way) -> tuple[Tensor, Tensor]:
            with self._on_trial(), self._arranged(way), devices.exact_kernels():
                # Dropout would draw its masks in another order. cuDNN's recurrent layers need training mode.
                for part in self._model.module.eval().modules():
                    if isinstance(part, nn.RNNBase):
                        part.train()
                inputs, labels = self._batch(samples, 4)
                return self._backward(way, inputs.clone(), labels), self._gradient()

        if way not in self._passed:
            try:
                (loss, gradient), (usual_loss, usual) = loss_and_gradient(way), loss_and_gradient(Way())
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                log.debug("%s does not work with this model:", way, exc_info=True)
                self._passed[way] = False
            else:
                # Rounding alone takes a deep model's gradient on a few samples far from the exact one.
                is_close = bool((loss - usual_loss).abs() <= _SAME_LOSS * (1 + usual_loss))
                is_sound = is_close and bool(gradient.isfinite().all())
                self._passed[way] = is_sound if way.bfloat16 else _is_near(gradient, usual)
        return self._passed[way]

    def _graph_for(self, way: Way, samples: Samples, size: int) -> Backward | None:
        """A graph knows tensors by their addresses, which a marker's own code may have changed."""
        module = self._model.module
        tensors = [
            (each.data_ptr(), each.requires_grad) for each in (*module.parameters(), *module.buffers())
        ]
        purpose = way, size, tensors
        if purpose != self._graph[0]:
            self._graph = purpose, None
            try:
                self._graph = purpose, self._recorded(partial(self._of_whole_batch, way), samples, size)
            except Exception as error:
                if not is_out_of_memory(error):
                    log.warning("Training goes on without a CUDA graph (%s).", in_one_line(error))
        return self._graph[1]

    def _recorded(self, plain: Backward, samples: Samples, size: int) -> Backward | None:
        model = self._model
        with self._on_trial():
            batch = self._batch(samples, size)
            with Footprint() as footprint:
                plain(batch[0].clone(), batch[1])
        if footprint.bytes > min(_GRAPH_BYTES, devices.free_bytes(model.device) / _GRAPH_SHARE_OF_MEMORY):
            return None
        # Not the batch itself, or a graph that ignored its inputs would pass.
        inputs, labels = map(torch.zeros_like, batch)
        with self._on_trial():
            replay = devices.as_graph(partial(plain, inputs, labels), model.device)
            gradients = [each.grad for each in model.parameters]
        if replay is None:
            return None

        def backward(new_inputs: Tensor, new_labels: Tensor) -> None:
            inputs.copy_(new_inputs)
            labels.copy_(new_labels)
            replay()
            for parameter, gradient in zip(model.parameters, gradients, strict=True):
                parameter.grad = gradient

        def gradient_by(way: Backward) -> Tensor:
            with self._on_trial():
                way(batch[0].clone(), batch[1])
                return self._gradient()

        # Twice, since gradients must not add up from one step to the next.
        usual = gradient_by(plain)
        if not all(_is_near(gradient_by(backward), usual) for _ in range(2)):
            raise RuntimeError("its gradient differs from the usual one")
        return backward

    def _batch(self, samples: Samples, size: int) -> tuple[Tensor, Tensor]:
        return next(self._model.feed.batches(samples, [torch.arange(size) % len(samples)]))

    def _gradient(self) -> Tensor:
        parts = (
            torch.zeros_like(each) if each.grad is None else each.grad for each in self._model.parameters
        )
        return torch.cat([part.to_dense().float().reshape(-1) for part in parts])

    @contextmanager
    def _on_trial(self) -> Iterator[None]:
        with ExitStack() as afterwards:
            afterwards.callback(self._model.load_afresh, self._model.vector())
            afterwards.enter_context(repeatable(0, torch.get_num_threads()))
            yield

    @cached_property
    def _convolutions(self) -> list[nn.Conv2d]:
        module = self._model.module
        return (
            [] if is_compiled(module) else [each for each in module.modules() if isinstance(each, nn.Conv2d)]
        )

    @cached_property
    def _reordered_filters(self) -> list[tuple[Tensor, Tensor]]:
        weights = dict.fromkeys(each.weight for each in self._convolutions)
        return [(each, torch.empty_like(each.data, memory_format=torch.channels_last)) for each in weights]


def _is_near(found: Tensor, usual: Tensor) -> bool:
    return bool((found - usual).norm() <= _SAME_GRADIENT * usual.norm())


class _ViewsThatMayCopy(TorchFunctionMode):
    """Many models flatten their maps with `view`, which channels-last does not allow."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.view and not args[0].is_contiguous():
            with suppress(RuntimeError):
                return function(*args, **kwargs or {})
            args = args[0].contiguous(), *args[1:]
        return function(*args, **kwargs or {})
