"""How close each method comes to retraining, on Fashion-MNIST. Three clients give notice in round 110."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

import torch
from common import Trunk, arguments, print_table, remembered
from safetensors.torch import load_file, save_file
from torch.nn.functional import cross_entropy, kl_div
from torch.utils.data import TensorDataset

from verifi import Config, load_config
from verifi.core.seeds import repeatable
from verifi.data.samples import DatasetSplits, Samples
from verifi.data.splits import split
from verifi.lab.simulation import Scenario
from verifi.learning.task_spec import TaskSpec
from verifi.learning.weights_file import read_weights

METHODS = ("rt", "unwind", "s2u", "nf")
LEAVERS = 3
CAST = Scenario(leave={f"client-{index}": 110 for index in range(LEAVERS)})


def configured(given: Namespace, seed: int, partition: str) -> Config:
    schedule = ["federation.rounds=140", "federation.evaluate_every=20", "unlearning.checking_rounds=10"]
    return load_config(
        "fashion-mnist", [f"seed={seed}", f"data.partition={partition}", *schedule, *given.set]
    )


def shares_of(config: Config, corpus: DatasetSplits) -> list[DatasetSplits]:
    return split(corpus, config.data, config.seed, config.federation.clients)[:LEAVERS]


def outcome(trunk: Trunk, method: str, corpus: DatasetSplits) -> dict[str, Any]:
    """The leavers' logits are kept beside the result, for the methods after `rt` to be compared with."""
    summary, folder = trunk.run(method, settings={"federation.evaluate_every": 1})
    shares = [share.train for share in shares_of(trunk.config, corpus)]
    with repeatable(0):
        learner = TaskSpec().new_learner(trunk.config, corpus.schema)
        learner.load(read_weights(folder / "model.safetensors", learner.layout))
        logits = {str(index): learner.logits(share).log_softmax(1) for index, share in enumerate(shares)}
    save_file(logits, trunk.folder / f"{method}.safetensors")
    reference = trunk.folder / "rt.safetensors"
    retrained = load_file(reference) if reference.exists() else logits
    return {
        "accuracy": mean(each.accuracy or 0 for each in summary.history[-10:]),
        "lowest": min(each.accuracy or 0 for each in summary.history[-20:]),
        "losses": [
            float(cross_entropy(logits[str(index)], share.labels)) for index, share in enumerate(shares)
        ],
        "kl": mean(
            float(kl_div(logits[key], retrained[key], log_target=True, reduction="batchmean"))
            for key in logits
        ),
        "updates": sum(each.updates for each in summary.history),
        "erased": sum(verdict.verdict == "erased" for verdict in summary.leavers),
        "notes": sorted({note for case in summary.cases for note in case.notes}),
    }


def final_accuracy(trunk: Trunk, method: str) -> float:
    """Over the last ten rounds, once the run has gone on to the end of the preset's schedule."""
    for rounds, every in ((190, 190), (200, 1)):
        summary = trunk.go_on(method, {"federation.rounds": rounds, "federation.evaluate_every": every})
    return mean(each.accuracy or 0 for each in summary.history[-10:])


def poisoned(given: Namespace, config: Config, corpus: DatasetSplits) -> dict[str, Any]:
    """The first leaver has shifted every one of its labels by one class."""

    def dataset(samples: Samples, labels: torch.Tensor) -> TensorDataset:
        return TensorDataset(samples.inputs(torch.arange(len(samples))), labels)

    labels, rows = corpus.train.labels.clone(), shares_of(config, corpus)[0].train.rows
    labels[rows] = (labels[rows] + 1) % len(corpus.schema.classes)
    assert corpus.test
    spec = TaskSpec(train=dataset(corpus.train, labels), test=dataset(corpus.test, corpus.test.labels))
    return outcome(Trunk(given.out / "poisoned", config, CAST, given.workers, spec), "unwind", corpus)


def line(
    partition: str, method: str, runs: list[dict[str, Any]], retrained: list[dict[str, Any]]
) -> list[object]:
    gaps = [
        loss - reference
        for run, other in zip(runs, retrained, strict=True)
        for loss, reference in zip(run["losses"], other["losses"], strict=True)
    ]
    return [
        partition,
        f"`{method}`",
        f"{mean(run['accuracy'] for run in runs):.2%}",
        f"{mean(run['final'] for run in runs):.2%}" if "final" in runs[0] else "",
        f"{mean(gaps):+.3f}",
        f"{mean(map(abs, gaps)):.3f}",
        f"{mean(run['kl'] for run in runs):.3f}",
        round(mean(run["updates"] for run in runs)),
        f"{sum(run['erased'] for run in runs)} of {len(gaps)}",
    ]


def main() -> None:
    given = arguments(__doc__).parse_args()
    spec, rows = TaskSpec(), []
    for partition in ("iid", "dirichlet"):
        runs: dict[str, list[dict[str, Any]]] = {method: [] for method in METHODS}
        for seed in range(3):
            config, folder = configured(given, seed, partition), Path(given.out, f"{partition}-{seed}")
            spec = TaskSpec()
            trunk = Trunk(folder, config, CAST, given.workers, spec)
            for method in METHODS:
                measure = partial(outcome, trunk, method, spec.splits(config, None))
                runs[method].append(remembered(folder / f"{method}.json", measure))
                if method in ("rt", "unwind"):
                    measure_end = partial(final_accuracy, trunk, method)
                    runs[method][-1]["final"] = remembered(folder / f"{method}-final.json", measure_end)
        rows += [line(partition, method, runs[method], runs["rt"]) for method in METHODS]
    header = [
        "split",
        "method",
        "accuracy, rounds 131-140",
        "rounds 191-200",
        "loss gap",
        "its size",
        "KL from `rt`",
        "client updates",
        "erased",
    ]
    print_table(header, rows)
    config = configured(given, 0, "iid")
    found = remembered(
        given.out / "poisoned.json", partial(poisoned, given, config, spec.splits(config, None))
    )
    print(f"\nWith a poisoner: {found['accuracy']:.2%}, at worst {found['lowest']:.2%}. {found['notes']}")


if __name__ == "__main__":
    main()
