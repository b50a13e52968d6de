"""What several public functions accept."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import nn

    Model = nn.Module | Callable[[], nn.Module]


def listed(words: str | Sequence[str]) -> tuple[str, ...]:
    return tuple(map(str, [words] if isinstance(words, str | int) else words))
