"""From a request to its verdict: runs a command's clients, or hands the request to a running one."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING

from ..core.errors import NetworkError, RefusedError, UsageError, VerifiError
from ..core.evidence.verdict import Verdict
from ..core.lifecycle import Phase
from ..learning.task_spec import TaskSpec
from ..storage.folder import is_locked, lock_folder
from ..storage.own_files import make_client_folders
from ..storage.text_file import read_proof_of
from ..transport.channel import allow_many_connections
from ..transport.connecting import IF_MOVED
from .outputs import has_outputs, restore_outputs
from .setup import ClientOptions, HostedClient, hosted_clients, settle
from .state import REMINDER_SECONDS, ClientState, announce_news, is_client_folder
from .trainer import TrainingRuntime
from .withdrawal_request import ask_to_withdraw

if TYPE_CHECKING:
    from .driver import ClientDriver

log = logging.getLogger(__name__)

_NOTICE_SECONDS = 8
_WRITING_SECONDS = 30
_LATER = "Run this again when it is back."
COURTESY_SECONDS = 3
"""How long a client that has its verdict tries to reach a server that may lack it."""


def run_clients(
    state: Path, options: ClientOptions, spec: TaskSpec | None = None, stop: Event | None = None
) -> dict[Path, Verdict]:
    """Returns the verdicts by folder: a lone client's, or those of the clients that were asked to leave."""
    clients, stop = hosted_clients(state, options), stop or Event()
    signed = {client.folder: verdict for client in clients if (verdict := _accept(client, spec))}
    if options.withdraw:
        return {clients[0].folder: _withdraw(clients[0], options, spec, stop)}
    if options.only_accepts and not (spec and spec.given()):
        if signed and options.accept:
            return signed
        if all(client.runs_elsewhere() and not _verdict_of(client.folder) for client in clients):
            log.info("That is stored, and holds for the running client too.")
            return signed
    asked = [client for client in clients if client.is_asked_to_leave]
    for client in (each for each in asked if each.retrains and _verdict_of(each.folder)):
        settle(client, has_lock=False)
        if _verdict_of(client.folder):
            log.info("The case of %s has had its retraining, and cannot have another.", client.settings.name)
    if len(asked) == 1 and is_client_folder(asked[0].folder) and asked[0].runs_elsewhere():
        clients = asked
        if not _verdict_of(asked[0].folder):
            settle(asked[0], has_lock=False)
            _follow(asked[0], partial(_has_written_verdict, asked[0].folder), stop, is_due=options.leave)
    staying, hosted = [], []
    for client in clients:
        if not _verdict_of(client.folder):
            staying.append(client)
            hosted.append(client)
        elif client.settings.server and not is_locked(client.folder):
            with ClientState(client.folder) as stored:
                # It may have been killed between storing its verdict and sending it, or the server since.
                is_unsent = stored.claim() and (client.retrains or not stored.has_sent_verdict())
                hosted += [client] if is_unsent else []
    if hosted and not stop.is_set():
        _host(hosted, options if staying else replace(options, patience=COURTESY_SECONDS), spec, stop)
    if not (staying or options.asks_to_leave or options.accept or options.members):
        name, folder = clients[0].settings.name, clients[0].folder
        fix = "To come back it needs a new invitation and a new --state folder."
        raise RefusedError(f"{name} has left this federation, and its receipt is in {folder}.", fix)
    verdicts = {}
    for client in clients:
        has_own_date = client in staying and client.settings.leave_at is not None
        if len(clients) == 1 or client.is_asked_to_leave or has_own_date:
            if verdict := _verdict_of(client.folder):
                verdicts[client.folder] = verdict
            elif not stop.is_set():
                _fail_if_leaving(client)
    return verdicts


def _withdraw(client: HostedClient, options: ClientOptions, spec: TaskSpec | None, stop: Event) -> Verdict:
    """A client that was stopped runs until it has its verdict and has caught up."""
    name = client.settings.name
    with ClientState(client.folder) as stored:
        number = ask_to_withdraw(stored, client.settings, TrainingRuntime(spec), options)

        def has_ended() -> bool:
            return stored.segment() > number or not stored.withdrawal_request()

        if client.runs_elsewhere():
            _follow(client, has_ended, stop, is_due=True)
        try:
            if not has_ended():
                _host([client], options, spec, stop)
        except NetworkError as error:
            if stored.segment() == number:
                raise
            log.warning("%s has not caught up yet. %s", name, error)
        if stored.segment() > number:
            claim = stored.past_segments()[number - 1].claim()
            if options.retrain and claim and claim.ending == "unlearned" and not claim.is_retraining:
                log.warning("The server had begun before it heard of --retrain. Run this again for that.")
            return _written_verdict(stored, number, is_running=client.runs_elsewhere())
        if stored.is_leaving():
            raise VerifiError(f"{name} is leaving instead, which covers all of its records.", "Use --leave.")
        raise VerifiError(f"The server stopped before the withdrawal of {name} had ended.", _LATER)


