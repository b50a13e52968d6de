"""`verifi report`."""

from pathlib import Path
from typing import Annotated

import typer

from .display import say


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A server's, leaver's, run's or study's folder.")
    ],
) -> None:
    """Draw a folder's report.html again, also while a server or a study runs in it.

    Example: verifi report runs/first
    """
    from ..lab.reporting import rebuild_reports

    for path in rebuild_reports(folder):
        say(f"Report: {path}")
