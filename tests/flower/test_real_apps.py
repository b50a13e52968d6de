"""What apps do beside averaging: loops of their own, control variates, state on nodes and tied weights."""

import importlib.util
import itertools
import sys
from collections import Counter, defaultdict, deque

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.proto.node_pb2 import NodeInfo
from flwr.server import strategy as legacy_api
from flwr.serverapp.strategy import FedAvg, Result

from flower_apps import Network, Nodes, arrays_of, final_arrays, record_of
from verifi.client.state import ClientState
from verifi.flower import verifi_mod
from verifi.flower.memory import Changes
from verifi.flower.node_state import watching
from verifi.flower.snapshot import Snapshot

ZEROS = {name: 0 * values for name, values in Network().initial().items()}


def scaffold_step(sent, control, context):
    """The trained model, and the change in the node's control variate."""
    own = arrays_of(context.state["own"]) if "own" in context.state else ZEROS
    plain, _ = Network().train(sent, context.node_config["partition-id"])
    step = {name: sent[name] - plain[name] for name in sent}
    context.state["own"] = record_of(step)
    return {n: plain[n] - control[n] + own[n] for n in sent}, {n: step[n] - own[n] for n in sent}


def scaffold_nodes(folder, form, *, has_state=True, mods=(verifi_mod,), **options):
    """The control variate is in a second `record`, in a legacy `list`, or in `bytes` of a configuration."""
    nodes = Nodes(folder, legacy=form != "record", **options)

    def step(sent, control, context):
        trained = scaffold_step(sent, control, context)
        if not has_state:
            context.state.clear()
        return trained

    class Client(NumPyClient):
        def __init__(self, context):
            self.node = context

        def fit(self, parameters, config):
            control = parameters[2:] or parameters_to_ndarrays(as_parameters(config))
            named = (dict(zip(ZEROS, each, strict=True)) for each in (parameters[:2], control))
            model, change = (list(each.values()) for each in step(*named, self.node))
            return (model + change, 1, {"loss": 1}) if form == "list" else (model, 1, as_entries(change))

    client_fn = None if form == "record" else lambda context: Client(context).to_client()
    nodes.app = ClientApp(client_fn, list(mods))
    if form == "record":

        @nodes.app.train()
        def train(message, context):
            model, change = step(*(arrays_of(message.content[key]) for key in ("arrays", "control")), context)
            metrics = MetricRecord({"num-examples": 1, "loss": 1})
            content = {"control": record_of(change), "arrays": record_of(model), "metrics": metrics}
            return Message(RecordDict(content), reply_to=message)

    return nodes


def as_entries(arrays):
    return dict(zip(ZEROS, ndarrays_to_parameters(arrays).tensors, strict=True)) | {"loss": 1}


def as_parameters(entries):
    parameters = ndarrays_to_parameters([])
    parameters.tensors = [entries[name] for name in ZEROS]
    return parameters


class Scaffold(FedAvg):
    def __init__(self):
        super().__init__(fraction_evaluate=0)
        self.control = dict(ZEROS)

    def configure_train(self, *arguments):
        messages = list(super().configure_train(*arguments))
        for message in messages:
            message.content = RecordDict({"control": record_of(self.control), **message.content})
        return messages

    def aggregate_train(self, number, replies):
        for reply in replies:
            for name, values in arrays_of(reply.content.pop("control")).items():
                self.control[name] = self.control[name] + values / len(replies)
        return super().aggregate_train(number, replies)


