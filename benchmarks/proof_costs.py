"""What the proof costs: a round beside an earlier commit's, and an audit. Run it on an idle machine."""

import secrets
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from common import arguments, print_table, remembered
from large_models import FEDERATION, RESNET
from speed import spread
from timed_run import seconds_a_round, timed_run

from verifi.core.evidence.chain import Entry, Link, Root, Witness, name_of
from verifi.core.evidence.proof import PROOF_FILE, Proof, attestation_of
from verifi.core.evidence.signing import SigningKey
from verifi.core.evidence.step import model_digest
from verifi.core.layout import Layer, Layout

AUDITED_ROUNDS, MEMBERS, COHORT = 10_000, 100, 10
_THOUSAND = ["federation.clients=1000", "federation.per_round=100", "federation.rounds=25"]
_TWENTY = ["federation.clients=20", "federation.per_round=20", "data.limit=640", "federation.rounds=5"]
RUNS: dict[str, tuple[str, list[str], *tuple[str, ...]]] = {
    "mnist": ("mnist", ["federation.rounds=30"]),
    "resnet-500-digits": ("demo", [*FEDERATION, *RESNET, "data.limit=2000", "federation.rounds=4"]),
    "resnet-32-digits": ("demo", [*RESNET, *_TWENTY]),
    "resnet-2-digits": ("demo", [*FEDERATION, *RESNET], "--grpc", "--separate-hosts"),
    "1000-members-cohort-10": ("mnist", ["federation.clients=1000", "federation.rounds=150"]),
    "1000-members-cohort-100": ("mnist", _THOUSAND),
}


def round_times(name: str, repeats: int, earlier: Path, overrides: list[str], out: Path) -> list[object]:
    """The two take turns, since the machine's speed drifts."""
    preset, settings, *flags = RUNS[name]
    settings = [*settings, *(overrides if preset == "mnist" else [])]
    seconds: dict[Path | None, list[float]] = {None: [], earlier: []}
    accuracies = {}
    for repeat in range(repeats):
        for package in list(seconds)[:: 1 - 2 * (repeat % 2)]:
            run = partial(timed_run, preset, settings, *flags, package=package)
            path = out / f"{name}-{'earlier' if package else 'now'}-{repeat}.json"
            seconds[package].append(seconds_a_round(result := remembered(path, run)))
            accuracies[package] = f"{result['accuracy']:.2%}"
    ratios = [now / before for now, before in zip(*seconds.values(), strict=True)]
    return [
        name,
        *(spread(each, 3) for each in seconds.values()),
        spread(ratios, 2),
        *map(accuracies.get, seconds),
    ]


def audit_time(folder: Path) -> list[object]:
    """Of the whole command. An audit reads no update, so a chain with made-up digests costs the same."""
    keys = [SigningKey(secrets.token_bytes(32)) for _ in range(MEMBERS)]
    layout = Layout(layers=(Layer(name="w", shape=(60_000,), role="weight"),))
    texts: list[str] = []
    model, anything = np.ones(layout.size, np.float32), partial(secrets.token_hex, 32)
    root = Root(server_key=keys[0].public, first=anything(), settings=anything(), server_lr=1).text()
    for number in range(1, AUDITED_ROUNDS + 1):
        cohort = [(number * 7 + place) % MEMBERS for place in range(COHORT)]
        members = tuple(Entry(f"client-{each}", keys[each].public, 1, 1, 1, anything()) for each in cohort)
        digest = model_digest(model, layout) if number == AUDITED_ROUNDS else anything()
        parent, witnesses = name_of(texts[-1] if texts else root), (Witness(*members[0][:2]),)
        link = Link(
            parent=parent, round=number, model=digest, members=members, witnesses=witnesses, total=anything()
        )
        texts.append(link.text())
    signed = [attestation_of(keys[each], "member", name_of(texts[-1]), 0) for each in cohort]
    signed.append(attestation_of(keys[cohort[0]], "witness", name_of(texts[-1]), 0))
    folder.mkdir(parents=True, exist_ok=True)
    size = (folder / PROOF_FILE).write_bytes(
        Proof(root=root, links=tuple(texts), attestations=tuple(signed)).file_content()
    )
    (folder / "model.safetensors").write_bytes(b"".join(layout.file_parts(model)))
    command = [
        sys.executable,
        "-P",
        "-m",
        "verifi.cli.main",
        "audit",
        f"--model={folder / 'model.safetensors'}",
    ]
    seconds = []
    for _ in range(3):
        began = time.monotonic()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds.append(time.monotonic() - began)
    return [f"{AUDITED_ROUNDS:,}", f"{size / 2**20:.1f}", f"{median(seconds):.2f}"]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--earlier", type=Path, metavar="DIR", help="A folder with another `verifi` installed."
    )
    parser.add_argument("--rows", nargs="+", default=list(RUNS))
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    print_table(["rounds of ten", "proof's MiB", "seconds to audit"], [audit_time(given.out / "audit")])
    if given.earlier:
        rows = (round_times(name, given.repeats, given.earlier, given.set, given.out) for name in given.rows)
        print_table(["run", "seconds a round", "earlier", "ratio", "accuracy", "earlier"], rows)


if __name__ == "__main__":
    main()
