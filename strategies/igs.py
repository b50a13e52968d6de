"""Individual gradient subtraction (Gao et al., 2022): subtract the leaver's stored updates."""

from collections.abc import Sequence

from ..core.layout import Vector
from .method import Round
from .subtraction import Subtraction


class IndividualSubtraction(Subtraction):
    """Subtracts a leaver's stored updates, one in each round."""

    name = "igs"
    keeps_history = True

    def remember(self, played: Round) -> None:
        for update in played.updates:
            weights = self.loop.layout.without_buffers(update.vector)
            self.store.put_vector(f"update/{update.name}/{played.number}", weights)

    def update_of(self, leaver: str, round_number: int) -> Vector:
        return self.store.vector(f"update/{leaver}/{round_number}")

    def forget(self, leavers: Sequence[str]) -> None:
        for leaver in leavers:
            self.store.drop(f"update/{leaver}")
