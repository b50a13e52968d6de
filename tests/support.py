"""Federations that are small enough for a test, and still real."""

import logging
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from safetensors.numpy import load_file
from watching import PATIENCE, give_up, look, unwatch, watch

import forking
from verifi.configuration.loading import load_config
from verifi.lab.intercepting import InterceptingGrid
from verifi.lab.simulation import Scenario, SimulationOptions, run_simulation
from verifi.learning.task_spec import TaskSpec
from verifi.server.state import ServerState
from verifi.transport.wire import array_records

ROOT = Path(__file__).parent.parent

# For a server that must give up on a member that is off, yet hear a leaver that draws its report.
SHORT_DEADLINE = 5

TINY = {
    "data.limit": 480,
    "data.test_limit": 200,
    "model.name": "mlp",
    "model.width": 24,
    "training.batch_size": 20,
    "training.learning_rate": 0.02,
    "federation.clients": 8,
    "federation.per_round": 5,
    "federation.rounds": 6,
    "unlearning.enabled_at": 2,
    "unlearning.marking_rounds": 1,
    "unlearning.checking_rounds": 2,
    "unlearning.slices": 3,
    "marking.steps": 5,
    "marking.most_marks": 8,
}

SHORT_CASE = {
    "unlearning.enabled_at": 2,
    "unlearning.marking_rounds": 1,
    "unlearning.checking_rounds": 2,
    "unlearning.slices": 3,
    "marking.steps": 5,
}

_DIGITS = TaskSpec()


AS_IT_IS = {"recovers": False}
"""Options for a test of a method itself, which a repair might replace by retraining."""

IS_THOROUGH = bool(os.environ.get("VERIFI_SLOW_TESTS"))
"""Whether tests that sample their cases try more of them."""


def tiny(**changes):
    """`federation__rounds=3` stands for the key federation.rounds."""
    return load_config("demo", TINY | {key.replace("__", "."): value for key, value in changes.items()})


def few(**changes):
    """Three members that all train, at half the cost. It is for tests in which no verdict is in doubt."""
    three = {"federation__clients": 3, "federation__per_round": 3, "data__limit": 180}
    return tiny(**three | changes)


def tiny_flags(**changes):
    settings = TINY | {key.replace("__", "."): value for key, value in changes.items()}
    return [part for key, value in settings.items() for part in ("--set", f"{key}={value}")]


def simulate(config, out, *, options=None, interceptor=None, workers=1, **scenario):
    """An hour passes whenever the server waits and nothing is on its way, so deadlines need no real time."""
    hours = [0]

    def timed(grid, config):
        def wait(seconds):
            if meddled._in_flight or meddled._replies or getattr(meddled, "held", None):
                type(meddled).wait(meddled, seconds)
            else:
                hours[0] += 1
                assert hours[0] < 1000, "the server waits for ever"

        meddled = interceptor(grid, config)
        meddled.wait = wait
        return meddled

    options = {
        "spec": _DIGITS,
        "writes_report": False,
        "clock": lambda: 3600 * hours[0],
        **(options or {}),
    }
    through = timed if interceptor else lambda grid, config: grid
    return run_simulation(
        config, out, Scenario(device="cpu", **scenario), SimulationOptions(**options), workers, through
    )


def is_task(message, kind):
    return f'"kind":"{kind}"' in message.content["verifi"]["json"]


class OthersSwitchedOff(InterceptingGrid):
    on = (2,)

    def send(self, message):
        if message.metadata.dst_node_id in self.on or is_task(message, "greet"):
            super().send(message)


class Metered(InterceptingGrid):
    """Notes the size of every array that travels, in either direction."""

    @classmethod
    def factory(cls):
        return type("Meter", (cls,), {"sizes": []})

    def send(self, message):
        self._note(message)
        super().send(message)

    def receive(self, node_id, reply):
        self._note(reply)
        return super().receive(node_id, reply)

    def _note(self, message):
        self.sizes += [len(record["flat"].data) for record in array_records(message).values()]


class NoTestSetOnTheServer(TaskSpec):
    def server_view(self, config, agreed):
        return super().server_view(config, agreed)[0], None


def verdicts(summary):
    return {verdict.name: verdict.verdict for verdict in summary.leavers}


def weights_of(folder):
    return load_file(folder / "model.safetensors")


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        look()
        if time.monotonic() > deadline:
            give_up("The condition did not come true")
        time.sleep(0.02)
    return value


def peek(folder, look):
    """Something from a server's state, or None before there is any."""
    if not (folder / "server.db").exists():
        return None
    with ServerState(folder) as state:
        return look(state)


def address_of(folder):
    return until(lambda: peek(folder, lambda state: state.store.record("address", str)))


def command(*arguments, program=None):
    start = ("-c", program) if program else ("-m", "verifi.cli.main")
    return [sys.executable, "-P", *start, *map(str, arguments)]


def verifi(*arguments, program=None, **options):
    """Run a command, or else the text of a `program`, to its end. No outcome may be a traceback."""
    if forking.is_possible() and options.keys() <= {"cwd"}:
        result = forking.run(arguments, PATIENCE, program=program, **options)
    else:
        result = subprocess.run(
            command(*arguments, program=program),
            capture_output=True,
            text=True,
            timeout=PATIENCE,
            check=False,
            **options,
        )
    assert "Traceback" not in result.stderr, result.stderr
    return result


class Running:
    """A command in the background, with its output in a file. Only a `fresh` one does its own imports.

    It is watched until the test waits for it or kills it, unless it `may_fail`.
    """

    # Success, the verdicts, and Ctrl-C.
    ORDERLY = (None, 0, 3, 4, 5, 130)

    def __init__(self, log, *arguments, program=None, fresh=False, may_fail=False):
        self.log, self.arguments, self.program = log, arguments, program
        self.fresh, self.may_fail = fresh, may_fail
        self.start()

    def start(self):
        with self.log.open("ab") as output:
            if forking.is_possible() and not self.fresh:
                self.process = forking.Forked(self.arguments, output, output, program=self.program)
            else:
                self.process = subprocess.Popen(
                    command(*self.arguments, program=self.program),
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    start_new_session=True,
                    # A shell that runs the tests in the background has them ignore Ctrl-C.
                    preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
                )
        if not self.may_fail:
            watch(self)

    def __str__(self):
        return f"{self.log.name}:\n{self.output()[-5000:]}"

    def cause_of_death(self):
        status = self.process.poll()
        return None if status in self.ORDERLY else f"A command died with the status {status}. {self}"

    def output(self):
        return self.log.read_text()

    def wait(self):
        unwatch(self)
        status = self.process.wait(PATIENCE)
        assert "Traceback" not in self.output(), self.output()
        return status

    def interrupt(self, number):
        """As a terminal does it: to the whole process group."""
        os.killpg(self.process.pid, number)

    def kill(self):
        unwatch(self)
        self.process.kill()
        self.process.wait()
