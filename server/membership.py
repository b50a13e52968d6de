"""What an operator does to the list of members, whether or not the server is running."""

import logging
import socket
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Literal, overload

from ..core.config import FLOWER_APP
from ..core.coordinator.members import departure_of, is_retrained
from ..core.errors import ConfigError, UsageError, suggest
from ..core.evidence.receipt import RETRAINING
from ..core.lifecycle import Settled
from ..core.record import checked_name
from ..storage.files import make_folder
from ..storage.folder import database_of
from ..storage.own_files import INVITATION, require_own_folder
from ..strategies.registry import METHODS
from ..transport.address import DEFAULT_PORT, Address
from ..transport.authority import Authority
from .state import ServerState

if TYPE_CHECKING:
    from .forecast import Forecast

log = logging.getLogger(__name__)


def invite(
    names: str | Sequence[str],
    state: str | Path,
    out: str | Path,
    *,
    address: str | None = None,
    hours: float = 168,
) -> list[Path]:
    """Write a single-use invitation for each name, and return the files.

    `out` is a file for one name, and a folder of NAME.json files for several or if it is a folder
    already. `address` is where clients will find the server.
    """
    folder, target = Path(state), Path(out)
    listed = list(dict.fromkeys(map(checked_name, [names] if isinstance(names, str) else names)))
    if not 0 < hours <= 24 * 366:
        raise UsageError(f"An invitation cannot last {hours:g} hours.", "Give up to a year's worth.")
    where = Address.parse(address) if address else _own_address(folder)
    if where.is_wildcard or not where.port:
        raise UsageError(f"Clients cannot connect to {where}.", "Give the server's name or IP as --address.")
    many = len(listed) > 1 or target.is_dir()
    paths = [target / f"{name}.json" if many else target for name in listed]
    is_new = require_own_folder(folder, "server")
    for path in paths:
        INVITATION.check(path)
    make_folder(target if many else target.parent)
    authority = Authority(folder / "tls")
    if is_new:
        log.info(
            "Made a new federation in %s, with its own certificate authority. "
            "Only a server started on that folder accepts these invitations.",
            folder,
        )
    _refuse_case_twins(listed, paths, authority)
    if database_of(folder, "server").exists():
        _make_room(listed, folder, authority)
    for name, path in zip(listed, paths, strict=True):
        authority.invite(name, where, timedelta(hours=hours)).write(path)
    return paths


@overload
def forget(
    name: str, state: str | Path, *, method: str | None = None, dry_run: Literal[False] = False
) -> str: ...
@overload
def forget(
    name: str, state: str | Path, *, method: str | None = None, dry_run: Literal[True]
) -> "Forecast": ...
def forget(
    name: str, state: str | Path, *, method: str | None = None, dry_run: bool = False
) -> "str | Forecast":
    """Have a member removed and unlearned without its help. Returns the method that will be used.

    A running server starts on it after the current round, and a stopped one at its next start. For a member
    that is leaving or has left, the method rt switches its case or reopens it. A `dry_run` changes nothing,
    and returns what the case would take.
    """
    with ServerState(Path(state)) as server, server.folder.snapshot() if dry_run else server.transaction():
        chosen = _checked_order(server, name, method)
        if dry_run:
            from .forecast import forecast

            return forecast(server, name, chosen)
        server.add_removal(name, chosen)
    return chosen


def _checked_order(server: ServerState, name: str, method: str | None) -> str:
    """Returns its method."""
    member, config, case = server.member(name), server.config(), departure_of(server, name)
    namesakes = (each for each in server.cases(settled_too=True) if each.name == name)
    former = [each for each in namesakes if each.key != (member and member.key) and not is_retrained(each)]
    # The order may be meant for the one that left, and must not remove another in its place.
    if former and method == RETRAINING and not (case or name in server.removals()):
        fix = "Any later case by rt leaves it out too."
        fix += f" To remove today's {name}, leave --method out, and then give it." if member else ""
        raise UsageError(f"The name {name} was invited again, so its earlier case cannot be reopened.", fix)
    if member is None or config is None:
        members = server.members_in(2**31)
        is_few = 0 < len(members) <= 20
        fix = suggest(name, members) if is_few else "`verifi status` lists who is connected."
        raise UsageError(f"No member is named {name!r}.", fix)
    if case and (is_retrained(case) or method != RETRAINING):
        doing = "is already leaving" if case.is_open else "has already left"
        if is_retrained(case):
            raise UsageError(f"{name} {doing}, by a retraining.", "`verifi status` shows its case.")
        raise UsageError(f"{name} {doing}.", "To have the model retrained without it, give --method rt.")
    chosen = method or config.method
    if config.data.source == FLOWER_APP:
        require_app_method(chosen)
    if chosen != config.method:
        kind, schema, fix = METHODS[chosen], server.schema(), f"Use {config.method}, or rt."
        if kind.keeps_history and chosen not in server.kept_histories():
            raise UsageError(f"{chosen} needs a history of every round, which has not been kept.", fix)
        if kind.needs_classifier and schema and not schema.classes:
            raise UsageError(f"{chosen} needs a classifier that VeriFi trains itself.", fix)
    return chosen


def require_app_method(name: str) -> None:
    if not METHODS[name].runs_in_apps:
        raise ConfigError(
            f"The method {name} needs VeriFi's own training loop, and cannot run in a Flower app.",
            "Use unwind or rt, or nf as a control.",
        )


def _refuse_case_twins(names: Sequence[str], paths: Sequence[Path], authority: Authority) -> None:
    """Windows and macOS take Ada.json and ada.json for one file, and such clients' folders for one."""
    # A name that has been invited before may be invited again, whoever else has joined.
    new = sorted(set(names) - authority.names())
    groups = [("", names, set(names)), ("", new, authority.names(enrolled_only=True))]
    for folder in {path.parent for path in paths}:
        present = {file.name for file in folder.glob("*")}
        groups.append((f" in {folder}", [path.name for path in paths if path.name not in present], present))
    for where, wanted, taken in groups:
        spellings = {other.casefold(): other for other in sorted(taken)}
        for name in wanted:
            if (twin := spellings.get(name.casefold(), name)) != name:
                cause = f"{name} and {twin}{where} differ only in case, which Windows and macOS ignore."
                fix = "Move that file away, or choose another --out." if where else "Choose another name."
                raise UsageError(cause, fix)


def _make_room(names: Sequence[str], folder: Path, authority: Authority) -> None:
    """A name is free again once its case has closed."""
    with ServerState(folder) as server, server.transaction():
        members = [member for name in names if (member := server.member(name))]
        for member in members:
            if not (case := departure_of(server, member.name)):
                raise UsageError(
                    f"{member.name} is still a member.",
                    "Choose another name or, if it has lost its folder, run `verifi forget` on it first.",
                )
            if case.is_open or member.name in server.removals():
                raise UsageError(
                    f"{member.name} is still a member, until its case has closed.", "Wait for that."
                )
            if not is_retrained(case):
                log.warning("The case of the earlier %s can no longer be reopened.", member.name)
        for member in members:
            authority.revoke(member.name)
            server.apply(Settled(), *(each for each in server.cases() if each.name == member.name))
            server.drop_member(member.name)


def _own_address(folder: Path) -> Address:
    listening = f"0.0.0.0:{DEFAULT_PORT}"
    if database_of(folder, "server").exists():
        with ServerState(folder) as server:
            listening = server.address() or listening
    address = Address.parse(listening)
    return Address(socket.gethostname(), address.port) if address.is_wildcard else address
