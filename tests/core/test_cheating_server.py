"""A server that deviates from the protocol. Each attempt fails, and passes once its check is taken out."""

import sys
from contextlib import contextmanager

import numpy as np
import pytest

from fault_simulation.members import NoMarker
from in_memory import LAYOUT, NAMES, WITH_BUFFERS, Federation
from verifi.core import messages
from verifi.core.coordinator.ledger import Moves
from verifi.core.coordinator.methods import Loop
from verifi.core.coordinator.proposal import Proposal
from verifi.core.coordinator.prover import Prover
from verifi.core.errors import ProtocolError, SignatureError
from verifi.core.evidence import signing
from verifi.core.evidence.chain import Leaver, Link, Root, Take, Witness, name_of, notice_of, opened
from verifi.core.evidence.proof import Proof, attestation_of
from verifi.core.evidence.receipt import CLAIM_TYPE, Receipt, open_claim
from verifi.core.evidence.signing import SigningKey, fingerprint
from verifi.core.evidence.step import Enclosure, digest_of, model_digest
from verifi.core.evidence.verdict import Doubt
from verifi.core.layout import norm
from verifi.core.member.shortfall import weighed
from verifi.core.member.state import DataMetrics
from verifi.core.member.tracer import Trace
from verifi.core.member.verifier import Verifier
from verifi.core.store import ClientUpdate

MALLORY = SigningKey(b"m" * 32)
NOTHING = np.empty((0, 2), np.int64)


@contextmanager
def without_check(words):
    """Takes out every check whose refusal has these words."""
    require = signing.require

    def lenient(condition, otherwise, fix=""):
        require(condition or words in otherwise, otherwise, fix)

    with pytest.MonkeyPatch.context() as patch:
        for name, module in list(sys.modules.items()):
            if name.startswith("verifi.core") and getattr(module, "require", None) is require:
                patch.setattr(module, "require", lenient)
        yield


def only_the_check_stops(attempt, words):
    with pytest.raises((ProtocolError, SignatureError), match=words):
        attempt()
    with without_check(words):
        attempt()


class Cheater(Federation):
    """After three honest rounds, it talks to members by itself."""

    def __init__(self, **changes):
        super().__init__(federation__rounds=3, **changes)
        self.play(3)
        self.chain, self.arithmetic, self.ledger = (
            self.context.chain,
            self.context.chain.arithmetic,
            self.context.ledger,
        )

    def key(self, name):
        return self.clients[name].signing_key().public

    def train(self, name, model=None, **fields):
        work = {"round": self.chain.tally.round + 1, "generation": 0, "proof": self.whole_proof()} | fields
        return self.answer(name, messages.Train(**work), self.server.model() if model is None else model)

    def whole_proof(self):
        return self.chain.proofs([""], whole=True)[""]

    def propose(self, names=NAMES):
        """An honest link, whose witness is the first of its members."""
        answers = {name: self.train(name) for name in names}
        updates = [ClientUpdate(name, update, 1, said.samples) for name, (said, update) in answers.items()]
        parts = self.server, self.config, self.chain, self.ledger, self.context.needs, self.server.model()
        (proposal := Proposal(*parts, updates, None)).add_up()
        proposal.complete(Moves())
        proposal.link = proposal.link.model_copy(
            update={"witnesses": (Witness(names[0], self.key(names[0])),)}
        )
        return proposal

    def ask(self, name, *links, bounds=NOTHING, total=NOTHING, sums=()):
        """Raises unless that member signs."""
        is_witness = links[-1].witnesses[0].name == name
        parent = self.server.model() if is_witness else np.empty(0, np.float32)
        packed = Enclosure(bounds, total if is_witness else NOTHING, parent, sums).packed()
        task = messages.Attest(proof=self.whole_proof(), links=tuple(each.text() for each in links))
        return messages.Reply(status=self.status_of(name), answer=self.answer(name, task, packed)[0]).expect(
            messages.Attested
        )

    def edit(self, witness, *, sums=(), total=NOTHING, base=None, **fields):
        """A link with the model that follows from it, as its witness computes that."""
        link = (base or self.chain.link()).model_copy(
            update={"witnesses": (Witness(witness, self.key(witness)),)} | fields
        )
        given = Enclosure(NOTHING, total, self.server.model(), sums)
        model = self.arithmetic.repaired(
            self.arithmetic.next_model(self.chain.tally, link, given, self.first)
        )
        return link.model_copy(update={"model": model_digest(model, self.layout)}), model

    def take(self, name, fraction, values=None, **fields):
        values, found = self.ledger.attested_sum(name) if values is None else values, f"{self.key(name)}/1"
        size = self.arithmetic.size_of(self.chain.tally, found, values, self.server.model())
        return Take(name=name, key=self.key(name), segment=1, fraction=fraction, size=size, **fields), values

    def commit(self, link, model, sums=()):
        self.chain.append(link, [self.ask(link.witnesses[0].name, link, sums=sums).as_witness])
        self.server.model.put(model)

    def forge(self, model, witness):
        """A link to any model, under the server's own key."""
        link = self.chain.link(model, witnesses=(witness,))
        self.chain.append(link, [attestation_of(MALLORY, "witness", name_of(link.text()), 0)])
        self.server.model.put(model)


