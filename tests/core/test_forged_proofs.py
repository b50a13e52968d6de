"""A server that holds its signing key, and knows the protocol, tries to keep Ada. Members are honest."""

import base64
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from in_memory import LAYOUT, Federation
from verifi.core import messages
from verifi.core.errors import ProtocolError, SignatureError
from verifi.core.evidence import chain as round_chain
from verifi.core.evidence.audit import ModelFile, check_proof
from verifi.core.evidence.chain import History, digest_of
from verifi.core.evidence.proof import (
    ATTESTATION_TYPE,
    MISSING_TYPE,
    MOST_MEMBERS,
    STATEMENT_TYPE,
    ListedSum,
    Missing,
    Proof,
    Statement,
    challenge_of,
    open_attestation,
)
from verifi.core.evidence.receipt import CLAIM_TYPE, Claim, Receipt, open_claim, parse_receipt
from verifi.core.evidence.signing import SigningKey, fingerprint
from verifi.core.evidence.sketch import PUBLIC_SIZE, sketch
from verifi.core.layout import norm
from verifi.core.member.attestor import Attestor
from verifi.core.member.state import MemberState
from verifi.core.member.verifier import Verifier

ROUNDS = 6


class Forger:
    """Starts from the true chain and sums, without Ada's. Each test bends one thing."""

    def __init__(self, federation=None):
        self.federation = federation = federation or Federation().play(ROUNDS)
        self.key, books = federation.server.signing_key(), federation.context.books
        self.sums = {name: books.ledger.contribution(name) for name in federation.clients}
        self.kept, self.first = self.sums.pop("ada"), federation.first
        self.keys = {name: client.signing_key() for name, client in federation.clients.items()}
        self.links = books.links()
        self.updates = {position: books.updates_at(position) for position in range(len(self.links))}
        self.extra, self.listing = 0, {}

    @property
    def model(self):
        return np.float32(self.first + np.sum(list(self.sums.values()), axis=0, dtype=float) + self.extra)

    @property
    def history(self):
        return History(links=self.links, updates=self.updates)

    def rewrite(self, position, name, **changes):
        key = self.keys[name].public
        used = [
            each.model_copy(update=changes) if each.key == key else each for each in self.updates[position]
        ]
        self.updates[position] = used
        self.links[position] = self.links[position].model_copy(
            update={"updates": round_chain.digest_of_updates(used)}
        )

    def statement(self, **changes):
        head = round_chain.first_head(self.key.public)
        for link in self.links:
            head = round_chain.next_head(head, link)
        listed = [
            ListedSum(
                name=name, key=self.keys[name].public, digest=digest_of(total), **self.listing.get(name, {})
            )
            for name, total in self.sums.items()
        ]
        fields = {
            "leavers": [self.keys["ada"].public],
            "chain": head,
            "rounds": ROUNDS,
            "first": LAYOUT.digest(self.first),
            "first_factor": 1,
            "model": LAYOUT.digest(self.model),
            "tensors": LAYOUT.weight_names,
            "contributions": listed,
        }
        return self.key.seal(Statement(**fields | changes), STATEMENT_TYPE)

    def ask(self, name, statement, total=None):
        task = messages.Attest(statement=statement, history=self.history)
        return (
            Verifier(self.federation.clients[name])
            .attest(task, self.sums[name] if total is None else total)
            .attestation
        )

    def answer_of(self, name, **changes):
        return open_attestation(self.ask(name, self.statement(**changes)))[0]

    def receipt(self, statement=None, attestations=None, missing=()):
        statement = statement or self.statement()
        if attestations is None:
            attestations = [self.ask(name, statement) for name in self.sums]
        claim = Claim(
            **dict.fromkeys(("contributed_rounds", "marking_rounds", "still_stored", "notes"), ()),
            **dict.fromkeys(("notice_round", "unlearned_at_round", "closed_at_round"), ROUNDS),
            **{
                "name": "ada",
                "ending": "unlearned",
                "method": "unwind",
                "closed_at": "",
                "model_before": None,
            },
            server_key=self.key.public,
            client_key=self.keys["ada"].public,
            removed_by_operator=True,
            model_after=LAYOUT.digest(self.model),
            statement_sha256=challenge_of(statement),
        )
        absent = self.key.seal(Missing(challenge=challenge_of(statement), names=missing), MISSING_TYPE)
        proof = Proof(statement=statement, attestations=attestations, missing=absent)
        return Receipt(claim=self.key.seal(claim, CLAIM_TYPE), verdict=None, proof=proof)

    def result(self, receipt=None, *, members=None, leaver_norm=None):
        receipt = receipt or self.receipt()
        files = (ModelFile.of(each, LAYOUT) for each in (self.model, self.first))
        return check_proof(open_claim(receipt.claim), receipt.proof, *files, members, leaver_norm)


