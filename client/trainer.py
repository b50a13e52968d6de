"""A client's work on its own task, whatever that is."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NoReturn

from ..core.errors import DataError, TaskError, UsageError, VerifiError
from ..core.layout import TASK_SCHEMA, Vector
from ..core.member.checks import is_made_alike
from ..core.member.conclusions import MarkerRules
from ..core.member.state import DataMetrics, FederationInfo
from ..core.messages import Scored
from ..core.record import few_of
from ..core.seeds import derive_seed
from ..learning.task_runner import TaskRunner
from ..learning.user_code import in_one_line
from .runtime import TrainingRuntime
from .state import ClientState

log = logging.getLogger(__name__)

_ONLY_ITS_APP = "Run that app, with its strategy wrapped in verifi.flower.Unlearning."


def finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def trainer_for(state: ClientState, runtime: TrainingRuntime, federation: FederationInfo) -> "LocalTrainer":
    if state.settings().in_flower_app:
        return _WithoutTask(state, runtime, federation)
    if federation.data_schema == TASK_SCHEMA:
        return LocalTrainer(state, runtime, federation)
    # Only here, since it needs PyTorch.
    from .built_in_trainer import BuiltInTrainer

    return BuiltInTrainer(state, runtime, federation)


class LocalTrainer:
    """Trains and measures for one member. What it returns has no tracer yet."""

    marker: MarkerRules | None = None
    """Only a classifier can be marked."""

    def __init__(self, state: ClientState, runtime: TrainingRuntime, federation: FederationInfo) -> None:
        assert federation.layout
        self.state = state
        self.settings = state.settings()
        self.federation = federation
        self.config = federation.config
        self.layout = federation.layout
        self._runtime = runtime
        runtime.follow(self.settings, state.segment(), state.is_withdrawing())

    def check_fitness(self, first_model: Vector) -> int | None:
        """Whatever would go wrong on leaving is said on joining. Returns the number of samples, if known."""
        self._refuse_chosen_marker()
        self.check_task()
        return None

    def check_task(self) -> None:
        """That it can be made, and has the federation's tensors and base."""
        with self._runtime.task(self.settings, self.federation):
            pass

    def can_make(self, first_model: Vector) -> bool:
        """Whether the seed or this member's own code gives that model. Raises `UsageError` without it."""
        if self.settings.shares_first_model:
            return True
        own = self._runtime.own_first_model(self.settings, self.federation)
        return is_made_alike(first_model, own, self.layout)

    def train(self, model: Vector, round_number: int, fraction: float = 1) -> tuple[Vector, int]:
        """The update, and the number of samples behind it."""
        seed = derive_seed(self.config.seed, round_number, self.settings.name)
        with self._turn(model, seed, fraction) as (runner, start):
            samples = runner.task.train(round_number)
            update = self._update_from(runner, start)
        if self.federation.data_schema == TASK_SCHEMA:
            self._note_samples(samples)
        return update, samples

    def score(self, model: Vector) -> Scored | None:
        with self._turn(model, self._private_seed("scoring")) as (runner, _):
            return runner.evaluate()

    def score_on_training_set(self, model: Vector) -> Scored | None:
        return self.score(model)

    def observe(self, model: Vector, round_number: int, generation: int) -> None:
        """Show the marker a model that came for training."""

    def mark(self, model: Vector, round_number: int) -> tuple[Vector, int, bool]:
        """A marking update, the number of samples behind it, and whether marking may end with it."""
        return *self.train(model, round_number), True

    def mask(self, model: Vector) -> tuple[Vector, int] | None:
        return None

    def ascend(self, model: Vector) -> tuple[Vector, int] | None:
        return None

    def metrics_of(self, model: Vector, *, fully: bool) -> DataMetrics:
        """`fully` adds every chosen metric, on the marks and on all of the client's data."""
        try:
            return self._measured(model, fully)
        except TaskError as error:
            log.warning("%s could not measure the model. %s", self.settings.name, error.cause)
            return DataMetrics(unmeasured="The task failed.")
        except UsageError as error:
            # A leaver may well have deleted its data, and the tracer needs none.
            log.warning("%s could not measure the model. %s", self.settings.name, error.cause)
            # Not the cause, which may name a file or quote a cell, since this goes into the receipt.
            return DataMetrics(unmeasured="The client's data or model could not be loaded.")
        except Exception as error:
            if isinstance(error, VerifiError) or not self.settings.tracer:
                raise
            log.warning("%s could not measure its marker (%s).", self.settings.name, in_one_line(error))
            log.debug("Where it failed:", exc_info=True)
            # Only the type, since this goes into the receipt.
            return DataMetrics(unmeasured=f"It failed with {type(error).__name__}.")

    def norms(self) -> Mapping[str, float | None]:
        """The BatchNorm layers, with their momenta."""
        return self.layout.norms or {}

    def warn_of_unread_options(self) -> None:
        """Those of the marker."""

    def _measured(self, model: Vector, fully: bool) -> DataMetrics:
        scores = self.score(model) if fully else None
        return DataMetrics(metrics={"held-out": dict(scores.by_name())} if scores else {})

    @contextmanager
    def _turn(self, model: Vector, seed: int, fraction: float = 1) -> Iterator[tuple[TaskRunner, Vector]]:
        with (
            self._runtime.task(self.settings, self.federation, fraction) as runner,
            runner.turn(model, seed, self.config.training.threads) as start,
        ):
            yield runner, start

    def _note_samples(self, samples: int) -> None:
        """A task is made anew after a withdrawal, but its module may have read the data on import."""
        if self._is_older_than_withdrawal() and not self.state.traces():
            before = self.state.past_segments()[-1].store.record("samples", int)
            if samples >= (before or 0):
                raise DataError(
                    f"{self.settings.name} has withdrawn records, and its task has no fewer samples than "
                    "before, so this process may still hold them. The update was not sent.",
                    "Start the client again. It is still a member.",
                )
        if samples != self.state.store.record("samples", int):
            self.state.store.put_record("samples", samples)

    def _is_older_than_withdrawal(self) -> bool:
        past = self.state.past_segments()
        request = past[-1].withdrawal_request() if past else None
        return request is not None and self._runtime.started_at < request.asked_at

    def _private_seed(self, purpose: str) -> int:
        """From the secret, so that the server cannot repeat its random choices."""
        return derive_seed(self.state.secret_for(purpose).hex())

    def _refuse_chosen_marker(self) -> None:
        if self.settings.marker_is_chosen and self.settings.marker != "none":
            raise UsageError(
                f"Marker {self.settings.marker} needs a classifier that VeriFi trains itself.",
                "Give --marker none. The tracer and the proof need no marker.",
            )

    def _note_irregular(self, prefixes: set[str]) -> None:
        if prefixes and (new := (prefixes & self.norms().keys()) - set(self.state.irregular_norms())):
            self.state.store.put_record("irregular-norms", sorted({*self.state.irregular_norms(), *new}))
            log.warning(
                "The BatchNorm layer %s does not keep to the momentum that the server knows, so only rt can "
                "end in 'erased'.",
                few_of(prefix.rstrip(".") for prefix in new),
            )

    def _update_from(self, runner: TaskRunner, start: Vector) -> Vector:
        update = runner.update_since(start)
        unlike_agreed = self.norms().items() - (runner.layout.norms or {}).items()
        self._note_irregular(runner.irregular_norms() | {prefix for prefix, _ in unlike_agreed})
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


class _WithoutTask(LocalTrainer):
    """Stands in for a Flower app, which trains and measures only when its own strategy asks."""

    def check_fitness(self, first_model: Vector) -> None:
        if self.federation.data_schema != TASK_SCHEMA:
            raise UsageError("This node runs verifi_mod, and the server is not its app's.", _ONLY_ITS_APP)

    def check_task(self) -> None:
        pass

    def can_make(self, first_model: Vector) -> bool:
        """The operator ships this node's code, and so its module. But the node's own copy may be trained."""
        return not self.state.store.has("gave-first-model")

    def score(self, model: Vector) -> None:
        return None

    def train(self, model: Vector, round_number: int, fraction: float = 1) -> NoReturn:
        raise UsageError(f"{self.settings.name} trains only in its own Flower app.", _ONLY_ITS_APP)