class LegacyScaffold(legacy_api.FedAvg):
    def __init__(self, form):
        first = ndarrays_to_parameters(list(Network().initial().values()))
        super().__init__(fraction_evaluate=0, initial_parameters=first)
        self.form, self.control = form, list(ZEROS.values())

    def configure_fit(self, server_round, parameters, client_manager):
        if self.form == "list":
            parameters = ndarrays_to_parameters(parameters_to_ndarrays(parameters) + self.control)
        else:
            self.on_fit_config_fn = lambda _: as_entries(self.control)
        return super().configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(self, server_round, results, failures):
        for _, result in results:
            arrays = parameters_to_ndarrays(result.parameters)
            change = arrays[2:] or parameters_to_ndarrays(as_parameters(result.metrics))
            self.control = [old + new / len(results) for old, new in zip(self.control, change, strict=True)]
            result.parameters = ndarrays_to_parameters(arrays[:2])
        return super().aggregate_fit(server_round, results, failures)


@pytest.mark.parametrize(
    ("form", "has_state"),
    [("record", True), ("record", False), ("list", True), ("list", False), ("bytes", False)],
)
def test_scaffold_ends_with_the_model_that_never_had_the_leaver(form, has_state, tmp_path):
    def strategy():
        return Scaffold() if form == "record" else LegacyScaffold(form)

    nodes = scaffold_nodes(tmp_path, form, has_state=has_state, verifi_tracer=False).leave_at(8)
    nodes.configs[101]["verifi-tracer"] = True
    never = scaffold_nodes(tmp_path, form, has_state=has_state, mods=())
    del never.configs[101]
    found, expected = nodes.play(nodes.wrap(strategy()), 8), never.play(strategy(), 8)
    np.testing.assert_allclose(final_arrays(found)[0], final_arrays(expected)[0], atol=1e-5)
    assert nodes.verdict().method == "rt"
    nodes.assert_ships_a_model_without()


@pytest.mark.parametrize("from_round", [1, 2])
def test_a_control_variate_that_a_replay_cannot_reach_gives_no_erased(from_round, tmp_path):
    control = dict(ZEROS)

    class Outside(Scaffold):
        control = property(lambda _: control, lambda *_: None)

        def configure_train(self, number, *others):
            messages = super().configure_train(number, *others)
            for message in messages if number < from_round else ():
                del message.content["control"]
            return messages

    def adds_zeros(message, context, call_next):
        message.content.setdefault("control", record_of(ZEROS))
        return call_next(message, context)

    nodes = scaffold_nodes(tmp_path, "record", mods=(verifi_mod, adds_zeros)).leave_at(5)
    nodes.play(nodes.wrap(Outside()), 4)
    assert (nodes.verdict().method, nodes.verdict().proof.status) == ("rt", "unavailable")
    assert nodes.verdict().verdict != "erased"


def test_a_node_whose_control_variate_was_taken_is_retrained_though_it_attested_nothing(tmp_path):
    nodes = scaffold_nodes(tmp_path, "record").leave_at(2)
    deliver = nodes.deliver

    def never_attests(message):
        if message.metadata.dst_node_id == 101 and '"attest"' in str(message.content.get("verifi")):
            with ClientState(tmp_path / "1") as state:
                state.term.put(None)
        return deliver(message)

    nodes.deliver = never_attests
    result = nodes.play(nodes.wrap(Scaffold()), 2)
    assert (nodes.summary().history[0].updates, result.added_rounds) == (2, {3: 1})


def test_an_old_model_that_a_strategy_begins_to_send_after_unwinding_ends_the_proof(tmp_path):
    teachers = {}

    class Teaches(FedAvg):
        def configure_train(self, number, arrays, *others):
            teachers.setdefault(number, arrays)
            messages = list(super().configure_train(number, arrays, *others))
            for message in messages if number == 9 else ():
                message.content["teacher"] = teachers[7]
            return messages

    def hides_it(message, context, call_next):
        message.content.pop("teacher", None)
        return call_next(message, context)

    nodes = Nodes(tmp_path, mods=(verifi_mod, hides_it)).leave_at(8)
    nodes.play(nodes.wrap(Teaches(fraction_evaluate=0)), 9)
    assert (nodes.verdict().method, nodes.audit().status) == ("unwind", "unavailable")