@pytest.fixture
def forger():
    return Forger()


def assert_fails(result, words):
    assert (result.status, words in result.reason) == ("failed", True), result


def test_the_forger_passes_while_it_is_honest(forger):
    assert forger.result().status == "verified"


def test_a_model_chosen_after_the_challenge(forger):
    """All but 128 dimensions of Ada's sum are invisible to a known challenge."""
    old = forger.receipt().proof
    key = bytes.fromhex(challenge_of(old.statement))
    seen = np.array([sketch(entry, key, PUBLIC_SIZE) for entry in np.eye(LAYOUT.size)])
    forger.extra = forger.kept - seen @ np.linalg.lstsq(seen, forger.kept, rcond=None)[0]
    assert norm(forger.extra) > 0.95 * norm(forger.kept)
    assert_fails(forger.result(forger.receipt(old.statement, old.attestations)), "another model")
    assert_fails(forger.result(forger.receipt(None, old.attestations)), "another proof")


def test_a_sum_or_a_list_chosen_after_the_challenge(forger):
    statement, nudged = forger.statement(), forger.sums["bo"].copy()
    nudged[0] = np.nextafter(nudged[0], np.float32(9))
    assert open_attestation(forger.ask("bo", statement, nudged))[0].answer == "refused"
    attestations, invented = [forger.ask(name, statement) for name in forger.sums], SigningKey(bytes(32))
    late = open_attestation(attestations[0])[0].model_copy(
        update={"key": invented.public, "sketch": (0.0,) * 128}
    )
    attestations.append(invented.seal(late, ATTESTATION_TYPE))
    assert_fails(forger.result(forger.receipt(statement, attestations)), "nobody who is listed")


def remembering_updates(sent):
    class Remembering(Federation):
        def answer(self, name, task, model):
            said, update = super().answer(name, task, model)
            sent[name, task.round] = update, task, model
            return said, update

    return Forger(Remembering().play(ROUNDS))


@pytest.mark.parametrize(
    ("number", "whose"), [(2, "cy"), (ROUNDS, "bo")], ids=["pinned", "after the last head"]
)
def test_coefficients_refitted_after_training(number, whose):
    forger = remembering_updates(sent := {})
    forger.rewrite(number - 1, whose, weight=5.0)
    # The round's four weights now add up to eight, and Bo's sum is refitted to match.
    weight = 5 if whose == "bo" else 1
    forger.sums["bo"] += np.float32(weight / 8 - 1 / 4) * sent["bo", number][0]
    if number < ROUNDS:
        # Were only Bo's own links held to their heads, it could be dropped from the later ones.
        del forger.links[number:]
        forger.sums["bo"] -= sum(sent["bo", later][0] for later in range(number + 1, ROUNDS + 1)) / 4
    answer = forger.answer_of("bo", rounds=len(forger.links))
    assert (answer.answer, "chain" in answer.reason) == ("refused", True), answer.reason


