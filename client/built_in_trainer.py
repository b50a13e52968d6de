"""What a client can do only with the built-in task: try the model on joining, and mark a classifier."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import torch

from ..configuration.plugins import WatchedOptions
from ..core.errors import DataError, UsageError
from ..core.layout import NORM_BUFFERS, Vector
from ..core.member.state import DataMetrics, FederationInfo
from ..core.messages import Scored
from ..core.record import few_of
from ..core.scores import scores_of
from ..learning.ascent import ascend, radius_around
from ..learning.built_in_task import BuiltInTask
from ..learning.mask import train_mask
from ..learning.trial import is_classifier, try_training
from ..markers.harm import harmless_fraction
from ..markers.marker import Bench, Marker
from ..markers.metrics import METRICS, marked_samples
from ..markers.registry import MARKERS
from .inventory import Inventory
from .runtime import TrainingRuntime
from .state import ClientState
from .trainer import LocalTrainer, finite

log = logging.getLogger(__name__)

_MOST_SCORED = 2000


class BuiltInTrainer(LocalTrainer):
    """Adds the paper's markers and metrics to a member's work, if its model is a classifier."""

    marker: Marker | None

    def __init__(self, state: ClientState, runtime: TrainingRuntime, federation: FederationInfo) -> None:
        super().__init__(state, runtime, federation)
        self.marker = None if state.store.has("no-classifier") else MARKERS[self.settings.marker]()

    def check_fitness(self, first_model: Vector) -> int:
        name, marker = self.settings.name, MARKERS[self.settings.marker]()
        with self._private_bench(first_model, "joining") as bench:
            if not len(bench.data.train):
                raise DataError(f"{name} has no samples to train on.", "Check --data.")
            self._try_model(bench)
            can_be_marked = bool(bench.data.schema.classes) and is_classifier(bench.learner, bench.data.train)
        if can_be_marked:
            self.state.store.drop("no-classifier")
            with self._private_bench(first_model, "joining") as bench:
                if why := marker.unsuitable(bench):
                    raise UsageError(
                        f"Marker {self.settings.marker} is of no use here: {why}", "Choose another --marker."
                    )
            if marker.warning:
                log.warning("Marker %s: %s", self.settings.marker, marker.warning)
        else:
            self._refuse_chosen_marker()
            self.state.store.put_record("no-classifier", True)
        self._take_inventory()
        self._runtime.built_in.model_info(self.settings, self.federation).keep(self.state.store)
        return len(bench.data.train)

    def train(self, model: Vector, round_number: int, fraction: float = 1) -> tuple[Vector, int]:
        self._take_inventory()
        self._runtime.built_in.model_info(self.settings, self.federation).keep(self.state.store)
        return super().train(model, round_number, fraction)

    def score_on_training_set(self, model: Vector) -> Scored:
        with self._private_bench(model, "scoring") as bench:
            samples = bench.data.train.subset(torch.randperm(len(bench.data.train))[:_MOST_SCORED])
            return Scored(**dict(scores_of(bench.learner.evaluate(samples))), samples=len(samples))

    def observe(self, model: Vector, round_number: int, generation: int) -> None:
        """A task that comes again, after a restart, is not seen twice."""
        if self.marker is None or type(self.marker).observe is Marker.observe:
            return
        moment = [generation, round_number]
        if self.state.store.record("observed", list[int]) != moment:
            with self._private_bench(model, "observing") as bench:
                history = self.marker.observe(bench, self.state.store.arrays("history") or {})
            if history is not None:
                with self.state.transaction():
                    self.state.store.put_arrays("history", history)
                    self.state.store.put_record("observed", moment)

    def measure_marks(self, model: Vector) -> float | None:
        marks = self.state.store.arrays("marks")
        if marks is None or self.marker is None:
            return None
        with self._private_bench(model, "measuring") as bench:
            return finite(self.marker.measure(bench, marks))

    def mark(self, model: Vector, round_number: int) -> tuple[Vector, int, bool]:
        if self.marker is None:
            return super().mark(model, round_number)
        if not self.state.store.has("marks"):
            with self._private_bench(model, "choosing") as bench:
                marks = self.marker.choose(bench, self.state.store.arrays("history") or {})
            with self.state.transaction(), self.state.editing_evidence() as evidence:
                self.state.store.put_arrays("marks", marks)
                evidence.unmarked = self.measure_marks(model)
        with self.state.editing_evidence() as evidence:
            now = evidence.marking[round_number] = self.measure_marks(model)
        unmarked, marks = evidence.unmarked, self.state.store.arrays("marks") or {}
        is_complete = unmarked is None or now is None or self.marker.is_complete(unmarked, now)
        with self._private_bench(model, f"marking {round_number}") as bench:
            runner = BuiltInTask(bench.learner, self.config.training, None, None).runner()
            start = runner.vector() if runner.rounds_weights else model
            self.marker.fine_tune(bench, marks)
            update = self._update_from(runner, start)
            unmarked_accuracy = evidence.notice.accuracy if evidence.notice else None
            fraction = harmless_fraction(bench, marks, model, update, unmarked_accuracy)
        if fraction < 1:
            self._report_weakened_marking()
            update = update * fraction if fraction else model * 0
        return update, len(bench.data.train), is_complete or not fraction

    def mask(self, model: Vector) -> tuple[Vector, int] | None:
        with self._private_bench(model, "mask") as bench:
            if not (bench.data.test and self.marker):
                return None
            return train_mask(bench.learner, bench.data.train, bench.data.test), len(bench.data.train)

    def ascend(self, model: Vector) -> tuple[Vector, int] | None:
        if self.marker is None:
            return None
        radius = radius_around(model, self.state.store.vector("first"), self.layout)
        with self._private_bench(model, "ascent") as bench:
            return ascend(bench.learner, bench.data.train, radius), len(bench.data.train)

    def norms(self) -> Mapping[str, float | None]:
        """As the server named them, or else as this client's own model has them."""
        if self.layout.norms is not None or not self.layout.buffers:
            return self.layout.norms or {}
        try:
            return self._runtime.built_in.layout(self.settings, self.federation).norms or {}
        except UsageError:
            return {}

    def warn_of_unread_options(self) -> None:
        """A built-in marker takes none, and the options may be meant for other members' markers."""
        if self.settings.marker not in MARKERS.built_in and self.state.store.has("marks"):
            options = WatchedOptions(self.config.marking.options)
            options.asked.update(self._options_asked())
            options.warn_of_unread("marking", f"the marker {self.settings.marker}")

    def _take_inventory(self) -> None:
        """Once for each reading of the data, before anything is learned from it."""
        runtime, name, segment = self._runtime.built_in, self.settings.name, self.state.segment()
        now = segment, self.settings.data
        if self.settings.partition is not None or runtime.inventoried.get(name) == now:
            return
        reading = runtime.reading(self.settings, self.federation, self.state.secret_for("records"))
        with self.state.transaction():
            added = Inventory(self.state, segment).add(reading)
            may_hold_them = reading.is_programs and (added or reading.hashes is None)
            if may_hold_them and self._is_older_than_withdrawal():
                raise DataError(
                    f"{name} has withdrawn records, and this process still has the train= from before.",
                    "Call `join` again with the records that remain. It is still a member.",
                )
        if added and segment > 1:
            log.warning(
                "The data of %s has gained records since its withdrawal: %d. Any that it withdrew and has "
                "put back will be learned again.",
                *(name, added),
            )
        runtime.inventoried[name] = now

    def _report_weakened_marking(self) -> None:
        with self.state.editing_evidence() as evidence:
            if not evidence.marking_warning:
                evidence.marking_warning = (
                    "Marking was weakened, since at full strength it would have cut the model's accuracy on "
                    "this client's data."
                )
                log.warning("%s: %s", self.settings.name, evidence.marking_warning)

    def _try_model(self, bench: Bench) -> None:
        trial = try_training(bench.learner, bench.data.train, self.config.training)
        own, agreed = bench.learner.layout.norms or {}, self.norms()
        self._note_irregular(trial.irregular_norms | {prefix for prefix, _ in agreed.items() - own.items()})
        statistics = {prefix + name for prefix in agreed for name in NORM_BUFFERS}
        if untraced := set(trial.changed) - statistics - set(self.layout.frozen):
            log.warning(
                "Training changes the buffer %s, which carries no tracer. Only retraining takes a client out "
                "of it: unwind will give way to rt, and other methods that do not retrain get no 'erased'.",
                few_of(untraced),
            )
        if trial.unsaved:
            log.warning(
                "Training changes %s, which is not in the model's state dict. It is never sent or saved, and "
                "starts afresh for every task. To keep it, make it a persistent buffer.",
                few_of(trial.unsaved),
            )

    def _options_asked(self) -> list[str]:
        return self.state.store.record("options-asked", list[str]) or []

    def _measured(self, model: Vector, fully: bool) -> DataMetrics:
        if self.marker is None:
            return super()._measured(model, fully)
        marked = marked_samples(self.state.store.arrays("marks") or {})
        with self._private_bench(model, "measuring") as bench:
            accuracy = bench.learner.score(bench.data.train).accuracy
            subjects = {"data": bench.data.train} | ({"markers": marked} if marked else {})
            metrics = {
                subject: {
                    name: finite(METRICS[name](bench.learner, samples)) for name in self.settings.metrics
                }
                for subject, samples in subjects.items()
                if fully
            }
        return DataMetrics(marker=self.measure_marks(model), accuracy=accuracy, metrics=metrics)

    @contextmanager
    def _private_bench(self, model: Vector, purpose: str) -> Iterator[Bench]:
        options, seed = WatchedOptions(self.config.marking.options), self._private_seed(purpose)
        with self._runtime.built_in.bench(self.settings, self.federation, model, seed) as bench:
            marking = bench.config.marking.model_copy(update={"options": options})
            yield replace(bench, config=bench.config.model_copy(update={"marking": marking}))
        # On disk, since each task may run in another process.
        if options.asked and not options.asked <= set(earlier := self._options_asked()):
            self.state.store.put_record("options-asked", sorted({*earlier, *options.asked}))