@pytest.fixture
def cheater():
    return Cheater()


# What members train on


def test_a_model_that_differs_in_its_last_bit_is_not_trained_on(cheater):
    crafted = cheater.server.model()
    crafted[7] = np.nextafter(crafted[7], np.float32(9))
    only_the_check_stops(lambda: cheater.train("ada", crafted), "attested updates add up to")


def test_a_link_that_its_witness_has_not_signed(cheater):
    cheater.forge(2 * cheater.server.model(), Witness("bo", cheater.key("bo")))
    only_the_check_stops(lambda: cheater.train("ada"), "bo has not attested")


def test_a_link_that_nobody_has_witnessed(cheater):
    link = cheater.chain.link(model := 2 * cheater.server.model())
    proof = cheater.whole_proof()
    proof = proof.model_copy(update={"links": (*proof.links, link.text()), "attestations": ()})
    only_the_check_stops(lambda: cheater.train("ada", model, proof=proof), "Nobody has witnessed")


def test_a_forged_link_cannot_hide_behind_an_honest_one(cheater):
    forged = cheater.chain.link(witnesses=(Witness("bo", cheater.key("bo")),))
    honest = forged.model_copy(
        update={"parent": name_of(forged.text()), "witnesses": (Witness("ada", cheater.key("ada")),)}
    )
    only_the_check_stops(lambda: cheater.ask("ada", forged, honest), "skips the attestations")


def test_a_witness_answers_for_the_links_that_had_none(cheater):
    forged = cheater.chain.link(2 * cheater.server.model())
    last = forged.model_copy(
        update={"parent": name_of(forged.text()), "witnesses": (Witness("ada", cheater.key("ada")),)}
    )
    only_the_check_stops(lambda: cheater.ask("ada", forged, last), "does not follow from its parent")


def test_a_total_that_is_not_the_members_own(cheater):
    proposal = cheater.propose()
    total = proposal.total + 2**20
    link, model = cheater.edit("ada", base=proposal.link, total=total)
    link = link.model_copy(update={"total": digest_of(total)})
    answers = [cheater.ask(name, link, total=total) for name in NAMES]
    cheater.chain.append(link, [*(each.as_member for each in answers), answers[0].as_witness])
    only_the_check_stops(lambda: cheater.train("bo", model), "not the sum of its members' updates")


def test_a_total_that_was_chosen_after_the_challenge(cheater):
    proposal = cheater.propose()
    link, _ = cheater.edit("ada", base=proposal.link, total=proposal.total + 1)
    only_the_check_stops(lambda: cheater.ask("ada", link, total=proposal.total + 1), "total is not the one")


@pytest.mark.parametrize("change", [{"weight": 9}, {"survival": 0.5}])
def test_a_weight_or_a_decay_of_the_servers_choice(change):
    cheater = Cheater(unlearning__method="rt")
    link = cheater.propose().link
    link = link.model_copy(update={"members": (link.members[0], link.members[1]._replace(**change))})
    only_the_check_stops(lambda: cheater.ask("bo", link), "another weight")


def test_a_learning_rate_of_the_servers_choice_for_one_member():
    cheater = Cheater(unlearning__method="rt", training__schedule="cosine", training__schedule_rounds=3)
    link = cheater.propose().link
    cheater.train("bo", plan_round=1)
    only_the_check_stops(lambda: cheater.ask("bo", link), "another learning rate")


def test_a_member_attests_only_its_last_update_to_that_parent_and_only_its_own_sum(cheater):
    link = cheater.propose().link
    other = link.model_copy(update={"members": (link.members[0], link.members[1]._replace(sum="0" * 64))})
    with pytest.raises(ProtocolError, match="declines"):
        cheater.ask("bo", other)
    cheater.ask("bo", link)
    cheater.train("bo")
    with pytest.raises(ProtocolError, match="declines"):
        cheater.ask("bo", link)


