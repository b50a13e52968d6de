"""What gpu.py times: four models with random samples, and the loop that one would write by hand for each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

import verifi
from verifi.learning.devices import fastest_kernels, has_fast_bfloat16
from verifi.learning.models import build_model
from verifi.learning.task_spec import TaskSpec

CLASSES, WORDS, RANK = 10, 8000, 8


class Lora(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.base = nn.Linear(width, width).requires_grad_(False)
        self.down, self.up = nn.Linear(width, RANK, bias=False), nn.Linear(RANK, width, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, hidden: Tensor) -> Any:
        return self.base(hidden) + self.up(self.down(hidden))


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.LayerNorm(width), nn.LayerNorm(width)
        self.key, self.out = nn.Linear(width, width), nn.Linear(width, width)
        self.feed_forward = nn.Sequential(nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width))
        self.requires_grad_(False)
        self.query, self.value = Lora(width), Lora(width)

    def forward(self, hidden: Tensor) -> Any:
        normed = self.first(hidden)
        heads = (
            part(normed).unflatten(2, (-1, 64)).transpose(1, 2) for part in (self.query, self.key, self.value)
        )
        hidden = hidden + self.out(functional.scaled_dot_product_attention(*heads).transpose(1, 2).flatten(2))
        return hidden + self.feed_forward(self.second(hidden))


class Transformer(nn.Module):
    """An encoder of MiniLM's size, with adapters on its queries and values."""

    def __init__(self, width: int = 384, layers: int = 6) -> None:
        super().__init__()
        self.words = nn.Embedding(WORDS, width).requires_grad_(False)
        self.blocks, self.head = (
            nn.Sequential(*(Block(width) for _ in range(layers))),
            nn.Linear(width, CLASSES),
        )

    def forward(self, texts: Tensor) -> Any:
        return self.head(self.blocks(self.words(texts)).mean(1))


@dataclass(frozen=True)
class Workload:
    """Describes a federation whose members all have as many samples."""

    name: str
    model: str
    """A built-in one, or else `lora`, which is a task with a loop of its own."""
    shape: tuple[int, ...]
    batch: int
    samples: int
    epochs: int = 1
    clients: int = 1
    augment: str = "none"

    def config(self, rounds: int) -> verifi.Config:
        federation = {
            "clients": self.clients,
            "per_round": self.clients,
            "rounds": rounds,
            "evaluate_every": 10**6,
        }
        training = {
            "batch_size": self.batch,
            "epochs": self.epochs,
            "augment": self.augment,
            "learning_rate": 1e-3,
        }
        settings = {f"federation.{key}": value for key, value in federation.items()}
        settings |= {f"training.{key}": value for key, value in training.items()}  # type: ignore[misc]
        return verifi.load_config(
            "custom", settings | ({} if self.model == "lora" else {"model.name": self.model})
        )

    def data(self, count: int) -> tuple[Tensor, Tensor]:
        is_text = self.model == "lora"
        inputs = torch.randint(WORDS, (count, *self.shape)) if is_text else torch.randn(count, *self.shape)
        return inputs, torch.arange(count) % CLASSES

    def module(self) -> nn.Module:
        if self.model == "lora":
            return Transformer()
        schema = verifi.Schema(kind="tensors", shape=self.shape, classes=tuple(map(str, range(CLASSES))))
        return build_model(schema, verifi.ModelConfig(name=self.model))

    def optimizer(self) -> Callable[..., torch.optim.Optimizer]:
        is_text = self.model == "lora"
        return (
            partial(torch.optim.AdamW, weight_decay=0) if is_text else partial(torch.optim.SGD, momentum=0.9)
        )

    def spec(self) -> TaskSpec:
        if self.model == "lora":
            return TaskSpec(task=partial(_LoraTask, self))
        train, test = (TensorDataset(*self.data(count)) for count in (self.clients * self.samples, 2))
        return TaskSpec(train=train, test=test, classes=list(map(str, range(CLASSES))))


