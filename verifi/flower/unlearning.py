"""The strategy wrapper, for the strategies of `flwr.serverapp.strategy`."""

import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.server.strategy import Strategy as LegacyStrategy
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from .own_start import Start
from .wrapper import Wrapper

if TYPE_CHECKING:
    from .server import Run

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
    _last: int | None = None
    """The last round of the `start` that is under way."""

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
        return (self._live_run() or self._begin(grid, arrays, self._last)).configure_train(
            server_round, arrays
        )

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

    def start(self, *arguments: Any, **options: Any) -> Any:
        """Takes what the strategy's own does, and calls it. Every open case ends before it returns."""
        start, setup = Start(self.strategy, arguments, options), self._setup
        setup.timeout, setup.evaluate_fn = start.get("timeout") or 3600, start.get("evaluate_fn")
        setup.evaluate_config = start.get("evaluate_config") or ConfigRecord()
        if setup.evaluate_fn:
            start.put("evaluate_fn", self._evaluate)
        if earlier := self._live_run():
            earlier.close()
        # The run begins with the first round, once the app's `start` has prepared its strategy and model.
        self._last, grid, initial = start.get("num_rounds"), start.get("grid"), start.get("initial_arrays")
        try:
            result = start.run(self)
            if not self._live_run() and grid and initial:
                self._begin(grid, initial, self._last)
            return self._completed(result, run) if (run := self._live_run()) else result
        finally:
            self._last = None
            if self._run:
                self._run.close()

    def _evaluate(self, server_round: int, arrays: ArrayRecord) -> Any:
        evaluate = run.evaluate if (run := self._live_run()) else self._setup.evaluate_fn
        return evaluate and evaluate(server_round, arrays)

    def _completed(self, returned: Any, run: "Run") -> Any:
        from .result import UnlearningResult

        result = returned if isinstance(returned, Result) else Result()
        result = UnlearningResult(**vars(result)) if type(result) is Result else result
        run.take_last_notices()
        if newer := run.hand_over_if_changed():
            last, on_nodes, on_server = run.evaluate_again(newer)
            _replace(result.evaluate_metrics_clientapp, last, on_nodes)
            _replace(result.evaluate_metrics_serverapp, last, on_server)
        if newer or run.has_stored_model:
            result.arrays = run.hand_over()
        added, is_unrepaired = run.finish()
        vars(result).update(
            added_rounds={n: each.repeats for n, each in added.items()}, unrepaired=is_unrepaired
        )
        result.train_metrics_clientapp |= {n: each.metrics or MetricRecord() for n, each in added.items()}
        if isinstance(returned, Result):
            return result
        if newer and not isinstance(returned, ArrayRecord):
            log.warning("A case ended after the app's last round. The model is in %s.", self._setup.folder)
        return newer if newer and isinstance(returned, ArrayRecord) else returned


def _replace(by_round: dict[int, MetricRecord], number: int, metrics: MetricRecord | None) -> None:
    """The round's earlier figures are those of a model that held a leaver."""
    by_round.pop(number, None)
    if metrics is not None:
        by_round[number] = metrics