def test_a_round_with_another_learning_rate(cheater):
    only_the_check_stops(lambda: cheater.train("ada", round=1), "next round")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"server_lr": 5}, "other settings"),
        ({"settings": "0" * 64}, "other settings"),
        ({"server_key": MALLORY.public}, "another server"),
        ({"statistics": ("weight",)}, "names tensors"),
    ],
)
def test_a_root_other_than_the_one_that_a_member_joined(change, words):
    federation = Federation()
    proof = federation.proof()
    root = opened(Root, proof.root)[1].model_copy(update=change).text()
    task = messages.Train(round=1, generation=0, proof=proof.model_copy(update={"root": root}))
    only_the_check_stops(lambda: federation.answer("ada", task, federation.first), words)


def test_units_that_would_round_an_update_away(cheater):
    proposal, total = cheater.propose(), np.zeros((LAYOUT.size, 1), np.int64)
    link, _ = cheater.edit("ada", base=proposal.link, total=total, shifts={"weight": 40, "bias": 40})
    link = link.model_copy(update={"total": digest_of(total), "members": link.members[1:]})
    only_the_check_stops(lambda: cheater.ask("ada", link, total=total), "coarser")


def test_bounds_that_would_set_the_median():
    cheater = Cheater(federation__aggregation="median")
    proposal = cheater.propose()
    bounds = np.zeros_like(proposal.bounds)
    terms = (
        cheater.arithmetic.rounded(proposal.update_of(n), cheater.arithmetic.units({}), slice(0, LAYOUT.size))
        for n in NAMES
    )
    total = sum(cheater.arithmetic.clipped(each.astype(np.int64), bounds) for each in terms)
    named = {"total": digest_of(total), "bounds": digest_of(bounds), "model": cheater.chain.tally.model}
    link = proposal.link.model_copy(update=named)
    only_the_check_stops(
        lambda: cheater.ask("ada", link, bounds=bounds, total=total), "lowest and the highest"
    )


# Buffers


def test_statistics_of_the_servers_choice():
    cheater = Cheater(layout=WITH_BUFFERS)
    fitted = cheater.server.model()
    WITH_BUFFERS.named(fitted)["running_mean"][...] += 1
    only_the_check_stops(lambda: cheater.train("ada", fitted), "attested updates add up to")
    link = cheater.chain.link(fitted, restarts=True, witnesses=(Witness("ada", cheater.key("ada")),))
    only_the_check_stops(lambda: cheater.ask("ada", link), "does not follow from its parent")


def test_a_fraction_that_a_models_digest_would_not_show():
    cheater = Cheater(layout=WITH_BUFFERS)
    crafted = cheater.server.model()
    WITH_BUFFERS.named(crafted)["num_batches_tracked"][...] += 0.9
    cheater.server.model.put(crafted)
    only_the_check_stops(lambda: cheater.train("ada"), "type cannot hold")
    only_the_check_stops(
        lambda: cheater.ask(
            "ada", cheater.edit("ada", scale=1)[0].model_copy(update={"model": cheater.chain.tally.model})
        ),
        "type cannot hold",
    )


def test_a_link_that_hides_that_other_buffers_change():
    cheater = Cheater(layout=WITH_BUFFERS)
    proposal = cheater.propose()
    link = proposal.link.model_copy(update={"moves_buffers": False})
    only_the_check_stops(lambda: cheater.ask("ada", link, total=proposal.total), "hides that buffers")


# Taking back


def test_a_witness_that_the_server_invented_for_one_link_stays_a_signer(cheater):
    cheater.forge(cheater.server.model(), Witness("mallory", MALLORY.public))
    verdict = cheater.leave("ada")
    assert (verdict.verdict, verdict.proof.unaccepted) == ("unproven", ("mallory",))
    keys = {name: fingerprint(cheater.key(name)) for name in NAMES}
    result = cheater.audit(None, cheater.server.published(), keys, cheater.proof())
    assert result.status == "failed" and "mallory" in result.reason


def test_a_notice_that_its_owner_has_not_signed(cheater):
    take, values = cheater.take(
        "bo", 0.01, notice=MALLORY.sign(notice_of(cheater.server.signing_key().public, 1))
    )
    link, _ = cheater.edit("ada", takes=(take,), sums=[values])
    only_the_check_stops(lambda: cheater.ask("ada", link, sums=[values]), "has not signed")


