"""Runs one or more clients over gRPC."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Protocol

from flwr.app import Message

from ..core.errors import RefusedError, TaskError, UsageError, VerifiError
from ..data.repeatability import cancelling_between_layers
from ..learning.task import check_device
from ..learning.task_spec import TaskSpec
from ..learning.user_code import advice_on, in_one_line
from ..transport.address import Address
from ..transport.enrolment import Credentials, enrol
from ..transport.flower import failure_reply, for_a_pipe, join
from ..transport.grpc_client import ClientConnection, run_connections
from ..transport.pool import WorkerPool
from .driver import ClientDriver
from .progress_log import ProgressLogger
from .runtime import TrainingRuntime
from .setup import HostedClient
from .state import ClientState, take_news

log = logging.getLogger(__name__)

MOST_FAILURES = 8
"""In a row. The server's pauses spread these over about a quarter of a minute."""


class MessageHandler(Protocol):
    """Answers the server's messages for one client, until it is `finished`."""

    finished: bool

    def answer(self, message: Message) -> Message: ...


class FailureGuard:
    """Answers for a client, and stops it with advice once it keeps failing."""

    def __init__(self, name: str, client: MessageHandler) -> None:
        self.finished = False
        self._name = name
        self._client = client
        self._failures: dict[str, int] = {}

    def answer(self, message: Message) -> Message:
        # By type of message, since a client that cannot train still answers polls.
        kind = message.metadata.message_type
        try:
            reply = self._client.answer(message)
        except Exception as error:
            if isinstance(error, VerifiError) and not (isinstance(error, TaskError) and error.may_pass):
                raise
            cause = f". {error.cause}" if isinstance(error, TaskError) else f" ({in_one_line(error)})."
            self._failures[kind] = self._failures.get(kind, 0) + 1
            log.warning("%s failed on a task%s", self._name, cause.rstrip())
            log.debug("Where it failed:", exc_info=True)
            if self._failures[kind] >= MOST_FAILURES:
                raise (TaskError if isinstance(error, TaskError) else VerifiError)(
                    f"{self._name} stops after {MOST_FAILURES} failures in a row{cause}",
                    f"{advice_on(error)} Then start it again: it is still a member.",
                ) from error
            return failure_reply(message, error)
        finally:
            self.finished = self._client.finished
        self._failures.pop(kind, None)
        return reply


def host_clients(
    clients: Sequence[HostedClient],
    spec: TaskSpec | None,
    stop: threading.Event | None,
    patience: float | None,
    workers: int,
    *,
    only_withdraws: bool = False,
) -> None:
    """Run clients until each has left or the server is done. The caller holds the folders' locks."""
    for device in {client.settings.device for client in clients}:
        check_device(device)
    workers = min(workers, len(clients))
    with _handlers(clients, spec, workers, only_withdraws) as handlers:
        connections = [_connection(*each, stop, patience) for each in zip(clients, handlers, strict=True)]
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
            if state.findings():
                if (error := errors.pop(client.settings.name, None)) and state.awaits_proof():
                    log.warning("%s has no news of its proof. %s", client.settings.name, error)
                state.store.put_record("sent", True)
    # An operator may remove one of many without that being a failure of the process.
    failures = [
        error
        for error in errors.values()
        if len(errors) == len(clients) or not isinstance(error, RefusedError)
    ]
    if failures:
        raise failures[0]
    for name, error in errors.items():
        log.warning("%s: %s", name, error)


@contextmanager
def _handlers(
    clients: Sequence[HostedClient], spec: TaskSpec | None, workers: int, only_withdraws: bool
) -> Iterator[Sequence[MessageHandler]]:
    if workers == 1:
        runtime, progress = TrainingRuntime(spec), ProgressLogger(alone=len(clients) == 1)
        yield [
            ClientDriver(client.folder, runtime, progress=progress, only_withdraws=only_withdraws)
            for client in clients
        ]
        return
    assert spec is None, "A caller's own objects cannot be sent to workers."
    # gRPC's threads do not survive a fork.
    with closing(WorkerPool(_worker_function, workers, fork=False)) as pool:
        yield [_WorkerProxy(client.folder, pool) for client in clients]


class _WorkerProxy:
    """Answers for one client through whichever worker is idle. Any can, as a client's state is on disk."""

    def __init__(self, folder: Path, pool: WorkerPool) -> None:
        self.finished = False
        self._folder = folder
        self._pool = pool

    def answer(self, message: Message) -> Message:
        reply, self.finished = self._pool.result(self._pool.submit(self._folder, for_a_pipe(message)))
        return join(reply)


def _worker_function(number: int) -> Callable[[Path, list[bytes]], tuple[list[bytes], bool]]:
    driver_in = cache(
        partial(ClientDriver, runtime=TrainingRuntime(worker=number), progress=ProgressLogger(alone=False))
    )

    def answer(folder: Path, parts: list[bytes]) -> tuple[list[bytes], bool]:
        driver = driver_in(folder)
        return for_a_pipe(driver.answer(join(parts))), driver.finished

    return answer


def _connection(
    client: HostedClient, handler: MessageHandler, stop: threading.Event | None, patience: float | None
) -> ClientConnection:
    if client.settings.server is None:
        raise UsageError(f"The client in {client.folder} knows no server.", "Give --invite FILE or --server.")
    address, credentials = Address.parse(client.settings.server), None
    if not client.settings.insecure:
        credentials = _credentials(client, address, stop, patience)
    guard = FailureGuard(client.settings.name, handler)
    has_news = partial(take_news, client.folder)
    return ClientConnection(
        client.settings.name, address, credentials, guard.answer, lambda: guard.finished, has_news
    )


def _credentials(
    client: HostedClient, address: Address, stop: threading.Event | None, patience: float | None
) -> Credentials:
    folder = client.folder / "tls"
    if client.invitation:
        return enrol(client.invitation, folder, address=address, stop=stop, patience=patience)
    if credentials := Credentials.load(folder):
        return credentials
    raise UsageError(
        f"The client in {client.folder} has not enrolled.",
        "Give --invite FILE until it has reached the server once.",
    )
