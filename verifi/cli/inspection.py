"""The commands that show what a folder or file holds: status, report and data."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.filesize import decimal

from ..core.errors import UsageError
from ..core.evidence.next_step import next_step, operators_step
from ..core.record import few_of, printable
from .arguments import AsJson, SetOptions, option
from .display import say, say_fact, say_step, say_verdict

if TYPE_CHECKING:
    from ..client.status import ClientStatus
    from ..data.survey import Survey
    from ..server.status import ServerStatus


def status(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A server's or a client's state folder.")],
    as_json: AsJson = False,
    csv: Annotated[Path | None, option("FILE.csv", "Also write a server's register of requests.")] = None,
) -> None:
    """Show where a server or a client stands, also while it runs.

    Example: verifi status server
    """
    from ..storage.folder import database_of

    if database_of(folder, "server").exists():
        _show_server(folder, as_json, csv)
    elif csv:
        raise UsageError(f"{folder} is no server's, and only a server has a register.", "Name its folder.")
    else:
        _show_clients(folder, as_json)


def _show_clients(folder: Path, as_json: bool) -> None:
    from ..client.state import clients_in
    from ..client.status import client_status

    if not (clients := [client_status(each) for each in clients_in(folder)]):
        fix = "Name the folder that one was started with. If that was just now, try again."
        raise UsageError(f"{folder} holds no server's or client's state.", fix)
    is_one, documents = clients_in(folder) == [folder], [each.model_dump(mode="json") for each in clients]
    if as_json:
        print(json.dumps(documents[0] if is_one else {"clients": documents}, indent=1))
    elif is_one:
        _say_client(clients[0], folder)
    else:
        say("\n".join(f"{c.name}: {c.verdict.headline() if c.verdict else c.phase}" for c in clients))


def _show_server(folder: Path, as_json: bool, csv: Path | None) -> None:
    from ..reports.register import register_csv, register_of
    from ..server.status import server_status
    from ..storage.own_files import REGISTER

    server = server_status(folder)
    register = register_of(server)
    if csv:
        REGISTER.write(csv, register_csv(register))
    if as_json:
        rows = [row.model_dump(mode="json") for row in register]
        print(json.dumps(server.model_dump(mode="json") | {"register": rows}, indent=1))
        return
    _say_server(server, folder)
    if register:
        say("\nRegister of requests, by the server's clock", "bold")
    for row in register:
        received, closed, days = row.dates_in_words()
        say(f"{row.name}, {row.subject}")
        say_fact("Dates", f"received {received}; closed {closed}; days open: {days}")
        say_fact("Verdict", f"{row.verdict_in_words()}; proof: {row.proof_in_words()}")
    if csv:
        say(f"\nRegister: {csv}")


def _say_server(server: "ServerStatus", folder: Path) -> None:
    from ..core.scores import in_words
    from ..reports.register import cases_of, phase_of, subject_of

    where = f" on {server.address}" if server.address else ""
    say(f"Server: {f'running{where}' if server.running else 'stopped'}", "bold")
    stage = ", finished" if server.finished else ""
    if server.replaying_round is not None:
        stage = f", replayed up to {server.replaying_round}"
    stage += ", unrepaired" * server.unrepaired
    say_fact("Round", f"{server.rounds} of {max(server.rounds, server.planned_rounds)}{stage}")
    accuracy = None if server.accuracy is None else f"{server.accuracy:.2%}{server.when_measured()}"
    if server.accuracy is not None or not server.metrics:
        label = "Accuracy" if server.classes or accuracy else "Metrics"
        say_fact(label, accuracy or "not measured for this model")
    if server.metrics.keys() - {"accuracy", "loss"} or (server.metrics and accuracy is None):
        say_fact("Metrics", f"{in_words(server.metrics)}{server.when_measured()}")
    if server.classes or not server.model_sha256:
        say_fact("Classes", few_of(server.classes, 20) or "not known yet")
    shown = few_of(server.connected, 20)
    say_fact("Members", f"{server.members}, with {len(server.connected)} connected{shown and f': {shown}'}")
    say_fact("Waiting", *(wait.in_words() for wait in server.awaiting))
    say_fact("Model", server.model_sha256 or "none yet")
    say_fact("Key", server.server_key)
    say_fact("Disk", decimal(server.disk_bytes))
    for case, verdict in sorted(cases_of(server), key=lambda each: each[0].is_withdrawal):
        outcome = f"; it concluded: {verdict.headline()}" if verdict else ""
        who = f"{subject_of(case)}, from round {case.notice_round}, by {case.method}"
        say_fact("Case", f"{who}: {phase_of(case)}{outcome}")
        say_fact("Proof", verdict.proof_in_words() if verdict else case.proof and case.proof.in_words())
        if verdict and not case.is_superseded:
            say_step(operators_step(verdict, folder))
    say_fact("Catch-up", server.catching_up and f"Training is owed to {few_of(server.catching_up, 20)}.")
    say_fact(
        "Case",
        *(f"The order to forget {name} is about to be carried out." for name in server.pending_removals),
    )
    say_fact("Warning", *server.warnings[-3:])


def _say_client(client: "ClientStatus", folder: Path) -> None:
    from ..core.summary import UNREPAIRED

    say(f"Client {client.name}: {'running' if client.running else 'stopped'}", "bold")
    phase = f"{client.phase}, withdrawing records" if client.withdrawing else client.phase
    say_fact("Phase", phase if client.joined else "not joined yet")
    say_fact("Server", f"{client.server or 'none'}, key {client.server_key or 'unknown'}")
    say_fact("Key", client.client_key)
    sent = f"{client.updates} sent{' since its last withdrawal' if client.withdrawals else ''}"
    say_fact("Updates", f"{sent}, {'with' if client.tracer else 'without'} the tracer")
    say_fact("Signers", client.accepted and f"It accepts {', '.join(client.accepted)}.")
    if client.unaccepted_first_model:
        say_fact("Warning", f"It has not accepted the supplied first model, {client.unaccepted_first_model}.")
    say_fact("Model", client.model_round and f"Its copy is that of round {client.model_round}.")
    say_fact("Warning", client.model_unrepaired and f"Its copy of the model {UNREPAIRED}.")
    for verdict in client.withdrawals:
        if each := verdict.withdrawal:
            say_fact("Case", f"Withdrawal {each.number}: {verdict.headline()}. {each.in_words()}")
    say_fact("Case", client.first_attempt and f"First attempt: {client.first_attempt.headline()}.")
    if client.verdict:
        say_verdict(client.verdict)
    elif client.phase != "member":
        say_fact("Case", client.progress)
    if client.wants_retraining:
        say_fact("Next", "It waits for a retraining.")
    elif client.verdict:
        say_step(next_step(client.verdict, folder))
    elif client.withdrawals and client.phase == "member":
        say_step(next_step(client.withdrawals[-1], folder))


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A server's, leaver's, run's or study's folder.")
    ],
) -> None:
    """Draw a folder's reports and certificates again, also while a server or a study runs in it.

    Example: verifi report runs/first
    """
    from ..lab.reporting import rebuild_reports

    for path in rebuild_reports(folder):
        say(f"{path.stem.capitalize()}: {path}")


def data(
    path: Annotated[str, typer.Argument(metavar="PATH", help="A folder of images or audio, or a table.")],
    as_json: AsJson = False,
    preset: Annotated[
        str | None, option("NAME", "Read as this preset does. By default it is guessed.")
    ] = None,
    overrides: SetOptions = None,
) -> None:
    """Show what would be read from a path: its layout, its classes, and whatever is skipped and why.

    Example: verifi data patients.csv --set data.label=diagnosis
    """
    from ..configuration.loading import Setting, build_config, parse_overrides
    from ..data.account import log_warnings
    from ..data.survey import guess_preset, survey

    preset = preset or guess_preset(path)
    settings = [Setting("preset", preset, "--preset"), Setting("data.path", path, "PATH")]
    config = build_config(settings + parse_overrides(overrides or []))
    found = survey(config.data, config.seed)
    print(found.model_dump_json(indent=2, ensure_ascii=True) if as_json else _described(found))
    log_warnings(found.warnings)


def _described(found: "Survey") -> str:
    tests = f"{found.test_samples:,} of them in a test set" if found.test_samples else "no test set"
    lines = [
        f"Kind:     {found.kind}, read as `{found.source}` into {' x '.join(map(str, found.shape))} inputs",
        f"Layout:   {found.layout}",
        f"Samples:  {found.samples:,} ({tests})",
    ]
    if found.label is not None:
        lines.append(f"Label:    {found.label}")
    if found.columns:
        lines.append(f"Columns:  {len(found.columns):,}")
        lines += [f"  {column.kind:>8}  {column.name}" for column in found.columns]
    lines.append(f"Classes:  {len(found.classes):,}" if found.classes else "Classes:  none, in a regression")
    lines += [f"  {count:>8,}  {name}" for name, count in found.classes.items()]
    lines.append(f"Skipped:  {len(found.skipped):,}")
    lines += [f"  {each.path}: {each.why}" for each in found.skipped]
    lines.append(f"SHA-256:  {found.sha256}")
    # Names come from users' files, and may hold characters that a terminal would obey.
    return "\n".join(map(printable, lines))
