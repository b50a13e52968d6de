"""The checker that follows docs/proof.md must agree with the product's audit."""

import functools
import json

import numpy as np
import pytest

import independent_audit
from in_memory import NAMES, WITH_BATCH_NORM, Federation
from independent_audit import NotVerifiedError
from verifi.core.errors import SignatureError
from verifi.core.evidence.chain import name_of
from verifi.core.evidence.proof import attestation_of, parse_proof
from verifi.core.evidence.signing import fingerprint

ENDINGS = {
    "unwind": {},
    "rt": {"unlearning__method": "rt"},
    "median": {"federation__aggregation": "median"},
    "statistics": {"layout": WITH_BATCH_NORM},
    "withdrawal": {},
    "removal": {},
}


@functools.cache
def ended(how):
    """The federation, bo's receipt, the model from before the case, and the claim's."""
    federation = Federation(**ENDINGS[how]).play(3)
    before = federation.server.published()
    if how == "removal":
        federation.server.add_removal("bo", "unwind")
        federation.finish()
    else:
        assert (federation.withdraw if how == "withdrawal" else federation.leave)("bo").verdict == "erased"
    receipt = federation.receipt("bo")
    claim = json.loads(receipt.claim.unverified_payload())
    return federation.play(2), receipt, before, federation.models[claim["model_after"]]


def keys_of(federation):
    return {name: fingerprint(each.signing_key().public) for name, each in federation.clients.items()}


def checked(federation, model, proof=None, receipt=None, members=None):
    file = b"".join(federation.layout.file_parts(model))
    return independent_audit.audit(file, proof, receipt and receipt.model_dump_json(), members)


def assert_both_reject(federation, rule, model, proof=None, receipt=None, members=None):
    with pytest.raises(NotVerifiedError, match=f"^rule {rule}$"):
        checked(federation, model, proof, receipt, members)
    try:
        status = federation.audit(receipt, model, members, proof and parse_proof(proof)).status
    except SignatureError:
        status = "failed"
    assert status == "failed"


@pytest.mark.parametrize("how", ENDINGS)
def test_both_checkers_find_the_same_holders_signers_and_bound(how):
    federation, receipt, _, model = ended(how)
    latest, proof, members = federation.server.published(), federation.proof(), keys_of(federation)
    stay = ("ada", "cy", "di")
    later = NAMES if how == "withdrawal" else stay
    for vector, beside, given, holders in (
        (model, None, receipt, stay),
        (latest, proof, receipt, later),
        (latest, proof, None, later),
        (federation.first, proof, None, ()),
    ):
        ours = federation.audit(given, vector, members, beside)
        theirs = checked(federation, vector, beside and beside.file_content(), given, members)
        assert ours.status == "verified"
        assert theirs.holders == ours.members == holders
        assert theirs.signers == ours.signers == NAMES
        assert theirs.unexplained_upper == pytest.approx(ours.unexplained_upper, rel=1e-12, abs=0)
        assert (theirs.unexplained_upper > 0) == (bool(given) and how not in ("rt", "median"))


@pytest.mark.parametrize(("how", "rule"), [("unwind", 17), ("withdrawal", 17), ("rt", 13)])
def test_a_model_from_before_the_case_is_rejected(how, rule):
    federation, receipt, before, _ = ended(how)
    assert_both_reject(federation, rule, before, receipt=receipt)


def test_a_later_proof_does_not_make_up_for_one_that_was_taken_out_of_the_receipt():
    federation, receipt, _, model = ended("unwind")
    stripped, proof = receipt.model_copy(update={"proof": None}), federation.proof()
    assert federation.audit(stripped, model, proof=proof).status == "unavailable"
    with pytest.raises(NotVerifiedError, match="rule 16"):
        checked(federation, model, proof.file_content(), stripped)


def test_an_inexact_method_has_no_proof_until_a_later_case_retrains():
    federation = Federation(unlearning__method="dp").play(3)
    federation.leave("bo")
    receipt, model, proof = federation.receipt("bo"), federation.server.published(), federation.proof()
    assert federation.audit(receipt, model, proof=proof).status == "unavailable"
    with pytest.raises(NotVerifiedError, match="rule 12"):
        checked(federation, model, proof.file_content(), receipt)

    federation.server.add_removal("cy", "rt")
    model, proof = federation.finish().server.published(), federation.proof()
    theirs = checked(federation, model, proof.file_content(), receipt)
    assert theirs.holders == federation.audit(receipt, model, proof=proof).members == ("ada", "di")


