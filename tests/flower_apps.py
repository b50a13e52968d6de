"""Flower apps of both APIs, and a grid that runs their real ClientApps in this process."""

import itertools
import threading

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Error, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.common.constant import ErrorCode
from flwr.common.serde import message_from_proto, message_to_proto
from flwr.server import Server, ServerAppComponents, ServerConfig, SimpleClientManager
from flwr.server import strategy as legacy_strategies
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp import strategy as message_strategies
from flwr.supercore.run import Run

import verifi
from verifi.client.state import ClientState
from verifi.flower import Unlearning, verifi_mod
from verifi.transport.wire import allow_messages

SHORT = {"unlearning.slices": 2, "unlearning.checking_rounds": 1, "unlearning.extra_rounds": 100}
"""Under the usual cap, so few rounds would sooner be retrained than unwound."""


class Network:
    """Regression with one hidden layer. A node's training is a function of its partition and the round."""

    def initial(self):
        generator = np.random.default_rng(0)
        shapes = {"hidden": (0.25, (16, 300)), "out": (0.05, 300)}
        return {name: generator.normal(0, *shape).astype(np.float32) for name, shape in shapes.items()}

    def samples(self, partition):
        inputs = np.random.default_rng(partition).normal(size=(40 + 10 * (partition % 5), 16))
        return inputs.astype(np.float32), (np.sin(inputs[:, 0]) + inputs[:, 1]).astype(np.float32)

    def train(self, arrays, partition):
        inputs, targets = self.samples(partition)
        hidden_weights, out = (arrays[name].astype(np.float32) for name in ("hidden", "out"))
        for rows in np.arange(len(targets)).reshape(-1, 10):
            hidden = np.tanh(inputs[rows] @ hidden_weights)
            errors = hidden @ out - targets[rows]
            hidden_weights -= 0.01 * inputs[rows].T @ (np.outer(errors, out) * (1 - hidden**2))
            out -= 0.0005 * hidden.T @ errors
        trained = {"hidden": hidden_weights, "out": out}
        return arrays | {name: trained[name].astype(arrays[name].dtype) for name in trained}, len(targets)

    def loss(self, arrays, partition):
        inputs, targets = self.samples(partition)
        return float(np.mean((np.tanh(inputs @ arrays["hidden"]) @ arrays["out"] - targets) ** 2))


def record_of(arrays):
    return ArrayRecord({name: Array(np.asarray(values)) for name, values in arrays.items()})


def arrays_of(record):
    return {name: array.numpy() for name, array in record.items()}


def message_client(model, mods):
    app = ClientApp(mods=list(mods))

    @app.train()
    def train(message, context):
        assert set(message.content) == {"arrays", "config"}
        partition = context.node_config["partition-id"]
        arrays, samples = model.train(arrays_of(message.content["arrays"]), partition)
        metrics = MetricRecord({"num-examples": samples, "train_loss": 1.0 + partition})
        return Message(RecordDict({"arrays": record_of(arrays), "metrics": metrics}), reply_to=message)

    @app.evaluate()
    def evaluate(message, context):
        loss = model.loss(arrays_of(message.content["arrays"]), context.node_config["partition-id"])
        metrics = MetricRecord({"num-examples": 1, "eval_loss": loss})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    return app


def legacy_client(model, mods):
    names = list(model.initial())

    class Client(NumPyClient):
        def __init__(self, partition):
            self.partition = partition

        def get_parameters(self, config):
            return list(model.initial().values())

        def fit(self, parameters, config):
            assert not any("verifi" in key for key in config)
            arrays, samples = model.train(dict(zip(names, parameters, strict=True)), self.partition)
            return list(arrays.values()), samples, {"dpfedavg_norm_bit": True, "loss": 1.0 + self.partition}

        def evaluate(self, parameters, config):
            return model.loss(dict(zip(names, parameters, strict=True)), self.partition), 1, {}

    return ClientApp(lambda context: Client(context.node_config["partition-id"]).to_client(), list(mods))


