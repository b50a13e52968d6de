"""The `verifi` command. Commands import what they need when they run, so that `--help` is instant."""

import atexit
import io
import os
import signal
import sys
import threading
from functools import partial
from traceback import walk_stack
from types import FrameType
from typing import Annotated, get_type_hints

import click
import typer
from typer.core import TyperArgument, TyperCommand

from ..core.cancellation import cancelled_work_still_runs
from ..core.errors import VerifiError
from .client import check, client
from .display import harmless, wrapped
from .evidence import audit, key, receipt
from .experiments import demo, simulate, study
from .inspection import data, report, status
from .prediction import predict
from .server import forget, invite, server


class _PlainCommand(TyperCommand):
    def get_help(self, ctx: click.Context) -> str:
        # Under Click 8.5, Typer 0.20 loses the help of arguments.
        hints = get_type_hints(self.callback, include_extras=True)
        for each in self.params:
            if isinstance(each, TyperArgument) and each.name:
                each.help = hints[each.name].__metadata__[0].help
        # Typer 0.20 escapes brackets for Rich even when Rich does not draw the help.
        return super().get_help(ctx).replace("\\[", "[")

    def format_arguments(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Typer lists them, and Click 8.5 would do so again."""


app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

_RUNNING = demo, simulate, server, invite, client, forget
for command in (*_RUNNING, predict, status, check, receipt, audit, key, data, study, report):
    app.command(cls=_PlainCommand)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("verifi-fl"))
        raise typer.Exit


@app.callback()
def _verifi(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Federated learning that a participant can leave, with evidence that it was forgotten.

    Example: verifi demo
    """


def main() -> None:
    # So that being told to stop cleans up as Ctrl-C does.
    signal.signal(signal.SIGTERM, _interrupt)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    sys.unraisablehook = _keep_interrupts
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's code page lacks is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run()
    except SystemExit as end:
        if cancelled_work_still_runs():
            atexit.register(_exit_at_once, int(end.code or 0))
        raise


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Pydantic's native code would turn the interrupt into an error of its own, so there it is put off.

    That code also calls back into other modules, such as `enum`, so every frame counts.
    """
    callers = walk_stack(frame) if frame else ()
    if not any(each.f_globals.get("__name__", "").startswith("pydantic") for each, _ in callers):
        raise KeyboardInterrupt
    _interrupt_soon()


def _keep_interrupts(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops what a finaliser or a collector's callback raises, and a signal may land in either."""
    if lost.exc_type is KeyboardInterrupt:
        _interrupt_soon()
    else:
        sys.__unraisablehook__(lost)


def _interrupt_soon() -> None:
    """By SIGTERM, since a shell has its background jobs ignore SIGINT."""
    # Sent to the process where that is possible, so that it also wakes a main thread that waits.
    send = partial(os.kill, os.getpid()) if os.name == "posix" else signal.raise_signal
    timer = threading.Timer(0.01, send, [signal.SIGTERM])
    timer.daemon = True
    timer.start()


def _exit_at_once(status: int) -> None:
    """Skip Python's shutdown, which aborts the process if a thread comes back from PyTorch during it."""
    sys.stdout.flush()
    os._exit(status)


def _run() -> None:
    try:
        app(prog_name="verifi", max_content_width=110)
    except VerifiError as error:
        lines = harmless(f"Error: {error.cause.rstrip()}\n{error.fix}".strip()).split("\n")
        print(*(map(wrapped, lines) if sys.stderr.isatty() else lines), sep="\n", file=sys.stderr)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main()
