"""Generated gradient subtraction (Gao et al., 2022, after Liu et al.'s Forsaken).

The leaver trains a mask that makes the model treat its data as unseen, and that stands in for each
of its updates.
"""

from collections.abc import Sequence

from ..core.layout import Vector
from .method import GiveWay, Job, Round
from .subtraction import Subtraction


class GeneratedSubtraction(Subtraction):
    """Subtracts a mask that the leaver trains, in place of its updates."""

    name = "ggs"
    falls_back_to_default = True
    needs_classifier = True

    def prepare(self, job: Job) -> None:
        lacking = [leaver for leaver in self.due(job) if not self.store.has(f"mask/{leaver}")]
        self._masks = self.loop.ask(lacking, "mask")
        if len(self._masks) < len(lacking):
            raise GiveWay(self.loop.config.default_method, "a leaver sent no mask")

    def correct(self, job: Job, played: Round) -> Vector:
        for leaver, mask in self._masks.items():
            self.store.put_vector(f"mask/{leaver}", mask)
        return super().correct(job, played)

    def update_of(self, leaver: str, round_number: int) -> Vector:
        return self.store.vector(f"mask/{leaver}")

    def forget(self, leavers: Sequence[str]) -> None:
        for leaver in leavers:
            self.store.drop(f"mask/{leaver}")
