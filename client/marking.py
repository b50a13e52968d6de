"""What a member does only with a built-in classifier: the paper's markers and metrics, `ggs` and `pga`."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from ..configuration.plugins import WatchedOptions
from ..core.config import Config
from ..core.errors import UsageError
from ..core.layout import Vector
from ..core.member.state import DataMetrics
from ..data.samples import DatasetSplits
from ..learning.last_uploads import ascend, radius_around, train_mask
from ..learning.learner import Learner
from ..learning.task_runner import TaskRunner
from ..markers.marker import Bench, Marker, harmless_fraction, marked_samples
from ..markers.metrics import METRICS, finite
from ..markers.registry import MARKERS
from .local_data import local_config
from .state import ClientState

log = logging.getLogger(__name__)

Runner = TaskRunner | Learner
Turn = Callable[[Vector, int | str], AbstractContextManager[tuple[Runner, Callable[[], Vector]]]]
"""The trainer's: loads a model under a seed, and gives a function that reads the update since."""


class Marking:
    """Runs a member's marker, and keeps what that returns."""

    def __init__(
        self, state: ClientState, config: Config, data: Callable[[], DatasetSplits], turn: Turn
    ) -> None:
        self._state, self._settings = state, state.settings()
        self._config, self._data, self._turn = config, data, turn
        self.marker = MARKERS[self._settings.marker]()

    def check_fitness(self, first_model: Vector) -> None:
        name = self._settings.marker
        with self.bench(first_model, "joining") as bench:
            if why := self.marker.unsuitable(bench):
                raise UsageError(f"Marker {name} is of no use here: {why}", "Choose another --marker.")
        if self.marker.warning:
            log.warning("Marker %s: %s", name, self.marker.warning)

    def observe(self, model: Vector, round_number: int, generation: int) -> None:
        """Show the marker a model that came for training. One that comes again is not seen twice."""
        moment = [generation, round_number]
        if type(self.marker).observe is Marker.observe or self._state.observed() == moment:
            return
        with self.bench(model, "observing") as bench:
            history = self.marker.observe(bench, self._state.marker_arrays("history") or {})
        if history is not None:
            with self._state.transaction():
                self._state.put_marker_arrays("history", history)
                self._state.observed.put(moment)

    def measure(self, model: Vector) -> float | None:
        if (marks := self._state.marker_arrays("marks")) is None:
            return None
        with self.bench(model, "measuring") as bench:
            return finite(self.marker.measure(bench, marks))

    def mark(self, model: Vector, round_number: int) -> tuple[Vector, int, bool]:
        """A marking update, the number of samples behind it, and whether marking may end with it."""
        if self._state.marker_arrays("marks") is None:
            with self.bench(model, "choosing") as bench:
                marks = self.marker.choose(bench, self._state.marker_arrays("history") or {})
            with self._state.transaction(), self._state.editing_evidence() as evidence:
                self._state.put_marker_arrays("marks", marks)
                evidence.unmarked = self.measure(model)
        with self._state.editing_evidence() as evidence:
            now = evidence.marking[round_number] = self.measure(model)
        unmarked, marks = evidence.unmarked, self._state.marker_arrays("marks") or {}
        is_complete = unmarked is None or now is None or self.marker.is_complete(unmarked, now)
        with self._turn(model, f"marking {round_number}") as (runner, read), self._bench_of(runner) as bench:
            self.marker.fine_tune(bench, marks)
            update = read()
            unmarked_accuracy = evidence.notice.accuracy if evidence.notice else None
            fraction = harmless_fraction(bench, marks, model, update, unmarked_accuracy)
        if fraction < 1:
            self._report_weakened_marking()
            update = update * fraction if fraction else model * 0
        return update, len(bench.data.train), is_complete or not fraction

    def mask(self, model: Vector) -> tuple[Vector, int] | None:
        with self.bench(model, "mask") as bench:
            own, unseen = bench.data.train, bench.data.test
            return (train_mask(bench.learner, own, unseen), len(own)) if unseen else None

    def ascend(self, model: Vector) -> tuple[Vector, int]:
        with self.bench(model, "ascent") as bench:
            radius = radius_around(model, self._state.first_model(), bench.learner.layout)
            return ascend(bench.learner, bench.data.train, radius), len(bench.data.train)

    def metrics_of(self, model: Vector, fully: bool) -> DataMetrics:
        marked, names = marked_samples(self._state.marker_arrays("marks") or {}), self._settings.metrics
        with self.bench(model, "measuring") as bench:
            accuracy = bench.learner.score(bench.data.train).accuracy
            subjects = {"data": bench.data.train} | ({"markers": marked} if marked else {})
            metrics = {
                subject: {name: finite(METRICS[name](bench.learner, samples)) for name in names}
                for subject, samples in subjects.items()
                if fully
            }
        return DataMetrics(marker=self.measure(model), accuracy=accuracy, metrics=metrics)

    def warn_of_unread_options(self) -> None:
        """A built-in marker takes none, and the options may be meant for other members' markers."""
        if self._settings.marker not in MARKERS.built_in and self._state.marker_arrays("marks") is not None:
            options = WatchedOptions(self._config.marking.options)
            options.asked.update(self._state.options_asked())
            options.warn_of_unread("marking", f"the marker {self._settings.marker}")

    @contextmanager
    def bench(self, model: Vector, seed: int | str) -> Iterator[Bench]:
        with self._turn(model, seed) as (runner, _), self._bench_of(runner) as bench:
            yield bench

    @contextmanager
    def _bench_of(self, runner: Runner) -> Iterator[Bench]:
        assert isinstance(runner, Learner)
        config = local_config(self._config, self._settings)
        options = WatchedOptions(config.marking.options)
        config = config.model_copy(update={"marking": config.marking.model_copy(update={"options": options})})
        yield Bench(runner, self._data(), config)
        # On disk, since each task may run in another process.
        if options.asked and not options.asked <= set(earlier := self._state.options_asked()):
            self._state.options_asked.put(sorted({*earlier, *options.asked}))

    def _report_weakened_marking(self) -> None:
        with self._state.editing_evidence() as evidence:
            if not evidence.marking_warning:
                evidence.marking_warning = (
                    "Marking was weakened, since at full strength it would have cut the model's accuracy on "
                    "this client's data."
                )
                log.warning("%s: %s", self._settings.name, evidence.marking_warning)
