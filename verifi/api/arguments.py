"""What several public functions accept."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from ..learning.task import MakeTask
from ..learning.task_spec import TaskSpec, function_of

if TYPE_CHECKING:
    from torch import nn
    from torch.utils.data import Dataset

    from ..learning.descent import MakeOptimizer as MakeOptimizer
    from ..learning.objective import Loss as Loss

    Model = nn.Module | Callable[[], nn.Module]
    Data = Dataset[Any]


def spec_of(
    task: MakeTask | str | None,
    model: "Model | None",
    train: "Data | None",
    test: "Data | None",
    loss: "Loss | None",
    optimizer: "MakeOptimizer | None",
    classes: Sequence[str] | None = None,
) -> TaskSpec:
    return TaskSpec(
        task=function_of(task),
        model=model,
        train=train,
        test=test,
        classes=classes,
        loss=loss,
        optimizer=optimizer,
    )


def listed(words: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(map(str, [words] if isinstance(words, str | int) else words))
