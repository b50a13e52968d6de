"""Runs one or more clients over gRPC."""

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import cast

from flwr.app import Message

from ..core.errors import RefusedError, UsageError
from ..core.seeds import cancelling_between_layers
from ..learning.task import check_device
from ..learning.task_spec import TaskSpec
from ..transport.address import Address
from ..transport.enrolment import Credentials, enrol
from ..transport.grpc_client import ClientConnection, run_connections
from ..transport.pool import WorkerPool
from .driver import ClientDriver, guarded
from .progress_log import ProgressLogger
from .setup import HostedClient
from .state import ClientState, take_news
from .trainer import TrainingRuntime

log = logging.getLogger(__name__)

_NO_WAY_BACK = (
    "Its verdict stands. A case can be reopened once, and not after its name has been invited again. "
    "Any later retraining leaves it out too, which `verifi check` shows."
)


def host_clients(
    clients: Sequence[HostedClient],
    spec: TaskSpec | None,
    stop: threading.Event | None,
    patience: float | None,
    workers: int,
    *,
    only_withdraws: bool = False,
    unlock: Callable[[Path], None],
) -> None:
    """Run clients until each has left or the server is done. The caller holds the folders' locks.

    One that has left is unlocked at once, so that another process can run its second attempt.
    """
    for device in {client.settings.device for client in clients}:
        check_device(device)
    workers = min(workers, len(clients))
    handler: Callable[[Path], _Handler]
    with ExitStack() as ending:
        if workers == 1:
            runtime, progress = TrainingRuntime(spec), ProgressLogger(alone=len(clients) == 1)
            handler = partial(ClientDriver, runtime=runtime, progress=progress, only_withdraws=only_withdraws)
        else:
            assert spec is None, "A caller's own objects cannot be sent to workers."
            # gRPC's threads do not survive a fork.
            pool = ending.enter_context(closing(WorkerPool(_worker_function, workers, fork=False)))
            handler = partial(_WorkerProxy, pool=pool)
        connections = [
            replace(
                _connection(each, handler(each.folder), stop, patience), on_end=partial(unlock, each.folder)
            )
            for each in clients
        ]
        who = clients[0].settings.name if len(clients) == 1 else f"{len(clients)} clients"
        log.info("Connecting %s to %s.", who, connections[0].address)
        errors = run_connections(
            connections,
            stop=stop,
            patience=patience,
            processes=workers,
            while_cancelling=cancelling_between_layers,
        )
    for client in clients:
        with ClientState(client.folder) as state:
            name = client.settings.name
            if state.final_verdict():
                errors.pop(name, None)
                state.has_sent_verdict.put(True)
            elif state.verdict() and isinstance(refusal := errors.get(name), RefusedError):
                state.wants_retraining.put(None)
                errors[name] = RefusedError(
                    f"The case of {name} was not reopened. {refusal.cause}", _NO_WAY_BACK
                )
    # An operator may remove one of many without that being a failure of the process.
    for error in errors.values():
        if len(errors) == len(clients) or not isinstance(error, RefusedError):
            raise error
    for name, error in errors.items():
        log.warning("%s: %s", name, error)


@dataclass
class _WorkerProxy:
    """Answers for one client through whichever worker is idle. Any can, as a client's state is on disk."""

    folder: Path
    pool: WorkerPool
    finished: bool = False

    def answer(self, message: Message) -> Message:
        reply, self.finished = self.pool.result(self.pool.submit(self.folder, message))
        return cast(Message, reply)


_Handler = ClientDriver | _WorkerProxy


def _worker_function(number: int) -> Callable[[Path, Message], tuple[Message, bool]]:
    driver_in = cache(
        partial(ClientDriver, runtime=TrainingRuntime(worker=number), progress=ProgressLogger(alone=False))
    )
    return lambda folder, message: (driver_in(folder).answer(message), driver_in(folder).finished)


def _connection(
    client: HostedClient, handler: _Handler, stop: threading.Event | None, patience: float | None
) -> ClientConnection:
    name, folder = client.settings.name, client.folder
    if client.settings.server is None:
        raise UsageError(f"The client in {folder} knows no server.", "Give --invite FILE or --server.")
    address, credentials = Address.parse(client.settings.server), None
    if client.settings.insecure:
        pass
    elif client.invitation:
        credentials = enrol(client.invitation, folder / "tls", address=address, stop=stop, patience=patience)
    elif not (credentials := Credentials.load(folder / "tls")):
        raise UsageError(f"The client in {folder} has not enrolled.", "Give --invite FILE until it has.")
    is_finished, has_news = partial(getattr, handler, "finished"), partial(take_news, folder)
    return ClientConnection(name, address, credentials, guarded(name, handler.answer), is_finished, has_news)
