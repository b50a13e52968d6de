"""A member's work on its task. PyTorch is imported only for the built-in one."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from ..core.config import Config, TrainingConfig
from ..core.errors import ConfigError, DataError, TaskError, UsageError, VerifiError
from ..core.layout import TASK_SCHEMA, Vector
from ..core.member.checks import is_made_alike
from ..core.member.state import DataMetrics, FederationInfo
from ..core.messages import Scored
from ..core.record import few_of
from ..core.scores import scores_of
from ..core.seeds import derive_seed, first_model_seed, repeatable
from ..data.samples import DatasetSplits
from ..learning.task import Place
from ..learning.task_runner import TaskRunner, run_own_task
from ..learning.task_spec import TaskSpec
from ..learning.user_code import in_one_line, is_out_of_memory, lack_of_memory, line_of_definition
from .state import ClientSettings, ClientState

if TYPE_CHECKING:
    from ..learning.learner import Learner
    from ..markers.marker import Marker
    from .local_data import LocalData
    from .marking import Marking, Runner

log = logging.getLogger(__name__)

KEPT_TASK_BYTES = 1 << 30
"""For what a user's tasks hold beside their shared base. Beyond it, those used longest ago are let go."""
_MOST_SCORED = 2000
_ONLY_ITS_APP = "Run that app, with its strategy wrapped in verifi.flower.Unlearning."


class TrainingRuntime:
    """Holds what outlasts a message: the tasks of a process's clients, or the built-in model and its data."""

    def __init__(
        self,
        spec: TaskSpec | None = None,
        device: str | None = None,
        worker: int = 0,
        withdrawn: Mapping[str, Sequence[Sequence[int]]] | None = None,
    ) -> None:
        """`device` overrides the clients' own choice. `worker` is this process's number among several.

        In a simulation, `withdrawn` has the positions of the records that go in each client's withdrawals.
        """
        self.spec = spec or TaskSpec()
        self.started_at = time.time()
        self.lock = threading.RLock()
        """The clients take turns."""
        self._device, self._worker, self._withdrawn = device, worker, withdrawn or {}
        self._stages: dict[str, tuple[int, bool]] = {}
        self._own_tasks: dict[str, TaskRunner] = {}
        self._learners: dict[str, Learner] = {}

    @cached_property
    def data(self) -> "LocalData":
        from .local_data import LocalData

        return LocalData(self.spec, self.lock)

    def follow(self, settings: ClientSettings, segment: int, is_withdrawing: bool) -> None:
        """Data is read again when a withdrawal begins, and when it ends, since more may have gone by then."""
        name, now = settings.name, (segment, is_withdrawing)
        with self.lock:
            if self._stages.get(name) == now:
                return
            self._stages[name] = now
            if name in self._withdrawn:
                begun = self._withdrawn[name][: segment - 1 + is_withdrawing]
                self.data.left_out[name] = [position for each in begun for position in each]
            elif now != (1, False):
                self._own_tasks.pop(name, None)
                if not self.has_task(settings):
                    self.data.forget()

    def has_task(self, settings: ClientSettings) -> bool:
        return settings.in_flower_app or (self.spec.task or settings.task) is not None

    def own_task(
        self, settings: ClientSettings, config: Config, *, as_made: bool = False
    ) -> TaskRunner | None:
        make, tasks = self.spec.task or settings.task, self._own_tasks
        if make is None:
            return None
        with self.lock:
            runner = tasks.pop(settings.name, None)
            if runner is None or (as_made and not runner.is_as_made):
                # Make room for one more of the same size.
                runner, size = None, max((each.nbytes for each in tasks.values()), default=0)
                while tasks and (len(tasks) + 1) * size > KEPT_TASK_BYTES:
                    del tasks[next(iter(tasks))]
                place = Place(self._device or settings.device, self._worker, self.spec.shared_base)
                runner = run_own_task(make, settings.partition, config, place)
                runner.require("train")
            tasks[settings.name] = runner
        return runner

    def learner(self, settings: ClientSettings, federation: FederationInfo) -> "Learner":
        """The built-in task's model, which needs no data."""
        from ..learning.devices import pick_device

        config, schema, choice = federation.config, federation.data_schema, self._device or settings.device
        assert schema
        with self.lock:
            if choice not in self._learners:
                with repeatable(0):
                    device = pick_device(choice, self._worker)
                    self._learners[choice] = self.spec.new_learner(config, schema, device)
        return self._learners[choice]