class Nodes(Grid):
    """Every message is serialised both ways, and a node's `context.state` lasts for one run."""

    set_run = create_message = None
    run = Run.create_empty(1)

    def __init__(self, folder, *, legacy=False, count=3, model=None, mods=(verifi_mod,), **node_config):
        allow_messages()
        self.folder, self.is_legacy, self.model = folder, legacy, model or Network()
        self.app = (legacy_client if legacy else message_client)(self.model, mods)
        self.apps, self.run_config, self.sent, self.replies, self.states = {}, {}, [], {}, {}
        shared = {key.replace("_", "-"): value for key, value in node_config.items()}
        self.configs = {
            100 + index: {"partition-id": index, "verifi-state": str(folder / str(index)), **shared}
            for index in range(count)
        }
        self._ids, self._lock = itertools.count(), threading.Lock()

    def get_node_ids(self):
        return list(self.configs)

    def push_messages(self, messages):
        ids = []
        for message in messages:
            with self._lock:
                assert len(self.sent) < 2000, "the server sends for ever"
                message.metadata.__dict__["_message_id"] = key = str(next(self._ids))
                self.sent.append(copy := message_from_proto(message_to_proto(message)))
                self.replies[key] = message_from_proto(message_to_proto(self.deliver(copy)))
            ids.append(key)
        return ids

    def deliver(self, message):
        node = message.metadata.dst_node_id
        if node not in self.configs:
            return Message(Error(ErrorCode.NODE_UNAVAILABLE, "Node Unavailable"), reply_to=message)
        context = Context(
            1, node, self.configs[node], self.states.setdefault(node, RecordDict()), self.run_config
        )
        try:
            return self.apps.get(node, self.app)(message, context)
        except Exception as error:
            return Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, repr(error)), reply_to=message)

    def pull_messages(self, message_ids):
        return [self.replies.pop(key) for key in message_ids if key in self.replies]

    def send_and_receive(self, messages, *, timeout=None):
        return self.pull_messages(self.push_messages(messages))

    def fedavg(self, wanted=3, fraction=1.0, evaluates=True):
        """One that waits for so many nodes."""
        evaluated, least = float(evaluates), max(1, int(wanted * fraction))
        if self.is_legacy:
            return legacy_strategies.FedAvg(
                fraction_fit=fraction,
                fraction_evaluate=evaluated,
                min_fit_clients=least,
                min_available_clients=wanted,
                min_evaluate_clients=wanted,
                initial_parameters=self.initial_parameters(),
            )
        return message_strategies.FedAvg(fraction, evaluated, least, wanted, wanted)

    def leave_at(self, number, index=1):
        self.configs[100 + index]["verifi-leave-at"] = number
        return self

    def wrap(self, strategy, settings=(), **options):
        return Unlearning(strategy, state=self.folder / "server", settings=SHORT | dict(settings), **options)

    def initial_parameters(self):
        return ndarrays_to_parameters(list(self.model.initial().values()))

    def play(self, strategy, rounds, **options):
        """Returns Flower's result or, for a legacy app, its server, which then has the `history` too."""
        self.states = {}
        if not self.is_legacy:
            return strategy.start(self, record_of(self.model.initial()), rounds, **options)

        class Keeping(Server):
            def fit(self, num_rounds, timeout):
                self.history, seconds = super().fit(num_rounds, timeout)
                return self.history, seconds

        server = Keeping(client_manager=options.get("manager", SimpleClientManager()), strategy=strategy)
        components = ServerAppComponents(server=server, config=ServerConfig(num_rounds=rounds))
        ServerApp(server_fn=lambda context: components)(self, Context(1, 0, {}, RecordDict(), {}))
        return server

    def ask_to_leave(self, index):
        with ClientState(self.folder / str(index)) as state:
            state.wants_to_leave.put(True)

    def summary(self):
        return verifi.Summary.model_validate_json((self.folder / "server" / "summary.json").read_text())

    def verdict(self, index=1):
        return verifi.Verdict.model_validate_json((self.folder / str(index) / "verdict.json").read_text())

    def audit(self, index=None):
        """Of the server's model, with this node's receipt if one is named."""
        receipt = None if index is None else self.folder / str(index) / "receipt.json"
        return verifi.audit(receipt, self.folder / "server" / "model.safetensors")

    def assert_ships_a_model_without(self, index=1):
        found = self.audit(index)
        assert (found.status, found.verdict, found.exit_status) == ("verified", "erased", 0), found.reason
        assert found.members and f"client-{index}" not in found.members


def final_arrays(outcome):
    """Of either API, as a list."""
    if isinstance(outcome, Server):
        return parameters_to_ndarrays(outcome.parameters)
    return outcome.arrays.to_numpy_ndarrays()
