"""Runs a strategy's `start`, which the app may have overridden, with the wrapper's hooks in its loop."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from flwr.serverapp.strategy import Strategy

_HOOKS = "configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate"
_FLOWERS = dict(list(inspect.signature(Strategy.start).parameters.items())[1:])


class Start:
    """Holds one call's arguments by name. What a `*args` or `**kwargs` takes is for Flower's `start`."""

    def __init__(self, strategy: Strategy, arguments: Sequence[Any], options: Mapping[str, Any]) -> None:
        signature = inspect.signature(strategy.start)
        signature.bind(*arguments, **options)
        every = signature.parameters.values()
        known = {
            each.name: each for each in every if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        }
        names = [name for name, each in known.items() if each.kind != each.KEYWORD_ONLY]
        if len(known) < len(every):
            names, known = names + [name for name in _FLOWERS if name not in known], _FLOWERS | known
        self._strategy, self._in_order = strategy, dict(zip(names, arguments, strict=False))
        self._further, self._options = arguments[len(names) :], dict(options)
        self._defaults = {
            name: each.default for name, each in known.items() if each.default is not each.empty
        }

    def get(self, name: str) -> Any:
        return (self._defaults | self._in_order | self._options).get(name)

    def put(self, name: str, value: object) -> None:
        (self._in_order if name in self._in_order else self._options)[name] = value

    def run(self, wrapper: Strategy) -> Any:
        """On a twin that shares the strategy's attributes, so that the strategy keeps its own hooks."""
        kind = type(self._strategy)
        hooks = {name: property(lambda _, name=name: getattr(wrapper, name)) for name in _HOOKS}  # type: ignore[misc]
        twin: Any = object.__new__(type(kind.__name__, (kind,), hooks))
        object.__setattr__(twin, "__dict__", vars(self._strategy))
        return twin.start(*self._in_order.values(), *self._further, **self._options)
