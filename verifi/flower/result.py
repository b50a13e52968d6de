"""What a wrapped app is told of its cases, beside Flower's own result."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flwr.serverapp.strategy import Result

from ..core.summary import UNREPAIRED


class AddedRound(NamedTuple):
    """Describes a round of training that a case has added to the app's own."""

    repeats: int
    metrics: Any


@dataclass(repr=False)
class UnlearningResult(Result):
    """Is Flower's result, in which the rounds that cases have added follow the app's last."""

    added_rounds: dict[int, int] = field(default_factory=dict)
    """Each with the round of the app's that it repeated."""
    unrepaired: bool = False

    def __repr__(self) -> str:
        added = f"\nRounds added by unlearning, with those they repeat:\n{self.added_rounds}\n"
        warning = f"\nWARNING: The model {UNREPAIRED}.\n"
        return super().__repr__() + added * bool(self.added_rounds) + warning * self.unrepaired
