"""What every client needs that Flower's runtimes start: afresh for any message, in any process."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock
from flwr.app import Message
from pydantic import ConfigDict, Field, ValidationError

from ..core.errors import RefusedError, TaskError, UsageError, VerifiError
from ..core.evidence.members import accepted
from ..core.record import checked_name, first_fault, partition_name
from ..storage.own_files import make_node_folder
from ..storage.text_file import read_members
from ..transport.flower_runtime import FlowerSettings
from ..transport.wire import error_reply, failure_reply, rejection_of
from .driver import ClientDriver
from .progress_log import ProgressLogger
from .state import ClientSettings, ClientState, is_client_folder
from .trainer import TrainingRuntime

log = logging.getLogger(__name__)

_SET_ON_LEAVING = "leave_at", "require_proof", "members"

# Ray keeps a process for many messages, which then read the data only once.
_runtime = TrainingRuntime()
_progress = ProgressLogger(alone=False)


class NodeConfig(FlowerSettings):
    """Holds what any node's configuration may say. A misspelled key must not pass in silence."""

    model_config = ConfigDict(extra="forbid", defer_build=True, coerce_numbers_to_str=True)

    partition_id: int | None = Field(None, ge=0, alias="partition-id")
    state: str = ""
    name: str | None = None
    tracer: bool = True
    leave_at: int | None = None
    require_proof: bool = False
    members: str | None = None
    accept: str = ""

    def member_name(self) -> str:
        if not self.name and self.partition_id is None:
            key = type(self).model_fields["name"].alias
            raise UsageError("This node has no name.", f"Put `{key}` or `partition-id` in --node-config.")
        return checked_name(self.name or partition_name(self.partition_id or 0))

    def settings(self, manual: str, **more: Any) -> ClientSettings:
        try:
            return ClientSettings(
                name=self.member_name(),
                run_by_flower=True,
                members=read_members(Path(self.members)) if self.members else None,
                accept=accepted(self.accept.split()),
                **self.model_dump(include={"tracer", "leave_at", "require_proof"}) | more,
            )
        except ValidationError as error:
            raise UsageError(f"A node's {first_fault(error)}.", f"See {manual}.") from error


@contextmanager
def node_driver(folder: Path, settings: ClientSettings) -> Iterator[ClientDriver]:
    """For one message, once the node's folder is made, or brought up to date with its configuration."""
    make_node_folder(folder)
    # Ray may hand two messages for one node to two processes at once.
    with FileLock(folder / ".answering"):
        _settle(folder, settings)
        runtime = TrainingRuntime() if settings.in_flower_app else _runtime
        yield ClientDriver(folder, runtime, progress=_progress)


def _settle(folder: Path, settings: ClientSettings) -> None:
    if not is_client_folder(folder):
        ClientState.create(folder, settings, secrets.token_bytes(32))
    with ClientState(folder) as state:
        before = state.settings()
        if before.name != settings.name and (state.has_joined() or settings.in_flower_app):
            raise UsageError(
                f"{folder} is the state folder of {before.name}, and this node is {settings.name}.",
                "Nodes cannot share one: give each a folder of its own.",
            )
        # `verifi client` may have set what the node's own settings do not know.
        kept = {key: getattr(settings, key) or getattr(before, key) for key in _SET_ON_LEAVING}
        kept |= {"tolerance": before.tolerance, "accept": accepted([*before.accept, *settings.accept])}
        settings = settings.model_copy(update=kept)
        if settings != before:
            state.change_settings(settings)


def leaving_round(notices: str, name: str, key: str) -> int | None:
    """When a simulated node leaves, from the NAME@ROUND words under this key of the run's configuration."""
    rounds = {}
    for notice in notices.split():
        leaver, _, when = notice.partition("@")
        if not when.isdecimal():
            raise UsageError(f"In {key}, {notice!r} is not NAME@ROUND.", "Write client-3@12.")
        rounds[leaver] = int(when)
    return rounds.get(name)


def reply_after(error: VerifiError, message: Message) -> Message:
    log.error("%s", error)
    # A task's error quotes this node's code, and perhaps its data.
    if isinstance(error, TaskError) and error.may_pass:
        return failure_reply(message, error)
    if isinstance(error, TaskError):
        return rejection_of(message, "Its task is at fault.")
    is_final = isinstance(error, UsageError | RefusedError)
    return (rejection_of if is_final else error_reply)(message, str(error))
