"""`none`: the leaver's data as it is, which Gao et al. compare their markers with."""

from .marker import Arrays, Bench, Marker


class Unmarked(Marker):
    """Train as usual, and watch the loss on all of the leaver's samples."""

    metric = "loss"
    forgetting = "raises"
    plants = False

    def choose(self, bench: Bench, history: Arrays) -> Arrays:
        return {}

    def fine_tune(self, bench: Bench, marks: Arrays) -> None:
        bench.learner.train(bench.data.train, bench.config.training)

    def measure(self, bench: Bench, marks: Arrays) -> float:
        return bench.learner.score(bench.data.train).loss

    def took_hold(self, unmarked: float, marked: float) -> bool:
        # There is nothing to plant, but a loss of zero gives `change` no scale.
        return marked > 0

    def is_complete(self, unmarked: float, marked: float) -> bool:
        return True

    def change(self, unmarked: float, marked: float) -> float:
        """Marking causes none, so the loss must rise by the fraction `threshold` of itself."""
        return marked