class PlainLoop:
    """Trains with its data on the device, channels last, a fused optimiser, and bfloat16 where that helps."""

    def __init__(self, work: Workload, module: nn.Module, device: torch.device) -> None:
        self._work, self._device, self._module = work, device, module.to(device)
        self._inputs, self._labels = (each.to(device) for each in work.data(work.samples))
        self._is_channels_last = len(work.shape) == 3 and device.type != "mps"
        if self._is_channels_last:
            module.to(memory_format=torch.channels_last)
        self._rounds = has_fast_bfloat16(device) and work.model != "lenet5"

    def __call__(self) -> None:
        with fastest_kernels():
            self._train()

    def _train(self) -> None:
        work, device = self._work, self._device
        trainable = [each for each in self._module.train().parameters() if each.requires_grad]
        optimizer = work.optimizer()(trainable, lr=1e-3, fused=True)
        for _ in range(work.epochs):
            for batch in torch.randperm(work.samples, device=device).split(work.batch):
                inputs = (
                    self._inputs[batch]
                    if work.augment == "none"
                    else _cropped_and_flipped(self._inputs, batch)
                )
                if self._is_channels_last:
                    inputs = torch.empty_like(inputs, memory_format=torch.channels_last).copy_(inputs)
                optimizer.zero_grad()
                with torch.autocast(device.type, torch.bfloat16, enabled=self._rounds):
                    loss = functional.cross_entropy(self._module(inputs), self._labels[batch])
                loss.backward()
                optimizer.step()
        # This waits for the device.
        loss.item()


def _cropped_and_flipped(images: Tensor, batch: Tensor) -> Tensor:
    side, device = images.shape[-1], images.device
    shifts = torch.randint(-(side // 8), side // 8 + 1, (2, len(batch), 1), device=device)
    rows, columns = (torch.arange(side, device=device) + shifts).clamp(0, side - 1)
    columns = torch.where(torch.rand(len(batch), 1, device=device) < 0.5, columns.flip(1), columns)
    return images[batch[:, None, None], :, rows[:, :, None], columns[:, None, :]].permute(0, 3, 1, 2)


class _LoraTask(verifi.TorchTask):
    def __init__(self, work: Workload, partition: int | None) -> None:
        super().__init__(Transformer)
        self._loop, self._samples = PlainLoop(work, self.module, self.device), work.samples

    def train(self, round_number: int) -> int:
        self._loop()
        return self._samples


# LeNet-5's member is that of the `mnist` preset. The others are sites with a few thousand samples.
_LENET = Workload("LeNet-5", "lenet5", (1, 28, 28), batch=32, samples=600)
_SMALL = Workload("ResNet-18, 32 pixels", "resnet18", (3, 32, 32), batch=128, samples=5120, epochs=10)
_LARGE = Workload("ResNet-18, 224 pixels", "resnet18", (3, 224, 224), batch=64, samples=2048, epochs=10)
_LORA = Workload("LoRA", "lora", (128,), batch=32, samples=4096)


def updates(*, small: bool) -> list[Workload]:
    resnets = [replace(each, augment="crop-flip") for each in (_SMALL, _LARGE)]
    if not small:
        return [_LENET, *resnets, _LORA]
    return [
        _LENET,
        replace(resnets[0], batch=32, samples=128, epochs=1),
        replace(resnets[1], batch=16, samples=32, epochs=1),
        replace(_LORA, batch=4, samples=8),
    ]


def rounds(*, small: bool) -> list[Workload]:
    """One epoch and no augmentation, as pfl is run."""
    if small:
        few = (replace(each, clients=2, batch=2, samples=2, epochs=1) for each in (_SMALL, _LARGE, _LORA))
        return [replace(_LENET, clients=10), *few]
    others = (replace(each, clients=10, samples=256, epochs=1) for each in (_SMALL, _LARGE, _LORA))
    return [replace(_LENET, clients=100), *others]
