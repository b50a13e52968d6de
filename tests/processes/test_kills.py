"""SIGKILL at random moments. VERIFI_KILL_RUNS=50 runs more seeds than the usual few."""

import json
import os
import random
import shutil
import socket
import time

import numpy as np
import pytest

from support import PATIENCE, Running, peek, tiny_flags, until
from verifi import invite, read_receipt
from verifi.client.setup import ClientOptions, hosted_clients, settle
from verifi.client.state import ClientState
from verifi.core.lifecycle import Phase
from verifi.server.state import ServerState

NAMES = [f"client-{index}" for index in range(8)]
PHASES = [phase for phase in Phase if phase != Phase.MARKED]


class Federation:
    def __init__(self, folder, method):
        self.folder, self.state = folder, folder / "server"
        with socket.socket() as finder:
            finder.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{finder.getsockname()[1]}"
        flags = tiny_flags(unlearning__method=method, unlearning__marking_rounds=2, federation__rounds=14)
        self.server = Running(
            folder / "server.log", "server", "demo", "--state", self.state, "--listen", address, *flags
        )
        self.clients = Running(
            folder / "clients.log",
            *(
                "client",
                "--state",
                folder / "clients",
                "--invite",
                folder / "invitations",
                "--server",
                address,
            ),
            *("--partition", "0-7", "--name", "client-2", "--leave-at", "6"),
        )

    def phase(self):
        def look(state):
            cases = state.cases(settled_too=True)
            return cases[0].phase if cases else Phase.MEMBER if state.position().latest else None

        return peek(self.state, look)

    def reach(self, phase, *, closely=True):
        """Looking closely catches a short phase, but takes much of a core."""
        order, deadline = [None, *Phase], time.monotonic() + PATIENCE
        while order.index(now := self.phase()) < order.index(phase):
            assert time.monotonic() < deadline, self.server.output() + self.clients.output()
            time.sleep(0.002 if now and closely else 0.02)

    def finish(self):
        self.reach(Phase.LEFT, closely=False)
        until(lambda: (self.folder / "clients" / "client-2" / "verdict.json").exists())
        until(lambda: json.loads((self.state / "summary.json").read_text())["finished"])
        self.stop()
        assert "Traceback" not in self.server.output() + self.clients.output()
        return json.loads((self.state / "summary.json").read_text())

    def stop(self):
        self.server.kill()
        self.clients.kill()


@pytest.fixture(scope="module")
def invited(tmp_path_factory):
    """Folders whose secrets are already made, so that copies of them train the same model."""
    folder = tmp_path_factory.mktemp("invited")
    invite(NAMES, folder / "server", folder / "invitations", address="127.0.0.1:1")
    for seat in hosted_clients(
        folder / "clients", ClientOptions(invite=folder / "invitations", partition=range(8))
    ):
        settle(seat)
    return folder


@pytest.fixture(scope="module")
def undisturbed(invited, tmp_path_factory):
    known = {}

    def run(method):
        if method not in known:
            federation = Federation(shutil.copytree(invited, tmp_path_factory.mktemp(method) / "run"), method)
            try:
                known[method] = federation.finish()
            finally:
                federation.stop()
        return known[method]

    return run


@pytest.mark.parametrize("seed", range(int(os.environ.get("VERIFI_KILL_RUNS", "2"))))
def test_a_kill_at_any_moment_loses_nothing(invited, undisturbed, tmp_path, seed):
    chance, method = random.Random(seed), ("unwind", "rt")[seed // 2 % 2]
    federation = Federation(shutil.copytree(invited, tmp_path / "run"), method)
    victim = (federation.server, federation.clients)[seed % 2]
    try:
        federation.reach(PHASES[(seed // 4 + 3 * (seed % 2 == 0)) % len(PHASES)])
        time.sleep(chance.uniform(0, 0.05))
        victim.kill()
        was = federation.phase()
        acknowledged = peek(federation.state, lambda state: (state.history(), state.cases(settled_too=True)))
        print(f"killed the {victim.log.stem} in the phase {was}")
        victim.start()
        summary = federation.finish()
    finally:
        federation.stop()

    # Everything is repeatable, so even a client's death changes nothing.
    assert summary["model_sha256"] == undisturbed(method)["model_sha256"]
    claim, judgement = read_receipt(federation.folder / "clients" / "client-2" / "receipt.json")
    [expected] = undisturbed(method)["leavers"]
    assert judgement.verdict.proof.status == "verified"
    assert judgement.verdict.model_dump(mode="json") == expected
    with ServerState(federation.state) as state:
        history, [case] = state.history(), state.cases(settled_too=True)
        assert (case.notice_round, claim.notice_round) == (6, 6)
        assert all(earlier.attempt.claim in (None, case.attempt.claim) for earlier in acknowledged[1])
        steps = [(each.round, each.generation, each.step_length) for each in history]
        assert [(each.round, each.generation, each.step_length) for each in acknowledged[0]] == steps[
            : len(acknowledged[0])
        ]
        if method == "unwind":
            # An update applied twice, or lost, would leave the books and the model apart.
            books = state.store.under("ledger")
            total = sum(books.arrays(f"books/sum/{name}")["sum"] for name in books.children("books/sum"))
            np.testing.assert_allclose(
                state.store.vector("first") + total, state.store.vector("model"), atol=1e-5
            )
        for name in set(NAMES) - {"client-2"}:
            with ClientState(federation.folder / "clients" / name) as client:
                assert [number for number, *_ in client.traces()] == state.contributed_rounds(
                    name, rewound_too=True
                )
