"""Which of the project's files run code for one update, and for one leaver's case. A profiler finds them.

A server and three members with a NumPy task run over gRPC, on threads of this process.
"""

import socket
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

import verifi

NOTICE = 7

Call = tuple[str, str, int]
calls: list[Call] = []
"""Module, function and thread, in their order."""


class Drift(verifi.Task):
    def __init__(self, partition: int | None) -> None:
        self.weights = np.zeros(3000, np.float32)
        self.target = np.random.default_rng(partition).standard_normal(3000, np.float32)

    def get_arrays(self) -> verifi.Arrays:
        return {"weights": self.weights}

    def set_arrays(self, arrays: verifi.Arrays) -> None:
        self.weights = arrays["weights"].copy()

    def train(self, round_number: int) -> int:
        self.weights += 0.1 * (self.target - self.weights)
        return 10


def note(frame: FrameType, event: str, _: object) -> None:
    module, function = frame.f_globals.get("__name__", ""), frame.f_code.co_qualname
    # A class's body and a module's run once, on import, and a dataclass's methods are in no file.
    is_function = frame.f_code.co_flags & 1 and not frame.f_code.co_filename.startswith("<")
    if event == "call" and module.startswith("verifi.") and is_function:
        calls.append((module.removeprefix("verifi."), function, threading.get_ident()))


def federate(folder: Path) -> None:
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    settings = {"federation.clients": 3, "federation.per_round": 3, "federation.rounds": NOTICE}
    settings |= {"unlearning.enabled_at": 0, "unlearning.checking_rounds": 2}
    threading.setprofile(note)
    with ThreadPoolExecutor(4) as threads:
        options: dict[str, Any] = {"settings": settings, "listen": address, "exit_when_done": True}
        threads.submit(verifi.serve, "custom", folder / "server", task=Drift, insecure=True, **options)
        verdicts = [
            threads.submit(
                verifi.join,
                folder / name,
                server=address,
                insecure=True,
                name=name,
                task=Drift,
                leave_at=leave_at,
            )
            for name, leave_at in (("ada", NOTICE), ("bo", None), ("cy", None))
        ]
    verdict = verdicts[0].result()
    assert verdict
    print("The leaver's verdict:", verdict.verdict)


def position_of(function: str, after: int = 0) -> int:
    return next(index for index in range(after, len(calls)) if calls[index][1].endswith(function))


def show(title: str, some: list[Call]) -> None:
    files = dict.fromkeys(file for file, _, _ in some)
    print(f"\n{title}: {len(files)} files, in the order of their first call")
    members = {thread for file, _, thread in calls if file.startswith(("client.", "transport.grpc_client"))}
    on_server = {file for file, _, thread in some if thread not in members}
    on_member = {file for file, _, thread in some if thread in members}
    print(f"Of them, {len(on_server)} run on the server and {len(on_member)} on a member.")
    for file in files:
        functions = dict.fromkeys(
            each.split(".<")[0].rpartition(".")[2] for its, each, _ in some if its == file
        )
        print(f"  {file:34} {' '.join(functions)[:110]}")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        federate(Path(folder))
    starts = [index for index, call in enumerate(calls) if call[1] == "TrainingRound.__init__"]
    rounds = [calls[start : position_of("note_waiting", start)] for start in starts[2:5]]
    # A poll that happens to fall into a round is no part of it.
    show("One update, from sampling to commit", min(rounds, key=lambda some: len({call[0] for call in some})))
    notice = position_of("give_notice")
    ordinary = {call[:2] for call in calls[:notice]}
    case = calls[notice : position_of("Claims._settle", notice)]
    show(
        "What a case adds, from the notice until it is settled",
        [call for call in case if call[:2] not in ordinary],
    )
    print(f"\nWith the rounds that are played meanwhile: {len({call[0] for call in case})} files")


if __name__ == "__main__":
    main()
