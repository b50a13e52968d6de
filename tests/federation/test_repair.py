"""Leaving after training has ended, while some or all of the other members have switched off."""

import re
import shutil

import pytest

import verifi
from support import (
    IS_THOROUGH,
    NoTestSetOnTheServer,
    OthersSwitchedOff,
    address_of,
    simulate,
    tiny,
    verdicts,
    warnings_in,
)
from verifi.server.dispatcher import Dispatcher
from verifi.server.status import server_status

ROUNDS = 12
LEAVE = {"client-2": 99}


MEMBERS_MEASURE = {"spec": NoTestSetOnTheServer()}


class OneReturns(OthersSwitchedOff):
    on = (0, 2)


def three(**changes):
    return tiny(federation__clients=3, federation__per_round=3, federation__rounds=ROUNDS, **changes)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    simulate(three(), folder)
    return folder


@pytest.fixture
def folder(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "run")


def test_nobody_marks_and_no_old_figure_is_shown_and_everything_names_who_is_awaited(folder, caplog):
    caplog.set_level("INFO", "verifi")
    options = MEMBERS_MEASURE | {"writes_report": True}
    summary = simulate(three(), folder, leave=LEAVE, interceptor=OthersSwitchedOff, options=options)
    assert verdicts(summary) == {"client-2": "erased"}
    assert verifi.read_receipt(folder / "clients" / "client-2" / "receipt.json").claim.marking_rounds == ()
    assert (summary.accuracy, summary.loss, summary.accuracy_round) == (None, None, None)
    assert not [text for text in caplog.messages if text.startswith("Round ") and "accuracy" in text]

    assert (summary.unrepaired, summary.waiting_for) == (True, ("client-0", "client-1"))
    [warning] = summary.warnings
    assert "unrepaired" in warning and "waits for client-0, client-1 " in warning
    assert warning in warnings_in(caplog)
    assert warning in server_status(folder).warnings
    assert warning in (folder / "report.html").read_text()


@pytest.mark.parametrize("options", [MEMBERS_MEASURE, {}], ids=["members measure", "the server measures"])
def test_the_repair_goes_as_far_as_those_who_return_allow(folder, tmp_path, options):
    config = three()
    damaged = simulate(config, folder, leave=LEAVE, interceptor=OthersSwitchedOff, options=options)
    assert (damaged.leavers[0].verdict, damaged.leavers[0].method) == ("erased", "unwind")

    partly = simulate(config, folder, interceptor=OneReturns, options=options)
    assert (partly.unrepaired, partly.waiting_for) == (True, ("client-1",))
    assert "waits for client-1 to" in partly.warnings[0]

    whole = simulate(config, folder, options=options)
    assert (whole.unrepaired, whole.warnings, whole.finished) == (False, (), True)
    assert whole.accuracy_round == whole.rounds >= partly.rounds
    assert sum(each.updates for each in whole.history) > sum(each.updates for each in partly.history)
    two = simulate(config, tmp_path / "two", without=["client-2"], options=options)
    assert whole.accuracy > two.accuracy - 0.02
    later = verifi.check(folder / "clients" / "client-2", folder / "model.safetensors")
    assert later.tracer.retained == pytest.approx(0, abs=0.1)
    assert simulate(config, folder, options=options).rounds == whole.rounds


def test_a_model_that_the_cap_leaves_damaged_says_so_until_the_cap_is_raised(tmp_path):
    wrecking = {"unlearning__method": "dp", "unlearning__noise": 3}
    summary = simulate(three(**wrecking, unlearning__extra_rounds=4), tmp_path, leave=LEAVE)
    assert summary.accuracy < summary.cases[0].accuracy_before - 0.1
    assert (summary.unrepaired, summary.finished) == (True, True)
    assert sum(bool(each.updates) for each in summary.history) == ROUNDS + 4
    assert re.match(
        "The model is unrepaired since client-2 left: its loss is .*extra_rounds", summary.warnings[-1]
    )
    summary = simulate(three(**wrecking, unlearning__extra_rounds=40), tmp_path, leave=LEAVE)
    assert (summary.unrepaired, summary.warnings) == (False, ())
    assert summary.accuracy > summary.cases[0].accuracy_before - 0.05


