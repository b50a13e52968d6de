"""The audit of a released receipt: alice's in format-2.tar.xz, as it is and as a forger would change it.

The archive has every signer's key, so each forgery breaks one rule and has valid signatures.
"""

import base64
import json
import random
import re
import shlex
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from fuzzing import damaged_json, fuzz, unless_failed, with_other_value
from safetensors.numpy import load_file, save_file

import verifi
from stored_folders import command
from verifi.client.state import ClientState
from verifi.core.evidence.receipt import claim_digest
from verifi.core.evidence.released_proof import _sketch
from verifi.core.evidence.signing import Envelope, SigningKey, fingerprint
from verifi.server.state import ServerState
from verifi.storage.model_file import open_model

OTHERS = ("bob", "carol", "dave", "erin")
STRANGER = SigningKey(b"?" * 32)


@pytest.fixture(scope="module")
def keys(unpacked, tmp_path_factory):
    folder, found = shutil.copytree(unpacked("format-2") / "tls", tmp_path_factory.mktemp("keys") / "tls"), {}
    for name in ("server", "alice", *OTHERS):
        with (ServerState if name == "server" else ClientState)(folder / name) as state:
            found[name] = state.signing_key()
    return found


def payload_of(envelope):
    return json.loads(base64.b64decode(envelope["payload"]))


class Forger:
    """Holds the receipt's parts, to be changed before `audit` signs them again."""

    def __init__(self, source, folder, keys):
        self.folder, self.keys = folder, keys
        self.receipt = json.loads((source / "receipt.json").read_text())
        proof = self.receipt["proof"]
        self.claim, self.judgement = payload_of(self.receipt["claim"]), payload_of(self.receipt["verdict"])
        self.statement, self.missing = payload_of(proof["statement"]), payload_of(proof["missing"])
        self.answers = [payload_of(each) for each in proof["attestations"]]
        self.model, self.first = (load_file(source / f"{each}.safetensors") for each in ("model", "first"))
        self.tensors, factor = self.statement["tensors"], self.statement["first_factor"]
        moved = [self.model[name] - factor * self.first[name].astype(np.float64) for name in self.tensors]
        self.attested = np.concatenate(moved, axis=None)

    def seal(self, key, content, kind):
        return key.seal(
            SimpleNamespace(model_dump_json=lambda: json.dumps(content)),
            f"application/vnd.verifi.{kind}.v1+json",
        ).model_dump()

    def audit(self, claim=(), **options):
        files, server = [self.folder / f"{name}.safetensors" for name in ("m", "f")], self.keys["server"]
        for arrays, file in zip((self.model, self.first), files, strict=True):
            save_file(arrays, file)
        model, first = (open_model(file).sha256 for file in files)
        statement = self.seal(server, self.statement | {"model": model, "first": first}, "statement")
        challenge = claim_digest(Envelope(**statement))
        # A new statement has a new challenge. The first member answers for all the honest sums.
        sketches = [_sketch(self.attested, bytes.fromhex(challenge)).tolist(), *[[0] * 128] * 9]
        by_key, answers = {key.public: key for key in (*self.keys.values(), STRANGER)}, []
        for answer, sketch in zip(self.answers, sketches, strict=False):
            fresh = {"challenge": answer.get("stale", challenge), "sketch": sketch}
            answers.append(self.seal(by_key[answer["key"]], answer | fresh, "attestation"))
        missing = self.seal(server, self.missing | {"challenge": challenge}, "missing")
        named = {"model_after": model, "statement_sha256": challenge} | dict(claim)
        claim = self.seal(server, self.claim | named, "claim")
        verdict = self.judgement["verdict"] | {"model_sha256": named["model_after"]}
        judgement = self.judgement | {"claim_sha256": claim_digest(Envelope(**claim)), "verdict": verdict}
        receipt = {
            "format": 1,
            "claim": claim,
            "verdict": self.seal(self.keys["alice"], judgement, "verdict"),
        }
        receipt["proof"] = {"statement": statement, "attestations": answers, "missing": missing}
        (self.folder / "receipt.json").write_text(json.dumps(receipt))
        return verifi.audit(self.folder / "receipt.json", *files, **options)

    def silence(self):
        key = self.answers.pop()["key"]
        self.missing["names"] = [name for name in OTHERS if self.keys[name].public == key]

    def keep(self, fraction):
        """Of the leaver's contribution, by its size."""
        tensor = self.model[self.tensors[0]]
        tensor += np.float32(fraction * self.judgement["contribution_norm"] / np.sqrt(tensor.size))


@pytest.fixture
def alice(unpacked):
    return unpacked("format-2") / "tls/alice"


@pytest.fixture
def forger(alice, tmp_path, keys):
    return Forger(alice, tmp_path, keys)


def test_the_forger_passes_while_it_is_honest(forger):
    result = forger.audit()
    assert (result.exit_status, result.members, result.every_round) == (0, OTHERS, False)
    assert 0 < result.unexplained_upper < 0.001 and "Outside" not in result.reason


def listing(name, key):
    return lambda f: f.statement["contributions"][0].update(name=name, key=f.keys[key].public)


def with_the_leavers(change):
    def forge(forger):
        change(forger)
        forger.answers[0]["key"] = forger.statement["contributions"][0]["key"]

    return forge