def test_one_from_whom_a_sliver_was_taken_is_never_listed_again(cheater):
    take, values = cheater.take("bo", 0.01)
    cheater.commit(*cheater.edit("ada", takes=(take,), sums=[values]), [values])
    link = cheater.propose().link
    only_the_check_stops(lambda: cheater.ask("cy", link), "bo, whose contribution was to go")


def test_a_case_scales_once_and_nothing_else_does(cheater):
    def scale():
        cheater.ask("ada", cheater.edit("ada", scale=0.5)[0])

    only_the_check_stops(scale, "no case allows that")
    take, values = cheater.take("bo", 0.5)
    cheater.commit(*cheater.edit("ada", takes=(take,), sums=[values], scale=0.5), [values])
    only_the_check_stops(scale, "no case allows that")


def test_no_scale_is_below_the_smallest(cheater):
    take, values = cheater.take("bo", 1)
    cheater.ask("ada", cheater.edit("ada", takes=(take,), sums=[values], scale=0.15)[0], sums=[values])
    with pytest.raises(ProtocolError, match=r"scale: Input should be greater than or equal to 0\.15"):
        cheater.ask("ada", cheater.edit("ada", takes=(take,), sums=[values], scale=0.14)[0], sums=[values])


@pytest.mark.parametrize("witness", ["ada", "bo"])
def test_a_stale_sum_is_not_taken_back_by_its_owner_or_another(cheater, witness):
    stale = cheater.ledger.attested_sum("ada")
    cheater.coordinator.recovery.last_planned_round = 4
    take, _ = cheater.play().take("ada", 1, stale)
    link, _ = cheater.edit(witness, takes=(take,), sums=[stale])
    only_the_check_stops(lambda: cheater.ask(witness, link, sums=[stale]), "not the one that ada attested")


def test_a_closing_link_for_one_whom_the_model_holds(cheater):
    link, _ = cheater.edit("bo", erased=(Leaver(name="ada", key=cheater.key("ada"), segment=1),))
    only_the_check_stops(lambda: cheater.ask("bo", link), "the model still holds it")


# Forks


def test_after_a_fork_the_receipt_fails_the_model_and_members_refuse_it(cheater):
    before, proof = cheater.server.model(), cheater.proof()
    assert cheater.leave("ada").verdict == "erased"
    cheater.train("bo")
    result = cheater.audit(cheater.receipt("ada"), before, proof=proof)
    assert (result.exit_status, result.reason) == (3, "The model holds ada, in its weights.")
    with without_check("The model holds"):
        assert cheater.audit(cheater.receipt("ada"), before, proof=proof).exit_status == 0
    checked = Verifier(cheater.clients["ada"]).check(before, DataMetrics(), NoMarker(), dict, proof)
    assert (checked.verdict, checked.proof.status) == ("retained", "failed")
    only_the_check_stops(
        lambda: cheater.train("bo", before, proof=proof, round=4), "whom this client has seen erased"
    )


def test_a_new_chain_that_starts_from_the_model_that_holds_the_leaver(cheater):
    before = cheater.server.model()
    cheater.leave("ada")
    root = cheater.chain.tally.root.model_copy(update={"first": model_digest(before, LAYOUT)})
    receipt, proof = cheater.receipt("ada"), Proof(root=root.text())
    assert (
        cheater.audit(receipt, before, proof=proof).exit_status,
        cheater.audit(None, before, proof=proof).exit_status,
    ) == (3, 4)
    with without_check("another root"):
        assert cheater.audit(receipt, before, proof=proof).exit_status == 0


def test_a_claim_about_a_key_that_the_server_made_up(cheater):
    cheater.server.add_removal("ada", "unwind")
    before, proof = cheater.server.model(), cheater.proof()
    receipt = cheater.finish().receipt("ada")
    claim = open_claim(receipt.claim).model_copy(update={"client_key": MALLORY.public})
    receipt = Receipt(
        claim=cheater.server.signing_key().seal(claim, CLAIM_TYPE), verdict=None, proof=receipt.proof
    )
    assert cheater.audit(receipt, before, proof=proof).reason == "The model holds ada, in its weights."
    keys = {name: fingerprint(cheater.key(name)) for name in NAMES}
    assert "does not belong to this claim" in cheater.audit(receipt, cheater.server.published()).reason
    assert "another key for ada" in cheater.audit(receipt, cheater.server.published(), keys).reason


