"""Draws a folder's reports again, from the records that it holds."""

from collections.abc import Iterator
from pathlib import Path

from ..client import outputs as client_outputs
from ..client.state import ClientState, clients_under, is_client_folder
from ..core.errors import UsageError
from ..core.member.state import MemberState
from ..reports import tolerating_failure
from ..server import outputs as server_outputs
from ..server.state import ServerState
from ..storage.folder import database_of
from .studies import PLAN_FILE


def rebuild_reports(folder: Path) -> list[Path]:
    """The pages that were written, the folder's own first."""
    if (folder / PLAN_FILE).exists():
        from .studies.outputs import write_outputs

        write_outputs(folder)
        return [folder / "report.html"]
    if database_of(folder, "server").exists():
        return [_write_run_report(folder), *_write_case_reports(clients_under(folder / "clients"))]
    clients = [folder] if is_client_folder(folder) else clients_under(folder)
    if not clients:
        raise UsageError(
            f"{folder} holds no server, client, run or study.", "Give a --state or --out folder."
        )
    if not (pages := _write_case_reports(clients)):
        raise UsageError(
            f"No client in {folder} has a verdict yet, and a client's report is that of its case.",
            f"`verifi status {folder}` shows where it stands.",
        )
    return pages


def add_leavers_to_report(folder: Path) -> None:
    """At the end of a demo or simulation. Its server could show only what was sent to it."""
    with tolerating_failure(folder):
        if any(folder.glob("clients/*/verdict.json")) or any(folder.glob("clients/*/withdrawals")):
            _write_run_report(folder)


def _write_run_report(folder: Path) -> Path:
    """The server's page, with what the leavers measured if they ran in the same folder."""
    findings = [each for case in _cases_of(clients_under(folder / "clients")) if (each := case.findings())]
    with ServerState(folder) as state, state.folder.snapshot():
        summary = server_outputs.summarize(state)
    return server_outputs.write_report(folder, summary, findings)


def _cases_of(clients: list[Path]) -> Iterator[MemberState]:
    """Those that have a verdict. Each can be read until the next is asked for."""
    for folder in clients:
        with ClientState(folder) as state:
            yield from (case for case in state.segments() if case.findings())


def _write_case_reports(clients: list[Path]) -> list[Path]:
    writers = client_outputs.write_report, client_outputs.write_certificate
    return [write(case) for case in _cases_of(clients) for write in writers]
