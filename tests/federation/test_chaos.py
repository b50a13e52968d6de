"""The real server and clients under random notices, removals, crashes and delays."""

import contextlib
import random
import tempfile
from pathlib import Path

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from support import IS_THOROUGH, simulate, tiny
from verifi import UsageError, check, forget, read_receipt
from verifi.client.state import ClientState
from verifi.lab.intercepting import InterceptingGrid
from verifi.strategies.registry import METHODS


class Crash(BaseException):
    pass


def unruly(chance, folder, events):
    """Each event happens when that many more messages have been sent."""

    class Unruly(InterceptingGrid):
        mute = None

        def send(self, message):
            if events:
                events[0][0] -= 1
            if events and events[0][0] <= 0:
                _, action, name = events.pop(0)
                self.act(action, name, message)
            if message.metadata.dst_node_id != self.mute:
                super().send(message)

        def act(self, action, name, message):
            if action == "notice":
                with ClientState(folder / "clients" / name, durable=False) as client:
                    client.wants_to_leave.put(True)
            elif action == "forget":
                with contextlib.suppress(UsageError):
                    forget(name, folder, method=chance.choice([None, "rt", "nf"]))
            elif action == "silence" and "train" in message.metadata.message_type:
                self.mute = message.metadata.dst_node_id
            elif action == "crash":
                if chance.random() < 0.5:  # The client acts on the message, and its reply is lost.
                    super().send(message)
                    for _ in range(8):
                        self.wait(0)
                raise Crash

    return Unruly


EVENT = st.tuples(
    st.integers(1, 25),
    st.sampled_from(["notice", "notice", "crash", "crash", "silence", "forget"]),
    st.sampled_from([f"client-{index}" for index in range(1, 5)]),
)


# Each example is a whole federation, which is too slow to shrink.
@settings(max_examples=20 if IS_THOROUGH else 4, phases=[Phase.generate])
@given(st.sampled_from(list(METHODS.built_in)), st.lists(EVENT, min_size=3, max_size=8), st.integers(0, 99))
def test_every_case_ends_once_and_no_erased_leaver_returns(method, events, seed):
    config = tiny(
        unlearning__method=method, unlearning__marking_rounds=2, federation__rounds=8, seed=seed % 3
    )
    pending, chance, leave = [[30, "nothing", ""], *map(list, events)], random.Random(seed), {"client-0": 5}
    with tempfile.TemporaryDirectory() as scratch:
        folder, claims = Path(scratch), {}
        for _ in range(len(events) + 1):
            try:
                interceptor = unruly(chance, folder, pending)
                simulate(config, folder, leave=leave, interceptor=interceptor)
                break
            except Crash:
                claims |= {path: read_receipt(path).claim for path in folder.glob("receipts/*")}
        # A calm last run gives those who were silent their turn.
        summary = simulate(config, folder, leave=leave)

        names = [case.name for case in summary.cases]
        assert summary.finished
        assert len(names) == len(set(names))
        assert all(read_receipt(path).claim == claim for path, claim in claims.items())
        for path in (folder / "clients").glob("client-*"):
            with ClientState(path) as client:
                asked = client.wants_to_leave() or path.name in leave
            case = next((case for case in summary.cases if case.name == path.name), None)
            assert case or not asked
            if case and not case.removed_by_operator:
                assert asked
                verdict = read_receipt(path / "receipt.json").judgement.verdict
                if verdict.verdict == "erased":
                    assert check(path, folder / "model.safetensors").verdict != "retained"
        played = [(each.generation, each.round) for each in summary.history]
        assert {number for _, number in played} == set(range(1, summary.rounds + 1))
        if method == "rt" and all(case.method == "rt" for case in summary.cases):
            assert max(generation for generation, _ in played) <= len(names)
