"""The strategy wrapper, for the strategies of `flwr.serverapp.strategy`."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from ..core.errors import UsageError
from .wrapper import Wrapper

# The rest is imported on use, since a SuperNode imports this file for every message.
if TYPE_CHECKING:
    from .run import Run

log = logging.getLogger(__name__)

EvaluateFn = Callable[[int, ArrayRecord], MetricRecord | None]


class Unlearning(Wrapper, Strategy):
    """Wraps a Flower strategy, so that its nodes can leave and be unlearned. They need `verifi_mod`.

    Around a strategy of `flwr.server.strategy`, the result is a strategy of that legacy API.

    Parameters
    ----------
    strategy
        The app's own. It goes on sampling, configuring, aggregating and evaluating.
    state
        The server's folder. A later run on it continues the federation.
    settings
        Settings by their dotted keys, such as `{"unlearning.slices": 5}`.
    buffers, variances
        Names or shell patterns of arrays that training updates without a gradient, if they are not
        recognised. They get no tracer, and a variance is kept positive. In a list, "4" is the fifth.
    """

    strategy: Strategy

    def __new__(
        cls, strategy: Strategy | LegacyStrategy | None = None, *arguments: Any, **options: Any
    ) -> Any:
        if isinstance(strategy, LegacyStrategy):
            from .legacy import LegacyUnlearning

            return LegacyUnlearning(strategy, *arguments, **options)
        return super().__new__(cls)

    def __init__(
        self,
        strategy: Strategy | LegacyStrategy,
        state: str | Path,
        settings: Mapping[str, Any] | None = None,
        *,
        buffers: Sequence[str] = (),
        variances: Sequence[str] = (),
    ) -> None:
        from .message_app import MessageApp
        from .setup import Setup

        if not isinstance(strategy, Strategy) or isinstance(strategy, Unlearning):
            raise UsageError(
                f"Unlearning cannot wrap {strategy!r:.80}.", "Pass a Flower strategy, such as FedAvg()."
            )
        self.strategy = strategy
        self._app = MessageApp(strategy)
        self._setup = Setup(self._app, state, settings or {}, buffers, variances)

    def summary(self) -> None:
        self.strategy.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._app.train_config = config
        return (self._live_run() or self._begin(grid, arrays, None)).configure_train(server_round, arrays)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        if (run := self._live_run()) is None:
            raise UsageError(
                "aggregate_train came before configure_train.", "VeriFi must see a round's messages."
            )
        return run.aggregate_train(server_round, replies)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._app.evaluate_config = config
        if run := self._live_run():
            return run.configure_evaluate(server_round, arrays)
        return self.strategy.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        metrics: MetricRecord | None = (self._live_run() or self.strategy).aggregate_evaluate(
            server_round, replies
        )
        return metrics

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: EvaluateFn | None = None,
    ) -> Result:
        """As Flower's, but it ends every open case before it returns, in extra rounds if need be."""
        if type(self.strategy).start is not Strategy.start:
            log.warning("The loop is Flower's own: %s.start is not called.", type(self.strategy).__name__)
        app = self._app
        app.timeout, app.evaluate_fn = timeout, evaluate_fn
        app.train_config, app.evaluate_config = (
            ConfigRecord() if each is None else each for each in (train_config, evaluate_config)
        )
        run = self._begin(grid, initial_arrays, num_rounds)

        def evaluate(number: int, arrays: ArrayRecord) -> MetricRecord | None:
            metrics: MetricRecord | None = (
                None if run.plan.is_skipped(number) else app.evaluate(number, arrays)
            )
            run.record(metrics if number else None, on_server=True)
            return metrics

        try:
            arrays = run.hand_over() if run.has_stored_model else initial_arrays
            configs = app.train_config, app.evaluate_config
            result = super().start(
                grid, arrays, num_rounds, timeout, *configs, evaluate if evaluate_fn else None
            )
            run.take_last_notices()
            if newer := run.hand_over_if_changed():
                messages = run.configure_evaluate(num_rounds, newer)
                on_nodes = run.aggregate_evaluate(
                    num_rounds, grid.send_and_receive(messages, timeout=timeout)
                )
                _replace(result.evaluate_metrics_clientapp, num_rounds, on_nodes)
                _replace(result.evaluate_metrics_serverapp, num_rounds, evaluate(num_rounds, newer))
            if newer or run.has_stored_model:
                result.arrays = run.hand_over()
            run.finish()
        finally:
            run.close()
        return result

    def _begin(self, grid: Grid, initial: ArrayRecord, last_round: int | None) -> "Run":
        from .run import Run

        # An app that trains in phases starts each with the last one's result, and counts its rounds anew.
        is_next_phase = self._run is not None and self._run.handed_last(initial)
        if self._run:
            self._run.close()
        self._run = Run(self._setup, grid, initial, last_round, resumes=not is_next_phase)
        return self._run


def _replace(by_round: dict[int, MetricRecord], number: int, metrics: MetricRecord | None) -> None:
    """The round's earlier figures are those of a model that held a leaver."""
    by_round.pop(number, None)
    if metrics is not None:
        by_round[number] = metrics
