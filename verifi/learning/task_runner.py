"""Runs a user's task on the core's vectors, and holds it to its contract, with errors that name its line."""

import logging
import math
import operator
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, partial
from itertools import filterfalse
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from ..core.config import Config
from ..core.errors import TaskError
from ..core.layout import Arrays, Layout, Vector
from ..core.messages import Scored
from ..core.record import few_of
from ..core.scores import METRIC_NAME, MOST_METRICS, scores_of
from ..core.seeds import blas_threads, first_model_seed, repeatable
from .shared_base import SharedBase
from .task import MakeTask, Place, Task, is_float, layer_of, place_of_task, refuse_weight_decay
from .user_code import line_of_definition, located

if TYPE_CHECKING:
    from .torch_task import ModuleState

log = logging.getLogger(__name__)

_LARGEST = float(np.finfo(np.float32).max)
# No float16 holds this exactly.
_PROBE = np.float32(0.1234567)
_SAMPLES = "Return the number of samples, from 1."
_EVALUATION = 'Return None, or the number of samples and the metrics, as in (120, {"loss": 0.3}).'


def run_own_task(make: MakeTask, partition: int | None, config: Config, place: Place) -> "TaskRunner":
    """Every side makes its task under one seed, so a random base comes out the same everywhere."""
    refuse_weight_decay(config, "a task of your own")
    token, had_torch = place_of_task.set(place), "torch" in sys.modules
    try:
        with repeatable(first_model_seed(config.seed), config.training.threads):
            with located(f"Making the task of partition {partition}", make):
                task = make(partition)
            if not isinstance(task, Task):
                raise TaskError(
                    f"The task's function returns a {type(task).__name__}.{line_of_definition(make)}",
                    "Have it return an instance of a subclass of verifi.Task or verifi.TorchTask.",
                )
            runner = TaskRunner(task, config.training.threads, place.shared)
    finally:
        place_of_task.reset(token)
    # If the function has imported PyTorch, its generator could not be seeded before that.
    return runner if had_torch == ("torch" in sys.modules) else run_own_task(make, partition, config, place)


