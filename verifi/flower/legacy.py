"""The strategy wrapper, for the strategies of `flwr.server.strategy`.

A run speaks only the Message API. So the wrapper translates for Flower's legacy server on the outside, and
`_AsMessages` for the app's strategy on the inside.
"""

import inspect
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType
from flwr.common import Code, Parameters, Scalar
from flwr.compat.common import recorddict_compat as compat
from flwr.server import ClientManager, History, Server
from flwr.server.client_proxy import ClientProxy
from flwr.server.criterion import Criterion
from flwr.server.strategy import Strategy
from flwr.server.workflow import DefaultWorkflow

from ..core.errors import UsageError
from .nodes import VisibleNodes
from .server import Run
from .wrapper import Wrapper

log = logging.getLogger(__name__)

_Evaluation = tuple[float | None, dict[str, Scalar]]
_Pairs = list[tuple[ClientProxy, Any]]
"""Nodes, each with its instruction or its result."""
_to_parameters = partial(compat.arrayrecord_to_parameters, keep_input=True)


def _to_record(parameters: Parameters) -> ArrayRecord:
    return compat.parameters_to_arrayrecord(parameters, True) if parameters.tensors else ArrayRecord()


class LegacyUnlearning(Wrapper, Strategy):
    """Is what `Unlearning` returns for a legacy strategy, and takes the same arguments."""

    strategy: Strategy
    _callers: Parameters
    """The object in which Flower's server keeps the model."""

    def __repr__(self) -> str:
        return f"Unlearning({self.strategy!r})"

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        if run := self._live_run():
            run.close()
        initial = self.strategy.initialize_parameters(client_manager)
        if initial is None and not self._setup.has_members():
            log.warning(
                "A node will supply the first model. Whatever that holds of its data is never unlearned."
            )
            return None
        run = self._begin_on(client_manager, initial)
        if run.only_takes_notices:
            run.take_last_notices()
        return self._handed(run.hand_over()) if run.has_stored_model else initial

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> _Pairs:
        run, self._callers = self._live_run() or self._begin_on(client_manager, parameters), parameters
        messages = run.configure_train(server_round, _to_record(parameters))
        if not messages:
            # Flower then skips `aggregate_fit`.
            self._put_in_place(self._aggregated(run, server_round, [])[0])
        return self._inner.instructions(messages, compat.recorddict_to_fitins)

    def aggregate_fit(
        self, server_round: int, results: _Pairs, failures: list[Any]
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        run, convert = self._run_for("fit"), partial(compat.fitres_to_recorddict, keep_input=True)
        replies = self._inner.replies(results, failures, convert)
        arrays, metrics = self._aggregated(run, server_round, replies)
        return None if arrays is None else self._handed(arrays), metrics or {}

    def evaluate(self, server_round: int, parameters: Parameters) -> Any:
        if run := self._live_run():
            return run.evaluate(server_round, _to_record(parameters))
        return self.strategy.evaluate(server_round, parameters)

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> _Pairs:
        if (run := self._live_run()) is None:
            return self.strategy.configure_evaluate(server_round, parameters, client_manager)
        messages = run.configure_evaluate(server_round, _to_record(parameters))
        if not messages and server_round == run.last:
            self._finish(run)
        return self._inner.instructions(messages, compat.recorddict_to_evaluateins)

    def aggregate_evaluate(self, server_round: int, results: _Pairs, failures: list[Any]) -> _Evaluation:
        if (run := self._live_run()) is None:
            return self.strategy.aggregate_evaluate(server_round, results, failures)
        replies = self._inner.replies(results, failures, compat.evaluateres_to_recorddict)
        evaluation: _Evaluation = run.aggregate_evaluate(server_round, replies)
        if server_round == run.last:
            run.end_cases()
            self._put_in_place(run.hand_over_if_changed())
            self._finish(run)
        return evaluation

    def _finish(self, run: Run) -> None:
        added, is_unrepaired = run.finish()
        if history := self._history:
            vars(history).update(
                added_rounds={n: each.repeats for n, each in added.items()}, unrepaired=is_unrepaired
            )
            for number, each in added.items():
                history.add_metrics_distributed_fit(number, each.metrics or {})

    def _begin_on(self, manager: ClientManager, initial: Parameters | None) -> Run:
        while not (proxies := list(manager.all().values())):
            manager.wait_for(1, 1)
        if not hasattr(proxies[0], "grid"):
            raise UsageError(
                "These clients run no ClientApp, and so no mod.", "Start the app with `flwr run`."
            )
        setup, self._callers = self._setup, Parameters([], "")
        rounds, setup.timeout, self._history = _plan_of_flowers_loop()
        setup.hooks = self._inner = _AsMessages(self.strategy, manager, setup.timeout)
        setup.evaluate_config = ConfigRecord()
        setup.evaluate_fn = lambda number, arrays: self.strategy.evaluate(number, _to_parameters(arrays))
        # A legacy app has no phases: each run goes on from the folder.
        return self._begin(proxies[0].grid, _to_record(initial) if initial else None, rounds, in_phases=False)

    def _aggregated(self, run: Run, number: int, replies: list[Message]) -> tuple[ArrayRecord | None, Any]:
        arrays, metrics = run.aggregate_train(number, replies)
        if number == run.last and not run.only_takes_notices:
            run.take_last_notices()
            arrays = run.hand_over_if_changed() or arrays
        return arrays, metrics

    def _handed(self, arrays: ArrayRecord) -> Parameters:
        self._callers = _to_parameters(arrays)
        return self._callers

    def _put_in_place(self, arrays: ArrayRecord | None) -> None:
        """Where a hook cannot return a model, Flower's server must still not keep one that holds a leaver."""
        if arrays is not None:
            self._callers.tensors = _to_parameters(arrays).tensors


def _plan_of_flowers_loop() -> tuple[int | None, float | None, History | None]:
    """Its rounds, timeout and history. A legacy strategy is not told them, so they come from the stack."""
    frame = inspect.currentframe()
    while frame:
        if frame.f_code is Server.fit.__code__:
            return frame.f_locals["num_rounds"], frame.f_locals["timeout"], frame.f_locals["history"]
        if frame.f_code is DefaultWorkflow.__call__.__code__:
            return frame.f_locals["context"].config.num_rounds, None, frame.f_locals["context"].history
        frame = frame.f_back
    return None, None, None


class _AsMessages:
    """Gives a legacy strategy the hooks of the Message API, translating as Flower's legacy server does."""

    weighted_by_key = "num_examples"

    def __init__(self, strategy: Strategy, manager: ClientManager, timeout: float | None) -> None:
        self._strategy, self._manager, self._timeout = strategy, manager, timeout
        self._proxies: dict[int, ClientProxy] = {}
        self._sent: dict[int, Message] = {}
        self._failures: list[Any] = []
        """Those that Flower's server has found in the replies to come."""
        self.configure_train = partial(self._configure, MessageType.TRAIN)
        self.configure_evaluate = partial(self._configure, MessageType.EVALUATE)

    def aggregate_train(self, number: int, replies: Sequence[Message]) -> tuple[ArrayRecord | None, Any]:
        results = self._results(replies, partial(compat.recorddict_to_fitres, keep_input=True))
        parameters, metrics = self._strategy.aggregate_fit(number, *results)
        return None if parameters is None else _to_record(parameters), metrics

    def aggregate_evaluate(self, number: int, replies: Sequence[Message]) -> _Evaluation:
        results = self._results(replies, compat.recorddict_to_evaluateres)
        return self._strategy.aggregate_evaluate(number, *results)

    def instructions(self, messages: list[Message], convert: Callable[..., Any]) -> _Pairs:
        """For Flower's server, which carries the app's own rounds."""
        self._sent = {message.metadata.dst_node_id: message for message in messages}
        return [(self._proxies[node], convert(each.content, True)) for node, each in self._sent.items()]

    def replies(self, results: _Pairs, failures: list[Any], convert: Callable[..., Any]) -> list[Message]:
        self._failures = list(failures)
        if errors := [each for each in failures if isinstance(each, BaseException)]:
            # Flower's legacy server only counts them.
            log.warning("%d of the nodes failed. The first: %r", len(errors), str(errors[0])[:500])
        return [Message(convert(result), reply_to=self._sent[proxy.node_id]) for proxy, result in results]

    def _configure(self, kind: str, number: int, arrays: ArrayRecord, _: Any, nodes: Any) -> list[Message]:
        is_fit, strategy = kind == MessageType.TRAIN, self._strategy
        configure = strategy.configure_fit if is_fit else strategy.configure_evaluate
        convert: Any = compat.fitins_to_recorddict if is_fit else compat.evaluateins_to_recorddict
        chosen: _Pairs = configure(number, _to_parameters(arrays), _MembersManager(self._manager, nodes))
        known = (*self._manager.all().values(), *(proxy for proxy, _ in chosen))
        self._proxies = {proxy.node_id: proxy for proxy in known}
        # Most strategies give every node the same instruction.
        distinct = {id(instruction): instruction for _, instruction in chosen}
        contents = {key: convert(instruction, True) for key, instruction in distinct.items()}
        return [
            Message(contents[id(each)], proxy.node_id, kind, ttl=self._timeout, group_id=str(number))
            for proxy, each in chosen
        ]

    def _results(self, replies: Sequence[Message], convert: Callable[..., Any]) -> tuple[_Pairs, list[Any]]:
        results: _Pairs = []
        failures, self._failures = self._failures, []
        for reply in replies:
            if reply.has_error():
                failures.append(ValueError(reply.error.reason))
            else:
                result = self._proxies[reply.metadata.src_node_id], convert(reply.content)
                (results if result[1].status.code == Code.OK else failures).append(result)
        return results, failures


class _Among(Criterion):
    def __init__(self, nodes: Mapping[int, str], criterion: Criterion | None) -> None:
        self._nodes, self._criterion = nodes, criterion

    def select(self, client: ClientProxy) -> bool:
        return client.node_id in self._nodes and (self._criterion is None or self._criterion.select(client))


class _MembersManager(ClientManager):
    """Presents the visible nodes through the app's own client manager, which may sample in its own way."""

    register: Any = property(attrgetter("_manager.register"))
    unregister: Any = property(attrgetter("_manager.unregister"))

    def __init__(self, manager: ClientManager, nodes: VisibleNodes) -> None:
        self._manager, self._nodes = manager, nodes

    def __getattr__(self, name: str) -> Any:
        return getattr(self._manager, name)

    def __len__(self) -> int:
        return self.num_available()

    def num_available(self) -> int:
        """For a strategy that waits in a loop of its own, the nodes that will not come count too."""
        not_coming = self._nodes.not_coming() if self._nodes.is_waiting(0) else 0
        return len(self._nodes.names()) + not_coming

    def all(self) -> dict[str, ClientProxy]:
        names = self._nodes.names()
        return {cid: proxy for cid, proxy in self._manager.all().items() if proxy.node_id in names}

    def wait_for(self, num_clients: int, timeout: int = 86400) -> bool:
        deadline, nodes = time.monotonic() + timeout, self._nodes
        while (count := len(nodes.names())) < nodes.lowered(num_clients):
            if time.monotonic() > deadline:
                return False
            if nodes.is_waiting(num_clients):
                nodes.dispatcher.remind(f"The strategy waits for {num_clients} nodes, and has {count}.")
            time.sleep(0.1)
        return True

    def sample(
        self, num_clients: int, min_num_clients: int | None = None, criterion: Any = None, **options: Any
    ) -> list[ClientProxy]:
        self.wait_for(num_clients if min_num_clients is None else min_num_clients)
        names, size = self._nodes.names(), self._nodes.lowered(num_clients)
        hidden = sum(proxy.node_id not in names for proxy in self._manager.all().values())
        # Flower replaces the instance's method with one that hides its signature.
        takes_criterion = "criterion" in inspect.signature(type(self._manager).sample).parameters
        if criterion or (hidden and takes_criterion):
            options["criterion"], hidden = _Among(names, criterion), 0
        # The waiting is done, and the manager's own would know nothing of leavers.
        sampled = self._manager.sample(size + hidden, 0, **options)
        members = [proxy for proxy in sampled if proxy.node_id in names]
        return members[:size] if hidden else members
