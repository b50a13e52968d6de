"""The demo: a server process and two client processes on loopback, with TLS, and one leaver."""

import logging
import re
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from subprocess import DEVNULL, Popen

from ..configuration.loading import load_config
from ..core.errors import UsageError, VerifiError
from ..core.evidence.verdict import EXIT_STATUS
from ..core.lifecycle import Phase
from ..core.progress import report_progress
from ..core.record import partition_name
from ..core.summary import Summary
from ..server.membership import invite
from ..server.outputs import report_position
from ..server.state import ServerState
from ..storage.files import make_folder
from ..storage.folder import database_of
from ..storage.own_files import DEMO_LOG, require_own_folder
from .run_report import add_leavers_to_report

log = logging.getLogger(__name__)

_STORY = {
    Phase.MARKING: "{name} has given notice, and marks the model.",
    Phase.UNLEARNING: "The server unlearns {name} by {method}.",
    Phase.CHECKING: "The server says that it is done. {name} tests every model that follows.",
    Phase.LEFT: "The server has signed its claim, and {name} has left.",
}


class _Processes:
    """VeriFi commands that end when the stack is closed, however that comes about."""

    def __init__(self, logs: Path, stack: ExitStack) -> None:
        make_folder(logs)
        self._logs, self._stack = logs, stack
        self._started: dict[str, Popen[bytes]] = {}
        self._relayed: set[str] = set()

    def start(self, label: str, *arguments: object) -> None:
        command = [sys.executable, "-P", "-m", "verifi.cli.main", *map(str, arguments)]
        with (self._logs / f"{label}.log").open("wb") as output:
            process = self._started[label] = Popen(command, stdin=DEVNULL, stdout=output, stderr=output)
        self._stack.callback(process.wait)
        # They are built to be killed at any moment.
        self._stack.callback(process.kill)

    def relay_warnings(self) -> None:
        """Such as why a GPU is not used. Each is said once, however many processes give it."""
        for label in self._started:
            said = (self._logs / f"{label}.log").read_text(errors="replace")
            for warning in re.findall(r"^\S+ Warning: (.*)\n", said, re.MULTILINE):
                if warning not in self._relayed:
                    self._relayed.add(warning)
                    log.warning("%s", warning)

    def any_running(self) -> bool:
        """Raises with the last words of one that has failed."""
        for label, process in self._started.items():
            if process.poll() not in (None, 0, *EXIT_STATUS.values()):
                path = self._logs / f"{label}.log"
                last_words = path.read_text(errors="replace").rpartition("Error: ")[2].strip()[-600:]
                kind = UsageError if process.returncode == UsageError.exit_status else VerifiError
                raise kind(f"The demo's {label} stopped: {last_words}", f"Its log is {path}.")
        return any(process.returncode is None for process in self._started.values())


def run_demo(out: Path, overrides: Sequence[str], device: str = "auto") -> tuple[Summary, str]:
    """Returns the server's summary and the leaver's name."""
    config = load_config("demo", overrides)
    if not require_own_folder(out, "server"):
        raise UsageError(f"{out} already holds a run.", "Choose a new --out folder.")
    count = config.federation.clients
    leaver, leave_at = min(3, count - 1), max(2, round(config.federation.rounds * 7 / 12))
    logs = out / "logs"
    # A demo whose server did not start has left one.
    DEMO_LOG.check(logs / "server.log")
    with ExitStack() as stack:
        processes = _Processes(logs, stack)
        settings = [part for override in overrides for part in ("--set", override)]
        serving = ["--state", out, "--listen=127.0.0.1:0", "--exit-when-done", "--device", device]
        processes.start("server", "server", "demo", *serving, *settings)
        log.info(
            "Starting a server and %d clients on this machine, with TLS. Their logs are in %s.", count, logs
        )
        while not _is_listening(out) and processes.any_running():
            time.sleep(0.1)
        log.info("Made a folder for the demo: %s", out)
        make_folder(out / "invitations", private=True)
        invite([partition_name(index) for index in range(count)], out, out / "invitations", hours=1)
        for hosted in filter(None, (range(count // 2), range(count // 2, count))):
            share = f"{hosted[0]}-{hosted[-1]}"
            arguments = ["--state", out / "clients", "--invite", out / "invitations", "--partition", share]
            arguments += ["--device", device]
            arguments += ["--data", config.data.path] if config.data.path else []
            if leaver in hosted:
                arguments += ["--name", partition_name(leaver), "--leave-at", str(leave_at)]
            processes.start(f"clients-{share}", "client", *arguments)
        _narrate(out, processes, count, config.federation.rounds)
    add_leavers_to_report(out)
    return Summary.model_validate_json((out / "summary.json").read_bytes()), partition_name(leaver)


def _is_listening(out: Path) -> bool:
    if not database_of(out, "server").exists():
        return False
    with ServerState(out) as state:
        return state.address() is not None


def _narrate(out: Path, processes: _Processes, clients: int, rounds: int) -> None:
    told: set[Phase] = set()
    shown = (0, 0)
    with ServerState(out) as state:
        while processes.any_running():
            processes.relay_warnings()
            position = state.position()
            if not position.latest:
                joined = min(state.ever_joined(), clients - 1)
                report_progress("Waiting for clients", joined, clients, is_wait=True)
            elif shown != (position.round, position.latest):
                shown = position.round, position.latest
                report_position(state, rounds)
            for case in state.cases(settled_too=True):
                if case.phase in _STORY.keys() - told:
                    told.add(case.phase)
                    story = _STORY[case.phase].format(name=case.name, method=case.attempt.method)
                    log.info("Round %d: %s", position.latest, story)
            time.sleep(0.1)
