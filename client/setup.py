"""Works out which clients a command means, and makes or updates their folders."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pydantic import JsonValue, ValidationError

from ..configuration.loading import Overrides, build_config, parse_overrides, spelled
from ..core.config import READING_SETTINGS
from ..core.errors import ConfigError, DataError, UsageError
from ..core.evidence.members import accepted, names_in
from ..core.member.attempts import ask_to_retrain
from ..core.record import checked_name, first_fault, partition_name
from ..learning.user_code import NamedTask
from ..markers.registry import MARKERS
from ..storage.folder import is_locked
from ..storage.own_files import require_own_folder
from ..storage.text_file import read_members
from ..transport.address import Address
from ..transport.invitation import Invitation
from .state import ClientSettings, ClientState, clients_in, clients_under, is_client_folder


@dataclass(frozen=True, kw_only=True)
class ClientOptions:
    """Holds what a command asked for. None keeps whatever the client remembers."""

    invite: str | Path | None = None
    server: str | None = None
    insecure: bool = False
    name: str | None = None
    data: str | Path | None = None
    settings: Overrides = ()
    task: NamedTask | None = None
    partition: int | range | None = None
    device: str | None = None
    marker: str | None = None
    tracer: bool | None = None
    tolerance: float | None = None
    require_proof: bool | None = None
    members: str | Path | None = None
    accept: Sequence[str] = ()
    metrics: Sequence[str] | None = None
    leave: bool = False
    leave_at: int | None = None
    withdraw: bool = False
    retrain: bool = False
    reference: Sequence[str] = ()
    records: int | None = None
    """How many are withdrawn in all, for data that VeriFi cannot count."""
    patience: float | None = field(default=None, compare=False)
    workers: int = field(default=1, compare=False)

    @property
    def asks_to_leave(self) -> bool:
        return self.leave or self.leave_at is not None

    @property
    def only_accepts(self) -> bool:
        alone = ClientOptions(name=self.name, accept=self.accept, members=self.members)
        return bool(self.accept or self.members) and self == alone


class HostedClient(NamedTuple):
    """Describes one client that this process is to run."""

    folder: Path
    settings: ClientSettings
    invitation: Invitation | None
    is_asked_to_leave: bool
    leaves_now: bool
    retrains: bool = False

    @property
    def is_flowers(self) -> bool:
        return self.settings.run_by_flower and not self.settings.server

    def runs_elsewhere(self) -> bool:
        return self.is_flowers or is_locked(self.folder)


def hosted_clients(state: Path, options: ClientOptions) -> list[HostedClient]:
    """Checks everything that can be checked, and writes nothing."""
    if options.leave and options.leave_at is not None:
        raise UsageError("--leave and --leave-at contradict each other.", "Give one of them.")
    if options.withdraw and options.asks_to_leave:
        raise UsageError("A client that withdraws records stays a member.", "Either withdraw or leave.")
    if options.retrain and not (options.withdraw or options.asks_to_leave):
        raise UsageError("--retrain belongs to a departure or a withdrawal.", "Add --leave or --withdraw.")
    if options.withdraw and not clients_in(state):
        raise UsageError(f"{state} holds no client.", "Give the state folder of the member that withdraws.")
    if options.invite and options.insecure:
        raise UsageError("An invitation means TLS, and --insecure means none.", "Give one of them.")
    if options.task and options.data:
        raise UsageError("A task reads its own data, so --data would have no effect.", "Leave --data out.")
    if options.data and not Path(options.data).expanduser().exists():
        raise DataError(f"There is nothing at {options.data}.", "Check --data.")
    if options.task:
        options.task.load()
    if isinstance(options.partition, range):
        partitions = {partition_name(index): index for index in options.partition}
        if options.name not in (None, *partitions):
            raise UsageError(f"{options.name} is not in this --partition.", "Name the one that leaves.")
        require_own_folder(state, "clients")
        _require_one([state / name for name in partitions], options.withdraw)
        return [_hosted(state / name, name, index, options) for name, index in partitions.items()]
    name = options.name or (None if options.partition is None else partition_name(options.partition))
    if is_client_folder(state) or not (folders := clients_under(state)):
        return [_hosted(state, name, options.partition, options)]
    if name and not (folders := [each for each in folders if each.name == name]):
        raise UsageError(f"{state} holds several clients, and none is named {name!r}.", "Check the name.")
    _require_one(folders, options.withdraw or options.asks_to_leave)
    return [_hosted(each, each.name, options.partition, options) for each in folders]


def _require_one(folders: Sequence[Path], opens_case: bool) -> None:
    if opens_case and len(folders) > 1:
        fix = f"Say which one leaves or withdraws, as in --state {folders[0]}"
        raise UsageError(f"{folders[0].parent} holds {len(folders)} clients.", fix)


def settle(client: HostedClient, *, has_lock: bool = True) -> None:
    """Make or update a client's folder, and store its request. Without the lock, another process runs it."""
    if not is_client_folder(client.folder):
        ClientState.create(client.folder, client.settings, secrets.token_bytes(32))
    with ClientState(client.folder) as state:
        if has_lock:
            state.folder.recover()
        state.change_settings(client.settings)
        # Before the notice, which another process may give at once.
        if client.retrains:
            ask_to_retrain(state)
        if client.leaves_now:
            state.wants_to_leave.put(True)