@pytest.mark.parametrize("after", [0, 7], ids=["from-the-start", "while-unwinding"])
def test_a_leaver_is_retrained_where_nodes_keep_a_model(after, tmp_path, legacy):
    calls = itertools.count(1)

    def keeps_it(message, context, call_next):
        if next(calls) > 3 * after:
            context.state["last"] = ArrayRecord(dict(next(iter(message.content.array_records.values()))))
        return call_next(message, context)

    nodes = Nodes(tmp_path, legacy=legacy, mods=(verifi_mod, keeps_it)).leave_at(8)
    nodes.play(nodes.wrap(nodes.fedavg(evaluates=False)), 7)
    assert (nodes.verdict().method, nodes.verdict().is_proven) == ("rt", True)


def test_a_nodes_state_goes_back_to_before_its_first_round_but_not_spent_privacy():
    def counts(generation):
        with watching(context, generation):
            seen = {name: record["n"] for name, record in context.state.items()}
            for name in ("prepared", "new", "privacy"):
                context.state.setdefault(name, ConfigRecord({"n": 0}))["n"] += 1
        return seen

    context = Context(1, 1, {}, RecordDict({"prepared": ConfigRecord({"n": 10})}), {})
    assert [counts(0), counts(None)][1] == {"prepared": 11, "new": 1, "privacy": 1}
    context.state["asked"] = ConfigRecord({"n": 5})
    assert counts(1) == {"prepared": 10, "privacy": 2, "asked": 5}
    assert counts(1) == {"prepared": 11, "new": 1, "privacy": 3, "asked": 5}


class OwnLoop(FedAvg):
    def start(self, grid, initial_arrays, num_rounds=4, *, checkpoints):
        self.best, result, arrays = 0, Result(), initial_arrays
        for number in range(1, num_rounds + 1):
            replies = grid.send_and_receive(self.configure_train(number, arrays, ConfigRecord(), grid))
            result.arrays = arrays = self.aggregate_train(number, replies)[0] or arrays
            self.best = max(self.best, number)
            checkpoints.append(arrays)
        return result


class CallsFlowers(FedAvg):
    def start(self, *arguments, checkpoints, **options):
        result = super().start(*arguments, **options)
        checkpoints.extend([result.arrays] * 4)
        return result


@pytest.mark.parametrize(("kind", "arguments"), [(OwnLoop, ()), (CallsFlowers, (4,))])
def test_an_overridden_start_runs_with_its_own_arguments(kind, arguments, tmp_path):
    nodes, checkpoints = Nodes(tmp_path).leave_at(3), []
    strategy = nodes.wrap(inner := kind(), {"unlearning.method": "rt"})
    with pytest.raises(TypeError, match="checkpoints"):
        strategy.start(nodes, record_of(nodes.model.initial()))
    result = strategy.start(nodes, record_of(nodes.model.initial()), *arguments, checkpoints=checkpoints)
    assert (len(checkpoints), checkpoints[-1], result.added_rounds) == (4, result.arrays, {5: 1, 6: 2})
    assert nodes.summary().finished and (kind is CallsFlowers or inner.best == 4)
    nodes.assert_ships_a_model_without()


def test_a_strategy_picks_by_what_get_nodes_says_and_sees_no_leaver(tmp_path, caplog):
    class Picks(FedAvg):
        owner = "ward"

        def configure_train(self, number, arrays, config, grid):
            seen.append(
                chosen := [each.node_id for each in grid.get_nodes() if each.owner_name == self.owner]
            )
            content = RecordDict({"arrays": arrays, "config": config})
            return [Message(content, node, "train") for node in chosen]

    class Owned(Nodes):
        def get_nodes(self):
            return [
                NodeInfo(node_id=node, owner_name="ward" if node < 103 else "lab") for node in self.configs
            ]

    nodes, seen = Owned(tmp_path, count=4).leave_at(2), []
    nodes.play(nodes.wrap(Picks()), 2)
    assert (seen[0], seen[-1]) == ([100, 101, 102], [100, 102]) and "untrained" not in caplog.text
    nodes, Picks.owner = Owned(tmp_path / "other"), "nobody"
    nodes.play(nodes.wrap(Picks()), 2)
    assert "The model is untrained" in caplog.text


