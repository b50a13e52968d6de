"""Who is sent the model to keep, and when."""

import numpy as np

from in_memory import LAYOUT, NAMES, Federation
from verifi.core import messages
from verifi.core.coordinator.delivery import EVIDENCE_COPIES, MEMBERS_COPIES
from verifi.core.evidence.receipt import verify_receipt
from verifi.core.member.verifier import Verifier


class Keeping(Federation):
    """Its members keep what they are delivered, but for those of an `older` release."""

    def __init__(self, older=(), **changes):
        self.older, self.full, self.copies, self.versions, self.sent = older, set(), {}, {}, []
        super().__init__(federation__rounds=4, **changes)

    def answer(self, name, task, model):
        self.sent.append((name, task.kind))
        if not isinstance(task, messages.Deliver):
            return super().answer(name, task, model)
        if Verifier(self.clients[name]).accepts(task, model) and name not in self.full:
            self.copies[name], self.versions[name] = model.copy(), task.version
        return messages.Noted(), None

    def status_of(self, name):
        wishes = {} if name in self.older else {"wants_model": True, "model": self.versions.get(name)}
        return super().status_of(name).model_copy(update=wishes)

    def reconnect(self, name):
        self.switch(name, on=True)
        self.coordinator.heard_from(self.status_of(name))

    def deliveries(self):
        return [name for name, kind in self.sent if kind == "deliver"]

    def up_to_date(self):
        model = self.server.store.vector("published")
        return [name for name, copy in sorted(self.copies.items()) if np.array_equal(copy, model)]


def test_each_member_that_asks_gets_the_model_once_when_training_has_finished():
    federation = Keeping(older=["di"]).play(4)
    assert not federation.deliveries()
    assert federation.play(3).deliveries() == federation.up_to_date() == ["ada", "bo", "cy"]


def test_copies_are_replaced_before_the_leaver_gets_a_claim_that_names_them():
    federation = Keeping().play(5)
    federation.sent.clear()
    federation.leave("ada")
    kinds = [kind for _, kind in federation.sent]
    assert kinds.index("deliver") < kinds.index("close")
    assert federation.up_to_date() == ["bo", "cy", "di"]
    claim, _ = verify_receipt(federation.receipt("ada"))
    assert MEMBERS_COPIES in claim.still_stored
    assert claim.model_after == LAYOUT.digest(federation.copies["bo"])


def test_a_case_during_training_sends_no_copy_and_names_none():
    federation = Keeping().play(2)
    federation.coordinator.recovery.last_planned_round = 100
    federation.leave("ada")
    assert not federation.deliveries()
    assert MEMBERS_COPIES not in verify_receipt(federation.receipt("ada")).claim.still_stored


def test_a_claim_names_the_models_that_earlier_cases_left_with_their_members():
    def is_named(name):
        return EVIDENCE_COPIES in verify_receipt(federation.receipt(name)).claim.still_stored

    federation = Keeping(names=[*NAMES, "ed"]).play(2)
    federation.coordinator.recovery.last_planned_round = 100
    federation.give_notice("ada", "bo")
    federation.finish().join("new", b"new")
    federation.play(2).leave("new")
    federation.leave("cy")
    assert not federation.deliveries()
    assert [name for name in ("ada", "bo", "new", "cy") if is_named(name)] == ["cy"]


def test_a_case_with_nothing_to_erase_has_no_copy_sent_again():
    federation = Keeping().play(5)
    federation.join("new", b"new")
    federation.leave("new")
    assert federation.play(2).deliveries().count("ada") == 1


def test_one_that_was_away_has_its_copy_replaced_while_training_goes_on():
    federation = Keeping().play(5)
    federation.coordinator.recovery.last_planned_round = 100
    federation.switch("di", on=False)
    federation.give_notice("ada")
    with_ada = federation.play(10).copies["di"]
    assert federation.case("ada").attempt.claim
    federation.reconnect("di")
    assert not np.array_equal(federation.play().copies["di"], with_ada)
    assert federation.play(3).deliveries().count("di") == 2


def test_retraining_replaces_copies_too():
    federation = Keeping(unlearning__method="rt", unlearning__checking_rounds=1).play(5)
    federation.leave("bo")
    assert federation.up_to_date() == ["ada", "cy", "di"]


def test_a_member_that_withdrew_gets_the_model_again():
    federation = Keeping().play(5)
    federation.withdraw("ada")
    assert federation.catch_up().play(2).up_to_date() == list(NAMES)


def test_one_that_cannot_store_it_is_offered_it_once_for_each_connection():
    federation = Keeping()
    federation.full = {"bo"}
    assert federation.play(8).deliveries().count("bo") == 1
    federation.full = set()
    federation.reconnect("bo")
    assert federation.play(2).up_to_date() == list(NAMES)


def test_a_leaver_declines_a_model_that_would_replace_the_one_it_judged():
    federation = Keeping().play(5)
    federation.leave("ada")
    task = messages.Deliver(version=federation.versions["bo"], proof=federation.proof())
    assert [
        Verifier(federation.clients[name]).accepts(task, federation.server.published())
        for name in ("ada", "bo")
    ] == [
        False,
        True,
    ]
