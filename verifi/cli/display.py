"""What the commands print: results on standard output, and progress and warnings on standard error."""

import logging
import shlex
import shutil
import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rich import progress as bars
from rich.console import Console
from rich.text import Text

from ..core.evidence.next_step import Step, next_step, operators_step
from ..core.evidence.verdict import Verdict
from ..core.progress import Progress
from ..reports import spelled_out

if TYPE_CHECKING:
    from ..core.summary import Summary

_COLOURS = {"erased": "green", "retained": "red", "inconclusive": "yellow", "unproven": "blue"}
_FILES = {"Receipt": "receipt.json", "Report": "report.html", "Pass on": "certificate.html"}
LINE_SECONDS = 5
REPEAT_SECONDS = 30


def harmless(text: str) -> str:
    """Names and messages come from other people, and must not steer the terminal."""
    return "\n".join(map(spelled_out, text.split("\n")))


def say(text: str = "", style: str = "") -> None:
    """A result, on standard output."""
    Console(soft_wrap=True).print(Text(harmless(text), style=style))


class _Display(logging.Handler):
    """Shows log records in a terminal with progress as bars, and in a file or a pipe as timestamped lines."""

    def __init__(self, terminal: bars.Progress | None, *, waits: bool) -> None:
        super().__init__(logging.INFO)
        self._terminal, self._shows_waits, self._wait = terminal, waits, ""
        self._bars: dict[str, bars.TaskID] = {}
        self._quiet_until: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        text, progress = harmless(self.format(record)), getattr(record, "progress", None)
        if progress:
            if self._shows_waits or not progress.is_wait:
                self._show_progress(progress, text)
        elif record.levelno < logging.WARNING:
            self._show_line(text)
        # A hundred clients in one process would otherwise give the same warning a hundred times.
        elif self._is_due(text, REPEAT_SECONDS):
            self._show_line(f"Warning: {text}", "yellow")

    def _is_due(self, what: str, pause: float) -> bool:
        now = time.monotonic()
        self._quiet_until = {said: end for said, end in self._quiet_until.items() if now < end}
        is_due = what not in self._quiet_until
        self._quiet_until.setdefault(what, now + pause)
        return is_due

    def _show_line(self, text: str, style: str = "") -> None:
        if self._terminal:
            self._terminal.console.print(Text(text, style=style))
        else:
            print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)

    def _show_progress(self, progress: Progress, text: str) -> None:
        label, done, total, detail, is_wait = progress
        if not self._terminal:
            if self._is_due(label, LINE_SECONDS) or done >= total:
                self._show_line(text)
            return
        if label not in self._bars:
            if self._wait in self._bars:
                self._terminal.remove_task(self._bars.pop(self._wait))
            self._bars[label] = self._terminal.add_task(harmless(label), completed=done, detail="")
            self._wait = label if is_wait else ""
        self._terminal.update(self._bars[label], completed=done, total=total, detail=harmless(detail))
        if done >= total:
            self._terminal.remove_task(self._bars.pop(label))


def _progress_bars() -> bars.Progress:
    label = bars.TextColumn("{task.description}", markup=False)
    detail = bars.TextColumn("{task.fields[detail]}", markup=False)
    counts = bars.BarColumn(bar_width=24), bars.MofNCompleteColumn(), bars.TimeRemainingColumn()
    drawn = partial(bars.Progress, console=Console(stderr=True), transient=True, redirect_stdout=False)
    return drawn(label, *counts, detail, refresh_per_second=4)


@contextmanager
def when_interrupted(text: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print(text, file=sys.stderr)
        raise


@contextmanager
def showing_progress(*quiet: str, waits: bool = True) -> Iterator[None]:
    """While this lasts, VeriFi's log goes to standard error. Of `quiet` loggers only warnings do."""
    with ExitStack() as undo:
        for logger in map(logging.getLogger, ("verifi", *quiet)):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING if logger.name in quiet else logging.INFO)
        terminal = undo.enter_context(_progress_bars()) if sys.stderr.isatty() else None
        logging.getLogger("verifi").addHandler(handler := _Display(terminal, waits=waits))
        undo.callback(logging.getLogger("verifi").removeHandler, handler)
        yield


def wrapped(text: str, first: str = "", later: str = "") -> str:
    width = max(40, min(100, shutil.get_terminal_size().columns - 1))
    wrapper = textwrap.TextWrapper(width, first, later, break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(text)


def say_paragraph(text: str) -> None:
    say(wrapped(text))


def say_fact(label: str, *texts: object) -> None:
    """Each under that label, unless it is None or empty."""
    for text in filter(None, texts):
        say(wrapped(str(text), f"  {label:<10}", " " * 12))


def say_verdict(verdict: Verdict) -> None:
    bound = verdict.qualified()
    headline = f"{verdict.subject}: {verdict.verdict}" + (f" ({bound})" if bound else "")
    say(headline, f"bold {_COLOURS[verdict.verdict]}")
    say_fact("Records", verdict.withdrawal and verdict.withdrawal.in_words())
    say_fact("Why", verdict.reason)
    if verdict.never_trained:
        say_fact("Verdict", "It is 'inconclusive' only because there was nothing to test.")
    else:
        say_fact("Proof", verdict.proof_in_words())
        say_fact("Method", verdict.method or "not declared")
        say_fact("Tracer", verdict.tracer.in_words() if verdict.tracer else "none measured")
        marker = verdict.marker
        disagrees = verdict.is_proven and marker and marker.name != "none" and not marker.passed
        aside = ". The verdict does not rest on it." if disagrees else ""
        say_fact("Marker", marker.in_words() + aside if marker else "none")
        say_fact("Model", verdict.model_sha256)
    say_fact("Warning", *verdict.warnings)


def audit_command(receipt: Path) -> str:
    """With the model where a leaver's folder has it, or a server's for a member that was removed."""
    beside = receipt.with_suffix(".safetensors"), receipt.with_name("model.safetensors")
    model = next(filter(Path.exists, beside), "FILE")
    return shlex.join(["verifi", "audit", str(receipt), "--model", str(model)])


def say_case(member_folder: Path, verdict: Verdict, *, with_files: bool = True) -> None:
    """A member's own verdict, with the commands that check and settle it."""
    folder = member_folder / verdict.folder
    say_verdict(verdict)
    for label, name in _FILES.items() if with_files else ():
        say_fact(label, (folder / name).exists() and folder / name)
    if verdict.proof.status != "unavailable":
        say(f"  {'Audit':<10}{audit_command(folder / 'receipt.json')}")
    say_step(next_step(verdict, member_folder))


def say_step(step: Step | None) -> None:
    """A command gets a line of its own, to be copied."""
    if step:
        say_fact("Next", step.text + (":" if step.command else "."))
        if step.command:
            say(f"{'':<12}{step.command}")


def say_summary(summary: "Summary", leaver_folders: Path | None = None, folder: Path | str = "DIR") -> None:
    scores = summary.scores_in_words()
    say(f"{summary.rounds} rounds{f', {scores}' if scores else ''}.")
    for warning in summary.warnings[-3:]:
        say(f"Warning: {warning}", "yellow")
    for verdict in summary.verdicts():
        say()
        if leaver_folders:
            say_case(leaver_folders / verdict.name, verdict, with_files=False)
        else:
            say_verdict(verdict)
            say_step(operators_step(verdict, folder))