class TaskRunner:
    """Gives a user's task the methods with which a `Learner` holds a model. Use it inside `repeatable`."""

    def __init__(self, task: Task, threads: int, shared: SharedBase) -> None:
        """Finds the task's layout, and how it holds its weights."""
        self.task, self._threads = task, threads
        self._warned_of: set[str] = set()
        self.require("get_arrays", "set_arrays")
        arrays = self._numbers_from("get_arrays")
        self._shapes = {name: values.shape for name, values in arrays.items()}
        self._types = [(name, values.dtype) for name, values in arrays.items()]
        self._require_finite(arrays, "get_arrays", "Start from finite weights.")
        with located(self._name("get_arrays")):
            self.state: ModuleState | None = getattr(task, "_module_state", None)
        read = cache(partial(self._numbers_from, "get_frozen"))
        frozen = self.state.base if self.state and self._is_ours("get_frozen") else read()
        self._sums = self.state.base_sums(frozen) if self.state else {}
        base, self.nbytes = shared.adopt(frozen, read, self._sums if self._is_ours("get_frozen") else {})
        self.nbytes += sum(values.nbytes for values in arrays.values())
        if self.state and {layer.name: layer.shape for layer in self.state.layout.layers} == self._shapes:
            layout = self.state.layout
        else:
            # In the order of the names, since members' dictionaries need not agree on one.
            layers = [layer_of(name, arrays[name]) for name in sorted(arrays)]
            layout = Layout(layers=tuple(sorted(layers, key=lambda layer: layer.role != "weight")), norms={})
        if not layout.weights:
            self._refuse("get_arrays", "returns no weights to train", "Return at least one array of floats.")
        self.layout: Layout = layout.model_copy(update={"base": base})
        self.rounds_weights = self._probe({name: values.copy() for name, values in arrays.items()})
        self.is_as_made = True

    def load_afresh(self, model: Vector) -> None:
        self.is_as_made = False
        self._set_arrays(self.layout.named(model))

    def vector(self) -> Vector:
        return self.layout.joined(self.arrays())

    def train(self, round_number: int) -> int:
        samples = self._count(self._call("train", round_number), "train", _SAMPLES)
        now = self.state.base_sums(self._sums) if self.state and self._sums else {}
        if changed := [name for name, before in self._sums.items() if now.get(name) != before]:
            fix = "Let it require gradients from the start, or leave it alone."
            self._refuse("train", f"changes {few_of(changed)}, which is frozen and never travels", fix)
        return samples

    def has(self, method: str) -> bool:
        return getattr(type(self.task), method) is not getattr(Task, method) or method in vars(self.task)

    def require(self, *methods: str) -> None:
        for method in filterfalse(self.has, methods):
            cause = f"{type(self.task).__name__} has no method `{method}`."
            raise TaskError(cause + line_of_definition(type(self.task)), "Add it: see docs/own-model.md.")

    def arrays(self) -> Arrays:
        arrays = self._numbers_from("get_arrays")
        fix = "Keep every array's name and shape as it was at first."
        if odd := sorted(arrays.keys() ^ self._shapes.keys()):
            self._refuse("get_arrays", f"now {'adds' if odd[0] in arrays else 'lacks'} {odd[0]!r}", fix)
        for name, shape in self._shapes.items():
            if (now := arrays[name].shape) != shape:
                self._refuse("get_arrays", f"gives {name!r} the shape {now}, where it had {shape}", fix)
        self._require_finite(arrays, "train", "Lower the learning rate, or look for NaNs in the data.")
        return arrays

    def evaluate(self) -> Scored | None:
        if (result := self._call("evaluate")) is None:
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
        return Scored(**dict(scores_of(metrics)), samples=self._count(result[0], "evaluate", _EVALUATION))

    def _set_arrays(self, arrays: Arrays) -> None:
        # A user's method may keep its arrays and train them in place, and ours are views of a message.
        copy = not self._is_ours("set_arrays")
        self._call("set_arrays", {name: arrays[name].astype(kind, copy=copy) for name, kind in self._types})

    def _probe(self, first: Arrays) -> bool:
        """Whether the task rounds what it is given. A `set_arrays` that sets nothing would never learn."""
        weights = self.layout.weight_names
        shifts = {name: _PROBE * np.abs(first[name], dtype=np.float32) + _PROBE for name in weights}
        shifted = {name: np.asarray(shifts.pop(name) + first[name], np.float32) for name in weights}
        self._set_arrays(first | shifted)
        held = self.arrays()
        rounded = [name for name in weights if not np.array_equal(held[name], shifted[name])]
        for name in rounded:
            if not np.allclose(held[name], shifted[name], rtol=_PROBE / 4, atol=_PROBE / 4):
                fix = "`get_arrays` must return what `set_arrays` was given."
                self._refuse("set_arrays", f"does not set {name!r}", fix)
        self._set_arrays(first)
        return bool(rounded)

    def _call(self, method: str, *arguments: object) -> Any:
        function = getattr(self.task, method)
        try:
            with blas_threads(self._threads):
                return function(*arguments)
        except (Exception, SystemExit):
            with located(self._name(method), function, may_pass=method in ("train", "evaluate")):
                raise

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
            if name not in arrays or not (arrays[name].dtype.kind in "biuf" or is_float(arrays[name])):
                kind = f"{type(value).__name__} of {getattr(value, 'dtype', 'another type')}"
                self._refuse(method, f"returns a {kind} as {name!r}", fix)
        return arrays

    def _require_finite(self, arrays: Arrays, method: str, fix: str) -> None:
        for name, values in arrays.items():
            if values.size and not -_LARGEST <= float(values.min()) <= float(values.max()) <= _LARGEST:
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
            place = line_of_definition(self.task.evaluate).rstrip()
            log.warning(
                "%s returns %s as %r, which is left out.%s", self._name("evaluate"), number, name, place
            )
        return number

    def _is_ours(self, method: str) -> bool:
        return str(getattr(getattr(self.task, method), "__module__", "")).startswith("verifi.")

    def _name(self, method: str) -> str:
        return f"{type(self.task).__name__}.{method}"

    def _refuse(self, method: str, fault: str, fix: str) -> NoReturn:
        place = line_of_definition(getattr(self.task, "train" if self._is_ours(method) else method))
        raise TaskError(f"{self._name(method)} {fault}.{place}", fix)
