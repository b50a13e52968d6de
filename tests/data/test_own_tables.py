"""Three clinics with their own files, and a server that has none."""

import json
from contextlib import ExitStack

from sklearn.datasets import load_breast_cancer

from support import Running, address_of


def save_three_ways(folder):
    table = load_breast_cancer(as_frame=True).frame
    table["target"] = table["target"].map({0: "malignant", 1: "benign"})
    table[0::3].to_csv(folder / "north.csv", encoding="utf-8-sig")
    table[1::3].rename(columns=str.upper).to_csv(folder / "south.csv", index=False, sep=";", decimal=",")
    west = table[2::3].iloc[:, ::-1].replace("benign", "Benign")
    (folder / "west.csv").write_text("Biopsies\n\n" + west.to_csv(index=False, sep="\t"), encoding="utf-16")


def test_three_clients_train_over_grpc_and_one_leaves(tmp_path, blank_reports, seeded_secrets):
    save_three_ways(tmp_path)
    with ExitStack() as stack:

        def start(name, *arguments):
            running = Running(tmp_path / f"{name}.log", *arguments, "--insecure", "--state", tmp_path / name)
            stack.callback(running.kill)
            return running

        settings = ("--set", "data.label=target", "--set", "federation.rounds=20")
        server = start("server", "server", "table", "--listen", "127.0.0.1:0", "--exit-when-done", *settings)
        address = address_of(tmp_path / "server")
        *stayers, leaver = [
            start(
                name, "client", "--server", address, "--name", name, "--data", tmp_path / f"{name}.csv", *more
            )
            for name, more in {"north": (), "south": (), "west": ("--leave-at", 11)}.items()
        ]
        for each in (server, *stayers):
            assert each.wait() == 0, each.output()
        assert leaver.wait() == 0, leaver.output()

    tracer = json.loads((tmp_path / "west/verdict.json").read_text())["tracer"]
    assert tracer["baseline_z"] > 20 and abs(tracer["z"]) < 2.8
    assert json.loads((tmp_path / "server/summary.json").read_text())["accuracy"] >= 0.93
