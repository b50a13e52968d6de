"""An operator's commands: server, invite and forget."""

import signal
from pathlib import Path
from typing import Annotated

import typer

from .arguments import DEVICE_HELP, ConfigArgument, ServerFolder, SetOptions, TaskOption, option
from .display import say, say_paragraph, say_summary, showing_progress, when_interrupted


def server(
    config: ConfigArgument,
    state: ServerFolder,
    listen: Annotated[
        str | None,
        option("HOST:PORT", "By default port 9400: on every interface, or on loopback if insecure."),
    ] = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="No TLS and no invitations.")] = False,
    exit_when_done: Annotated[
        bool,
        typer.Option("--exit-when-done", help="Exit after the last round, instead of taking later notices."),
    ] = False,
    device: Annotated[
        str, typer.Option(metavar="D", help=f"For the server's test set: {DEVICE_HELP}", show_default=False)
    ] = "auto",
    task: TaskOption = None,
    metrics: Annotated[
        str | None, option("HOST:PORT", "Serve Prometheus metrics there, without TLS or a password.")
    ] = None,
    tensorboard: Annotated[
        Path | None, option("DIR", "Write every round's figures there, for TensorBoard.")
    ] = None,
    overrides: SetOptions = None,
) -> None:
    """Run a federation's server. Started again, it goes on from where it stopped, with its settings.

    Example: verifi server mnist --state server
    """
    from ..server.settings import settings_for

    with when_interrupted("Stopped. The same command goes on from here."), showing_progress():
        given = settings_for(state, config, overrides or ())

        from ..api.arguments import filled, spec_in
        from ..server.driver import ServerOptions
        from ..server.serve import run_server

        options = filled(ServerOptions, locals(), spec=spec_in(locals()), given=given)
        signal.signal(signal.SIGTERM, lambda *_: options.stop.set())
        summary = run_server(given.config, state, listen, insecure, options)
    say_summary(summary, folder=state)


def invite(
    names: Annotated[list[str], typer.Argument(metavar="NAME...", help="The clients to invite.")],
    state: ServerFolder,
    out: Annotated[Path, option("PATH", "A file, or a folder for several names.")],
    address: Annotated[
        str | None, option("HOST:PORT", "Where clients reach the server. By default this host.")
    ] = None,
    hours: Annotated[float, typer.Option(help="How long an invitation lasts.")] = 168,
) -> None:
    """Write single-use invitations. Each is a secret: send it as you would a password.

    Example: verifi invite alice --state server --out alice.json --address fl.example.org:9400
    """
    from ..server import membership
    from ..transport.invitation import Invitation

    with showing_progress():
        paths = membership.invite(names, state, out, address=address, hours=hours)
    what = paths[0] if len(paths) == 1 else f"{len(paths)} invitations in {out}"
    where = Invitation.read(paths[0]).address
    say_paragraph(f"Wrote {what}, for the server at {where}, good for {hours:g} hours.")
    say(f"To join: verifi client --state DIR --invite {paths[0]} --data PATH")


def forget(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The member to remove.")],
    state: ServerFolder,
    method: Annotated[
        str | None, option("M", "By default the federation's. rt also switches or reopens a leaver's case.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what the case would take, and change nothing.")
    ] = False,
) -> None:
    """Remove and unlearn a member that cannot or will not take part. Another member witnesses that.

    Example: verifi forget client-7 --state server

    Example: verifi forget alice --state server --method rt --dry-run
    """
    from ..core.coordinator.members import departure_of
    from ..server import membership
    from ..server.state import ServerState
    from ..storage.folder import is_locked

    if dry_run:
        say(membership.forget(name, state, method=method, dry_run=True).in_words())
        say("Nothing was changed.")
        return
    with ServerState(state) as stored:
        case = departure_of(stored, name)
    chosen = membership.forget(name, state, method=method)
    when = "after the current round" if is_locked(state) else "when it is next started"
    if case:
        when = "once its case has got that far" if case.is_open else when
        say(f"The server will retrain the model without {name} {when}. `verifi status {state}` shows it.")
        if not case.removed_by_operator:
            say(f"To test the result, {name} runs: verifi client --state DIR --leave --retrain")
        return
    say(f"The server will remove {name} {when}, and unlearn it by {chosen}.")
    receipt = state / "receipts" / f"N-{name}.json"
    say(f"Follow it with `verifi status {state}`. Its receipt will be {receipt}.")
    say_paragraph(
        "If there is a proof, `verifi receipt` on that file prints the command that audits it. The model "
        "that it is about stays beside it until the next member is erased, so copy both to keep them."
    )
