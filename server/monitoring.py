"""Switches on the metrics and the TensorBoard log that a server's options ask for."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from ..transport.address import Address
from ..transport.grpc_grid import Traffic
from .driver import ServerOptions
from .state import ServerState


class Monitoring(ExitStack):
    """Serves and writes a server's figures. Without those options it opens, and imports, nothing.

    It is made before the server is entered, so that a bad address or folder leaves the server's untouched.
    """

    def __init__(self, options: ServerOptions, listen: Address) -> None:
        super().__init__()
        self.traffic = Traffic()
        self.record_rounds: Callable[[], None] = lambda: None
        self._followers: list[Callable[[ServerState], None]] = []
        if options.tensorboard is not None:
            from .tensorboard_log import TensorBoardLog

            events = TensorBoardLog(Path(options.tensorboard))
            self._followers.append(events.follow)
            self.record_rounds = events.update
        if options.metrics is not None:
            from .metrics import MetricsPort, metrics_address

            port = MetricsPort(metrics_address(options.metrics, listen), self.traffic)
            self.callback(port.close)
            self._followers.append(port.follow)

    def watch(self, state: ServerState) -> None:
        """Once the server holds its folder."""
        for follow in self._followers:
            follow(state)
