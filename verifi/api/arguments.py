"""What several public functions accept."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

from ..learning.task_spec import TaskSpec, function_of

if TYPE_CHECKING:
    from _typeshed import DataclassInstance
    from torch.utils.data import Dataset

    from ..learning.built_in_task import Model as Model
    from ..learning.descent import MakeOptimizer as MakeOptimizer
    from ..learning.objective import Loss as Loss

    Data = Dataset[Any]


T = TypeVar("T", bound="DataclassInstance")


def filled(kind: type[T], arguments: Mapping[str, Any], **others: Any) -> T:
    """From those of a function's arguments that have the names of its fields. None leaves the default."""
    given = {each.name: arguments.get(each.name) for each in fields(kind)} | others
    return kind(**{name: value for name, value in given.items() if value is not None})


def spec_in(arguments: Mapping[str, Any]) -> TaskSpec:
    return filled(TaskSpec, arguments, task=function_of(arguments.get("task")))


def listed(words: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(map(str, [words] if isinstance(words, str | int) else words))
