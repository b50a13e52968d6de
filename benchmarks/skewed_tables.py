"""Three clinics whose patients differ: one has 90% malignant biopsies, and two have 10%. The first leaves.

The data is Wisconsin's breast-cancer set, from scikit-learn. The server has none of it.
"""

import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
from common import arguments, print_table, remembered
from sklearn.datasets import load_breast_cancer

import verifi
from verifi.server.status import server_status

CLINICS = {"north": (162, 18), "south": (18, 162), "west": (18, 162)}
SEEDS = range(10)


def write_tables(folder: Path, seed: int) -> None:
    rest = load_breast_cancer(as_frame=True).frame.sample(frac=1, random_state=seed)
    for name, counts in CLINICS.items():
        own = pd.concat(rest[rest.target == target][:count] for target, count in enumerate(counts))
        own.to_csv(folder / f"{name}.csv", index=False)
        rest = rest.drop(own.index)


def run(folder: Path, seed: int) -> tuple[float | None, str]:
    """The accuracy after training, and the verdict."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    write_tables(folder, seed)
    stop, state, address = threading.Event(), folder / "server", "127.0.0.1:9471"
    with ThreadPoolExecutor(4) as threads:
        try:
            serving = threads.submit(verifi.serve, "table", state, listen=address, insecure=True, stop=stop)
            join = partial(verifi.join, server=address, insecure=True, stop=stop)
            joined = [
                threads.submit(join, folder / name, name=name, data=folder / f"{name}.csv")
                for name in CLINICS
            ]
            while not ((state / "report.html").exists() and server_status(state).finished):
                assert not serving.done() and not any(each.done() for each in joined)
                time.sleep(0.2)
            return server_status(state).accuracy, verifi.leave(folder / "north").verdict
        finally:
            stop.set()


def main() -> None:
    out = arguments(__doc__).parse_args().out
    results = [remembered(out / f"{seed}.json", partial(run, out / str(seed), seed)) for seed in SEEDS]
    accuracies, verdicts = zip(*results, strict=True)
    spread = f"{sum(accuracies) / len(SEEDS):.1%} ({min(accuracies):.1%} to {max(accuracies):.1%})"
    print_table(["accuracy", "erased"], [[spread, f"{verdicts.count('erased')} of {len(SEEDS)}"]])


if __name__ == "__main__":
    main()
