"""Works out which clients a command means, and makes or updates their folders."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import NamedTuple

from pydantic import JsonValue, ValidationError

from ..configuration.loading import Overrides, build_config, parse_overrides, spelled
from ..core.config import READING_SETTINGS
from ..core.errors import ConfigError, DataError, UsageError
from ..core.evidence.members import accepted, names_in
from ..core.record import checked_name, first_fault, partition_name
from ..learning.user_code import NamedTask
from ..markers.registry import MARKERS
from ..storage.folder import is_locked
from ..storage.own_files import require_own_folder
from ..storage.text_file import read_members
from ..transport.address import Address
from ..transport.invitation import Invitation
from .state import ClientSettings, ClientState, Metric, clients_under, is_client_folder


@dataclass(frozen=True, kw_only=True)
class ClientOptions:
    """Holds what a command asked for. None keeps whatever the client remembers."""

    invite: Path | None = None
    server: str | None = None
    insecure: bool | None = None
    name: str | None = None
    data: str | None = None
    settings: Overrides = ()
    task: NamedTask | None = None
    partition: int | range | None = None
    device: str | None = None
    marker: str | None = None
    tracer: bool | None = None
    tolerance: float | None = None
    require_proof: bool | None = None
    members: Path | None = None
    accept: Sequence[str] = ()
    metrics: tuple[Metric, ...] | None = None
    leave: bool = False
    leave_at: int | None = None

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
    leaves_now: bool = False

    @property
    def is_flowers(self) -> bool:
        return self.settings.run_by_flower and not self.settings.server

    def runs_elsewhere(self) -> bool:
        return self.is_flowers or is_locked(self.folder)


def hosted_clients(state: Path, options: ClientOptions) -> list[HostedClient]:
    """Checks everything that can be checked, and writes nothing."""
    if options.leave and options.leave_at is not None:
        raise UsageError("--leave and --leave-at contradict each other.", "Give one of them.")
    if options.invite and options.insecure:
        raise UsageError("An invitation means TLS, and --insecure means none.", "Give one of them.")
    if options.task and options.data:
        raise UsageError("A task reads its own data, so --data would have no effect.", "Leave --data out.")
    if options.data and not Path(options.data).expanduser().exists():
        raise DataError(f"There is nothing at {options.data}.", "Check --data.")
    if options.task:
        options.task.load()
    hosted = {} if is_client_folder(state) else {folder.name: folder for folder in clients_under(state)}
    if isinstance(options.partition, range):
        partitions = {partition_name(index): index for index in options.partition}
        if options.name not in (None, *partitions):
            raise UsageError(
                f"{options.name} is not in this --partition.", "With a range, --name picks who leaves."
            )
        require_own_folder(state, "clients")
        return [_hosted(state / name, name, index, options) for name, index in partitions.items()]
    name = options.name or (None if options.partition is None else partition_name(options.partition))
    if not hosted:
        return [_hosted(state, name, options.partition, options)]
    if name:
        if name not in hosted:
            raise UsageError(f"{state} holds several clients, and none is named {name!r}.", "Check the name.")
        return [_hosted(hosted[name], name, options.partition, options)]
    if options.asks_to_leave and len(hosted) > 1:
        example = next(iter(hosted.values()))
        raise UsageError(
            f"{state} holds {len(hosted)} clients.", f"Say which one leaves, as in --state {example}"
        )
    return [_hosted(folder, name, None, options) for name, folder in hosted.items()]


def withdrawing_client(state: Path, options: ClientOptions) -> HostedClient:
    if options.asks_to_leave:
        raise UsageError("A client that withdraws records stays a member.", "Either withdraw or leave.")
    if not (is_client_folder(state) or clients_under(state)):
        raise UsageError(f"{state} holds no client.", "Give the state folder of the member that withdraws.")
    clients = hosted_clients(state, options)
    if len(clients) > 1:
        raise UsageError(
            f"{state} holds {len(clients)} clients.",
            f"Say which one withdraws, as in --state {clients[0].folder}",
        )
    return clients[0]


def settle(client: HostedClient, *, has_lock: bool = True) -> None:
    """Make or update a client's folder, and store its request. Without the lock, another process runs it."""
    if not is_client_folder(client.folder):
        ClientState.create(client.folder, client.settings, secrets.token_bytes(32))
    with ClientState(client.folder) as state:
        if has_lock:
            state.folder.recover()
        state.change_settings(client.settings)
        if client.leaves_now:
            state.ask_to_leave()


def _hosted(folder: Path, name: str | None, partition: int | None, options: ClientOptions) -> HostedClient:
    before = None
    if is_client_folder(folder):
        with ClientState(folder) as state:
            before = state.settings()
    elif not (options.invite or options.server):
        raise UsageError(
            f"{folder} holds no client yet.",
            "Join with --invite FILE, or with --server HOST:PORT --insecure.",
        )
    invitation = _invitation(options.invite, name or (before and before.name))
    is_meant = options.name in (None, name)
    given = {field.name: getattr(options, field.name) for field in fields(options)} | {
        "name": name or (invitation and invitation.name),
        "partition": partition,
        "marker_is_chosen": True if options.marker else None,
        "leave_at": options.leave_at if is_meant else None,
        "data": options.data and str(Path(options.data).expanduser().resolve()),
        "reading": _reading(before.reading if before else {}, options.settings),
        "server": options.server or (invitation and str(invitation.address)),
        "members": options.members and read_members(options.members),
        "insecure": False if invitation else options.insecure,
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
        raise UsageError(
            f"{folder} belongs to a node of a Flower app, and only that app runs it.",
            "Give --leave alone, and run the app.",
        )
    if settings.marker not in MARKERS.names():
        _ = MARKERS[settings.marker]
    if settings.server:
        Address.parse(settings.server)
    if not (settings.insecure or invitation or before):
        raise UsageError(
            "Joining over TLS takes an invitation.", "Give --invite FILE, or --insecure for no TLS."
        )
    return HostedClient(
        folder, settings, invitation, is_meant and options.asks_to_leave, is_meant and options.leave
    )


def _reading(remembered: dict[str, JsonValue], overrides: Overrides) -> dict[str, JsonValue]:
    """An empty value gives a setting back to the server."""
    reading = dict(remembered)
    for setting in parse_overrides(overrides):
        if (key := spelled(setting.key)) not in READING_SETTINGS:
            raise ConfigError(
                f"{setting.origin}: only the server can set {key}.",
                f"Ask its operator. A client can set {', '.join(READING_SETTINGS)}.",
            )
        reading[key.removeprefix("data.")] = build_config([setting]).flat()[key]
    return {key: value for key, value in reading.items() if value is not None}


def _invitation(path: Path | None, name: object) -> Invitation | None:
    if path is None:
        return None
    if path.is_dir() and not name:
        raise UsageError(f"{path} is a folder of invitations.", "Pick one with --name or --partition.")
    invitation = Invitation.read(path / f"{name}.json" if path.is_dir() else path)
    if name not in (None, invitation.name):
        raise UsageError(
            f"The invitation is for {invitation.name}, and this client is {name}.",
            f"Get one for {name} or, with a new --state folder, add --name {invitation.name}.",
        )
    return invitation
