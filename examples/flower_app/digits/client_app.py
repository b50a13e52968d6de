"""A node. VeriFi is the mod in the list."""

from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from verifi.flower import verifi_mod

from . import task

app = ClientApp(mods=[verifi_mod])


def samples_of(context: Context) -> tuple[task.Samples, task.Samples]:
    return task.load_samples(*(int(context.node_config[key]) for key in ("partition-id", "num-partitions")))


@app.train()
def train(message: Message, context: Context) -> Message:
    weights, (samples, _) = message.content["arrays"].to_numpy_ndarrays(), samples_of(context)
    task.train(weights, samples, seed=message.content["config"]["server-round"])
    metrics = MetricRecord({"num-examples": len(samples[1])})
    return Message(RecordDict({"arrays": ArrayRecord(weights), "metrics": metrics}), reply_to=message)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    weights, (_, samples) = message.content["arrays"].to_numpy_ndarrays(), samples_of(context)
    metrics = MetricRecord({"num-examples": len(samples[1]), **task.test(weights, samples)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