def test_scaling_that_no_member_saw(forger):
    assert "no notice" in _scaled(forger, listing={"remaining": 0.5}).reason
    assert "statement's" in Forger().answer_of("bo", first_factor=0.9).reason
    assert "statement's" in Forger().answer_of("bo", rounds=10**6).reason
    forger = Forger()
    forger.links.append(
        forger.links[-1].model_copy(update={"round": ROUNDS + 1, "members": (), "factor": 0.5})
    )
    assert "no weight decay" in _scaled(forger, rounds=ROUNDS + 1, first_factor=0.5).reason


def _scaled(forger, listing=None, **changes):
    forger.sums["bo"] /= 2
    forger.listing = {"bo": listing or {}}
    return forger.answer_of("bo", **changes)


def test_a_round_whose_updates_are_hidden_from_its_member():
    forger = remembering_updates(sent := {})
    del forger.updates[2]
    forger.sums["bo"] -= sent["bo", 3][0] / 4
    assert forger.answer_of("bo").answer == "refused"


def test_a_round_asked_for_again_and_again():
    forger = remembering_updates(sent := {})
    first_answer, task, model = sent["bo", ROUNDS]
    _, second_answer = forger.federation.answer("bo", task, model)
    assert forger.answer_of("bo").answer == "unable"

    forger.rewrite(ROUNDS - 1, "bo", digest=round_chain.round_digest_of(second_answer))
    forger.sums["bo"] += (second_answer - first_answer) / 4
    assert forger.answer_of("bo").answer == "attested"

    forger.links.append(forger.links[-1].model_copy(update={"members": ()}))
    forger.sums["bo"] -= second_answer / 4
    assert "out of order" in forger.answer_of("bo").reason


def test_a_round_asked_for_under_two_generations():
    forger = remembering_updates(sent := {})
    _, task, model = sent["bo", ROUNDS]
    forger.federation.answer("bo", task.model_copy(update={"generation": 1}), model)
    assert forger.answer_of("bo").answer == "unable"


def test_a_task_whose_head_the_server_has_not_signed():
    forger = remembering_updates(sent := {})
    _, task, model = sent["bo", ROUNDS]
    unsigned = task.model_copy(update={"head": task.head.model_copy(update={"digest": "0" * 64})})
    with pytest.raises(ProtocolError, match="not signed"):
        forger.federation.answer("bo", unsigned, model)


def test_what_a_member_signs_does_not_depend_on_its_private_key(monkeypatch):
    answers = []
    for key in (b"a" * 32, b"b" * 32):
        monkeypatch.setattr(
            MemberState, "private_sketch", lambda self, vector, key=key: sketch(vector, key, 32)
        )
        forger = Forger()
        forger.sums["bo"][0] = np.nextafter(forger.sums["bo"][0], np.float32(9))
        answers.append(forger.answer_of("bo"))
    assert answers[0] == answers[1] and answers[0].answer == "attested"


def test_after_one_wrong_sum_a_member_never_attests_again(forger):
    true_sum = forger.sums["bo"]
    forger.sums["bo"] = true_sum + forger.kept / 1000
    assert_fails(forger.result(), "bo refused")
    forger.sums["bo"] = true_sum
    assert_fails(forger.result(), "bo refused")


def test_the_first_model_plus_the_leaver_called_the_first(forger):
    forger.first = forger.first + forger.kept
    assert_fails(forger.result(), "first model is not the one")


def test_a_tensor_left_uncovered(forger):
    statement = forger.statement(tensors=("weight",))
    assert "trainable tensors" in open_attestation(forger.ask("bo", statement))[0].reason


@pytest.mark.parametrize(
    "changes", [{"first": "0" * 64}, {"tensors": ("weight",)}, {"rounds": 10**6}], ids=str
)
def test_the_leaver_checks_that_too_in_case_nobody_else_is_listed(forger, changes):
    forger.sums = {}
    receipt, ada = forger.receipt(forger.statement(**changes)), forger.federation.clients["ada"]
    assert Attestor(ada).size_in(receipt.proof.statement, forger.history).status == "failed"


