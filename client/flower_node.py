"""What every client needs that Flower's runtimes start: afresh for any message, in any process."""

import logging
import secrets
from pathlib import Path

from filelock import FileLock
from flwr.app import Message

from ..core.errors import RefusedError, TaskError, UsageError, VerifiError
from ..core.evidence.members import accepted
from ..storage.own_files import make_node_folder
from ..transport.flower import error_reply, failure_reply
from ..transport.wire import rejection_of
from .state import ClientSettings, ClientState, is_client_folder

log = logging.getLogger(__name__)

_SET_ON_LEAVING = "leave_at", "require_proof", "members"


def lock_for_message(folder: Path) -> FileLock:
    """Ray may hand two messages for one node to two processes at once."""
    make_node_folder(folder)
    return FileLock(folder / ".answering")


def settle_node(folder: Path, settings: ClientSettings) -> None:
    """Make the node's folder, or bring it up to date with the node's configuration."""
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
    if isinstance(error, TaskError):
        # Its text quotes this node's code, and perhaps its data.
        return (
            failure_reply(message, error)
            if error.may_pass
            else rejection_of(message, "Its task is at fault.")
        )
    is_final = isinstance(error, UsageError | RefusedError)
    return (rejection_of if is_final else error_reply)(message, str(error))
