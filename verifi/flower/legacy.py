"""The strategy wrapper, for the strategies of `flwr.server.strategy`."""

import inspect
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, Message, RecordDict
from flwr.common import EvaluateIns, EvaluateRes, FitIns, FitRes, Parameters, Scalar
from flwr.compat.common import recorddict_compat as compat
from flwr.server import ClientManager, Server
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy
from flwr.server.workflow import DefaultWorkflow

from ..core.errors import UsageError
from .legacy_app import Evaluation, LegacyApp, to_parameters, to_record
from .run import Run
from .setup import Setup
from .treatment import SECURE_AGGREGATION
from .wrapper import Wrapper

log = logging.getLogger(__name__)


class LegacyUnlearning(Wrapper, Strategy):
    """Is what `Unlearning` returns for a legacy strategy, and takes the same arguments."""

    strategy: Strategy

    def __init__(
        self,
        strategy: Strategy,
        state: str | Path,
        settings: Mapping[str, Any] | None = None,
        *,
        buffers: Sequence[str] = (),
        variances: Sequence[str] = (),
    ) -> None:
        if isinstance(strategy, LegacyUnlearning):
            raise UsageError("This strategy is wrapped already.", "Use Unlearning once.")
        self.strategy = strategy
        self._app = LegacyApp(strategy)
        self._setup = Setup(self._app, state, settings or {}, buffers, variances)
        self._sent: dict[int, Message] = {}
        self._callers = Parameters([], "")
        """The object in which Flower's server keeps the model."""

    def __repr__(self) -> str:
        return f"Unlearning({self.strategy!r})"

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        if self._run:
            self._run.close()
        initial = self.strategy.initialize_parameters(client_manager)
        if initial is None and not self._setup.has_members():
            log.warning(
                "A node will supply the first model. Whatever that holds of its data is never unlearned."
            )
            return None
        run = self._begin(client_manager, initial)
        if run.plan.only_takes_notices:
            run.take_last_notices()
        return self._handed(run.hand_over()) if run.has_stored_model else initial

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        run, self._callers = self._live_run() or self._begin(client_manager, parameters), parameters
        messages = run.configure_train(server_round, to_record(parameters))
        if not messages:
            # Flower then skips `aggregate_fit`.
            self._put_in_place(self._aggregated(run, server_round, [])[0])
        return self._instructions(messages, compat.recorddict_to_fitins)

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, dict[str, Scalar]]:
        if (run := self._live_run()) is None:
            raise UsageError(
                "aggregate_fit came before configure_fit.", "VeriFi must see a round's messages."
            )
        replies = self._replies(results, failures, lambda result: compat.fitres_to_recorddict(result, True))
        arrays, metrics = self._aggregated(run, server_round, replies)
        return None if arrays is None else self._handed(arrays), metrics or {}

    def evaluate(self, server_round: int, parameters: Parameters) -> tuple[float, dict[str, Scalar]] | None:
        if (run := self._live_run()) is None:
            return self.strategy.evaluate(server_round, parameters)
        if run.has_open_round():
            run.close()
            raise UsageError(
                f"Round {server_round} never reached aggregate_fit. {SECURE_AGGREGATION[0]}",
                SECURE_AGGREGATION[1],
            )
        evaluation = (
            None if run.plan.is_skipped(server_round) else self.strategy.evaluate(server_round, parameters)
        )
        run.record(evaluation if server_round else None, on_server=True)
        return evaluation

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        if (run := self._live_run()) is None:
            return self.strategy.configure_evaluate(server_round, parameters, client_manager)
        messages = run.configure_evaluate(server_round, to_record(parameters))
        if not messages and server_round == run.plan.last:
            run.finish()
        return self._instructions(messages, compat.recorddict_to_evaluateins)

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> Evaluation:
        if (run := self._live_run()) is None:
            return self.strategy.aggregate_evaluate(server_round, results, failures)
        replies = self._replies(results, failures, compat.evaluateres_to_recorddict)
        evaluation: Evaluation = run.aggregate_evaluate(server_round, replies)
        if server_round == run.plan.last:
            run.end_cases()
            self._put_in_place(run.hand_over_if_changed())
            run.finish()
        return evaluation

    def _begin(self, manager: ClientManager, initial: Parameters | None) -> Run:
        while not (proxies := list(manager.all().values())):
            manager.wait_for(1, 1)
        if not hasattr(proxies[0], "grid"):
            raise UsageError(
                "These clients run no ClientApp, and so no mod.", "Start the app with `flwr run`."
            )
        rounds, self._app.timeout = _plan_of_flowers_loop()
        self._app.manager = manager
        self._run = Run(self._setup, proxies[0].grid, None if initial is None else to_record(initial), rounds)
        return self._run

    def _aggregated(self, run: Run, number: int, replies: list[Message]) -> tuple[ArrayRecord | None, Any]:
        arrays, metrics = run.aggregate_train(number, replies)
        if number == run.plan.last and not run.plan.only_takes_notices:
            run.take_last_notices()
            arrays = run.hand_over_if_changed() or arrays
        return arrays, metrics

    def _handed(self, arrays: ArrayRecord) -> Parameters:
        self._callers = to_parameters(arrays)
        return self._callers

    def _put_in_place(self, arrays: ArrayRecord | None) -> None:
        """Where a hook cannot return a model, Flower's server must still not keep one that holds a leaver."""
        if arrays is not None:
            self._callers.tensors = to_parameters(arrays).tensors

    def _instructions(
        self, messages: list[Message], convert: Callable[..., Any]
    ) -> list[tuple[ClientProxy, Any]]:
        self._sent = {message.metadata.dst_node_id: message for message in messages}
        return [
            (self._app.proxies[node], convert(message.content, True)) for node, message in self._sent.items()
        ]

    def _replies(
        self,
        results: Sequence[tuple[ClientProxy, Any]],
        failures: list[Any],
        convert: Callable[[Any], RecordDict],
    ) -> list[Message]:
        self._app.failures = list(failures)
        if errors := [each for each in failures if isinstance(each, BaseException)]:
            # Flower's legacy server only counts them.
            log.warning("%d of the nodes failed. The first: %r", len(errors), str(errors[0])[:500])
        return [Message(convert(result), reply_to=self._sent[proxy.node_id]) for proxy, result in results]


def _plan_of_flowers_loop() -> tuple[int | None, float | None]:
    """Its rounds and its timeout. A legacy strategy is not told them, so they come from the stack."""
    frame = inspect.currentframe()
    while frame:
        if frame.f_code is Server.fit.__code__:
            return frame.f_locals["num_rounds"], frame.f_locals["timeout"]
        if frame.f_code is DefaultWorkflow.__call__.__code__:
            return frame.f_locals["context"].config.num_rounds, None
        frame = frame.f_back
    return None, None
