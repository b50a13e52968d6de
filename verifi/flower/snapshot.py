"""Starts a strategy over for a replay, so that it remembers nothing of a leaver."""

import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterator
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

from .treatment import nested

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")})
_RECORDS = ArrayRecord, ConfigRecord, MetricRecord, RecordDict, Parameters
_FLOWERS_STATE = current.Strategy, legacy.Strategy, *_RECORDS
_NO_STATE = type, FunctionType, ModuleType, Grid, ClientManager


class Snapshot:
    """Holds the state that can be reached from a strategy, as it was before the strategy saw any update.

    It is restored in place, since the app may share a model or a list with its strategy. Objects of other
    libraries, such as files and loggers, stay as they are, except PyTorch's modules and optimisers.
    """

    def __init__(self, strategy: object, *others: object) -> None:
        self._packages = {
            kind.__module__.partition(".")[0] for each in nested(strategy) for kind in type(each).__mro__
        }
        self._packages -= {"flwr", *sys.stdlib_module_names}
        self._steps: list[Callable[[], object]] = []
        # Privacy that was spent stays spent.
        seen = {id(each.accountant) for each in nested(strategy) if hasattr(each, "accountant")}
        waiting = [strategy, *others]
        while waiting:
            if id(value := waiting.pop()) not in seen:
                seen.add(id(value))
                waiting += self._save(value)

    def restore(self) -> None:
        for step in self._steps:
            step()

    def _save(self, value: Any) -> Iterator[object]:
        """Gives what the value holds."""
        if isinstance(value, dict):
            self._steps += [value.clear, partial(_refill, value, dict(value))]
            yield from value.values()
        elif isinstance(value, list | deque | set):
            refill = value.update if isinstance(value, set) else value.extend
            self._steps += [value.clear, partial(refill, [*value])]
            yield from value
        elif isinstance(value, tuple):
            yield from value
        elif isinstance(value, np.ndarray):
            if value.flags.writeable and not isinstance(value, np.memmap):
                self._steps.append(partial(np.copyto, value, value.copy()))
        elif (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
            saved = value.detach().clone()
            self._steps.append(lambda: setattr(value, "data", saved.clone()))
        elif self._holds_state(value):
            yield vars(value)

    def _holds_state(self, value: object) -> bool:
        kind = type(value)
        if isinstance(value, _NO_STATE) or not hasattr(value, "__dict__"):
            return False
        source = getattr(sys.modules.get(kind.__module__), "__file__", None)
        is_the_apps = kind.__module__.partition(".")[0] in self._packages or not (
            source is None or source.startswith(_LIBRARIES)
        )
        return is_the_apps or isinstance(value, _FLOWERS_STATE) or hasattr(kind, "load_state_dict")


def _refill(mapping: dict[Any, Any], items: dict[Any, Any]) -> None:
    # A Counter's `update` would add.
    for key, value in items.items():
        mapping[key] = value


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
