"""Draws a folder's reports again, from the records that it holds."""

from pathlib import Path

from ..client import outputs as client_outputs
from ..client.state import clients_under, is_client_folder
from ..core.errors import UsageError
from ..storage.folder import database_of
from .run_report import cases_of, write_run_report
from .studies import PLAN_FILE


def rebuild_reports(folder: Path) -> list[Path]:
    """The pages that were written, the folder's own first."""
    if (folder / PLAN_FILE).exists():
        from .studies.outputs import write_outputs

        write_outputs(folder)
        return [folder / "report.html"]
    if database_of(folder, "server").exists():
        return [write_run_report(folder), *_write_case_reports(clients_under(folder / "clients"))]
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


def _write_case_reports(clients: list[Path]) -> list[Path]:
    writers = client_outputs.write_report, client_outputs.write_certificate
    return [write(case) for case in cases_of(clients) for write in writers]