def _hosted(folder: Path, name: str | None, partition: int | None, options: ClientOptions) -> HostedClient:
    before = None
    if is_client_folder(folder):
        with ClientState(folder) as state:
            before = state.settings()
    elif not (options.invite or options.server):
        raise UsageError(f"{folder} holds no client yet.", "Give --invite FILE, or --server and --insecure.")
    known = name or (before.name if before else None)
    invitation = _invitation(Path(options.invite), known) if options.invite else None
    is_meant = options.name in (None, name)
    given = vars(options) | {
        "name": name or (invitation and invitation.name),
        "partition": partition,
        "marker_is_chosen": True if options.marker else None,
        "leave_at": options.leave_at if is_meant else None,
        "data": options.data and str(Path(options.data).expanduser().resolve()),
        "reading": _reading(before.reading if before else {}, options.settings),
        "server": options.server or (invitation and str(invitation.address)),
        "members": read_members(Path(options.members)) if options.members else None,
        "insecure": False if invitation else options.insecure or None,
    }
    earlier = before.accept if before else ()
    if before and given["members"] not in (None, before.members):
        # A new list says exactly who may sign.
        earlier = tuple(word for word in earlier if word not in names_in(earlier))
    given["accept"] = accepted([*earlier, *options.accept])
    values = dict(before or {}) | {key: value for key, value in given.items() if value is not None}
    if "name" not in values:
        raise UsageError("This client has no name.", "Give --name NAME, or --partition I for client-I.")
    checked_name(str(values["name"]))
    try:
        settings = ClientSettings.model_validate(values)
    except ValidationError as error:
        raise UsageError(f"An option is out of range ({first_fault(error)}).", "See --help.") from error
    if settings.in_flower_app and (settings.server or settings.task):
        cause = f"{folder} belongs to a node of a Flower app, and only that app runs it."
        raise UsageError(cause, "Give --leave alone, and run the app.")
    if settings.marker not in MARKERS.names():
        _ = MARKERS[settings.marker]
    if settings.server:
        Address.parse(settings.server)
    if not (settings.insecure or invitation or before):
        raise UsageError("Joining over TLS takes an invitation.", "Give --invite FILE, or else --insecure.")
    is_asked = is_meant and options.asks_to_leave
    return HostedClient(
        folder, settings, invitation, is_asked, is_asked and options.leave, is_asked and options.retrain
    )


def _reading(remembered: dict[str, JsonValue], overrides: Overrides) -> dict[str, JsonValue]:
    """An empty value gives a setting back to the server."""
    reading = dict(remembered)
    for setting in parse_overrides(overrides):
        if (key := spelled(setting.key)) not in READING_SETTINGS:
            fix = f"Ask its operator. A client can set {', '.join(READING_SETTINGS)}."
            raise ConfigError(f"{setting.origin}: only the server can set {key}.", fix)
        reading[key.removeprefix("data.")] = build_config([setting]).flat()[key]
    return {key: value for key, value in reading.items() if value is not None}


def _invitation(path: Path, name: str | None) -> Invitation:
    if path.is_dir() and not name:
        raise UsageError(f"{path} is a folder of invitations.", "Pick one with --name or --partition.")
    invitation = Invitation.read(path / f"{name}.json" if path.is_dir() else path)
    if name not in (None, invitation.name):
        fix = f"Get one for {name} or, with a new --state folder, add --name {invitation.name}."
        raise UsageError(f"The invitation is for {invitation.name}, and this client is {name}.", fix)
    return invitation
