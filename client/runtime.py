"""The tasks of all clients in one process."""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

from ..core.config import Config
from ..core.errors import ConfigError, UsageError
from ..core.layout import TASK_SCHEMA, Vector
from ..core.member.state import FederationInfo
from ..learning.checked_task import OwnTaskRunner, run_own_task
from ..learning.task_runner import TaskRunner
from ..learning.task_spec import TaskSpec
from .state import ClientSettings

if TYPE_CHECKING:
    from .built_in_runtime import BuiltInRuntime

KEPT_TASK_BYTES = 1 << 30
"""Each of a user's tasks has a model of its own. Beyond this, those that were used longest ago are let go."""


class TrainingRuntime:
    """Makes each client's task once. The clients in a process take turns at theirs."""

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
        self._withdrawn = withdrawn or {}
        self._stages: dict[str, tuple[int, bool]] = {}
        self.started_at = time.time()
        self._worker = worker
        self._spec = spec or TaskSpec()
        self.has_own_data = self._spec.train is not None
        self._device = device
        self._lock = threading.RLock()
        self._own_tasks: dict[str, OwnTaskRunner] = {}

    @cached_property
    def built_in(self) -> "BuiltInRuntime":
        # Only here, since it needs PyTorch.
        from .built_in_runtime import BuiltInRuntime

        return BuiltInRuntime(self._spec, self._device, self._worker, self._lock)

    def follow(self, settings: ClientSettings, segment: int, is_withdrawing: bool) -> None:
        """Data is read again when a withdrawal begins, and when it ends, since more may have gone by then."""
        name, now = settings.name, (segment, is_withdrawing)
        with self._lock:
            if self._stages.get(name) == now:
                return
            self._stages[name] = now
            if name in self._withdrawn:
                begun = self._withdrawn[name][: segment - 1 + is_withdrawing]
                self.built_in.leave_out(name, [position for each in begun for position in each])
            elif now != (1, False):
                self._own_tasks.pop(name, None)
                if not self.has_task(settings):
                    self.built_in.forget_data()

    def has_task(self, settings: ClientSettings) -> bool:
        return settings.in_flower_app or (self._spec.task or settings.task) is not None

    def own_task(self, settings: ClientSettings, config: Config) -> OwnTaskRunner | None:
        make = self._spec.task or settings.task
        if make is None:
            return None
        with self._lock:
            runner = self._own_tasks.pop(settings.name, None)
            if runner is None:
                self._make_room()
                runner = run_own_task(
                    make, settings.partition, config, (self._device or settings.device, self._worker)
                )
                runner.task.require("train")
            self._own_tasks[settings.name] = runner
        return runner

    @contextmanager
    def task(
        self, settings: ClientSettings, federation: FederationInfo, fraction: float = 1
    ) -> Iterator[TaskRunner]:
        """A turn at this client's task. Only the built-in one can train for a `fraction` of a round."""
        with self._lock:
            if federation.data_schema != TASK_SCHEMA:
                if self._spec.task:
                    raise UsageError(
                        f"{settings.name} joined a federation that trains no task of its members' own.",
                        "Leave task= out.",
                    )
                yield self.built_in.task(settings, federation, fraction).runner()
                return
            runner = self.own_task(settings, federation.config)
            if runner is None:
                raise UsageError(
                    f"The federation trains a task of its members' own, and {settings.name} was given none.",
                    "Give --task MODULE:FUNCTION, or pass task=.",
                )
            assert federation.layout
            if difference := runner.layout.difference_from(federation.layout):
                raise ConfigError(
                    f"The task of {settings.name} is not the federation's: {difference}."
                    f"{runner.task.place()}",
                    "Use the same model as the server.",
                )
            yield runner

    def own_first_model(self, settings: ClientSettings, federation: FederationInfo) -> Vector:
        """As the server would make it with this member's code."""
        if federation.data_schema != TASK_SCHEMA:
            return self.built_in.own_first_model(settings, federation)
        with self._lock:
            if (used := self._own_tasks.get(settings.name)) and not used.is_as_made:
                del self._own_tasks[settings.name]
            with self.task(settings, federation) as runner:
                return runner.vector()

    def _make_room(self) -> None:
        """For one more of the same size."""
        sizes = [runner.task.nbytes for runner in self._own_tasks.values()]
        while self._own_tasks and (len(self._own_tasks) + 1) * max(sizes) > KEPT_TASK_BYTES:
            del self._own_tasks[next(iter(self._own_tasks))]
