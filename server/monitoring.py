"""Switches on the metrics and the TensorBoard log that a server's options ask for."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Self

from ..transport.address import Address
from ..transport.traffic import Traffic
from .driver import ServerOptions
from .state import ServerState

if TYPE_CHECKING:
    from .metrics_port import MetricsPort
    from .tensorboard_log import TensorBoardLog


class Monitoring:
    """Serves and writes a server's figures. Without those options it opens, and imports, nothing.

    It is entered before the server, so that a bad address or folder leaves the server's own untouched.
    """

    def __init__(self, options: ServerOptions, listen: Address) -> None:
        self.traffic = Traffic()
        self._options = options
        self._listen = listen
        self._port: MetricsPort | None = None
        self._log: TensorBoardLog | None = None

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self._options.metrics is not None:
                from .metrics_port import MetricsPort, metrics_address

                address = metrics_address(self._options.metrics, self._listen)
                self._port = stack.enter_context(MetricsPort(address, self.traffic))
            if self._options.tensorboard is not None:
                from .tensorboard_log import TensorBoardLog

                self._log = TensorBoardLog(Path(self._options.tensorboard))
            self._opened = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def watch(self, state: ServerState) -> None:
        """Once the server holds its folder."""
        if self._log:
            self._log.follow(state)
        if self._port:
            self._port.follow(state.path)

    def record_rounds(self) -> None:
        if self._log:
            self._log.update()