def test_a_leavers_norm_inflated_to_make_room(forger):
    forger.extra = forger.kept / 500
    assert_fails(forger.result(leaver_norm=1e6), "rounding explains")
    forger.extra = 0
    upper = forger.result(leaver_norm=1e6).unexplained_upper
    assert upper == forger.result(leaver_norm=1e3).unexplained_upper


@pytest.mark.parametrize("where", ["sum", "model"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_numbers_that_are_not_finite(forger, where, value):
    if where == "sum":
        forger.sums["bo"][3] = value
    else:
        forger.extra = np.where(np.arange(LAYOUT.size) == 3, value, 0)
    assert_fails(forger.result(), "not finite")


def test_huge_sums_that_cancel_and_absorb_the_leaver():
    class Provoked(Federation):
        def update_of(self, name, model, samples):
            return {"bo": 512, "cy": -512}.get(name, 0) * self.first + super().update_of(name, model, samples)

    federation = Provoked(member={"tracer": False})
    federation.step_size = 1e-4
    forger = Forger(federation.play(ROUNDS))
    forger.sums["bo"] += forger.kept
    assert forger.answer_of("bo").answer == "attested"
    assert forger.result(leaver_norm=norm(forger.kept)).status == "unavailable"


def test_the_leaver_listed_under_its_own_or_another_name(forger):
    attestations = []
    forger.sums["eve"], forger.keys["eve"] = forger.kept, forger.keys["ada"]
    assert_fails(forger.result(forger.receipt(None, attestations, list(forger.sums))), "leaver's own")
    forger.keys["eve"] = forger.keys["bo"]
    assert_fails(forger.result(forger.receipt(None, attestations, list(forger.sums))), "twice")


def test_an_invented_member_passes_unless_the_keys_are_checked(forger):
    members = {name: fingerprint(key.public) for name, key in forger.keys.items()}
    forger.sums["eve"], forger.keys["eve"] = forger.kept, SigningKey(bytes(32))
    statement = forger.statement()
    attestations = [forger.ask(name, statement) for name in ("bo", "cy", "di")]
    public = tuple(sketch(forger.kept, bytes.fromhex(challenge_of(statement)), PUBLIC_SIZE).tolist())
    said = open_attestation(attestations[0])[0].model_copy(
        update={"key": forger.keys["eve"].public, "sketch": public}
    )
    receipt = forger.receipt(statement, [*attestations, forger.keys["eve"].seal(said, ATTESTATION_TYPE)])
    assert (forger.result(receipt).status, forger.result(receipt).keys_checked) == ("verified", False)
    assert_fails(forger.result(receipt, members=members), "eve")


def test_a_hidden_refusal_is_pending_and_never_verified(forger):
    forger.sums["bo"] += forger.kept
    statement = forger.statement()
    result = forger.result(
        forger.receipt(statement, [forger.ask(name, statement) for name in ("cy", "di")], ["bo"])
    )
    assert (result.status, result.missing, "refusal" in result.reason) == ("pending", ("bo",), True)


@pytest.fixture(scope="module")
def closed():
    federation = Federation().play(ROUNDS)
    model = federation.models[federation.leave("ada").model_sha256]
    text = federation.receipt("ada").model_dump_json()

    def status_of(document, model=model):
        return federation.audit(parse_receipt(json.dumps(document)), model).status

    assert status_of(json.loads(text)) == "verified"
    return text, status_of, model


def envelopes_in(document):
    proof = document["proof"]
    return [
        document["claim"],
        document["verdict"],
        proof["statement"],
        proof["missing"],
        *proof["attestations"],
    ]


def places_in(value, path=()):
    parts = (
        value.items() if isinstance(value, dict) else enumerate(value[:2]) if isinstance(value, list) else ()
    )
    return [place for key, part in parts for place in places_in(part, (*path, key))] or [path]


def put(record, path, change):
    for key in path[:-1]:
        record = record[key]
    record[path[-1]] = change(record[path[-1]])


def another(value):
    if isinstance(value, str):
        return ("1" if value.startswith("0") else "0") + value[1:]
    return not value if isinstance(value, bool) else value + 1 if isinstance(value, int | float) else "x"


def test_changing_any_signed_field_fails(closed):
    text, status_of, _ = closed
    tried = 0
    for position, original in enumerate(envelopes_in(json.loads(text))):
        for path in places_in(json.loads(base64.b64decode(original["payload"]))):
            envelope = envelopes_in(document := json.loads(text))[position]
            put(record := json.loads(base64.b64decode(envelope["payload"])), path, another)
            envelope["payload"] = base64.b64encode(
                json.dumps(record, separators=(",", ":")).encode()
            ).decode()
            assert status_of(document) == "failed", path
            tried += 1
    assert tried > 80


@pytest.mark.parametrize("change", [lambda it: it[1:], lambda it: [*it, it[0]], lambda it: [it[1], *it[1:]]])
def test_dropping_or_doubling_an_attestation_fails(closed, change):
    text, status_of, _ = closed
    put(document := json.loads(text), ("proof", "attestations"), change)
    assert status_of(document) == "failed"
    assert status_of(document | {"verdict": None}) == "failed"


def test_another_model_or_another_cases_proof_fails(closed):
    text, status_of, model = closed
    assert status_of(json.loads(text), np.nextafter(model, np.float32(9))) == "failed"
    assert status_of(json.loads(text) | {"proof": Forger().receipt().proof.model_dump()}) == "failed"
    assert status_of(json.loads(text) | {"proof": None}) == "unavailable"


def test_a_proof_past_the_limit_is_refused_before_any_signature_is_checked(closed):
    put(document := json.loads(closed[0]), ("proof", "attestations"), lambda it: it[:1] * (MOST_MEMBERS + 1))
    with pytest.raises(SignatureError, match=str(MOST_MEMBERS)):
        parse_receipt(json.dumps(document))


JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=8)
    | st.sampled_from([0, 1e100, 1e308]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=150)
@given(st.data(), JSON)
def test_a_damaged_receipt_is_refused_or_gets_a_result(closed, data, value):
    document = json.loads(closed[0])
    path = data.draw(st.sampled_from(places_in(document)))
    put(document, path[: data.draw(st.integers(1, len(path)))], lambda _: value)
    with suppress(SignatureError):
        is_harmless = path[-1] == "keyid" or path[0] == "format" or document["verdict"] is None
        assert closed[1](document) != "verified" or is_harmless


@pytest.fixture(scope="module")
def shared_forger():
    return Forger()


@settings(max_examples=150)
@given(st.data(), JSON, st.booleans())
def test_whatever_its_signers_write_the_audit_gives_a_result(shared_forger, data, value, in_statement):
    """Damage alone stops at the first signature, so here the damaged record is signed again."""
    forger = shared_forger
    statement = forger.statement()
    attestations = [forger.ask(name, statement) for name in forger.sums]
    record = json.loads((statement if in_statement else attestations[0]).unverified_payload())
    put(record, data.draw(st.sampled_from(places_in(record))), lambda _: value)

    class Raw:
        def model_dump_json(self):
            return json.dumps(record)

    if in_statement:
        statement = forger.key.seal(Raw(), STATEMENT_TYPE)
        changed = (
            open_attestation(each)[0].model_copy(update={"challenge": challenge_of(statement)})
            for each in attestations
        )
        attestations = [
            forger.keys[name].seal(each, ATTESTATION_TYPE)
            for name, each in zip(forger.sums, changed, strict=True)
        ]
    else:
        attestations[0] = forger.keys["bo"].seal(Raw(), ATTESTATION_TYPE)
    result = forger.result(forger.receipt(statement, attestations))
    assert result.status != "verified" or 0 <= result.unexplained_upper <= 0.05


def test_the_bound_covers_the_truth_in_models_with_a_known_share(forger):
    for share in np.geomspace(0.001, 1, 50):
        forger.extra = share * forger.kept
        result = forger.result(leaver_norm=norm(forger.kept))
        assert result.status == "failed" and share <= result.unexplained_upper <= 10 * share