def test_norms_and_amplitudes_from_an_unproven_fork_count_for_nothing():
    cheater = Cheater(unlearning__method="federaser")
    proof, ada = cheater.whole_proof(), cheater.clients["ada"]
    start = proof.model_copy(update={"links": (), "attestations": ()})
    fork = start.model_copy(
        update={"links": (Link(parent=name_of(proof.root), round=0, unproven="-").text(),)}
    )
    traces, usual = ada.traces(), norm(cheater.train("bo")[1])
    cheater.step_size *= 5
    cheater.train("ada", cheater.first, proof=fork, round=1)
    assert ada.traces() == traces
    _, update = cheater.train("ada", cheater.first, proof=start, round=1, target_norms=(99, 99))
    assert norm(update) == pytest.approx(usual, rel=0.1)
    # A round that it has not played is no replay.
    assert norm(cheater.train("ada", target_norms=(99, 99))[1]) == pytest.approx(5 * usual, rel=0.1)


def test_norms_from_a_fork_with_a_made_up_witness_count_for_nothing():
    cheater = Cheater(unlearning__method="federaser")
    model, proof = cheater.server.model(), cheater.whole_proof()
    cheater.forge(2 * model, Witness("mallory", MALLORY.public))
    cheater.train("ada", round=4)
    cheater.step_size *= 5
    _, scaled = cheater.train("ada", model, proof=proof, round=4, target_norms=(1, 1))
    assert norm(scaled) == pytest.approx(norm(cheater.train("bo")[1]), rel=0.1)


def test_a_marking_update_that_rounds_the_earlier_sum_away_counts_in_the_bound(monkeypatch):
    monkeypatch.setattr(Loop, "marking_began_after", lambda loop: None)

    class Boosted(Cheater):
        def update_of(self, name, model, samples):
            is_marking = name == "ada" and self.status_of(name).notice
            return super().update_of(name, model, samples) + np.float32(500 * is_marking) * model

    verdict = Boosted(unlearning__marking_rounds=3).leave("ada")
    assert verdict.verdict != "erased" and verdict.proof.unexplained_upper == 1


# A task's own weight decay


class Decaying(Federation):
    """Its members' own optimiser takes this fraction of the model's movement in a round."""

    def __init__(self, rate, **changes):
        super().__init__(federation__rounds=10, **changes)
        self.rate = np.float32(rate)
        self.play(10)

    def update_of(self, name, model, samples):
        return super().update_of(name, model, samples) - self.rate * (model - self.first)


def test_a_clear_shortfall_sends_the_case_to_retraining():
    assert (verdict := Decaying(0.2).leave("ada")).verdict == "erased"
    assert (verdict.method, verdict.proof.unexplained_upper) == ("rt", 0)
    assert Decaying(0).leave("ada").method == "unwind"


def test_planted_amplitudes_do_not_hide_a_shortfall():
    federation = Decaying(0.2)
    for number in range(11, 20):
        federation.clients["ada"].put_trace(Trace(number, 1e6, False, True))
    assert federation.leave("ada").method == "rt"


def test_a_server_that_ignores_a_shortfall_gets_no_erased(monkeypatch):
    weigh = Prover.weigh

    def unheeded(self, proposal):
        yield from weigh(self, proposal)
        return []

    monkeypatch.setattr(Prover, "weigh", unheeded)
    verdict = Decaying(0.2).leave("ada")
    assert verdict.verdict == "inconclusive" and Doubt.MIRROR_IMAGE in verdict.doubts
    assert verdict.proof.unexplained_upper > 0.05


@pytest.mark.parametrize("how", ["not at all", "on another model", "not in the middle"])
def test_a_leaver_that_was_not_let_measure_is_unproven(how):
    class Evading(Decaying):
        def answer(self, name, task, model):
            if isinstance(task, messages.Weigh) and (how != "not in the middle" or 0.5 < task.remaining < 1):
                if how != "on another model":
                    return messages.Noted(), None
                model = model + np.float32(1e-6) * (np.arange(len(model)) == 0)
            return super().answer(name, task, model)

    verdict = Evading(0, unlearning__slices=3).leave("ada")
    assert (verdict.verdict, verdict.doubts) == ("unproven", (Doubt.UNWEIGHED,))


def test_a_smaller_shortfall_counts_in_the_bound(monkeypatch):
    monkeypatch.setattr(
        "verifi.core.member.verifier.weighed",
        lambda *given: weighed(*given).model_copy(update={"shortfall": 0.03}),
    )
    federation = Decaying(0)
    verdict = federation.leave("ada")
    assert (verdict.verdict, verdict.method) == ("erased", "unwind")
    assert 0.03 < verdict.best_bound < 0.031
    assert (
        federation.audit(federation.receipt("ada"), federation.server.published()).unexplained_upper
        == verdict.best_bound
    )
