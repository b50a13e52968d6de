"""The `verifi` command. Commands import what they need when they run, so that `--help` is instant."""

import atexit
import io
import os
import signal
import sys
import threading
from typing import Annotated, Any, get_type_hints

import typer
from typer.core import TyperArgument, TyperCommand

from .. import __version__
from ..core.errors import VerifiError
from ..core.installation import saying_what_to_install
from ..core.progress import STOP
from .client import check, client
from .display import harmless, wrapped
from .evidence import audit, key, receipt
from .experiments import demo, simulate, study
from .inspection import data, report, status
from .prediction import predict
from .server import forget, invite, server

_INTERRUPTED = 130


class _PlainCommand(TyperCommand):
    def get_help(self, ctx: Any) -> str:
        # Under Click 8.5, Typer 0.20 loses the help of arguments.
        hints = get_type_hints(self.callback, include_extras=True)
        for each in self.params:
            if isinstance(each, TyperArgument) and each.name:
                each.help = hints[each.name].__metadata__[0].help
        # Typer 0.20 escapes brackets for Rich even when Rich does not draw the help.
        return super().get_help(ctx).replace("\\[", "[")

    def format_arguments(self, ctx: Any, formatter: Any) -> None:
        """Typer lists them, and Click 8.5 would do so again."""


app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

_RUNNING = demo, simulate, server, invite, client, forget
for command in (*_RUNNING, predict, status, check, receipt, audit, key, data, study, report):
    app.command(cls=_PlainCommand)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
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
    _stop_on_signals(stop := threading.Event())
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's code page lacks is no reason to fail.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with saying_what_to_install():
            app(prog_name="verifi", max_content_width=110)
    except VerifiError as error:
        lines = harmless(f"Error: {error.cause.rstrip()}\n{error.fix}".strip()).split("\n")
        if not stop.is_set():
            print(*(map(wrapped, lines) if sys.stderr.isatty() else lines), sep="\n", file=sys.stderr)
        sys.exit(error.exit_status)
    finally:
        # Native code, such as Pydantic's, may have turned the interrupt into any error.
        if stop.is_set():
            sys.exit(_INTERRUPTED)


def _stop_on_signals(stop: threading.Event) -> None:
    def interrupt(*_: object) -> None:
        # Python drops what a finaliser raises. The work then ends at its next look at the event.
        stop.set()
        sys.unraisablehook = lambda _: None
        raise KeyboardInterrupt

    @atexit.register
    def skip_shutdown() -> None:
        """Python's shutdown aborts the process if a cancelled thread comes back from PyTorch during it."""
        if stop.is_set():
            sys.stdout.flush()
            os._exit(_INTERRUPTED)

    STOP.set(stop)
    signal.signal(signal.SIGTERM, interrupt)
    # A shell has its background jobs ignore SIGINT.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)


if __name__ == "__main__":
    main()
