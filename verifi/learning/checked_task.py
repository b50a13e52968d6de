"""Makes a user's task, and holds it to its contract. Every error names a line of the user's code."""

import logging
import math
import operator
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np

from ..core.config import Config
from ..core.errors import TaskError
from ..core.layout import Arrays, digest_of_tensors
from ..core.record import few_of
from ..core.scores import METRIC_NAME, MOST_METRICS
from ..core.seeds import first_model_seed
from ..data.repeatability import blas_threads, repeatable
from .task import MakeTask, Task, chosen_device, is_float
from .task_runner import TaskRunner, refuse_weight_decay
from .user_code import line_of_definition, located

log = logging.getLogger(__name__)

_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
# No float16 holds this exactly.
_PROBE = np.float32(0.1234567)
_SAMPLES = "Return the number of samples, from 1."
_EVALUATION = 'Return None, or the number of samples and the metrics, as in (120, {"loss": 0.3}).'


def run_own_task(
    make: MakeTask, partition: int | None, config: Config, device: tuple[str, int]
) -> "OwnTaskRunner":
    """Every side makes its task under one seed, so a random base comes out the same everywhere."""
    refuse_weight_decay(config, "a task of your own")
    token = chosen_device.set(device)
    try:
        had_torch = "torch" in sys.modules
        task = _made(make, partition, config)
        if not had_torch and "torch" in sys.modules:
            # The function has imported PyTorch, whose generator could not be seeded before that.
            task = _made(make, partition, config)
    finally:
        chosen_device.reset(token)
    return OwnTaskRunner(task, task.layout, rounds_weights=task.rounds_weights)


def _made(make: MakeTask, partition: int | None, config: Config) -> "CheckedTask":
    with repeatable(first_model_seed(config.seed), config.training.threads):
        with located(f"Making the task of partition {partition}", make):
            task = make(partition)
        if not isinstance(task, Task):
            raise TaskError(
                f"The task's function returns a {type(task).__name__}.{line_of_definition(make)}",
                "Have it return an instance of a subclass of verifi.Task or verifi.TorchTask.",
            )
        return CheckedTask(task, config.training.threads)


class OwnTaskRunner(TaskRunner):
    """Runs a user's task."""

    task: "CheckedTask"


