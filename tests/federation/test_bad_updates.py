"""A bad update is rejected whole and logged with its sender, and the round goes on."""

import json

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord

from support import simulate, tiny, warnings_in
from verifi.lab.intercepting import InterceptingGrid
from verifi.transport.wire import from_arrays, to_arrays

CONFIG = tiny(federation__rounds=2, federation__clients=5, data__limit=100, federation__weighting="samples")


def array(change):
    def spoil(content):
        content["arrays"] = ArrayRecord({"flat": Array(change(from_arrays(content["arrays"])))})

    return spoil


def field(part, key, value):
    def spoil(content):
        reply = json.loads(content["verifi"]["json"])
        reply[part][key] = value
        content["verifi"]["json"] = json.dumps(reply)

    return spoil


def truncated(content):
    content["arrays"]["flat"].data = content["arrays"]["flat"].data[:-4]


def truncated_in_numpys_format(content):
    content["arrays"] = to_arrays(from_arrays(content["arrays"]))
    truncated(content)


def renamed(content):
    content["arrays"] = ArrayRecord({"weights": Array(from_arrays(content["arrays"]))})


FAULTS = {
    "NaN": (array(lambda values: np.append(values[:-1], np.float32("nan"))), "NaN or an infinity"),
    "infinite": (array(lambda values: np.append(np.float32("inf"), values[1:])), "NaN or an infinity"),
    "huge": (array(lambda values: values * 1e30), "times as long as the model"),
    "misshapen": (array(lambda values: values.reshape(2, -1)), "shape"),
    "partial": (array(lambda values: values[:-1]), "shape"),
    "oversized": (array(lambda values: np.tile(values, 2)), "shape"),
    "of another type": (array(lambda values: values.astype(np.float64)), "float64"),
    "truncated": (truncated, "shape"),
    "truncated in NumPy's format": (truncated_in_numpys_format, "bytes"),
    "renamed": (renamed, "named 'flat'"),
    "missing": (lambda content: content.pop("arrays"), "named 'flat'"),
    "stale": (field("answer", "round", 0), "for round 0"),
    "of another generation": (field("answer", "generation", 1), "generation 1"),
    "with a negative count": (field("answer", "samples", -5), "samples"),
    "in another's name": (field("status", "name", "client-4"), "in the name of client-4"),
    "of another protocol": (lambda content: content["verifi"].update(version=1), "protocol 1"),
}


def spoiling(spoil, repeat=False):
    class Spoiler(InterceptingGrid):
        def receive(self, node_id, reply):
            if node_id == 3 and '"update"' in reply.content["verifi"]["json"]:
                if repeat:
                    assert super().receive(node_id, reply)
                    assert not super().receive(node_id, reply)
                    return False
                spoil(reply.content)
            return super().receive(node_id, reply)

    return Spoiler


@pytest.fixture(scope="module")
def without_the_sender(tmp_path_factory):
    return simulate(CONFIG, tmp_path_factory.mktemp("clean"), without=["client-3"]).model_sha256


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_update_never_reaches_the_model(tmp_path, caplog, without_the_sender, fault):
    spoil, cause = FAULTS[fault]
    assert simulate(CONFIG, tmp_path, interceptor=spoiling(spoil)).model_sha256 == without_the_sender
    assert len(warnings_in(caplog)) == 2
    assert all("from client-3" in text and cause in text for text in warnings_in(caplog))


def test_a_duplicate_counts_once(tmp_path):
    twice = simulate(CONFIG, tmp_path / "twice", interceptor=spoiling(None, repeat=True))
    assert twice.model_sha256 == simulate(CONFIG, tmp_path / "once").model_sha256


def test_a_notice_in_anothers_name_opens_no_case(tmp_path):
    def spoil(content):
        field("status", "name", "client-4")(content)
        field("status", "notice", True)(content)

    assert not simulate(CONFIG, tmp_path, interceptor=spoiling(spoil)).cases


def test_a_federation_that_diverges_says_so(tmp_path):
    summary = simulate(tiny(training__learning_rate=1e6, federation__rounds=2), tmp_path)
    assert summary.warnings[0] == "Round 1 got too few usable updates, and left the model as it was."


def test_arrays_that_cannot_be_read_are_answers_and_hold_no_round_up(tmp_path):
    class Doubles(InterceptingGrid):
        def receive(self, node_id, reply):
            if "arrays" in reply.content:
                reply.content["arrays"] = to_arrays(from_arrays(reply.content["arrays"]).astype("float64"))
            return super().receive(node_id, reply)

    summary = simulate(tiny(federation__rounds=2), tmp_path, interceptor=Doubles)
    assert (summary.rounds, "too few usable updates" in summary.warnings[0]) == (2, True)
