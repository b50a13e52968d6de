"""FedAvg as a stock Flower app, for `flwr run` on Ray."""

import time

import torch
import work
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

server = ServerApp()
client = ClientApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    model, share = work.Model(), int(context.node_config["partition-id"])
    model.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    work.train(model, share)
    metrics = MetricRecord({"num-examples": len(work.samples(share)[1])})
    return Message(
        RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics}), reply_to=message
    )


@server.main()
def main(grid: Grid, _: Context) -> None:
    torch.manual_seed(0)
    model, times = work.Model(), []
    strategy = FedAvg(work.COHORT / work.CLIENTS, fraction_evaluate=0, min_available_nodes=work.CLIENTS)
    result = strategy.start(
        grid,
        ArrayRecord(model.state_dict()),
        work.ROUNDS,
        evaluate_fn=lambda *_: times.append(time.monotonic()),
    )
    model.load_state_dict(result.arrays.to_torch_state_dict())
    # Flower also evaluates before the first round.
    work.report(model, times[1:])