class CheckedTask(Task):
    """Passes every call on to a user's task, and checks what comes back."""

    def __init__(self, task: Task, threads: int) -> None:
        self._task = task
        self._threads = threads
        self._warned_of: set[str] = set()
        self.require("get_arrays", "set_arrays")
        arrays = self._numbers_from("get_arrays")
        self._shapes = {name: values.shape for name, values in arrays.items()}
        self._types = {name: values.dtype for name, values in arrays.items()}
        self._require_finite(arrays, "get_arrays", "Start from finite weights.")
        frozen = self._numbers_from("get_frozen")
        self.nbytes = sum(values.nbytes for part in (arrays, frozen) for values in part.values())
        with located(self._name("get_arrays")):
            layout = task._layout_of(arrays)
        if not layout.weights:
            self._refuse("get_arrays", "returns no weights to train", "Return at least one array of floats.")
        self.layout = layout.model_copy(update={"base": digest_of_tensors(frozen) if frozen else None})
        self.rounds_weights = self._probe({name: values.copy() for name, values in arrays.items()})

    @property
    def original(self) -> Task:
        return self._task

    def place(self) -> str:
        """Where its class is defined, as the end of a message."""
        return line_of_definition(type(self._task))

    def require(self, *methods: str) -> None:
        kind = type(self._task)
        for method in methods:
            if getattr(kind, method) is getattr(Task, method) and method not in vars(self._task):
                raise TaskError(
                    f"{kind.__name__} has no method `{method}`.{self.place()}",
                    "Add it: see docs/own-model.md.",
                )

    def get_arrays(self) -> Arrays:
        arrays, fix = (
            self._numbers_from("get_arrays"),
            "Keep every array's name and shape as it was at first.",
        )
        if odd := sorted(arrays.keys() ^ self._shapes.keys()):
            self._refuse("get_arrays", f"now {'adds' if odd[0] in arrays else 'lacks'} {odd[0]!r}", fix)
        for name, shape in self._shapes.items():
            if (now := arrays[name].shape) != shape:
                self._refuse("get_arrays", f"gives {name!r} the shape {now}, where it had {shape}", fix)
        self._require_finite(arrays, "train", "Lower the learning rate, or look for NaNs in the data.")
        return arrays

    def set_arrays(self, arrays: Arrays) -> None:
        # The task may keep its arrays and train them in place, and ours are views of a message.
        must_copy = not self._task._copies_arrays()
        self._call(
            "set_arrays", {n: arrays[n].astype(kind, copy=must_copy) for n, kind in self._types.items()}
        )

    def train(self, round_number: int) -> int:
        samples = self._count(self._call("train", round_number), "train", _SAMPLES)
        if changed := self._task._changed_frozen():
            fix = "Let it require gradients from the start, or leave it alone."
            self._refuse("train", f"changes {few_of(changed)}, which is frozen and never travels", fix)
        return samples

    def evaluate(self) -> tuple[int, dict[str, float]] | None:
        result = self._call("evaluate")
        if result is None:
            return None
        if not (isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Mapping)):
            self._refuse("evaluate", f"returns {result!r:.80}", _EVALUATION)
        if isinstance(result[0], int | np.integer) and not result[0]:
            return None
        if "loss" not in result[1]:
            self._refuse("evaluate", 'returns no "loss"', _EVALUATION)
        if len(result[1]) > MOST_METRICS:
            self._refuse("evaluate", f"returns {len(result[1])} metrics", f"The limit is {MOST_METRICS}.")
        metrics = {name: self._metric(name, value) for name, value in result[1].items()}
        return self._count(result[0], "evaluate", _EVALUATION), metrics

    def _may_evaluate(self, between_batches: Callable[[], None]) -> bool:
        return self._task._may_evaluate(between_batches)

    def _irregular_norms(self) -> set[str]:
        return self._task._irregular_norms()

    def _probe(self, first: Arrays) -> bool:
        """Whether the task rounds what it is given. A `set_arrays` that sets nothing would never learn."""
        weights = self.layout.weight_names
        shifted = {
            name: _PROBE * np.abs(first[name], dtype=np.float32) + _PROBE + first[name] for name in weights
        }
        shifted = {name: np.asarray(values, np.float32) for name, values in shifted.items()}
        self.set_arrays(first | shifted)
        held = self.get_arrays()
        rounded = [name for name in weights if not np.array_equal(held[name], shifted[name])]
        for name in rounded:
            if not np.allclose(held[name], shifted[name], rtol=_PROBE / 4, atol=_PROBE / 4):
                fix = "`get_arrays` must return what `set_arrays` was given."
                self._refuse("set_arrays", f"does not set {name!r}", fix)
        self.set_arrays(first)
        return bool(rounded)

    def _call(self, method: str, *arguments: object) -> Any:
        function, is_work = getattr(self._task, method), method in ("train", "evaluate")
        with located(self._name(method), function, may_pass=is_work), blas_threads(self._threads):
            return function(*arguments)

    def _numbers_from(self, method: str) -> Arrays:
        result, fix = self._call(method), "Return a dict from names to NumPy arrays of numbers."
        if not isinstance(result, Mapping):
            self._refuse(method, f"returns a {type(result).__name__}", fix)
        arrays = {}
        for name, value in result.items():
            if not isinstance(name, str) or name == "__metadata__":
                self._refuse(method, f"names an array {name!r:.60}", fix)
            with suppress(TypeError, ValueError, RuntimeError):
                arrays[name] = np.asarray(value)
            if name not in arrays or not (is_float(arrays[name]) or arrays[name].dtype.kind in "biu"):
                kind = f"{type(value).__name__} of {getattr(value, 'dtype', 'another type')}"
                self._refuse(method, f"returns a {kind} as {name!r}", fix)
        return arrays

    def _require_finite(self, arrays: Arrays, method: str, fix: str) -> None:
        for name, values in arrays.items():
            if (
                values.size
                and not -_LARGEST_FLOAT32 <= float(values.min()) <= float(values.max()) <= _LARGEST_FLOAT32
            ):
                self._refuse(method, f"leaves a non-finite value (a NaN or an infinity) in {name!r}", fix)

    def _count(self, value: Any, method: str, fix: str) -> int:
        with suppress(TypeError):
            if not isinstance(value, bool) and 1 <= (count := operator.index(value)) < 2**31:
                return count
        return self._refuse(method, f"returns {value!r:.60} for the number of samples", fix)

    def _metric(self, name: object, value: Any) -> float:
        if not (isinstance(name, str) and re.fullmatch(METRIC_NAME, name)):
            self._refuse("evaluate", f"names a metric {name!r:.80}", "Use up to 64 printable characters.")
        try:
            number = float(value.item() if hasattr(value, "item") else value)
        except (TypeError, ValueError, RuntimeError):
            self._refuse("evaluate", f"returns {value!r:.60} as {name!r}", "Each metric must be one number.")
        # The server's model may be at fault, and must not stop a member that way.
        if not math.isfinite(number) and name not in self._warned_of:
            self._warned_of.add(name)
            place = line_of_definition(self._task.evaluate).rstrip()
            log.warning(
                "%s returns %s as %r, which is left out.%s", self._name("evaluate"), number, name, place
            )
        return number

    def _name(self, method: str) -> str:
        return f"{type(self._task).__name__}.{method}"

    def _refuse(self, method: str, fault: str, fix: str) -> NoReturn:
        function = getattr(self._task, method)
        is_ours = getattr(function, "__module__", "").startswith("verifi.")
        place = line_of_definition(self._task.train if is_ours else function)
        raise TaskError(f"{self._name(method)} {fault}.{place}", fix)
