"""A few hundred seeds of the fault simulation, and proof that it notices what it is meant to."""

import logging
from collections import Counter
from contextlib import ExitStack, nullcontext

import numpy as np
import pytest

from fault_simulation import invariants
from fault_simulation.world import WITH_RETRAINING, WITH_WITHDRAWALS, World
from verifi.client.state import ClientSettings, ClientState
from verifi.core.coordinator.buffers import BufferTracker
from verifi.core.coordinator.catch_up import CatchUps
from verifi.core.coordinator.chain import Chain, published_head, unwitnessed
from verifi.core.coordinator.claims import Claims
from verifi.core.coordinator.coordinator import Coordinator
from verifi.core.coordinator.ledger import Ledger
from verifi.core.coordinator.members import Members
from verifi.core.member import conclusions
from verifi.server.state import ServerState

SEEDS = range(330)
WITHDRAWING = range(WITH_WITHDRAWALS, WITH_WITHDRAWALS + 130)
RETRAINING = range(WITH_RETRAINING, WITH_RETRAINING + 130)


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.ERROR, "verifi")


def story_of(seed, **choices):
    lines = []
    World(seed, tell=lines.append, **choices).run()
    return lines


@pytest.mark.parametrize(
    "seeds", [*(SEEDS[start::3] for start in range(3)), WITHDRAWING, RETRAINING], ids=str
)
def test_nothing_is_violated(seeds):
    seen = Counter()
    for seed in seeds:
        try:
            world = World(seed).run()
        except Exception as error:
            error.add_note(f"To see it again, run this in tests/: python -m fault_simulation {seed}")
            raise
        verdicts = [each for each in world.verdicts() if bool(each.withdrawal) == (seeds is WITHDRAWING)]
        seen["second attempt"] += sum(each.attempt == 2 and each.is_proven for each in verdicts)
        seen += world.counts + Counter(
            word for each in verdicts for word in (each.verdict, each.proof.status)
        )
    usual = (*world.rates, "erased", "retained", "inconclusive", "verified")
    assert min(seen[each] for each in usual) >= 10 and seen["unproven"], seen
    assert (seen["second attempt"] >= 30) == (seeds is RETRAINING), seen


def test_no_leaver_is_asked_to_train_on_a_model_that_has_no_witness():
    assert World(2_001_348).run().verdicts()


def test_a_last_round_that_everyone_misses_leaves_the_model_proven():
    world = World(560).run()
    assert unwitnessed(world.server)() and published_head(world.server) not in unwitnessed(world.server)()


@pytest.mark.parametrize("seed", [WITH_RETRAINING + 146])
def test_a_remainder_too_small_to_detect_is_within_the_bound(seed, monkeypatch):
    """In rare seeds, an inexact method leaves too little of a leaver for an alarm."""
    World(seed).run()

    fraction_retained = conclusions.fraction_retained
    monkeypatch.setattr(
        conclusions, "fraction_retained", lambda *amounts: fraction_retained(*amounts)._replace(upper=0.01)
    )
    with pytest.raises(invariants.Violation, match=invariants.ERASED_IS_TRUE):
        World(seed).run()


def test_a_seed_tells_the_same_story_again():
    assert story_of(7) == story_of(7) != story_of(8)


def test_sqlite_tells_the_same_story_as_memory(tmp_path):
    def server(secret):
        ServerState.create(folder / "server", secret, durable=False)
        return opened.enter_context(ServerState(folder / "server", durable=False))

    def client(settings, secret):
        ClientState.create(folder / settings.name, ClientSettings(**dict(settings)), secret, durable=False)
        return opened.enter_context(ClientState(folder / settings.name, durable=False))

    # Only the storage in memory can kill its process in the middle of a write, or go back in time.
    worlds = {seed: World(seed).rates for seed in (*range(150), *RETRAINING, *WITHDRAWING)}
    seeds = [
        seed
        for seed, rates in worlds.items()
        if not any(rates[kind] for kind in rates if "write" in kind or "backup" in kind)
    ]
    assert seeds[5] in SEEDS and seeds[-3] in WITHDRAWING
    for seed in (*seeds[:5], *[each for each in seeds if each in RETRAINING][:3], *seeds[-3:]):
        folder = tmp_path / str(seed)
        (folder / "server").mkdir(parents=True)
        with ExitStack() as opened:
            assert story_of(seed, server_kind=server, client_kind=client) == story_of(seed)


