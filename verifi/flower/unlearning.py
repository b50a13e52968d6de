"""The strategy wrapper, for the strategies of `flwr.serverapp.strategy`."""

import logging
from collections.abc import Callable, Iterable
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from .wrapper import Wrapper

log = logging.getLogger(__name__)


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

    def __new__(cls, strategy: object = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(strategy, LegacyStrategy):
            from .legacy import LegacyUnlearning

            return LegacyUnlearning(strategy, *arguments, **options)
        return super().__new__(cls)

    def summary(self) -> None:
        self.strategy.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._setup.train_config = config
        return (self._live_run() or self._begin(grid, arrays, None)).configure_train(server_round, arrays)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        return self._run_for("train").aggregate_train(server_round, replies)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._setup.evaluate_config = config
        if run := self._live_run():
            return run.configure_evaluate(server_round, arrays)
        return self.strategy.configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> MetricRecord | None:
        return (self._live_run() or self.strategy).aggregate_evaluate(server_round, replies)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """As Flower's, but it ends every open case before it returns, in extra rounds if need be."""
        if type(self.strategy).start is not Strategy.start:
            log.warning("The loop is Flower's own: %s.start is not called.", type(self.strategy).__name__)
        setup = self._setup
        setup.timeout, setup.evaluate_fn = timeout, evaluate_fn
        setup.train_config = ConfigRecord() if train_config is None else train_config
        setup.evaluate_config = ConfigRecord() if evaluate_config is None else evaluate_config
        run = self._begin(grid, initial_arrays, num_rounds)
        try:
            arrays = run.hand_over() if run.has_stored_model else initial_arrays
            configs = setup.train_config, setup.evaluate_config
            result = super().start(grid, arrays, num_rounds, timeout, *configs, evaluate_fn and run.evaluate)
            run.take_last_notices()
            if newer := run.hand_over_if_changed():
                replies = grid.send_and_receive(run.configure_evaluate(num_rounds, newer), timeout=timeout)
                on_nodes = run.aggregate_evaluate(num_rounds, replies)
                _replace(result.evaluate_metrics_clientapp, num_rounds, on_nodes)
                _replace(result.evaluate_metrics_serverapp, num_rounds, run.evaluate(num_rounds, newer))
            if newer or run.has_stored_model:
                result.arrays = run.hand_over()
            run.finish()
        finally:
            run.close()
        return result


def _replace(by_round: dict[int, MetricRecord], number: int, metrics: MetricRecord | None) -> None:
    """The round's earlier figures are those of a model that held a leaver."""
    by_round.pop(number, None)
    if metrics is not None:
        by_round[number] = metrics
