"""The metrics, the waits and TensorBoard's files, round by round in simulated federations."""

import shutil
from datetime import timedelta
from operator import itemgetter

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from flower_apps import Nodes
from monitoring_tools import curves, metrics_of, steps
from numpy_tasks import Line
from support import SHORT_CASE, is_task, simulate, tiny, warnings_in
from verifi.configuration.loading import load_config
from verifi.core.errors import UsageError, VerifiError
from verifi.core.scores import Scores
from verifi.lab.intercepting import InterceptingGrid
from verifi.learning.task_spec import TaskSpec
from verifi.server import tensorboard_log
from verifi.server.activity import Activity, Awaiting, awaited
from verifi.server.metric_names import MetricNames
from verifi.server.outputs import summarize
from verifi.server.state import ServerState
from verifi.server.status import server_status
from verifi.server.tensorboard_log import TensorBoardLog
from verifi.transport.wire import from_arrays, to_arrays

pytestmark = pytest.mark.usefixtures("blank_reports")


def run(out, *, leave=None, interceptor=None, options=(), **changes):
    settings = SHORT_CASE | {"federation.rounds": 8, "unlearning.method": "rt"}
    config = load_config("custom", settings | {key.replace("__", "."): each for key, each in changes.items()})
    options = {"spec": TaskSpec(task=Line), **dict(options)}
    return simulate(config, out, leave=leave or {}, interceptor=interceptor, options=options)


def written(state_folder, events):
    with ServerState(state_folder) as state:
        TensorBoardLog(events).follow(state)
    return steps(events)


@pytest.mark.parametrize("method", ["rt", "unwind"])
def test_every_round_shows_the_summarys_figures_and_the_open_case(tmp_path, method):
    seen = []

    def look(state):
        metrics, summary = metrics_of(state), summarize(state)
        shown = metrics["round"], metrics.get("measured_round"), metrics.get("loss"), metrics["members"]
        assert shown == (summary.rounds, summary.accuracy_round, summary.loss, summary.members)
        for case in filter(lambda case: case.is_open, state.cases()):
            later = metrics_of(state, case.received_time + timedelta(days=2))
            assert (later["open_cases"], later["oldest_open_case_age_seconds"]) == (1, 2 * 86_400)
        seen.append(metrics)

    options = {"after_round": look}
    changes = {"unlearning__method": method, "federation__evaluate_every": 3, "unlearning__extra_rounds": 2}
    run(tmp_path, leave={"client-2": 5}, options=options, federation__rounds=12, **changes)
    assert {each["open_cases"] for each in seen} == {0, 1}
    assert any(each.get("measured_round", 99) < each["round"] for each in seen)
    assert max(each["rounds_to_replay"] for each in seen) == (3 if method == "rt" else 0)
    assert (seen[-1]["closed_cases_total"], seen[-1]["oldest_open_case_age_seconds"]) == (1, 0)


def test_no_score_outlives_marking_and_an_undated_case_has_no_age(tmp_path):
    run(tmp_path, leave={"client-2": 5}, options={"pause_after": 5})
    with ServerState(tmp_path) as state:
        assert metrics_of(state)["measured_round"] == 5
        # As if the server had been killed before it measured the round.
        state.put_round(state.history()[-1].model_copy(update={"loss": None}))
        attempts = (state.case(1).attempt.model_copy(update={"unlearned_at": 5}),)
        state.put_case(
            state.case(1).model_copy(
                update={"received_time": None, "marking_began_after": 4, "attempts": attempts}
            )
        )
        metrics = metrics_of(state)
    assert not metrics.keys() & {"loss", "measured_round", "oldest_open_case_age_seconds"}
    assert (metrics["open_cases"], metrics["undated_open_cases"]) == (1, 1)


