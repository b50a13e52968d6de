"""Run in an empty folder, by a Python that has only verifi-fl-slim: a node leaves, and is audited."""

import importlib
import io
import json
import os
import pkgutil
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from startup import stand_ins

import verifi
from flower_apps import Nodes
from verifi.cli.main import main

WHOLLY_USABLE = ("api", "cli", "configuration", "core", "flower", "storage", "strategies", "transport")


def command(*arguments, status=0):
    sys.argv[1:] = arguments
    with redirect_stdout(output := io.StringIO()), redirect_stderr(output):
        try:
            main()
        except SystemExit as end:
            assert end.code == status, output.getvalue()
    return output.getvalue()


def refusal(call):
    try:
        call()
    except verifi.UsageError as error:
        return str(error)
    raise AssertionError("it was not refused")


assert not importlib.util.find_spec("torch") and not importlib.util.find_spec("matplotlib")
for name in WHOLLY_USABLE:
    package = importlib.import_module(f"verifi.{name}")
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)

os.environ[stand_ins.SECRETS_SEED] = "0"
stand_ins.seed_secrets(setattr)
nodes = Nodes(Path.cwd()).leave_at(7)
nodes.play(nodes.wrap(nodes.fedavg()), 7)
assert nodes.verdict().verdict == "erased", nodes.verdict()
assert "Erased and proven" in Path("1/certificate.html").read_text()
for page in ("1/report.html", "server/report.html"):
    assert "install Matplotlib" in Path(page).read_text(), page

assert json.loads(command("receipt", "1/receipt.json", "--json"))["verdict"]["verdict"] == "erased"
models = "--model", "1/model.safetensors", "--first", "1/first.safetensors"
assert json.loads(command("audit", "1/receipt.json", *models, "--json"))["status"] == "verified"
assert verifi.check("1", "1/model.safetensors").verdict == "erased"
assert command("--version").strip() == verifi.__version__

for text in (
    command("demo", status=2),
    refusal(lambda: verifi.TorchTask),
    refusal(lambda: verifi.simulate("demo", "run")),
):
    assert "Install the complete verifi-fl" in text, text
