"""The client as a SuperNode or Flower's simulation starts it: afresh for any message, in any process."""

import logging
import secrets
from pathlib import Path

from filelock import FileLock
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from pydantic import ConfigDict, Field, ValidationError

from ..core.errors import RefusedError, TaskError, UsageError, VerifiError
from ..core.record import checked_name, first_fault, partition_name
from ..learning.user_code import NamedTask
from ..markers.registry import MARKERS
from ..storage.files import make_folder
from ..storage.text_file import read_members
from ..transport.flower import error_reply, failure_reply
from ..transport.flower_runtime import FlowerSettings, absolute_folder, log_to_flower
from ..transport.wire import rejection_of, with_plain_bytes
from .driver import ClientDriver
from .progress_log import ProgressLogger
from .runtime import TrainingRuntime
from .state import ClientSettings, ClientState, is_client_folder

log = logging.getLogger(__name__)

# Ray keeps a process for many messages, which then read the data only once.
_runtime = TrainingRuntime()
_progress = ProgressLogger(alone=False)
_SET_ON_LEAVING = "leave_at", "require_proof", "members"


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


class SimulationSettings(FlowerSettings):
    """Configures simulated nodes from the run's configuration, since they have none of their own."""

    state: str
    simulation_leave: str
    simulation_data: str
    task: str = ""

    def node(self, partition: int) -> NodeSettings:
        name, leave_at = partition_name(partition), None
        for notice in self.simulation_leave.split():
            leaver, _, when = notice.partition("@")
            if not when.isdecimal():
                raise UsageError(f"In simulation-leave, {notice!r} is not NAME@ROUND.", "Write client-3@12.")
            leave_at = int(when) if leaver == name else leave_at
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
        )
    except ValidationError as error:
        raise UsageError(f"A node's {first_fault(error)}.", "See docs/flower.md.") from error


def _driver(folder: Path, settings: ClientSettings) -> ClientDriver:
    if not is_client_folder(folder):
        ClientState.create(folder, settings, secrets.token_bytes(32))
    with ClientState(folder) as state:
        before = state.settings()
        # `verifi client` may have set what the node's own settings do not know.
        kept = {key: getattr(settings, key) or getattr(before, key) for key in _SET_ON_LEAVING}
        settings = settings.model_copy(update=kept | {"tolerance": before.tolerance})
        if settings != before:
            state.change_settings(settings)
    return ClientDriver(folder, _runtime, progress=_progress)


app = ClientApp()


@app.train()
@app.evaluate()
@app.query()
def answer(message: Message, context: Context) -> Message:
    log_to_flower()
    try:
        node = _node_of(context)
        folder = absolute_folder(node.state, "--node-config")
        make_folder(folder, private=True)
        # Ray may hand two messages for one node to two processes at once.
        with FileLock(folder / ".answering"):
            return with_plain_bytes(_driver(folder, _client_settings(node)).answer(message))
    except VerifiError as error:
        log.error("%s", error)
        if isinstance(error, TaskError):
            # Its text quotes this node's code, and perhaps its data.
            return (
                failure_reply(message, error)
                if error.may_pass
                else rejection_of(message, "Its task is at fault.")
            )
        is_final = isinstance(error, UsageError | RefusedError)
        return (rejection_of if is_final else error_reply)(message, str(error))
