"""Finds all the state that a strategy has, and puts it back as it was."""

import re
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict
from flwr.common import Parameters, ndarrays_to_parameters
from flwr.server import ClientManager
from flwr.server import strategy as legacy
from flwr.serverapp import Grid
from flwr.serverapp import strategy as current

from .treatment import is_spent, nested

_STANDARD = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib")})
# Not only this interpreter's: a SuperLink installs each run's libraries in an environment of their own.
_INSTALLED = re.compile(r"[/\\](site|dist)-packages[/\\]")
_RECORDS = ArrayRecord, ConfigRecord, MetricRecord, RecordDict, Parameters
_FLOWERS_STATE = current.Strategy, legacy.Strategy, *_RECORDS
_NUMBER = int | float | None
_NO_STATE = type, FunctionType, ModuleType, Grid, ClientManager


class Snapshot:
    """Holds the state that can be reached from a strategy, as it was before the strategy saw any update.

    It is restored in place, since the app may share a model or a list with its strategy. Objects of other
    libraries, such as files and loggers, stay as they are, except PyTorch's modules and optimisers.
    """

    def __init__(self, strategy: object) -> None:
        self._packages = {
            kind.__module__.partition(".")[0] for each in nested(strategy) for kind in type(each).__mro__
        }
        self._packages -= {"flwr", *sys.stdlib_module_names}
        self._steps: list[Callable[[], object]] = []
        self.objects: dict[str, MutableMapping[str, Any]] = {}
        """The attributes of each, by a path that is the same in every run."""
        self._numbers: dict[str, tuple[dict[Any, Any], Any, float | None]] = {}
        seen, waiting = set(), [("strategy", strategy)]
        while waiting:
            path, value = waiting.pop()
            if id(value) not in seen:
                seen.add(id(value))
                waiting += self._save(path, value)

    def restore(self) -> None:
        for step in self._steps:
            step()

    def numbers(self) -> dict[str, float | None]:
        """Those that have changed, such as a learning rate."""
        now = ((path, owner.get(key), first) for path, (owner, key, first) in self._numbers.items())
        return {path: value for path, value, first in now if isinstance(value, _NUMBER) and value != first}

    def set_numbers(self, changed: Mapping[str, float | None]) -> None:
        for path, (owner, key, first) in self._numbers.items():
            if key in owner and isinstance(owner[key], _NUMBER):
                owner[key] = changed.get(path, first)

    def _save(self, path: str, value: Any) -> Iterator[tuple[str, object]]:
        """Gives what the value holds."""
        if isinstance(value, dict):
            self._steps.append(partial(_restore, value, dict(value)))
            for place, (key, each) in enumerate(value.items()):
                if not is_spent(key):
                    yield (inner := f"{path}/{key if isinstance(key, str | int) else place}"), each
                    if isinstance(each, _NUMBER):
                        self._numbers[inner] = value, key, each
        elif isinstance(value, list | deque | set | tuple):
            if not isinstance(value, tuple):
                self._steps.append(partial(refill, value, [*value]))
            yield from ((f"{path}/{place}", each) for place, each in enumerate(value))
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and not isinstance(value, np.memmap):
                self._steps.append(partial(np.copyto, value, value.copy()))
        elif (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            saved = value.detach().clone()
            self._steps.append(lambda: setattr(value, "data", saved.clone()))
        elif self._holds_state(value):
            if not isinstance(value, _RECORDS):
                self.objects[path] = vars(value)
            yield path, vars(value)

    def _holds_state(self, value: object) -> bool:
        kind = type(value)
        if isinstance(value, _NO_STATE) or not hasattr(value, "__dict__"):
            return False
        source = getattr(sys.modules.get(kind.__module__), "__file__", None)
        is_the_apps = kind.__module__.partition(".")[0] in self._packages or not (
            source is None or source.startswith(_STANDARD) or _INSTALLED.search(source)
        )
        return is_the_apps or isinstance(value, _FLOWERS_STATE) or hasattr(kind, "load_state_dict")


def _restore(mapping: dict[Any, Any], items: dict[Any, Any]) -> None:
    refill(mapping, items | {key: value for key, value in mapping.items() if is_spent(key)})


def refill(container: Any, items: Any) -> None:
    """In place, since the app may share it."""
    is_mapping = isinstance(container, Mapping)
    before = dict(container) if is_mapping else {}
    container.clear()
    if not is_mapping:
        (container.update if isinstance(container, set) else container.extend)(items)
    # A Counter's `update` would add, and an optimiser holds on to its module's parameters.
    for key, value in items.items() if is_mapping else ():
        if is_kept := type(before.get(key)).__name__ == "Parameter" and type(value).__name__ == "Tensor":
            before[key].data = value
        container[key] = before[key] if is_kept else value


def restart_optimisers(strategy: object, model: ArrayRecord) -> None:
    """Flower's server optimisers keep a model of their own, and would take any other for a gradient."""
    for each in nested(strategy):
        if isinstance(each, current.FedAvgM):
            each.current_arrays = each.momentum_vector = None
        elif isinstance(each, current.FedAdagrad | current.FedAdam | current.FedYogi):
            each.m_t = each.v_t = None
        elif isinstance(each, legacy.FedOpt):
            each.current_weights, each.m_t, each.v_t = model.to_numpy_ndarrays(), None, None
        elif isinstance(each, legacy.FedAvgM):
            arrays = model.to_numpy_ndarrays()
            each.initial_parameters = ndarrays_to_parameters(arrays)
            each.momentum_vector = [np.zeros_like(values) for values in arrays]