def test_a_chain_that_nobody_has_signed_shows_nothing_of_a_model():
    federation, receipt, _, _ = ended("unwind")
    proof, first = federation.proof().model_copy(update={"links": (), "attestations": ()}), federation.first
    assert federation.audit(None, first, proof=proof).status == "unavailable"
    with pytest.raises(NotVerifiedError, match="rule 12"):
        checked(federation, first, proof.file_content())
    other = proof.model_copy(update={"root": proof.root + " "})
    assert_both_reject(federation, 16, first, other.file_content().decode(), receipt)


def test_a_model_with_one_bit_changed_is_rejected():
    federation, receipt, _, model = ended("unwind")
    changed = model.copy()
    changed.view(np.uint32)[7] ^= 1
    assert_both_reject(federation, 13, changed, receipt=receipt)


@pytest.mark.parametrize("change", [{"cy": "0" * 64}, {"bo": None}], ids=["another key", "a missing signer"])
def test_a_list_of_members_that_lacks_a_signers_key_is_rejected(change):
    federation, _, _, model = ended("unwind")
    members = {name: key for name, key in (keys_of(federation) | change).items() if key}
    assert_both_reject(federation, 14, model, federation.proof().file_content().decode(), members=members)


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        (1, lambda proof: proof["links"].pop(1)),
        (1, lambda proof: proof["links"].insert(0, proof["links"].pop(0) + " ")),
        (1, lambda proof: proof.update(root=proof["root"] + " ")),
        (11, lambda proof: proof["links"].append(proof["links"].pop() + " ")),
        (11, lambda proof: proof["attestations"].pop()),
        (11, lambda proof: proof["attestations"].reverse()),
        (11, lambda proof: proof["attestations"].append(["0" * 64, proof["attestations"].pop()[1]])),
    ],
)
def test_changed_links_and_attestations_are_rejected(rule, change):
    federation, _, _, model = ended("unwind")
    change(proof := json.loads(federation.proof().file_content()))
    assert_both_reject(federation, rule, model, json.dumps(proof))


def signed_anew(federation, change, total=0):
    """A proof whose links were changed, and which the members have signed all the same."""
    proof = json.loads(federation.proof().file_content())
    change(links := [json.loads(text) for text in proof["links"]])
    head, proof["links"] = name_of(proof["root"]), []
    for link in links:
        proof["links"].append(json.dumps(link | {"parent": head}))
        head = name_of(proof["links"][-1])
    proof["attestations"] = [
        attestation_of(federation.clients[name].signing_key(), role, head, sketch)
        for role, field, sketch in (("member", "members", 0), ("witness", "witnesses", total))
        for name, *_ in links[-1][field]
    ]
    return json.dumps(proof)


def first_take(links):
    return next(link for link in links if "takes" in link)["takes"][0]


def last_take(links):
    return first_take(links[::-1])


def test_a_chain_that_was_signed_anew_is_rejected_only_if_its_sketches_do_not_add_up():
    federation, _, _, model = ended("unwind")
    assert checked(federation, model, signed_anew(federation, list)).holders == ("ada", "cy", "di")
    assert_both_reject(federation, 11, model, signed_anew(federation, list, total=1))


@pytest.mark.parametrize(
    ("rule", "change"),
    [
        ("of the fields", lambda links: links[0].update(surprise=1)),
        ("of the fields", lambda links: links[0].update(scale=0.1)),
        (2, lambda links: links[-1].update(round=99)),
        (3, lambda links: links[0]["members"].append(links[0]["members"][0])),
        (4, lambda links: links[0].pop("total")),
        (5, lambda links: links[0].pop("witnesses")),
        (6, lambda links: first_take(links).update(notice="0" * 128)),
        (6, lambda links: links[-1].update(takes=[last_take(links)])),
        (7, lambda links: links[-1].update(scale=0.5)),
        (8, lambda links: links[-1].update(members=links[0]["members"])),
        (10, lambda links: last_take(links).update(fraction=0.99)),
    ],
)
def test_a_link_that_breaks_a_rule_is_rejected_whoever_signs_it(rule, change):
    federation, _, _, model = ended("unwind")
    assert_both_reject(federation, rule, model, signed_anew(federation, change))
