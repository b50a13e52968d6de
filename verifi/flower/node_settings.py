"""Reads a node's folder and choices from Flower's configuration."""

import os
from collections.abc import Mapping
from pathlib import Path

from flwr.app import Context
from pydantic import ConfigDict, Field, ValidationError

from ..client.flower_node import leaving_round
from ..client.state import ClientSettings
from ..core.errors import UsageError
from ..core.evidence.members import accepted
from ..core.record import checked_name, first_fault, partition_name
from ..storage.folder import database_of
from ..storage.text_file import read_members
from ..transport.flower_runtime import FlowerSettings

_FOR_ALL_SIMULATED = ("verifi-tracer", "verifi-require-proof", "verifi-members", "verifi-accept")


class NodeConfig(FlowerSettings):
    """Holds VeriFi's keys among the app's own. A misspelled one must not pass in silence."""

    model_config = ConfigDict(extra="forbid", defer_build=True, coerce_numbers_to_str=True)

    partition_id: int | None = Field(None, ge=0)
    verifi_state: str = ""
    verifi_name: str | None = None
    verifi_tracer: bool = True
    verifi_leave_at: int | None = None
    verifi_require_proof: bool = False
    verifi_members: str | None = None
    verifi_accept: str = ""


def node_of(context: Context) -> tuple[Path, ClientSettings]:
    given: dict[str, object] = {
        key: value for key, value in context.node_config.items() if key.startswith("verifi")
    }
    # A node with a name may use its partition-id for anything.
    if "verifi-name" not in given and "partition-id" in context.node_config:
        given["partition-id"] = context.node_config["partition-id"]
    node = NodeConfig.read(given, "the node's configuration")
    name = node.verifi_name or (None if node.partition_id is None else partition_name(node.partition_id))
    if name is None:
        raise UsageError("This node has no name.", "Put verifi-name or partition-id in --node-config.")
    if not node.verifi_state:
        simulated = _simulated(context.run_config, checked_name(name))
        node = NodeConfig.read(
            simulated | {key: given[key] for key in given.keys() - {"verifi-state"}},
            "the run's configuration",
        )
    folder = Path(node.verifi_state).expanduser().absolute()
    if database_of(folder, "server").exists():
        raise UsageError(f"{folder} is the server's state folder.", "Give this node a folder of its own.")
    try:
        return folder, ClientSettings(
            name=checked_name(name),
            run_by_flower=True,
            in_flower_app=True,
            marker="none",
            tracer=node.verifi_tracer,
            leave_at=node.verifi_leave_at,
            require_proof=node.verifi_require_proof,
            members=read_members(Path(node.verifi_members)) if node.verifi_members else None,
            accept=accepted(node.verifi_accept.split()),
        )
    except ValidationError as error:
        raise UsageError(f"A node's {first_fault(error)}.", "See docs/flower-app.md.") from error


def _simulated(run: Mapping[str, object], name: str) -> dict[str, object]:
    """Simulated nodes have no configuration of their own, and `run_simulation` has none for the run."""
    parent = run.get("verifi-state") or os.environ.get("VERIFI_STATE")
    if not parent:
        raise UsageError(
            f"{name} has no state folder.",
            "Put verifi-state='/a/folder' in --node-config or, in a simulation, in the run's configuration.",
        )
    leave_at = leaving_round(str(run.get("verifi-leave", "")), name, "verifi-leave")
    own = {"verifi-state": str(Path(str(parent), name)), "verifi-leave-at": leave_at}
    return own | {key: run[key] for key in _FOR_ALL_SIMULATED if key in run}