def give_up(state: Path, spec: TaskSpec | None = None) -> Verdict:
    """End an open case with the evidence in hand. The receipt will say that the server signed nothing."""
    with ClientState(state) as stored:
        if stored.phase() == Phase.MEMBER:
            cause = f"No notice of the client in {state} has reached the server, so it has no case to end."
            raise UsageError(cause, "Use --leave while the server is running.")
        segment = stored.segment()
        with lock_folder(state):
            _driver(state, spec).conclude_alone()
        return _written_verdict(stored, segment)


def check_model(
    state: Path, model_file: Path, spec: TaskSpec | None, withdrawal: int | None, proof: Path | None
) -> Verdict:
    return _driver(state, spec).check(model_file, withdrawal, read_proof_of(model_file, proof))


def is_running(folder: Path) -> bool:
    with ClientState(folder) as stored:
        return stored.settings().run_by_flower or is_locked(folder)


def _accept(client: HostedClient, spec: TaskSpec | None) -> Verdict | None:
    """Store whom and what the member accepts, also while it runs.

    Returns the last verdict that this changes, or else the member's latest.
    """
    if not is_client_folder(client.folder):
        return None
    with ClientState(client.folder) as stored:
        with stored.transaction():
            trust = {"members": client.settings.members, "accept": client.settings.accept}
            if (now := stored.settings().model_copy(update=trust)) != stored.settings():
                stored.change_settings(now)
        latest = stored.latest_verdict()
        if not (latest and (stored.owes_new_verdicts() or stored.has_own_first_model() is None)):
            return latest
    for latest in _driver(client.folder, spec).judge_again():
        log.info("The verdict on %s is signed again: %s.", latest.subject, latest.headline())
    return latest


def _driver(state: Path, spec: TaskSpec | None) -> "ClientDriver":
    # Only here, since a command that hands its request over has no need of Flower.
    from .driver import ClientDriver

    return ClientDriver(state, TrainingRuntime(spec))


def _host(clients: list[HostedClient], options: ClientOptions, spec: TaskSpec | None, stop: Event) -> None:
    allow_many_connections()
    make_client_folders(client.folder for client in clients)
    with ExitStack() as held:
        locks = {client.folder: held.enter_context(ExitStack()) for client in clients}
        for client in clients:
            locks[client.folder].enter_context(lock_folder(client.folder))
            settle(client)
        # Only now, since a command that hands its request over has no need of Flower.
        from .host import host_clients

        host_clients(
            clients,
            spec,
            stop,
            options.patience,
            options.workers,
            only_withdraws=options.withdraw,
            unlock=lambda folder: locks[folder].close(),
        )


def _follow(client: HostedClient, has_ended: Callable[[], bool], stop: Event, *, is_due: bool) -> None:
    """Follow a client that another process runs, until its case has ended or that process is gone."""
    announce_news(client.folder)
    name, server = client.settings.name, client.settings.server
    has_it = "acts on the request in a Flower run" if client.is_flowers else "is running and has the request"
    log.info("%s %s. Ctrl-C here will not stop it.", name, has_it)
    silence = "No notice has been given yet."
    if is_due and server:
        silence += f" Either it is training, or it cannot reach the server at {server}. {IF_MOVED}"
    elif is_due and client.is_flowers:
        silence += " If the Flower run has ended, ask its operator to start it again."
    said, due = "", time.monotonic() + _NOTICE_SECONDS
    while client.runs_elsewhere() and not has_ended() and not stop.wait(0.2):
        with ClientState(client.folder) as stored:
            progress = "" if stored.phase() in (Phase.MEMBER, Phase.LEFT) else stored.progress()
        if progress != said or time.monotonic() > due:
            if progress or not has_ended():
                log.info("%s: %s", name, progress or silence)
            said, due = progress, time.monotonic() + REMINDER_SECONDS


def _verdict_of(folder: Path) -> Verdict | None:
    if not is_client_folder(folder):
        return None
    with ClientState(folder) as stored:
        restore_outputs(stored)
        return stored.final_verdict()


def _has_written_verdict(folder: Path) -> bool:
    with ClientState(folder) as stored:
        return stored.final_verdict() is not None and has_outputs(stored)


def _written_verdict(stored: ClientState, segment: int, *, is_running: bool = False) -> Verdict:
    case, give_up_at = stored.segments()[segment - 1], time.monotonic() + _WRITING_SECONDS
    while is_running and not has_outputs(case) and time.monotonic() < give_up_at:
        time.sleep(0.2)
    restore_outputs(stored)
    verdict = case.verdict()
    assert verdict
    return verdict


def _fail_if_leaving(client: HostedClient) -> None:
    with ClientState(client.folder) as stored:
        if stored.phase() == Phase.LEFT:
            raise VerifiError("The server stopped before it reopened the case.", _LATER)
        if stored.phase() != Phase.MEMBER:
            fix = "Run this again when it is back, or end the case without it with --give-up."
            raise VerifiError(f"The server stopped before it closed the case of {client.settings.name}.", fix)
        if stored.wants_to_leave():
            raise VerifiError("The server stopped before notice could be given.", _LATER)
