"""What a task is: the one thing that knows about a model, its data and its loss."""

from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from numpy.typing import NDArray

from ..core.config import Config
from ..core.errors import ConfigError
from ..core.layout import Arrays, Layer
from .shared_base import SharedBase

# As PyTorch and Keras name them.
_MEANS, _VARIANCES = ("running_mean", "moving_mean"), ("running_var", "moving_variance")


@dataclass(frozen=True)
class Place:
    """Says where a task is being made."""

    device: str = "auto"
    """The value of --device."""
    worker: int = 0
    """This process's number among several."""
    shared: SharedBase = field(default_factory=SharedBase)


place_of_task: ContextVar[Place] = ContextVar("place_of_task")


class Task:
    """Trains and evaluates one member's model on its data, in any framework.

    VeriFi calls `set_arrays` before every `train` and `evaluate`. It may make the task anew at any time, and
    plays old rounds again, so keep nothing from one call to the next.
    """

    def get_arrays(self) -> Arrays:
        """What travels: the weights that training changes, by name."""
        raise NotImplementedError

    def set_arrays(self, arrays: Arrays) -> None:
        """Take arrays with the names, shapes and types of `get_arrays`."""
        raise NotImplementedError

    def train(self, round_number: int) -> int:
        """One round of local training. Returns the number of samples."""
        raise NotImplementedError

    def evaluate(self) -> tuple[int, dict[str, float]] | None:
        """The number of held-out samples, and metrics that include "loss". None if there are no samples."""
        return None

    def predict_file(self, path: Path) -> Iterable[object]:
        """For `verifi predict`: a class, a number or a list of numbers for each sample in one file."""
        raise NotImplementedError

    def get_frozen(self) -> Mapping[str, NDArray[Any]]:
        """The base: weights that never change or travel. A member whose base is another is refused."""
        return {}


MakeTask = Callable[[int | None], Task]
"""Makes the task of a partition. That is None on the server, and for a member with data of its own."""


def check_device(choice: str) -> None:
    """Refuse a device that cannot be used. PyTorch is loaded only if one other than the CPU is named."""
    if choice.lower() not in ("auto", "cpu"):
        from .devices import pick_device

        pick_device(choice)


def refuse_weight_decay(config: Config, trainer: str) -> None:
    """The round's decay follows from the steps of the built-in optimiser, and this is another."""
    if config.training.weight_decay:
        raise ConfigError(
            f"training.weight_decay is {config.training.weight_decay}, and {trainer} cannot apply it.",
            "Set it to 0 on the server. Your own optimiser may still decay the weights.",
        )


def is_float(values: NDArray[Any]) -> bool:
    # NumPy does not count JAX's bfloat16 among its floats.
    return values.dtype.kind == "f" or values.dtype.name == "bfloat16"


def layer_of(name: str, values: NDArray[Any]) -> Layer:
    if not is_float(values):
        kind: Any = values.dtype.name if values.dtype.name in ("bool", "uint8", "int32") else "int64"
        return Layer(name=name, shape=values.shape, role="integer", dtype=kind)
    role: Literal["weight", "buffer", "variance"] = "buffer" if name.endswith(_MEANS) else "weight"
    return Layer(name=name, shape=values.shape, role="variance" if name.endswith(_VARIANCES) else role)