def test_rejected_updates_and_a_proof_that_lacks_its_witness_are_counted(tmp_path):
    class Faulty(InterceptingGrid):
        def send(self, message):
            if not (is_task(message, "attest") and "erased" in message.content["verifi"]["json"]):
                super().send(message)

        def receive(self, node_id, reply):
            text = reply.content["verifi"]["json"]
            if node_id == 0 and '"update"' in text and '"round":8,"generation":0' in text:
                reply.content["arrays"] = to_arrays(from_arrays(reply.content["arrays"]) * float("nan"))
            return super().receive(node_id, reply)

    run(tmp_path, leave={"client-2": 9}, interceptor=Faulty)
    with ServerState(tmp_path) as state:
        metrics = metrics_of(state)
    assert [metrics[name] for name in ("rejected_updates_total", "pending_proofs", "open_cases")] == [1, 1, 0]
    awaiting = {each.purpose: each.names for each in server_status(tmp_path).awaiting}
    assert awaiting == {"the proof": ("client-0", "client-1"), "the verdict": ("client-2",)}


def test_an_obstacle_is_stored_with_the_members_that_are_away(tmp_path, monkeypatch):
    class Away(InterceptingGrid):
        def send(self, message):
            if not is_task(message, "train"):
                super().send(message)

    monkeypatch.setattr("verifi.server.activity.BRIEF_SECONDS", 0)
    with pytest.raises(VerifiError, match="Round 1 needs"):
        run(tmp_path, interceptor=Away)
    with ServerState(tmp_path) as state:
        [wait] = awaited(state, is_running=True)
    assert (wait.purpose, wait.names) == ("round 1", ("client-0", "client-1", "client-2"))
    assert "under fedavg" in wait.in_words()


def test_inside_a_flower_app_the_cohort_is_awaited(tmp_path, monkeypatch):
    seen = []

    class Watched(Nodes):
        def send_and_receive(self, messages, *, timeout=None):
            seen.append(
                [(each.purpose, len(each.names)) for each in server_status(tmp_path / "server").awaiting]
            )
            return super().send_and_receive(messages)

    for module in ("node", "setup"):
        monkeypatch.setattr(f"verifi.flower.{module}.log_to_flower", lambda **_: None)
    nodes = Watched(tmp_path)
    nodes.play(nodes.wrap(nodes.fedavg()), 2)
    # The app evaluates after each round.
    assert seen == [[("round 1", 3)], [], [("round 2", 3)], []]


def test_a_member_that_withdraws_records_still_counts(tmp_path):
    seen = set()
    options = {"after_round": lambda state: seen.add(itemgetter("open_cases", "members")(metrics_of(state)))}
    config = tiny(federation__clients=3, federation__per_round=3, federation__rounds=3, data__limit=120)
    simulate(config, tmp_path, withdraw={"client-1": (3, [0])}, options=options)
    assert seen == {(0, 3), (1, 3)}


def test_only_a_wait_that_lasts_is_stored_and_a_new_process_forgets_it(tmp_path):
    ServerState.create(tmp_path, b"s" * 32, durable=False)
    with ServerState(tmp_path, durable=False) as state:
        now, seen = [0], []
        activity = Activity(state, lambda: now[0])
        for now[0], purpose, names in [
            (0, "a", "xy"),
            (1, "a", "xy"),
            (1.5, "a", "x"),
            (2, "a", "x"),
            (3, "b", "z"),
        ]:
            activity.waits(Awaiting(purpose=purpose, names=tuple(names)))
            seen.append("".join(name for each in awaited(state, is_running=True) for name in each.names))
        assert seen == ["", "xy", "xy", "x", ""]
        activity.waits(Awaiting(purpose="c"), at_once=True)
        state.store.put_record("connected", ["x"])
        assert awaited(state, is_running=True) and not awaited(state, is_running=False)
    run(tmp_path, options={"pause_after": 0})
    with ServerState(tmp_path) as state:
        assert not awaited(state, is_running=True) and metrics_of(state)["connected_members"] == 0


