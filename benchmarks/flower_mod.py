"""What verifi_mod adds to one message on a SuperNode, which starts a new process for each.

    python benchmarks/flower_mod.py [--weights 62006] [--repeats 15]

Each process imports what a SuperNode's does, and then answers a real message for training. The app returns a
slightly changed model at once, so the difference is the mod's: its import, its folder, the tracer and the
record for the proof.
"""

import argparse
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import flwr.supernode.runtime.run_clientapp  # noqa: F401
import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.supercore.task_identity import TaskIdentity


def answer(message: Message, folder: Path, *, with_mod: bool) -> Message:
    mods: list[Any] = []
    if with_mod:
        from verifi.flower import verifi_mod

        mods = [verifi_mod]
    app = ClientApp(mods=mods)

    @app.train()
    def train(message: Message, context: Context) -> Message:
        arrays = [0.99 * each for each in message.content.array_records["arrays"].to_numpy_ndarrays()]
        content = RecordDict({"arrays": ArrayRecord(arrays), "metrics": MetricRecord({"num-examples": 1})})
        return Message(content, reply_to=message)

    node: dict[str, Any] = {"verifi-state": str(folder / "node"), "verifi-name": "node"}
    return app(message, Context(1, 1, node, RecordDict(), {}))


def one_message(folder: Path, *, with_mod: bool) -> None:
    TaskIdentity.run_id = TaskIdentity.node_id = TaskIdentity.task_id = 1
    message = pickle.loads((folder / "message").read_bytes())
    began = time.perf_counter()
    assert answer(message, folder, with_mod=with_mod).has_content()
    print(time.perf_counter() - began)


def prepare(folder: Path, weights: int) -> None:
    """Join a federation, and keep its first message for training."""
    from flwr.serverapp.strategy import FedAvg

    from verifi.flower import Unlearning
    from verifi.transport.grpc_grid import MailboxGrid

    class OneNode(MailboxGrid):
        def get_node_ids(self) -> Iterable[int]:
            return [1]

        def send(self, message: Message) -> None:
            if "config" in message.content:
                (folder / "message").write_bytes(pickle.dumps(message))
            self.receive(1, answer(message, folder, with_mod=True))

    layers = np.array_split(np.random.default_rng(0).normal(size=(weights, 1)).astype(np.float32), 10)
    strategy = FedAvg(fraction_evaluate=0, min_train_nodes=1, min_available_nodes=1)
    Unlearning(strategy, state=folder / "server").start(OneNode(), ArrayRecord(layers), num_rounds=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights", type=int, default=62_006)
    parser.add_argument("--repeats", type=int, default=15)
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        one_message(Path(options.child[0]), with_mod=options.child[1] == "mod")
        return
    seconds: dict[str, list[float]] = {"plain": [], "mod": []}
    with tempfile.TemporaryDirectory() as folder:
        prepare(Path(folder), options.weights)
        for _ in range(options.repeats):
            for kind, times in seconds.items():
                times.append(
                    float(subprocess.check_output([sys.executable, __file__, "--child", folder, kind]))
                )
    added = [with_mod - plain for plain, with_mod in zip(*seconds.values(), strict=True)]
    print(f"The mod adds {statistics.median(added):.3f} s ({min(added):.3f} to {max(added):.3f}).")


if __name__ == "__main__":
    main()
