"""Damaged input gives one of our own errors. VERIFI_FUZZ_SECONDS=180 searches that long in each parser."""

import asyncio
import base64
import gzip
import json
import os
import random
import struct
import time
from contextlib import suppress

import grpc
import numpy as np
import pytest
from flwr.app import Message

from support import simulate, tiny
from verifi import VerifiError, invite, load_config, read_receipt
from verifi.client.state import ClientState
from verifi.core import messages
from verifi.core.config import DataConfig
from verifi.data.small_images import read_idx
from verifi.data.survey import survey
from verifi.transport.invitation import Invitation
from verifi.transport.wire import allow_messages, frames, from_arrays, pack, read_message, to_arrays, unpack

CASES = 300
SECONDS = float(os.environ.get("VERIFI_FUZZ_SECONDS", "0"))

FRAGMENTS = [
    *(bytes([each]) for each in b"\0\t\n\r \"'#%&*,-.0:;<>?@[\\]`{|}~\x80\xff"),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"\xed\xa0\x80", b"\\ud800", "²٣İ\u2028".encode(), b"\xff" * 4),
    *(b"1e999", b"-1", b"9" * 5000, b"nan", b".inf", b"null", b"[" * 2000, b"2001-13-45", b"0x_", b"1:2:3"),
    *(b"&a [*a]", b"<<: ", b"!!binary ", b"!!int ", b"!!python/name:os.system ", b"? ", b"---\n", b"sep=\n"),
]
VALUES = [None, True, -1, 0, 2**64, 10**400, 1e308, 0.5, "", "x" * 5000, "\ud800", "\0", "../x", [], [[]], {}]


def with_other_bytes(content, chance):
    for _ in range(chance.choice((1, 1, 2, 5))):
        start = chance.randrange(len(content) + 1)
        end = start + chance.choice((0, 1, 1, 4, 30, len(content)))
        other = chance.randrange(len(content) + 1)
        filling = chance.choice(
            (b"", chance.randbytes(1), content[other : other + 20], chance.choice(FRAGMENTS))
        )
        content = content[:start] + filling + content[end:]
    return content


def with_other_value(value, chance):
    """Still JSON, so that the damage gets past the first parser. Signed payloads are opened too."""
    if not (isinstance(value, dict | list) and value) or chance.random() < 0.1:
        return chance.choice(VALUES)
    changed = value.copy()
    key = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if chance.random() < 0.1:
        del changed[key]
    elif key == "payload":
        changed[key] = base64.b64encode(damaged_json(base64.b64decode(value[key]), chance)).decode()
    else:
        changed[key] = with_other_value(value[key], chance)
    return changed


def damaged_json(content, chance):
    if chance.random() < 0.4:
        return with_other_bytes(content, chance)
    return json.dumps(with_other_value(json.loads(content), chance)).encode()


def fuzz(path, samples, damage, read):
    """Returns what was read from the cases that were not refused. After a failure, `path` holds its input."""
    for sample in samples:
        path.write_bytes(sample)
        read(path)
    results, case, deadline = [], 0, time.monotonic() + SECONDS
    while case < CASES or time.monotonic() < deadline:
        chance = random.Random(case)
        path.write_bytes(damage(chance.choice(samples), chance))
        try:
            results.append(read(path))
        except VerifiError as error:
            assert error.cause
        case += 1
    print(f"{case} cases, of which {len(results)} were read")
    assert len(results) < case
    return results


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