FORGERIES = {
    "1% stays": (lambda f: f.keep(0.01), "failed", "not the sum of the members' updates"),
    "another factor": (lambda f: f.statement.update(first_factor=0.5), "failed", "not the sum"),
    "NaN": (lambda f: f.keep(np.nan), "failed", "not finite"),
    "no tensors": (lambda f: f.statement.update(tensors=[]), "failed", "not the model's"),
    "a tensor twice": (lambda f: f.statement.update(tensors=f.tensors * 2), "failed", "not the model's"),
    "another leaver": (lambda f: f.statement.update(leavers=[STRANGER.public]), "failed", "another leaver"),
    "the leaver's name": (listing("alice", "bob"), "failed", "a leaver's own"),
    "the leaver's key": (with_the_leavers(listing("bob", "alice")), "failed", "a leaver's own"),
    "a name twice": (listing("carol", "bob"), "failed", "lists a member twice"),
    "a key twice": (listing("bob", "carol"), "failed", "lists a member twice"),
    "an answer twice": (lambda f: f.answers.append(f.answers[1]), "failed", "attested twice"),
    "an answer dropped": (lambda f: f.answers.pop(), "failed", "not those that the server signed for"),
    "a stale answer": (lambda f: f.answers[1].update(stale="0" * 64), "failed", "another proof"),
    "a stranger": (lambda f: f.answers[1].update(key=STRANGER.public), "failed", "nobody who is listed"),
    "a refusal": (lambda f: f.answers[1].update(answer="refused"), "failed", "refused to attest"),
    "no answer": (Forger.silence, "pending", "can hide a refusal"),
    "unable": (lambda f: f.answers[1].update(answer="unable"), "pending", "cannot attest"),
    "a huge model": (lambda f: f.answers[1].update(largest_model=1e6), "unavailable", "far larger model"),
    "a wide tolerance": (lambda f: f.answers[1].update(tolerance=1e3), "unavailable", "too small to tell"),
    "nothing used": (lambda f: f.judgement.update(contribution_norm=0), "unavailable", "used none"),
}


@pytest.mark.parametrize("how", FORGERIES)
def test_no_forgery_passes(forger, how):
    forge, status, why = FORGERIES[how]
    forge(forger)
    result = forger.audit()
    assert (result.status, why in result.reason) == (status, True), result.reason
    assert result.exit_status == (3 if status == "failed" else 5)


@pytest.mark.parametrize(
    ("key", "why"), [("statement_sha256", "not belong"), ("model_after", "another model")]
)
def test_a_claim_must_name_its_proof_and_its_model(forger, key, why):
    result = forger.audit(claim={key: "0" * 64})
    assert (result.status, why in result.reason) == ("failed", True)


def test_a_leavers_norm_counts_for_no_more_than_the_model_has_moved(forger):
    forger.judgement["contribution_norm"], forger.answers[1]["tolerance"] = 1e9, 1e3
    assert forger.audit().status == "unavailable"


def test_a_tensor_that_has_changed_outside_the_proof_is_named(forger):
    forger.model |= {"more": np.ones(2, np.float32), "tied": forger.model[forger.tensors[0]].copy()}
    assert forger.audit().reason.endswith("Outside the proof: more.")


@pytest.mark.parametrize(
    ("changes", "status"), [({}, "verified"), ({"bob": None}, "failed"), ({"bob": STRANGER}, "failed")]
)
def test_a_list_of_members_must_have_every_signers_key(forger, keys, tmp_path, changes, status):
    lines = (f"{name} {fingerprint(key.public)}\n" for name, key in (keys | changes).items() if key)
    (tmp_path / "members.txt").write_text("".join(lines))
    result = forger.audit(members=tmp_path / "members.txt")
    assert (result.status, result.keys_checked) == (status, status == "verified")


def test_it_needs_the_very_models_that_the_server_signed_for(alice, tmp_path):
    receipt, model, first = (
        alice / name for name in ("receipt.json", "model.safetensors", "first.safetensors")
    )
    assert verifi.audit(receipt, model, first).exit_status == 0
    assert "not the model" in verifi.audit(receipt, first, first).reason
    assert "not the first model" in verifi.audit(receipt, model, model).reason
    assert verifi.audit(receipt, model).exit_status == 0
    with pytest.raises(verifi.UsageError, match="--first"):
        verifi.audit(*(shutil.copy(each, tmp_path) for each in (receipt, model)))


@pytest.mark.parametrize("receipt", ["alice/receipt.json", "server/receipts/3-carol.json"])
def test_the_command_that_is_printed_finds_the_first_model(alice, receipt):
    printed = re.search("verifi (audit .*)", command("receipt", alice.parent / receipt).stdout)[1]
    assert command(*shlex.split(printed)).exit_code == 0


def test_a_damaged_one_passes_only_if_it_says_the_same(alice, tmp_path):
    receipt, *models = (alice / name for name in ("receipt.json", "model.safetensors", "first.safetensors"))
    original = verifi.audit(receipt, *models)

    def read(path):
        result = unless_failed(verifi.audit(path, *models))
        assert result.exit_status != 0 or result == original

    fuzz(tmp_path / "x.json", [receipt.read_bytes()], damaged_json, read)


def test_whatever_its_signers_write_the_audit_gives_a_result(alice, tmp_path, keys):
    seen = set()
    for chance in map(random.Random, range(100)):
        forger = Forger(alice, tmp_path, keys)
        part = chance.choice((forger.statement, forger.missing, forger.answers[1]))
        field = chance.choice(sorted(part.keys() - {"key"}))
        part[field] = with_other_value(part[field], chance)
        seen.add(forger.audit().status)
    assert {"failed", "verified"} <= seen
