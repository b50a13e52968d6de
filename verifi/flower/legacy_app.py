"""Calls a strategy of `flwr.server.strategy` for the server, translating as Flower's legacy server does."""

import inspect
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from flwr.app import ArrayRecord, Message, MessageType, RecordDict
from flwr.common import Code, Parameters, Scalar
from flwr.compat.common import recorddict_compat as compat
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.criterion import Criterion
from flwr.server.strategy import Strategy

from .nodes import VisibleNodes

Evaluation = tuple[float | None, dict[str, Scalar]]


def to_record(parameters: Parameters) -> ArrayRecord:
    return (
        compat.parameters_to_arrayrecord(parameters, keep_input=True) if parameters.tensors else ArrayRecord()
    )


def to_parameters(arrays: ArrayRecord) -> Parameters:
    return compat.arrayrecord_to_parameters(arrays, keep_input=True)


class LegacyApp:
    """Implements `App`."""

    weighted_by = "num_examples"
    manager: ClientManager

    def __init__(self, strategy: Strategy) -> None:
        self.strategy = strategy
        self.timeout: float | None = None
        self.proxies: dict[int, ClientProxy] = {}
        self.failures: list[Any] = []
        """Those that Flower's server has found in the replies to come."""

    def mutable_settings(self) -> Sequence[object]:
        return ()

    def configure_train(self, number: int, arrays: ArrayRecord, nodes: VisibleNodes) -> list[Message]:
        chosen = self.strategy.configure_fit(number, to_parameters(arrays), self._members(nodes))
        return self._messages(number, chosen, compat.fitins_to_recorddict, MessageType.TRAIN)

    def aggregate_train(self, number: int, replies: Sequence[Message]) -> tuple[ArrayRecord | None, Any]:
        results = self._results(
            replies, lambda content: compat.recorddict_to_fitres(content, keep_input=True)
        )
        parameters, metrics = self.strategy.aggregate_fit(number, *results)
        return None if parameters is None else to_record(parameters), metrics

    def configure_evaluate(self, number: int, arrays: ArrayRecord, nodes: VisibleNodes) -> list[Message]:
        chosen = self.strategy.configure_evaluate(number, to_parameters(arrays), self._members(nodes))
        return self._messages(number, chosen, compat.evaluateins_to_recorddict, MessageType.EVALUATE)

    def aggregate_evaluate(self, number: int, replies: Sequence[Message]) -> Evaluation:
        return self.strategy.aggregate_evaluate(
            number, *self._results(replies, compat.recorddict_to_evaluateres)
        )

    def evaluate(self, number: int, arrays: ArrayRecord) -> Evaluation | None:
        return self.strategy.evaluate(number, to_parameters(arrays))

    def metrics_in(self, evaluation: Evaluation | None) -> Mapping[str, Any]:
        return {**(evaluation[1] or {}), "loss": evaluation[0]} if evaluation else {}

    def _members(self, nodes: VisibleNodes) -> ClientManager:
        return _MembersManager(self.manager, nodes)

    def _messages(
        self,
        number: int,
        chosen: Sequence[tuple[ClientProxy, Any]],
        convert: Callable[..., RecordDict],
        kind: str,
    ) -> list[Message]:
        self.proxies = {
            proxy.node_id: proxy for proxy in (*self.manager.all().values(), *(each for each, _ in chosen))
        }
        # Most strategies give every node the same instruction.
        distinct = {id(instruction): instruction for _, instruction in chosen}
        contents = {key: convert(instruction, True) for key, instruction in distinct.items()}
        return [
            Message(contents[id(each)], proxy.node_id, kind, ttl=self.timeout, group_id=str(number))
            for proxy, each in chosen
        ]

    def _results(
        self, replies: Sequence[Message], convert: Callable[[RecordDict], Any]
    ) -> tuple[list[Any], list[Any]]:
        results: list[Any] = []
        failures, self.failures = self.failures, []
        for reply in replies:
            if reply.has_error():
                failures.append(ValueError(reply.error.reason))
            else:
                result = self.proxies[reply.metadata.src_node_id], convert(reply.content)
                (results if result[1].status.code == Code.OK else failures).append(result)
        return results, failures


class _Among(Criterion):
    def __init__(self, nodes: Mapping[int, str], criterion: Criterion | None) -> None:
        self._nodes, self._criterion = nodes, criterion

    def select(self, client: ClientProxy) -> bool:
        return client.node_id in self._nodes and (self._criterion is None or self._criterion.select(client))


class _MembersManager(ClientManager):
    """Presents the visible nodes through the app's own client manager, which may sample in its own way."""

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
                nodes.remind(f"The strategy waits for {num_clients} nodes, and has {count}.")
            time.sleep(0.1)
        return True

    def sample(
        self,
        num_clients: int,
        min_num_clients: int | None = None,
        criterion: Criterion | None = None,
        **options: Any,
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

    def register(self, client: ClientProxy) -> bool:
        return self._manager.register(client)

    def unregister(self, client: ClientProxy) -> None:
        self._manager.unregister(client)
