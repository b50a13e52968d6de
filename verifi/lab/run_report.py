"""The server's page of a run whose clients are in its folder."""

from collections.abc import Iterator
from pathlib import Path

from ..client.state import ClientState, clients_under
from ..core.member.state import MemberState
from ..reports import tolerating_failure
from ..server import outputs as server_outputs
from ..server.state import ServerState


def add_leavers_to_report(folder: Path) -> None:
    """At the end of a demo or simulation. Its server could show only what was sent to it."""
    with tolerating_failure(folder):
        if any(folder.glob("clients/*/verdict.json")) or any(folder.glob("clients/*/withdrawals")):
            write_run_report(folder)


def write_run_report(folder: Path) -> Path:
    """The server's page, with what the leavers measured if they ran in the same folder."""
    findings = [each for case in cases_of(clients_under(folder / "clients")) if (each := case.findings())]
    with ServerState(folder) as state, state.folder.snapshot():
        summary = server_outputs.summarize(state)
    return server_outputs.write_report(folder, summary, findings)


def cases_of(clients: list[Path]) -> Iterator[MemberState]:
    """Those that have a verdict. Each can be read until the next is asked for."""
    for folder in clients:
        with ClientState(folder) as state:
            yield from (case for case in state.segments() if case.findings())
