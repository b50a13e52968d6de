"""What crosses the wire, and what stays on the server."""

import json
import sqlite3

import numpy as np
import pytest
from flwr.common.serde import message_to_proto
from safetensors.numpy import load_file

from support import few, simulate
from verifi import read_receipt
from verifi.client.state import ClientState
from verifi.core.member.tracer import Tracer
from verifi.data.splits import split
from verifi.lab.intercepting import InterceptingGrid
from verifi.learning.task_spec import TaskSpec
from verifi.server.state import ServerState
from verifi.strategies.registry import METHODS
from verifi.transport.wire import with_plain_bytes


@pytest.mark.parametrize(("marker", "method"), [("em", "ggs"), ("me", "ggs"), ("bn", "pga")])
def test_no_key_marker_or_sample_crosses_the_wire_or_enters_the_receipt(tmp_path, marker, method):
    replies = []

    class Wiretap(InterceptingGrid):
        def receive(self, node_id, reply):
            if node_id == 2:
                replies.append(reply)
            return super().receive(node_id, reply)

    config = few(unlearning__method=method)
    simulate(config, tmp_path, leave={"client-2": 6}, marker=marker, interceptor=Wiretap)
    with ClientState(tmp_path / "clients" / "client-2") as state:
        keys = [
            bytes.fromhex(state.store.required("secret", str)),
            *map(state.secret_for, ("tracer", "signing")),
        ]
        marks, public = state.store.arrays("marks"), state.signing_key().public
        noise = Tracer(state.secret_for("tracer"), 1000).noise(state.traces()[0][0])
    own = split(TaskSpec().splits(config, None), config.data, config.seed, 3)[2].train
    rows = [*own.inputs(np.arange(len(own))).numpy(), *marks.get("inputs", marks.values()), noise]
    middles = [row.tobytes()[row.nbytes // 2 :][:128] for row in rows if row.nbytes >= 256]
    assert len(middles) > len(own) + 1

    claim, judgement = read_receipt(tmp_path / "clients" / "client-2" / "receipt.json")
    heard = (
        b"".join(message_to_proto(with_plain_bytes(each)).SerializeToString() for each in replies)
        + (claim.model_dump_json() + judgement.model_dump_json()).encode()
    )
    assert public.encode() in heard
    assert not [
        secret for secret in (*keys, *(key.hex().encode() for key in keys), *middles) if secret in heard
    ]
    # Nor is there room for them in another form: these fields and one model-shaped array are all there is.
    answers = [json.loads(reply.content["verifi"]["json"])["answer"] for reply in replies]
    assert {key for answer in answers for key, value in answer.items() if value is not None} == {
        *(
            "kind",
            "public_key",
            "signature",
            "not_finite",
            "samples",
            "round",
            "generation",
            "marking_complete",
            "verdict",
            "sum",
            "as_member",
            "as_witness",
            "lacks_links",
            "falls_short",
            "has_task",
            "frozen",
        ),
    }
    standings = [json.loads(reply.content["verifi"]["json"])["status"] for reply in replies]
    fields = {"name", "notice", "ask_at", "joined", "segment", "withdraws", "wants_model", "model"}
    fields |= {"head", "signed_notice", "retrain"}
    assert {key for standing in standings for key in standing} == fields
    assert {standing["model"] for standing in standings} == {None}


@pytest.mark.parametrize("method", METHODS.built_in)
def test_after_a_case_the_server_holds_nothing_of_the_leavers_that_its_claim_does_not_list(tmp_path, method):
    """Every stored array is tested for the leaver's tracer, and every record is searched for its name."""
    summary = simulate(few(unlearning__method=method), tmp_path, leave={"client-2": 6})
    listed = " ".join(read_receipt(tmp_path / "receipts" / "1-client-2.json").claim.still_stored)
    with ClientState(tmp_path / "clients" / "client-2") as leaver, ServerState(tmp_path) as server:
        weights, first = server.layout().weights, server.store.vector("first")
        noises = [
            Tracer(leaver.secret_for("tracer"), weights).noise(number) for number, *_ in leaver.traces()
        ]
        files = dict(server.folder.execute("SELECT key, file FROM arrays"))
    assert {path.name for path in (tmp_path / "arrays").iterdir()} == set(files.values())

    def holds_tracer(key):
        [values] = [
            each[:weights] for each in load_file(tmp_path / "arrays" / files[key]).values() if each.size > 1
        ]
        movements = (values, values - first[:weights])
        return any(each @ noise > 5 * np.linalg.norm(each) for each in movements for noise in noises)

    holding = {key for key in files if holds_tracer(key)} - {"server/model", "server/published"}
    kinds = {"/".join(key.split("/")[1:3]) for key in holding}
    assert kinds == {"s2u": {"s2u/anchor"}, "cgs": {"cgs/step"}}.get(method, set())
    assert ("anchor" in listed, "global steps" in listed) == (method == "s2u", method == "cgs")

    with sqlite3.connect(tmp_path / "server.db") as database:
        tables = {line.split('"')[1] for line in database.iterdump() if "client-2" in line}
    assert tables - {"records"} == {"members", "cases"}
    assert "name and public key" in listed
    assert "record of this case" in listed
    records = [line for line in sqlite3.connect(tmp_path / "server.db").iterdump() if '"records"' in line]
    naming = {line.split("'")[1].rpartition("/")[0] for line in records if "client-2" in line}
    # A repair that has not ended names its leavers.
    assert (
        naming == {"server/chain/links", *["server"] * summary.unrepaired} and "The proof's chain" in listed
    )
