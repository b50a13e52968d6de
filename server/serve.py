"""Runs the server over gRPC."""

import logging
from pathlib import Path

from ..core.config import Config
from ..core.evidence.signing import fingerprint
from ..core.summary import Summary
from ..learning.task import check_device
from ..transport.address import DEFAULT_PORT, Address
from ..transport.authority import Authority
from ..transport.grpc_grid import GrpcGrid
from .driver import ServerDriver, ServerOptions
from .monitoring import Monitoring
from .outputs import summarize

log = logging.getLogger(__name__)

ROOM_BESIDE_THE_MODEL = 4 << 20


def run_server(
    config: Config, folder: Path, listen: str | None, insecure: bool, options: ServerOptions
) -> Summary:
    address = Address.parse(listen or f"{'127.0.0.1' if insecure else '0.0.0.0'}:{DEFAULT_PORT}")
    server = ServerDriver(config, folder, options)
    check_device(options.device)
    with Monitoring(options, address) as monitoring, server:
        monitoring.watch(server.state)
        authority = None if insecure else Authority(folder / "tls")
        with GrpcGrid(address, authority, spill_folder=folder, traffic=monitoring.traffic) as grid:
            server.state.address.put(str(grid.address))
            key = fingerprint(server.state.signing_key().public)
            log.info(
                "Listening on %s %s TLS. Server key: %s", grid.address, "without" if insecure else "with", key
            )
            if insecure and not address.is_loopback:
                log.warning("Anyone who can reach this port can join, and can read every model.")
            server.run(
                grid,
                shares_data_path=insecure and address.is_loopback,
                on_model_size=lambda size: grid.limit_replies(size + ROOM_BESIDE_THE_MODEL),
                revoke=authority.revoke if authority else lambda name: None,
                invited=authority.names if authority else set,
                on_rounds=monitoring.record_rounds,
            )
        return summarize(server.state)