class Trainer:
    """Trains and measures for one member. What it returns has no tracer yet.

    A Flower app trains and measures only when its own strategy asks, so its node has no task here.
    """

    def __init__(self, state: ClientState, runtime: TrainingRuntime, federation: FederationInfo) -> None:
        assert federation.layout
        self.state, self.settings = state, state.settings()
        self.federation, self.config, self.layout = federation, federation.config, federation.layout
        self._runtime = runtime
        self._is_built_in = federation.data_schema != TASK_SCHEMA and not self.settings.in_flower_app
        runtime.follow(self.settings, state.segment(), state.is_withdrawing())

    @cached_property
    def marking(self) -> "Marking | None":
        """Only a classifier that VeriFi trains itself can be marked."""
        if not self._is_built_in or self.state.has_no_classifier():
            return None
        from .marking import Marking

        return Marking(self.state, self.config, lambda: self._data, self._turn)

    @property
    def marker(self) -> "Marker | None":
        return self.marking.marker if self.marking else None

    def check_fitness(self, first_model: Vector) -> int | None:
        """Whatever would go wrong on leaving is said on joining. Returns the number of samples, if known."""
        if self.settings.in_flower_app:
            if self.federation.data_schema != TASK_SCHEMA:
                raise UsageError("This node runs verifi_mod, and the server is not its app's.", _ONLY_ITS_APP)
            return None
        samples, is_classifier = self._try_model(first_model) if self._is_built_in else (None, False)
        if is_classifier:
            self.state.has_no_classifier.put(False)
            assert self.marking
            self.marking.check_fitness(first_model)
        elif self.settings.marker_is_chosen and self.settings.marker != "none":
            raise UsageError(
                f"Marker {self.settings.marker} needs a classifier that VeriFi trains itself.",
                "Give --marker none. The tracer and the proof need no marker.",
            )
        elif self._is_built_in:
            self.state.has_no_classifier.put(True)
        self._note_data() if self._is_built_in else self.check_task()
        return samples

    def check_task(self) -> None:
        """That a user's task can be made, and has the federation's tensors and base."""
        if not (self._is_built_in or self.settings.in_flower_app):
            self._runner()

    def first_model(self) -> Vector:
        """As the server would make it with this member's code."""
        with self._runtime.lock:
            if isinstance(runner := self._runner(as_made=True), TaskRunner):
                return runner.vector()
            assert self.federation.data_schema
            with repeatable(first_model_seed(self.config.seed)):
                return self._runtime.spec.new_learner(self.config, self.federation.data_schema).vector()

    def can_make(self, first_model: Vector) -> bool:
        """Whether the seed or this member's own code gives that model. Raises `UsageError` without it."""
        if self.settings.in_flower_app:
            # The operator ships this node's code, and so its module. But the node's own copy may be trained.
            return not self.state.gave_first_model()
        return self.settings.shares_first_model or is_made_alike(first_model, self.first_model(), self.layout)

    def train(self, model: Vector, round_number: int, fraction: float = 1) -> tuple[Vector, int]:
        """The update, and the number of samples behind it. Only the built-in task heeds the `fraction`."""
        seed = derive_seed(self.config.seed, round_number, self.settings.name)
        if self._is_built_in:
            self._refuse_stray_task()
            self._note_data()
            # The link applies the decay. In an update, it would be a copy of the model that the server sent.
            settings = self.config.training.in_round(round_number).model_copy(update={"weight_decay": 0})
            return self._train_built_in(model, seed, settings, fraction)
        with self._turn(model, seed) as (runner, read_update):
            assert isinstance(runner, TaskRunner)
            samples, update = runner.train(round_number), read_update()
        self._note_samples(samples)
        return update, samples

    def score(self, model: Vector, *, on_training_set: bool = False) -> Scored | None:
        """A user's task chooses the samples itself."""
        if self.settings.in_flower_app:
            return None
        with self._turn(model, "scoring") as (runner, _):
            if isinstance(runner, TaskRunner):
                return runner.evaluate()
            from ..learning.learner import some_of

            self._refuse_stray_task()
            own = self._data.train
            samples = some_of(own, _MOST_SCORED) if on_training_set and own else self._data.test
            if not samples:
                return None
            return Scored(**dict(scores_of(runner.evaluate(samples))), samples=len(samples))

    def metrics_of(self, model: Vector, *, fully: bool) -> DataMetrics:
        """`fully` adds every chosen metric, on the marks and on all of the client's data."""
        try:
            if self.marking:
                return self.marking.metrics_of(model, fully)
            scores = self.score(model) if fully else None
            return DataMetrics(metrics={"held-out": dict(scores.by_name())} if scores else {})
        except UsageError as error:
            # A leaver may well have deleted its data, and the tracer needs none.
            log.warning("%s could not measure the model. %s", self.settings.name, error.cause)
            # Not the cause, which may name a file or quote a cell, since this goes into the receipt.
            unloaded = "The client's data or model could not be loaded."
            return DataMetrics(unmeasured="The task failed." if isinstance(error, TaskError) else unloaded)
        except Exception as error:
            if isinstance(error, VerifiError) or not self.settings.tracer:
                raise
            log.warning("%s could not measure its marker (%s).", self.settings.name, in_one_line(error))
            log.debug("Where it failed:", exc_info=True)
            # Only the type, since this goes into the receipt.
            return DataMetrics(unmeasured=f"It failed with {type(error).__name__}.")

    def momenta(self) -> Mapping[str, float | None]:
        """The BatchNorm layers' momenta. If the stored layout names none, those of the member's own model."""
        if self.layout.norms is None and self.layout.buffers and self._is_built_in:
            with suppress(UsageError):
                return self._runner().layout.norms or {}
        return self.layout.norms or {}

    def _train_built_in(
        self, model: Vector, seed: int, settings: TrainingConfig, fraction: float
    ) -> tuple[Vector, int]:
        """If memory runs out, it begins again without what is kept on the device only for speed."""
        while True:
            with self._turn(model, seed) as (learner, read_update):
                assert not isinstance(learner, TaskRunner)
                train = self._runtime.spec.train_with or type(learner).train
                try:
                    train(learner, self._data.train, settings, fraction)
                    return read_update(), len(self._data.train)
                except (RuntimeError, MemoryError) as error:
                    if not is_out_of_memory(error):
                        raise
                    if not learner.give_up_memory():
                        raise lack_of_memory(error, learner.device, settings.batch_size) from error

    def _refuse_stray_task(self) -> None:
        """Not for marking and measuring: a leaver's evidence must not suffer from it."""
        if self._runtime.spec.task:
            cause = f"{self.settings.name} joined a federation that trains no task of its members' own."
            raise UsageError(cause, "Leave task= out.")

    @cached_property
    def _data(self) -> DatasetSplits:
        return self._runtime.data.own(self.settings, self.federation)

    @contextmanager
    def _turn(self, model: Vector, seed: int | str) -> Iterator[tuple["Runner", Callable[[], Vector]]]:
        """A purpose stands for a seed from the secret, so that the server cannot repeat its draws."""
        seed = derive_seed(self.state.secret_for(seed).hex()) if isinstance(seed, str) else seed
        with self._runtime.lock:
            # Reading the data must take nothing from the seeded generators.
            _, runner = self._is_built_in and self._data, self._runner()
            with repeatable(seed, self.config.training.threads):
                runner.load_afresh(model)
                # From anywhere else, an update would undo what was rounded away, others' tracers included.
                start = runner.vector() if runner.rounds_weights else model
                yield runner, partial(self._update_from, runner, start)

    def _runner(self, *, as_made: bool = False) -> "Runner":
        name = self.settings.name
        if self.settings.in_flower_app:
            raise UsageError(f"{name} trains only in its own Flower app.", _ONLY_ITS_APP)
        if self._is_built_in:
            runner: Runner | None = self._runtime.learner(self.settings, self.federation)
        else:
            runner = self._runtime.own_task(self.settings, self.config, as_made=as_made)
        if runner is None:
            cause = f"The federation trains a task of its members' own, and {name} was given none."
            raise UsageError(cause, "Give --task MODULE:FUNCTION, or pass task=.")
        if difference := runner.layout.difference_from(self.layout):
            place = line_of_definition(type(runner.task)) if isinstance(runner, TaskRunner) else ""
            raise ConfigError(
                f"The task of {name} is not the federation's: {difference}.{place}",
                "Use the same model, and the same release of VeriFi, as the server.",
            )
        return runner

    def _try_model(self, first_model: Vector) -> tuple[int, bool]:
        """The built-in task's number of samples, and whether it is a classifier."""
        from ..learning.built_in_task import try_training

        with self._turn(first_model, "joining") as (learner, _):
            assert not isinstance(learner, TaskRunner)
            if not (own := self._data.train):
                raise DataError(f"{self.settings.name} has no samples to train on.", "Check --data.")
            trial = try_training(learner, own, self.config.training)
        self._note_irregular(learner, trial.irregular_norms)
        trial.warn(self.momenta(), self.layout.frozen)
        return len(own), bool(self._data.schema.classes) and trial.is_classifier

    def _note_data(self) -> None:
        self._runtime.data.note(self.state, self.federation, self._refuse_if_outdated)

    def _note_samples(self, samples: int) -> None:
        """A task is made anew after a withdrawal, but its module may have read the data on import."""
        past = self.state.past_segments()
        if past and not self.state.traces() and samples >= (past[-1].samples() or 0):
            self._refuse_if_outdated("its task has no fewer samples than before, so may still hold them")
        if samples != self.state.samples():
            self.state.samples.put(samples)

    def _refuse_if_outdated(self, sign: str) -> None:
        """A process that started before the last withdrawal may have its records in memory."""
        past = self.state.past_segments()
        request = past[-1].withdrawal_request() if past else None
        if request and self._runtime.started_at < request.asked_at:
            raise DataError(
                f"{self.settings.name} has withdrawn records, and {sign}. No update was sent.",
                "Start the client again, with the records that remain. It is still a member.",
            )

    def _note_irregular(self, runner: "Runner", found: set[str]) -> None:
        agreed = self.momenta()
        prefixes = found | {prefix for prefix, _ in agreed.items() - (runner.layout.norms or {}).items()}
        if prefixes and (new := (prefixes & agreed.keys()) - set(self.state.irregular_norms())):
            self.state.irregular_norms.put(sorted({*self.state.irregular_norms(), *new}))
            log.warning(
                "The BatchNorm layer %s does not keep to the momentum that the server knows, so its "
                "statistics recover slowly after a case.",
                few_of(prefix.rstrip(".") for prefix in new),
            )

    def _update_from(self, runner: "Runner", start: Vector) -> Vector:
        arrays, update = runner.arrays(), np.empty_like(start)
        for (layer, change), (_, before) in zip(*map(runner.layout.views, (update, start)), strict=True):
            np.subtract(arrays[layer.name], before, out=change)
        self._note_irregular(runner, runner.state.norms_with_other_momentum() if runner.state else set())
        changes = self.layout.named(update) if self.layout.frozen else {}
        if thawed := [name for name in self.layout.frozen if changes[name].any()]:
            log.warning(
                "Training changes the frozen parameter %s. No update may, so that change is dropped. To keep "
                "it, make it a buffer on the server and on every client.",
                few_of(thawed),
            )
            for name in thawed:
                changes[name][...] = 0
        return update
