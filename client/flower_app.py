"""The client as a SuperNode or Flower's simulation starts it: afresh for any message, in any process."""

from pathlib import Path

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from pydantic import ConfigDict, Field, ValidationError

from ..core.errors import UsageError, VerifiError
from ..core.evidence.members import accepted
from ..core.record import checked_name, first_fault, partition_name
from ..learning.user_code import NamedTask
from ..markers.registry import MARKERS
from ..storage.text_file import read_members
from ..transport.flower_runtime import FlowerSettings, absolute_folder, log_to_flower
from ..transport.wire import with_plain_bytes
from .driver import ClientDriver
from .flower_node import leaving_round, lock_for_message, reply_after, settle_node
from .progress_log import ProgressLogger
from .runtime import TrainingRuntime
from .state import ClientSettings

# Ray keeps a process for many messages, which then read the data only once.
_runtime = TrainingRuntime()
_progress = ProgressLogger(alone=False)


class NodeSettings(FlowerSettings):
    """Holds a SuperNode's configuration. A misspelled `leave-at` must not pass in silence."""

    model_config = ConfigDict(extra="forbid")

    state: str = ""
    name: str | None = None
    partition_id: int | None = Field(None, ge=0)
    num_partitions: int | None = None
    data: str | None = None
    task: str | None = None
    device: str = "auto"
    marker: str = "em"
    tracer: bool = True
    leave_at: int | None = None
    require_proof: bool = False
    members: str | None = None
    accept: str = ""


class SimulationSettings(FlowerSettings):
    """Configures simulated nodes from the run's configuration, since they have none of their own."""

    state: str
    simulation_leave: str
    simulation_data: str
    task: str = ""

    def node(self, partition: int) -> NodeSettings:
        name = partition_name(partition)
        leave_at = leaving_round(self.simulation_leave, name, "simulation-leave")
        folder = absolute_folder(self.state, "--run-config") / "clients" / name
        return NodeSettings(
            state=str(folder), data=self.simulation_data or None, task=self.task or None
        ).model_copy(update={"partition_id": partition, "leave_at": leave_at})


def _node_of(context: Context) -> NodeSettings:
    node = NodeSettings.read(context.node_config, "--node-config")
    if not node.state and node.partition_id is not None and node.num_partitions is not None:
        return SimulationSettings.read(context.run_config, "--run-config").node(node.partition_id)
    return node


def _client_settings(node: NodeSettings) -> ClientSettings:
    name = node.name or (None if node.partition_id is None else partition_name(node.partition_id))
    if name is None:
        raise UsageError("This SuperNode has no name.", "Put `name` or `partition-id` in --node-config.")
    MARKERS.require(node.marker)
    try:
        return ClientSettings(
            name=checked_name(name),
            partition=node.partition_id,
            run_by_flower=True,
            task=NamedTask.parse(node.task) if node.task else None,
            marker_is_chosen="marker" in node.model_fields_set,
            **node.model_dump(include={"data", "device", "marker", "tracer", "leave_at", "require_proof"}),
            members=read_members(Path(node.members)) if node.members else None,
            accept=accepted(node.accept.split()),
        )
    except ValidationError as error:
        raise UsageError(f"A node's {first_fault(error)}.", "See docs/flower.md.") from error


app = ClientApp()


@app.train()
@app.evaluate()
@app.query()
def answer(message: Message, context: Context) -> Message:
    log_to_flower()
    try:
        node = _node_of(context)
        folder = absolute_folder(node.state, "--node-config")
        with lock_for_message(folder):
            settle_node(folder, _client_settings(node))
            return with_plain_bytes(ClientDriver(folder, _runtime, progress=_progress).answer(message))
    except VerifiError as error:
        return reply_after(error, message)