def notices_wait_in_memory_for_the_round_to_end(monkeypatch):
    heard_from, attend_to_cases = Coordinator.heard_from, Coordinator.attend_to_cases

    def attend(self):
        for status in vars(self).pop("heard", []):
            heard_from(self, status)
        return attend_to_cases(self)

    monkeypatch.setattr(
        Coordinator, "heard_from", lambda self, it: vars(self).setdefault("heard", []).append(it)
    )
    monkeypatch.setattr(Coordinator, "attend_to_cases", attend)


def a_claim_is_offered_only_once(monkeypatch):
    offer = Claims.offer

    def once(self):
        return () if all(case.attempt.claim_offered for case in self._state.cases()) else offer(self)

    monkeypatch.setattr(Claims, "offer", once)


def any_method_is_taken_to_have_cleared_the_buffers(monkeypatch):
    monkeypatch.setattr(BufferTracker, "is_replayed", lambda self, case: True)


def a_round_is_not_stored_at_once(monkeypatch):
    monkeypatch.setattr("fault_simulation.memory.ServerDisk.transaction", lambda self: nullcontext())


def the_ledger_keeps_a_leaver(monkeypatch):
    monkeypatch.setattr(Ledger, "forget", lambda self, leavers: None)


def a_rewind_leaves_the_chain_as_it_is(monkeypatch):
    monkeypatch.setattr(Chain, "rewind", lambda self, to_round, model: None)


def a_late_witness_is_not_sent_the_sums(monkeypatch):
    monkeypatch.setattr(
        Chain, "owed_sum", lambda self, contribution: np.zeros(self.arithmetic.weights, np.float32)
    )


def a_false_sketch_is_committed(monkeypatch):
    monkeypatch.setattr("verifi.core.coordinator.prover.adds_up", lambda link, attestations: True)


def nobody_catches_up(monkeypatch):
    monkeypatch.setattr(CatchUps, "owe", lambda self, case: None)


def a_request_for_retraining_is_ignored(monkeypatch):
    monkeypatch.setattr(Members, "_retrain", lambda self, case, by, may_reopen: None)
    monkeypatch.setattr("verifi.core.member.attempts.is_still_owed", lambda claim, verdict: False)


def a_verdict_is_not_kept(monkeypatch):
    monkeypatch.setattr(Claims, "_keep_verdict", lambda self, case, answer: None)


@pytest.mark.parametrize(
    ("plant", "invariant", "likely"),
    [
        (notices_wait_in_memory_for_the_round_to_end, invariants.NOTICE_KEPT, 0),
        (a_claim_is_offered_only_once, invariants.REQUEST_ENDS, 0),
        (any_method_is_taken_to_have_cleared_the_buffers, invariants.ERASED_IS_TRUE, 21),
        (a_round_is_not_stored_at_once, invariants.HONEST_IS_CLEARED, 13),
        (the_ledger_keeps_a_leaver, invariants.NOTHING_STAYS, 1),
        (a_rewind_leaves_the_chain_as_it_is, invariants.NEVER_REFUSED, 8),
        (a_late_witness_is_not_sent_the_sums, invariants.NEVER_REFUSED, 43),
        (a_false_sketch_is_committed, invariants.NEVER_REFUSED, 3),
        (nobody_catches_up, invariants.CATCHES_UP, WITH_WITHDRAWALS + 5),
        (a_request_for_retraining_is_ignored, invariants.RETRAINS, WITH_RETRAINING),
        (a_verdict_is_not_kept, invariants.ATTEMPT_KEPT, WITH_RETRAINING),
    ],
)
def test_a_planted_bug_is_found_and_its_seed_fails_again(plant, invariant, likely, monkeypatch):
    """The search begins at a seed that has found the bug before, and goes on to later ones if need be."""

    def failure_of(seed):
        try:
            World(seed).run()
        except invariants.Violation as violation:
            return violation

    plant(monkeypatch)
    failures = ((seed, failure_of(seed)) for seed in range(likely, likely + 300))
    seed, first = next((seed, each) for seed, each in failures if each and each.invariant == invariant)
    assert str(failure_of(seed)) == str(first)