@pytest.mark.skipif(not IS_THOROUGH, reason="It takes half a minute.")
def test_marking_does_not_cost_many_small_members_their_model(tmp_path):
    config, leave = (
        verifi.load_config("demo", {"federation.clients": 200}),
        {"client-3": 35, "client-4": 36, "client-5": 60},
    )
    summary = simulate(config, tmp_path / "case", leave=leave)
    assert summary.accuracy > simulate(config, tmp_path / "never", without=list(leave)).accuracy - 0.01
    assert verdicts(summary) == dict.fromkeys(leave, "erased")


def test_damage_that_nobody_is_there_to_repair_does_not_hold_the_leaver_up(tmp_path):
    config = three()
    simulate(config, tmp_path)
    summary = simulate(config, tmp_path, leave=LEAVE, interceptor=OthersSwitchedOff)
    assert (summary.leavers[0].verdict, summary.leavers[0].method) == ("erased", "unwind")
    assert summary.accuracy < summary.cases[0].accuracy_before - 0.001


def test_a_member_that_answers_polls_and_never_trains_does_not_keep_the_repair_going(folder, monkeypatch):
    class TooSlow(OthersSwitchedOff):
        def send(self, message):
            self.on = (0, 2) if message.metadata.message_type == "train" else (0, 1, 2)
            super().send(message)

    def as_if_it_had_answered_a_poll(dispatcher, wait=0):
        poll(dispatcher, wait)
        if not wait:
            dispatcher.absent.clear()

    damaged, poll = simulate(three(), folder, leave=LEAVE, interceptor=OthersSwitchedOff), Dispatcher.receive
    monkeypatch.setattr(Dispatcher, "receive", as_if_it_had_answered_a_poll)
    summary = simulate(three(), folder, interceptor=TooSlow)
    assert (summary.unrepaired, summary.waiting_for) == (True, ("client-1",))
    assert len(damaged.history) < len(summary.history) <= len(damaged.history) + 1.5 * ROUNDS


def test_a_server_that_exits_when_done_gives_members_time_to_connect_and_repair(
    folder, in_background, blank_reports
):
    simulate(three(), folder, leave=LEAVE, interceptor=OthersSwitchedOff)
    server = in_background(verifi.serve, three(), folder, listen="127.0.0.1:0", exit_when_done=True)
    for name in ("client-0", "client-1"):
        in_background(verifi.join, folder / "clients" / name, server=address_of(folder))
    assert not server.result().unrepaired


def test_a_mark_is_dropped_if_the_others_turn_out_to_be_gone(folder):
    class GoneOnceItMarks(OthersSwitchedOff):
        def send(self, message):
            self.on = (2,) if message.metadata.message_type == "train" else (0, 1, 2)
            super().send(message)

    summary = simulate(three(), folder, leave=LEAVE, interceptor=GoneOnceItMarks)
    assert [each.updates for each in summary.history[ROUNDS:]] == [0] * 5
    assert verdicts(summary) == {"client-2": "erased"}


def test_a_replay_that_waits_for_members_names_them(tmp_path):
    config = three(unlearning__method="rt")
    simulate(config, tmp_path)
    with pytest.raises(verifi.VerifiError, match="Waiting for client-0, client-1"):
        simulate(config, tmp_path, leave=LEAVE, interceptor=OthersSwitchedOff)
    status = server_status(tmp_path)
    assert "by rt cannot go on" in status.warnings[0] and status.waiting_for == ("client-0", "client-1")
    summary = simulate(config, tmp_path, leave=LEAVE)
    assert (verdicts(summary), summary.warnings) == ({"client-2": "erased"}, ())


def test_between_measurements_the_log_says_which_round_a_figure_is_from(tmp_path, caplog):
    caplog.set_level("INFO", "verifi")
    simulate(tiny(federation__evaluate_every=4), tmp_path)
    lines = [text for text in caplog.messages if text.startswith("Round ")]
    assert ["accuracy" in line for line in lines] == [False, False, False, True, True, True]
    assert ["as of round 4" in line for line in lines[3:]] == [False, True, True]