class Tied(Network):
    """As `load_state_dict` does, it takes the last of the tied tensors. The clone only starts out equal."""

    def __init__(self, kind):
        self.kind = kind

    def initial(self):
        arrays = {name: values.astype(self.kind) for name, values in super().initial().items()}
        return arrays | {"tied": arrays["hidden"], "clone": arrays["out"]}

    def train(self, arrays, partition):
        trained, samples = super().train(arrays | {"hidden": arrays["tied"]}, partition)
        return trained | {"tied": trained["hidden"], "clone": arrays["clone"] * self.kind(0.99)}, samples


@pytest.mark.parametrize(("kind", "legacy"), [(np.float32, False), (np.float16, True)])
def test_tied_weights_stay_tied_and_keep_the_tracer(kind, tmp_path, legacy):
    nodes, untied = Nodes(tmp_path, legacy=legacy, model=Tied(kind)).leave_at(8), Nodes(tmp_path / "untied")
    hidden, out, tied, clone = final_arrays(nodes.play(nodes.wrap(nodes.fedavg(evaluates=False)), 7))
    untied.leave_at(8).play(untied.wrap(untied.fedavg(evaluates=False)), 7)
    assert np.array_equal(hidden, tied) and not np.array_equal(out, clone)
    assert (nodes.verdict().method, nodes.verdict().is_proven) == ("unwind", True)
    assert nodes.verdict().tracer.baseline_z > 0.8 * untied.verdict().tracer.baseline_z


@pytest.mark.parametrize(
    ("folder", "count"), [("runtime-envs/7/lib/python3.11/site-packages", 1), ("apps/own", 0)]
)
def test_a_replay_leaves_the_objects_of_a_library_wherever_it_is_installed(
    folder, count, tmp_path, monkeypatch
):
    (path := tmp_path / folder / "tracker.py").parent.mkdir(parents=True)
    path.write_text("class Tracker:\n    count = 0\n")
    module = importlib.util.module_from_spec(spec := importlib.util.spec_from_file_location("tracker", path))
    monkeypatch.setitem(sys.modules, "tracker", module)
    spec.loader.exec_module(module)
    strategy = FedAvg()
    strategy.tracker = module.Tracker()
    snapshot = Snapshot(strategy)
    strategy.tracker.count += 1
    snapshot.restore()
    assert strategy.tracker.count == count


def test_what_a_strategy_has_changed_is_made_again_in_a_new_one():
    def made():
        strategy, module = FedAvg(), torch.nn.Linear(2, 1)
        containers = {"seen": defaultdict(list), "recent": deque(maxlen=2), "total": np.zeros(2)}
        vars(strategy).update(containers, module=module, file=None)
        return strategy, Changes(Snapshot(strategy).objects)

    (old, changes), (new, into) = made(), made()
    old.seen[7].append((np.float32(1.5), b"x", {float("inf")}))
    old.recent += [1, 2, 3]
    old.total += 1
    old.module.load_state_dict({"weight": torch.ones(1, 2), "bias": torch.ones(1)})
    old.counts, old.best, old.file = Counter("aab"), ArrayRecord([np.arange(3)]), sys.stdout
    shared, weight = (new.seen, new.total), new.module.weight
    for change, arrays, _ in changes.found():
        into.make(change, arrays)
    assert (new.seen, new.recent, new.counts, new.best) == (old.seen, old.recent, old.counts, old.best)
    assert (shared[0][8], shared[1].tolist(), new.recent.maxlen, new.file) == ([], [1, 1], 2, None)
    assert 7 in shared[0] and new.module.weight is weight and weight.tolist() == [[1, 1]]
