"""Damaged input gives one of our own errors. VERIFI_FUZZ_SECONDS=180 searches that long in each parser."""

import asyncio
import gzip
import json
import shutil
import struct
import time
from contextlib import suppress

import grpc
import numpy as np
import pytest
from flwr.app import Message
from fuzzing import damaged_json, fuzz, unless_failed, with_other_bytes, with_other_value

from in_memory import Federation
from support import simulate, tiny
from verifi import VerifiError, audit, invite, load_config, read_receipt
from verifi.client.state import ClientState
from verifi.core import messages
from verifi.core.config import DataConfig
from verifi.core.evidence.audit import ModelFile
from verifi.core.evidence.audit import audit as audit_of
from verifi.core.evidence.chain import LONGEST_LINK, MOST_MEMBERS, name_of
from verifi.core.evidence.proof import MOST_LINKS, attestation_of, parse_proof
from verifi.data.small_images import read_idx
from verifi.data.survey import survey
from verifi.storage.text_file import LARGEST_RECEIPT, read_unverified
from verifi.transport.invitation import Invitation
from verifi.transport.wire import allow_messages, frames, from_arrays, pack, read_message, to_arrays, unpack


@pytest.fixture(scope="module")
def leaver(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    simulate(tiny(), folder, leave={"client-2": 5})
    return folder / "clients" / "client-2"


def test_receipts(tmp_path, leaver):
    original = read_receipt(leaver / "receipt.json")
    for found in fuzz(
        tmp_path / "x.json", [(leaver / "receipt.json").read_bytes()], damaged_json, read_receipt
    ):
        assert found.claim == original.claim
        assert found.judgement in (original.judgement, None) or found.judgement.verdict.exit_status in (4, 5)


def test_proofs(tmp_path, leaver):
    model, content = leaver / "model.safetensors", (leaver / "model.proof.json").read_bytes()
    original = audit(None, model)

    def read(path):
        if unless_failed(result := audit(None, model, proof=path)).exit_status == 0:
            assert (result, parse_proof(path.read_text("utf-8-sig"))) == (
                original,
                parse_proof(content.decode()),
            )

    assert original.status == "verified"
    fuzz(tmp_path / "x.json", [content], damaged_json, read)


def test_the_proofs_in_receipts(tmp_path, leaver):
    """With nothing beside the model, so that the receipt's own proof must answer for it."""
    model, receipt = shutil.copy(leaver / "model.safetensors", tmp_path), leaver / "receipt.json"
    original, proof = audit(receipt, model), read_unverified(receipt).proof

    def damage(content, chance):
        if chance.random() < 0.3:
            return damaged_json(content, chance)
        whole = json.loads(content)
        return json.dumps(whole | {"proof": with_other_value(whole["proof"], chance)}).encode()

    def read(path):
        if unless_failed(result := audit(path, model)).exit_status == 0:
            assert (result, read_unverified(path).proof) == (original, proof)

    assert original.exit_status == 0
    fuzz(tmp_path / "x.json", [receipt.read_bytes()], damage, read)


def test_chains_that_their_signers_have_damaged(tmp_path):
    """Each is linked up and attested again, so that the damage reaches the rules and the arithmetic."""
    federation = Federation().play(2)
    federation.withdraw("bo")
    federation.catch_up().leave("ada")
    receipt, keys = federation.receipt("ada"), [each.signing_key() for each in federation.clients.values()]
    model = ModelFile.of(federation.clients["ada"].judged_model(), federation.layout)
    [witness] = [key for key in keys if key.public in str(json.loads(receipt.proof.links[-1])["witnesses"])]

    def damage(content, chance):
        proof = json.loads(content)
        texts = [json.loads(each) for each in (proof["root"], *proof["links"])]
        for _ in range(chance.choice((1, 1, 2))):
            at = chance.randrange(len(texts))
            if not isinstance(texts[at], dict):
                continue
            other = chance.choice([each for each in texts if isinstance(each, dict)])
            borrowed = dict([chance.choice([*other.items(), ("restarts", True), ("scale", 0.15)])])
            texts[at] = texts[at] | borrowed if chance.random() < 0.3 else with_other_value(texts[at], chance)
        linked = [proof["root"] if texts[0] == json.loads(proof["root"]) else json.dumps(texts[0])]
        for each in texts[1:]:
            linked.append(
                json.dumps(each | {"parent": name_of(linked[-1])} if isinstance(each, dict) else each)
            )
        signed = [attestation_of(witness, "witness", name_of(linked[-1]), 0)]
        return json.dumps({"root": linked[0], "links": linked[1:], "attestations": signed}).encode()

    def read(path):
        proof = parse_proof(path.read_text())
        # With another root, the receipt alone would end the audit.
        given = receipt if proof.root == receipt.proof.root else None
        result = unless_failed(audit_of(given, model, proof=proof))
        assert not (given and "ada" in result.members)
        return result.status

    assert "verified" in fuzz(tmp_path / "x.json", [receipt.proof.file_content()], damage, read)


def with_more(field):
    def change(proof):
        link = next(each for each in map(json.loads, proof["links"]) if field in each)
        first = json.loads(proof["links"][0]) | {field: link[field][:1] * (MOST_MEMBERS + 1)}
        return {"links": [json.dumps(first)]}

    return change


LIMITS = {
    "links": (lambda proof: {"links": [""] * (MOST_LINKS + 1)}, f"at most {MOST_LINKS} items"),
    "attestations": (
        lambda proof: {"attestations": proof["attestations"][:1] * (2 * MOST_MEMBERS + 1)},
        f"at most {2 * MOST_MEMBERS} items",
    ),
    "a link": (lambda proof: {"links": [proof["links"][0].ljust(LONGEST_LINK + 1)]}, "longer than 4 MiB"),
    "the root": (lambda proof: {"root": proof["root"].ljust(LONGEST_LINK + 1)}, "longer than 4 MiB"),
    **{
        field: (with_more(field), f"{field}: Tuple should have at most {MOST_MEMBERS} items")
        for field in ("members", "witnesses", "erased")
    },
}


@pytest.mark.parametrize("limit", LIMITS)
def test_a_proof_past_a_limit_is_refused_before_any_signature_is_checked(
    tmp_path, leaver, monkeypatch, limit
):
    (change, why), proof = LIMITS[limit], json.loads((leaver / "model.proof.json").read_text())
    (file := tmp_path / "x.json").write_text(json.dumps(proof | change(proof)))
    monkeypatch.setattr("verifi.core.evidence.proof.is_signed", None)
    started = time.process_time()
    result = audit(None, leaver / "model.safetensors", proof=file)
    assert (result.status, why in result.reason) == ("failed", True), result.reason
    assert time.process_time() - started < 5


def test_a_file_past_the_limit_is_not_parsed(tmp_path, leaver):
    with (file := tmp_path / "x.json").open("wb") as sparse:
        sparse.truncate(LARGEST_RECEIPT + 1)
    for receipt, proof in ((file, None), (None, file)):
        with pytest.raises(VerifiError, match="larger than 256 MiB"):
            audit(receipt, leaver / "model.safetensors", proof=proof)


def test_invitations(tmp_path):
    [path] = invite("alice", tmp_path / "server", tmp_path / "alice.json", address="127.0.0.1:9400")
    fuzz(tmp_path / "x.json", [path.read_bytes()], damaged_json, Invitation.read)


def test_configurations(tmp_path):
    nested = b"preset: table\nseed: 3\ndata:\n  label: kind\n  ignore: [id]\n  scales: {age: [50, 20]}\n"
    nested += b"  path: ~/x\ntraining: {learning_rate: 1e-3}\nunlearning.enabled_at: auto # soon\n"
    everything = json.dumps(tiny().model_dump(mode="json"), indent=1).encode()

    def damage(content, chance):
        return (with_other_bytes if content is nested else damaged_json)(content, chance)

    fuzz(tmp_path / "x.yaml", [nested, everything], damage, lambda path: load_config(path).seed)


def test_idx_files(tmp_path):
    plain = struct.pack(">4I", 0x803, 2, 3, 3) + bytes(range(18))
    fuzz(
        tmp_path / "x",
        [plain, gzip.compress(plain, mtime=0)],
        with_other_bytes,
        lambda path: read_idx(path, 3),
    )


def test_tables(tmp_path):
    rows = "".join(f'{20 + row};{row},5;"{"ré"[row % 2]}d";{"ab"[row % 2]}\r\n' for row in range(8))
    text = f"Patients\r\n\r\nage;dose;colour;kind\r\n{rows}"
    samples = [
        text.encode(),
        text.encode("utf-16"),
        text.replace(",", ".").replace(";", ",").encode("cp1252"),
    ]
    fuzz(
        tmp_path / "x.csv",
        samples,
        with_other_bytes,
        lambda path: survey(DataConfig(source="table", path=str(path))).model_dump_json(),
    )


class Replay:
    def __init__(self, content):
        self._frames = iter(content.split(b"\nFRAME\n"))

    async def read(self):
        return next(self._frames, grpc.aio.EOF)


def test_wire_messages(tmp_path, leaver):
    allow_messages()
    with ClientState(leaver) as state:
        charter, receipt = state.federation(), state.receipt()
    tasks = [
        messages.Greet(nonce="1", server_key=charter.server_key, config=charter.config, wants_schema=True),
        messages.Welcome(data_schema=charter.data_schema, layout=charter.layout),
        messages.Close(claim=receipt.claim),
    ]
    answers = [
        messages.Hello(public_key=charter.server_key, signature="00", data_schema=charter.data_schema),
        messages.Update(round=1, generation=0, samples=5),
        messages.Judged(verdict=receipt.verdict),
    ]
    records = [messages.TaskMessage(task=task) for task in tasks]
    records += [messages.Reply(status=messages.MemberStatus(name="a"), answer=answer) for answer in answers]

    def encoded(record, text=None):
        content = pack(record, to_arrays(np.ones(3, np.float32)))
        content["verifi"]["json"] = text or record.model_dump_json()
        message = Message(content, 2, "train")
        message.metadata.created_at = 0
        return (b"T" if isinstance(record, messages.TaskMessage) else b"R") + b"\nFRAME\n".join(
            frames(message)
        )

    samples = {encoded(record): record for record in records}

    def damage(content, chance):
        if chance.random() < 0.4:
            record = samples[content]
            return encoded(
                record, damaged_json(record.model_dump_json().encode(), chance).decode(errors="replace")
            )
        if chance.random() < 0.5:
            return with_other_bytes(content, chance)
        # The sizes still hold, so this gets as far as protobuf and NumPy.
        changed = bytearray(content)
        changed[-1 - chance.randrange(len(content))] = chance.randrange(256)
        return bytes(changed)

    def read(path):
        content = path.read_bytes()
        with suppress(EOFError):
            message = runner.run(read_message(Replay(content[1:]).read, lambda: 1 << 20))
            _, arrays = unpack(message, messages.TaskMessage if content[:1] == b"T" else messages.Reply)
            from_arrays(arrays, 3)

    with asyncio.Runner() as runner:
        fuzz(tmp_path / "x", list(samples), damage, read)
