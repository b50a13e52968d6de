"""The commands and programs of the README and the tutorial, as they are printed there.

Only addresses change, to a free port on loopback, and simulations and the README's case shrink. `.ci/run`
runs the README's line that installs and tests, and `.ci/wheel` its demo.
"""

import csv
import json
import re
import shlex
import shutil
import socket

import pytest

from support import ROOT, TINY, peek, tiny_flags, until, verifi

pytestmark = pytest.mark.usefixtures("seeded_secrets")

BRIEF = TINY | {"federation.rounds": 35, "federation.clients": 4, "federation.per_round": 2}
SMALLER = {
    "simulate": [*tiny_flags(**BRIEF), "--workers=1"],
    "study": [
        *tiny_flags(),
        "--workers=1",
        "--set=seeds=0",
        "--set=marker=em",
        "--set=unlearning.method=[nf,unwind]",
    ],
}


def blocks_of(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)


class Reader:
    def __init__(self, folder, start):
        self.folder, self.start, self.printed, self.settings = folder, start, {}, []
        with socket.socket() as finder:
            finder.bind(("127.0.0.1", 0))
            self.address = f"127.0.0.1:{finder.getsockname()[1]}"

    def run(self, language, text):
        if language == "python":
            text = text.replace("misbehave=", f"settings={BRIEF}, misbehave=")
            assert verifi(program=text).returncode == 0
        for line in text.splitlines() if language == "sh" else ():
            if not line.startswith("python3 -m venv"):
                self.type(line)

    def type(self, line):
        program, *words = shlex.split(re.sub(r"\S+:9400", self.address, line), comments=True)
        assert program == "verifi"
        words = [word for word in words if word != "&"] + SMALLER.get(words[0], [])
        state = self.folder / "server"
        if words[0] == "server":
            self.server = self.start(
                "server", *words, "--listen", self.address, "--set=federation.rounds=10", *self.settings
            )
            until(lambda: peek(state, lambda server: server.store.record("address", str)))
        elif "--invite" in words:
            self.start(words[2], *words)
        else:
            if words[0] == "predict" or ("--leave" in words and words[0] == "client"):
                until(lambda: "Training has finished" in self.server.output())
            if words[0] == "predict":
                self.predicted_by = (self.folder / words[1] / "model.safetensors").read_bytes()
            result = verifi(*words)
            assert result.returncode == 0, result.stdout + result.stderr
            self.printed[words[0]] = result.stdout


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    """What the tutorial's first program writes."""
    folder, (_, program) = tmp_path_factory.mktemp("pictures"), blocks_of("docs/tutorial.md")[0]
    assert verifi(program=program, cwd=folder).returncode == 0
    return folder / "pictures"


@pytest.fixture
def reader(tmp_path, start, monkeypatch, pictures):
    shutil.copytree(pictures, tmp_path / "pictures")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VERIFI_CACHE", str(tmp_path / "cache"))
    return Reader(tmp_path, start)


def assert_alice_was_unlearned(reader):
    verdict = json.loads((reader.folder / "alice" / "verdict.json").read_text())
    tracer = verdict["tracer"]
    assert (verdict["proof"]["unaccepted"], verdict["supplied_model"]) == ([], None)
    assert tracer["baseline_z"] > 20
    assert abs(tracer["retained"]) < 0.15
    assert json.loads((reader.folder / "server" / "summary.json").read_text())["accuracy"] > 0.9
    assert "alice" in reader.printed["receipt"]
    assert "\nProof: verified" in reader.printed["audit"]


def test_the_tutorial(reader):
    for block in blocks_of("docs/tutorial.md")[1:]:
        reader.run(*block)
    assert_alice_was_unlearned(reader)
    rows = list(csv.DictReader((reader.folder / "predictions.csv").read_text().splitlines()))
    assert sum(f"/{row['prediction']}/" in row["source"] for row in rows) > 0.85 * len(rows) == 170
    copy, published = (
        (reader.folder / each / "model.safetensors").read_bytes() for each in ("bob", "server")
    )
    assert reader.predicted_by != copy == published
    assert "alice" in (reader.folder / "certificate.html").read_text()
    assert (reader.folder / "cheat" / "report.html").exists()


def test_the_readme(reader, blank_reports):
    reader.settings = ["--set=unlearning.slices=4", "--set=unlearning.checking_rounds=2"]
    shutil.move("pictures/alice", "photos")
    for language, text in blocks_of("README.md"):
        reader.run(language, text)
        if "verifi invite" in text:
            for name in ("bob", "carol"):
                reader.type(
                    f"verifi client --state {name} --invite invitations/{name}.json --data pictures/{name}"
                )
    assert_alice_was_unlearned(reader)
    assert "client-3: retained" in reader.printed["simulate"]
    assert (reader.folder / "runs" / "forgetting" / "results.csv").exists()
