"""What an operator runs."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from flwr.serverapp.strategy import Strategy

from ..configuration.loading import Overrides
from ..core.config import Config
from ..core.installation import saying_what_to_install
from ..core.summary import Summary
from ..learning.task import MakeTask
from ..server.driver import ServerOptions
from ..server.serve import run_server
from ..server.settings import settings_for
from .arguments import filled, spec_in

if TYPE_CHECKING:
    from .arguments import Data, Loss, MakeOptimizer, Model


@saying_what_to_install()
def serve(
    config: str | Path | Config,
    state: str | Path,
    *,
    settings: Overrides = (),
    task: MakeTask | str | None = None,
    model: "Model | None" = None,
    test: "Data | None" = None,
    loss: "Loss | None" = None,
    optimizer: "MakeOptimizer | None" = None,
    classes: Sequence[str] | None = None,
    strategy: Strategy | None = None,
    listen: str | None = None,
    insecure: bool = False,
    exit_when_done: bool = False,
    device: str = "auto",
    metrics: str | None = None,
    tensorboard: str | Path | None = None,
    stop: threading.Event | None = None,
) -> Summary:
    """Run a server until `stop` is set or, with `exit_when_done`, until the last round and case are over.

    The arguments are those of `simulate` and of `verifi server`. No code is ever sent, so
    every client must pass its own model or task to `join`. The settings are remembered in `state`.
    """
    spec, given = spec_in(locals()), settings_for(Path(state), config, settings)
    options = filled(ServerOptions, locals(), spec=spec, given=given)
    return run_server(given.config, Path(state), listen, insecure, options)
