"""A whole federation on this machine."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING

from flwr.serverapp.strategy import Strategy
from pydantic import ValidationError

from ..configuration.loading import Overrides, load_config
from ..core.config import Config
from ..core.installation import saying_what_to_install
from ..core.summary import Summary
from ..learning.task import MakeTask
from .arguments import filled, listed, spec_in

if TYPE_CHECKING:
    from .arguments import Data, Loss, MakeOptimizer, Model

log = logging.getLogger(__name__)


class _Default(str):
    """Marks a value that the caller did not choose."""


DEFAULT_MARKER = _Default("em")


@saying_what_to_install()
def simulate(
    config: str | Path | Config,
    out: str | Path,
    *,
    settings: Overrides = (),
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    train: "Data | None" = None,
    test: "Data | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    classes: Sequence[str] | None = None,
    strategy: Strategy | None = None,
    leave: Mapping[str, int] | None = None,
    withdraw: Mapping[str, tuple[int, Iterable[int]]] | None = None,
    without: Sequence[str] = (),
    marker: str = DEFAULT_MARKER,
    tracer: bool = True,
    require_proof: bool = False,
    accept: str | Sequence[str] = (),
    misbehave: str | None = None,
    device: str = "auto",
    workers: int | None = None,
) -> Summary:
    """Run a whole federation on this machine, or go on with the one in `out`.

    `config` is a preset's name, a YAML file or a `Config`, and `settings` overrides its dotted keys.
    `task` is a function of the partition that returns a `Task`, or its name as MODULE:FUNCTION.

    Without a task, `model` is a module, or a function that makes one under the run's seed. `train` is split
    among client-0, client-1 and so on; its items are (input, label) pairs. `loss` is a function of outputs
    and targets, and `optimizer` a function of the trainable parameters.

    `strategy` is a rule, a stock Flower strategy, or a method around either. `leave` maps names to their
    rounds of notice. `withdraw` maps a name to a round, and to the positions in the training set of the
    records that it then withdraws. The default `marker` is left out where there is no classifier.
    """
    # Only here, since nothing that a deployment runs may import the lab.
    from ..lab.simulation import Scenario, SimulationOptions, run_simulation

    options = SimulationOptions(spec=spec_in(locals()), strategy=strategy)
    marking = {"marker": str(marker), "marker_is_chosen": marker is not DEFAULT_MARKER}
    scenario = filled(Scenario, locals(), accept=listed(accept), **marking)
    earlier = None
    with suppress(OSError, ValidationError):
        earlier = Summary.model_validate_json(Path(out, "summary.json").read_bytes())
    summary = run_simulation(load_config(config, settings), Path(out), scenario, options, workers)
    progress = attrgetter("rounds", "cases", "withdrawals")
    if earlier and earlier.finished and progress(earlier) == progress(summary):
        log.warning("The run in %s had already finished. After changing code or data, use a new folder.", out)
    return summary


@saying_what_to_install()
def partitions(
    config: str | Path | Config,
    *,
    settings: Overrides = (),
    train: "Data | None" = None,
    test: "Data | None" = None,
    loss: "Loss | None" = None,
) -> dict[str, list[int]]:
    """The positions in the training set that `simulate` gives each client, with any that it holds out."""
    from ..lab.withdrawals import positions_by_client

    return positions_by_client(load_config(config, settings), spec_in(locals()))
