"""The client as a SuperNode or Flower's simulation starts it: afresh for any message, in any process."""

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from ..core.errors import VerifiError
from ..learning.user_code import NamedTask
from ..markers.registry import MARKERS
from ..transport.flower_runtime import FlowerSettings, absolute_folder, log_to_flower
from ..transport.wire import with_plain_bytes
from .flower_node import NodeConfig, leaving_round, node_driver, reply_after


class _TrainingNode(NodeConfig):
    """Adds what a node trains, and on which data."""

    num_partitions: int | None = None
    data: str | None = None
    task: str | None = None
    device: str = "auto"
    marker: str = "em"


class _Simulation(FlowerSettings):
    """Configures simulated nodes from the run's configuration, since they have none of their own."""

    state: str
    simulation_leave: str
    simulation_data: str
    task: str = ""


def _node_of(context: Context) -> _TrainingNode:
    node = _TrainingNode.read(context.node_config, "--node-config")
    if node.state or node.partition_id is None or node.num_partitions is None:
        return node
    run = _Simulation.read(context.run_config, "--run-config")
    node = _TrainingNode.model_validate(
        {"partition-id": node.partition_id, "data": run.simulation_data or None, "task": run.task}
    )
    name = node.member_name()
    folder = absolute_folder(run.state, "--run-config") / "clients" / name
    leave_at = leaving_round(run.simulation_leave, name, "simulation-leave")
    return node.model_copy(update={"state": str(folder), "leave_at": leave_at})


app = ClientApp()


@app.train()
@app.evaluate()
@app.query()
def answer(message: Message, context: Context) -> Message:
    log_to_flower()
    try:
        node = _node_of(context)
        folder = absolute_folder(node.state, "--node-config")
        MARKERS.require(node.marker)
        settings = node.settings(
            "docs/flower.md",
            partition=node.partition_id,
            task=NamedTask.parse(node.task) if node.task else None,
            marker_is_chosen="marker" in node.model_fields_set,
            **node.model_dump(include={"data", "device", "marker"}),
        )
        with node_driver(folder, settings) as driver:
            return with_plain_bytes(driver.answer(message))
    except VerifiError as error:
        return reply_after(error, message)
