"""The server. VeriFi is the wrapper around the strategy."""

from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from verifi.flower import Unlearning

from .task import new_weights

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    run = context.run_config
    nodes, fraction = int(run["min-nodes"]), float(run["fraction"])
    strategy = FedAvg(fraction_train=fraction, fraction_evaluate=fraction, min_available_nodes=nodes)
    Unlearning(strategy, state=str(run["server-state"])).start(
        grid=grid, initial_arrays=ArrayRecord(new_weights()), num_rounds=int(run["num-rounds"])
    )