@pytest.mark.parametrize(
    ("member", "hidden", "shown"),
    [
        ("client-7", ["client-7", "loss/Client_7", "lossclient7", "CLIENT 7 f1"], ["client_loss", "top7"]),
        ("Zoe", ["zoë", "z.o.e", "\uff5a\uff4f\uff45_loss"], ["zone"]),
        ("a", ["a", "loss_A", "lossA"], ["mae", "auc"]),
        ("h-1", ["h1", "loss/h-1", "loss_h_1"], ["epoch1"]),
    ],
)
def test_a_metric_that_holds_a_members_name_is_left_out(member, hidden, shown):
    names, scores = MetricNames(), Scores(metrics=dict.fromkeys([*hidden, *shown], 1))
    assert len(names.admit(scores)) == len(hidden) + len(shown)
    names.hide([member])
    assert list(names.admit(scores)) == shown


def test_new_names_in_every_round_add_no_series_beyond_the_bound():
    names = MetricNames()
    rounds = [Scores(metrics={"mae": 1} | {f"m{number}-{i}": 1 for i in range(60)}) for number in range(3)]
    assert [len(names.admit(each)) for each in rounds] == [61, 40, 1]


def test_tensorboard_gets_each_round_once_wherever_its_file_was_cut_off(tmp_path):
    state, events = tmp_path / "run", tmp_path / "events"
    summary = run(state, leave={"client-2": 5})
    whole = {".": list(range(1, 9)), "replay-1": [1, 2, 3, 4]}
    assert written(state, events) == written(state, events) == whole
    expected = curves(events)
    assert expected["."]["loss"][-1] == (8, pytest.approx(summary.loss))
    assert [count for _, count in expected["."]["round/open_cases"]] == [0, 0, 0, 0, 1, 1, 0, 0]
    for size in (0, 50, 700):
        copy = shutil.copytree(events, tmp_path / f"cut-{size}")
        for folder in (copy, copy / "replay-1"):
            file = max(folder.glob("*tfevents*"))
            file.write_bytes(file.read_bytes()[:size])
        written(state, copy)
        assert curves(copy) == expected


def test_tensorboard_forgets_what_a_restore_has_undone_and_refuses_another_federation(tmp_path):
    state, events = tmp_path / "run", tmp_path / "events"
    run(state, options={"pause_after": 3})
    shutil.copytree(state, tmp_path / "backup")
    run(state, leave={"client-2": 5})
    assert written(state, events)["replay-1"]
    assert written(tmp_path / "backup", events) == {".": [1, 2, 3], "replay-1": []}
    run(tmp_path / "other", seed=1, federation__rounds=2)
    with pytest.raises(UsageError, match="holds the rounds of another federation"):
        written(tmp_path / "other", events)


def test_a_tensorboard_that_is_running_follows_a_restart_and_a_restore(tmp_path):
    state, events = tmp_path / "run", tmp_path / "events"
    run(state, options={"pause_after": 2})
    shutil.copytree(state, tmp_path / "backup")
    run(state, options={"pause_after": 4})
    reader = EventAccumulator(str(events))
    for folder, rounds in (
        (tmp_path / "backup", [1, 2]),
        (state, [1, 2, 3, 4]),
        (tmp_path / "backup", [1, 2]),
    ):
        written(folder, events)
        assert [each.step for each in reader.Reload().Scalars("round/updates")] == rounds


def test_a_folder_that_goes_away_stops_no_round_and_is_filled_again(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tensorboard_log, "_RETRY_SECONDS", 0)
    events = tmp_path / "events"
    log = TensorBoardLog(events)

    def look(state):
        latest = state.position().latest
        if latest == 1:
            log.follow(state)
        elif latest == 3:
            shutil.rmtree(events)
            events.touch()
        elif latest == 6:
            events.unlink()
        log.update()

    run(tmp_path / "run", options={"after_round": look})
    assert steps(events, "loss") == {".": list(range(1, 9))}
    assert ["TensorBoard's files are behind" in each for each in warnings_in(caplog)] == [True]
