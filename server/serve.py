"""Runs the server over gRPC."""

import logging
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from ..core.config import Config
from ..core.coordinator.members import may_return
from ..core.evidence.signing import fingerprint
from ..core.summary import Summary
from ..learning.task import check_device
from ..transport.address import DEFAULT_PORT, Address
from ..transport.authority import Authority
from ..transport.grpc_grid import GrpcGrid
from .driver import ServerDriver, ServerOptions
from .outputs import summarize
from .state import ServerState

log = logging.getLogger(__name__)


def _may_return(folder: Path, name: str) -> bool:
    """It is asked on gRPC's threads, so it opens the folder for itself."""
    with ServerState(folder) as state:
        return may_return(state, name)


def run_server(
    config: Config, folder: Path, listen: str | None, insecure: bool, options: ServerOptions
) -> Summary:
    address = Address.parse(listen or f"{'127.0.0.1' if insecure else '0.0.0.0'}:{DEFAULT_PORT}")
    server = ServerDriver(config, folder, options)
    check_device(options.device)
    with ExitStack() as stack:
        # These come first, so that a bad address or folder leaves the server's untouched.
        events, port = None, None
        if options.tensorboard is not None:
            from .tensorboard_log import TensorBoardLog

            events = TensorBoardLog(Path(options.tensorboard))
        if options.metrics is not None:
            from .metrics import MetricsPort

            port = stack.enter_context(closing(MetricsPort(options.metrics, address)))
        state = stack.enter_context(server).state
        if events:
            events.follow(state)
        authority = None if insecure else Authority(folder / "tls", partial(_may_return, folder))
        grid = GrpcGrid(address, authority, spill_folder=folder)
        if port:
            port.follow(folder, grid.traffic)
        with grid:
            state.address.put(str(grid.address))
            tls, key = "without" if insecure else "with", fingerprint(state.signing_key().public)
            log.info("Listening on %s %s TLS. Server key: %s", grid.address, tls, key)
            if insecure and not address.is_loopback:
                log.warning("Anyone who can reach this port can join, and can read every model.")
            server.run(
                grid,
                shares_data_path=insecure and address.is_loopback,
                on_model_size=grid.make_room_for,
                revoke=authority.revoke if authority else lambda name: None,
                invited=authority.names if authority else set,
                on_rounds=events.update if events else lambda: None,
            )
        return summarize(state)
