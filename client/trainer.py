"""A client's work on its own data and model."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from ..configuration.plugins import WatchedOptions
from ..core.errors import DataError, UsageError, VerifiError
from ..core.judging import LEAST_BASELINE_Z
from ..core.layout import NORM_BUFFERS, Vector
from ..core.messages import Scored
from ..core.record import few_of
from ..core.seeds import derive_seed
from ..core.tracer import expected_z
from ..core.verifier_state import DataMetrics, FederationInfo
from ..learning.mask import train_mask
from ..learning.trial import in_one_line, try_training
from ..markers.marker import Bench, Marker
from ..markers.metrics import METRICS, marked_samples
from ..markers.registry import MARKERS
from .runtime import TrainingRuntime
from .state import ClientState

log = logging.getLogger(__name__)


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


class LocalTrainer:
    """Trains, marks and measures for one member. What it returns has no tracer yet."""

    def __init__(self, state: ClientState, runtime: TrainingRuntime, federation: FederationInfo) -> None:
        assert federation.layout
        self.state = state
        self.settings = state.settings()
        self.federation = federation
        self.config = federation.config
        self.layout = federation.layout
        self.marker = MARKERS[self.settings.marker]()
        self._runtime = runtime

    def check_fitness(self, first_model: Vector) -> int:
        """Whatever would go wrong on leaving is said on joining. Returns the number of samples."""
        name, marker = self.settings.name, self.settings.marker
        with self._private_bench(first_model, "joining") as bench:
            if not len(bench.data.train):
                raise DataError(f"{name} has no samples to train on.", "Check --data.")
            self._try_model(bench)
        with self._private_bench(first_model, "joining") as bench:
            if why := self.marker.unsuitable(bench):
                raise UsageError(f"Marker {marker} is of no use here: {why}", "Choose another --marker.")
        if self.marker.warning:
            log.warning("Marker %s: %s", marker, self.marker.warning)
        z = expected_z(self.layout.weights, self.config.federation.clients)
        if self.settings.tracer and not self.federation.expects_proof and z < 1.5 * LEAST_BASELINE_Z:
            log.warning(
                "This model is too small for a confident verdict: with %d weights and %d clients, "
                "the tracer's z will be near %.1f, and 'erased' needs well over %d. Expect 'inconclusive'.",
                *(self.layout.weights, self.config.federation.clients, z, LEAST_BASELINE_Z),
            )
        return len(bench.data.train)

    def train(self, model: Vector, round_number: int, fraction: float = 1) -> tuple[Vector, int]:
        """The update, and the number of samples behind it."""
        seed = derive_seed(self.config.seed, round_number, self.settings.name)
        with self._runtime.bench(self.settings, self.federation, model, seed) as bench:
            bench.learner.train(bench.data.train, self.config.training, fraction)
            return self._update_from(bench, model)

    def observe(self, model: Vector, round_number: int, generation: int) -> None:
        """A task that comes again, after a restart, is not seen twice."""
        moment = [generation, round_number]
        observes = type(self.marker).observe is not Marker.observe
        if observes and self.state.store.record("observed", list[int]) != moment:
            with self._private_bench(model, "observing") as bench:
                history = self.marker.observe(bench, self.state.store.arrays("history") or {})
            if history is not None:
                with self.state.transaction():
                    self.state.store.put_arrays("history", history)
                    self.state.store.put_record("observed", moment)

    def measure_marks(self, model: Vector) -> float | None:
        marks = self.state.store.arrays("marks")
        if marks is None:
            return None
        with self._private_bench(model, "measuring") as bench:
            return finite(self.marker.measure(bench, marks))

    def mark(self, model: Vector, round_number: int) -> tuple[Vector, int, bool]:
        """A marking update, the number of samples behind it, and whether marking may end with it."""
        if not self.state.store.has("marks"):
            with self._private_bench(model, "choosing") as bench:
                marks = self.marker.choose(bench, self.state.store.arrays("history") or {})
            with self.state.transaction(), self.state.editing_evidence() as evidence:
                self.state.store.put_arrays("marks", marks)
                evidence.unmarked = self.measure_marks(model)
        with self.state.editing_evidence() as evidence:
            now = evidence.marking[round_number] = self.measure_marks(model)
        unmarked = evidence.unmarked
        is_complete = unmarked is None or now is None or self.marker.is_complete(unmarked, now)
        with self._private_bench(model, f"marking {round_number}") as bench:
            self.marker.fine_tune(bench, self.state.store.arrays("marks") or {})
            return *self._update_from(bench, model), is_complete

    def mask(self, model: Vector) -> tuple[Vector, int] | None:
        with self._private_bench(model, "mask") as bench:
            if not bench.data.test:
                return None
            return train_mask(bench.learner, bench.data.train, bench.data.test), len(bench.data.train)

    def score(self, model: Vector) -> Scored | None:
        with self._private_bench(model, "scoring") as bench:
            test = bench.data.test
            return Scored.of(*bench.learner.score(test), len(test)) if test else None

    def metrics_of(self, model: Vector, *, fully: bool) -> DataMetrics:
        """`fully` adds every chosen metric, on the marks and on all of the client's data."""
        try:
            return self._measured(model, fully)
        except UsageError as error:
            # A leaver may well have deleted its data, and the tracer needs none.
            return DataMetrics(unmeasured=error.cause)
        except Exception as error:
            if isinstance(error, VerifiError) or not self.settings.tracer:
                raise
            log.warning("%s could not measure its marker (%s).", self.settings.name, in_one_line(error))
            log.debug("Where it failed:", exc_info=True)
            # Only the type, since this goes into the receipt.
            return DataMetrics(unmeasured=f"It failed with {type(error).__name__}.")

    def norms(self) -> Mapping[str, float | None]:
        """The BatchNorm layers: as the server named them, or else as this client's own model has them."""
        if self.layout.norms is not None or not self.layout.buffers:
            return self.layout.norms or {}
        try:
            return self._runtime.layout(self.settings, self.federation).norms or {}
        except UsageError:
            return {}

    def warn_of_unread_options(self) -> None:
        """A built-in marker takes none, and the options may be meant for other members' markers."""
        if self.settings.marker not in MARKERS.built_in and self.state.store.has("marks"):
            options = WatchedOptions(self.config.marking.options)
            options.asked.update(self._options_asked())
            options.warn_of_unread("marking", f"the marker {self.settings.marker}")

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

    def _note_irregular(self, prefixes: set[str]) -> None:
        if prefixes and (new := (prefixes & self.norms().keys()) - set(self.state.irregular_norms())):
            self.state.store.put_record("irregular-norms", sorted({*self.state.irregular_norms(), *new}))
            log.warning(
                "The BatchNorm layer %s does not keep to the momentum that the server knows, so only rt can "
                "end in 'erased'.",
                few_of(prefix.rstrip(".") for prefix in new),
            )

    def _update_from(self, bench: Bench, model: Vector) -> tuple[Vector, int]:
        """What the bench's model has learned, and the number of samples behind that."""
        update = bench.learner.vector() - model
        self._note_irregular(bench.learner.state.norms_with_other_momentum())
        changes = self.layout.named(update) if self.layout.frozen else {}
        if thawed := [name for name in self.layout.frozen if changes[name].any()]:
            log.warning(
                "Training changes the frozen parameter %s. No update may, so that change is dropped. To keep "
                "it, make it a buffer on the server and on every client.",
                few_of(thawed),
            )
            for name in thawed:
                changes[name][...] = 0
        return update, len(bench.data.train)

    def _options_asked(self) -> list[str]:
        return self.state.store.record("options-asked", list[str]) or []

    def _measured(self, model: Vector, fully: bool) -> DataMetrics:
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
        """Its seed comes from the secret, so that the server cannot repeat its random choices."""
        seed = derive_seed(self.state.secret_for(purpose).hex())
        options = WatchedOptions(self.config.marking.options)
        with self._runtime.bench(self.settings, self.federation, model, seed) as bench:
            marking = bench.config.marking.model_copy(update={"options": options})
            yield replace(bench, config=bench.config.model_copy(update={"marking": marking}))
        # On disk, since each task may run in another process.
        if options.asked and not options.asked <= set(earlier := self._options_asked()):
            self.state.store.put_record("options-asked", sorted({*earlier, *options.asked}))
