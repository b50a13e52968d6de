"""The Python API: examples, own models over gRPC, stock strategies and entry points."""

import pytest
import torch
from flwr.serverapp.strategy import FedMedian
from safetensors.torch import load_file
from sklearn.datasets import load_digits
from torch import nn

import verifi
from support import TINY, address_of, peek, simulate, tiny, until

pytestmark = pytest.mark.usefixtures("blank_reports")


class Tied(nn.Module):
    """With dropout, a frozen tensor and a layer that is used twice."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(1 / 16), requires_grad=False)
        self.first, self.middle, self.last = nn.Linear(64, 96), nn.Linear(96, 96), nn.Linear(96, 10)
        self.again = self.middle

    def forward(self, inputs):
        hidden = nn.functional.dropout(self.first(inputs * self.scale).relu(), 0.1, self.training)
        hidden = hidden + self.middle(hidden).relu()
        return self.last(hidden + self.again(hidden).relu())


def test_serve_join_leave_and_check_with_an_own_model_and_no_data_on_the_server(
    tmp_path, on_thread, seeded_secrets
):
    images, labels = load_digits(return_X_y=True)
    pairs = list(zip(images, labels, strict=True))
    settings = {"federation.clients": 3, "federation.per_round": 3, "federation.rounds": 5}
    settings |= {"unlearning.method": "rt", "unlearning.marking_rounds": 1, "unlearning.checking_rounds": 1}
    state = tmp_path / "server"
    server = on_thread(verifi.serve, "custom", state, settings=settings, model=Tied, listen="127.0.0.1:0")
    address_of(state)
    for index, name in enumerate("abc"):
        [invitation] = verifi.invite(name, state, tmp_path / f"{name}.json")
        on_thread(verifi.join, tmp_path / name, invite=invitation, model=Tied, train=pairs[index::3])
    until(lambda: peek(state, lambda server: server.position().latest) == 5)
    verdict = verifi.leave(tmp_path / "b")
    until(lambda: peek(state, lambda server: not server.cases()))
    assert server.stop().accuracy > 0.85
    assert verdict.verdict == "erased"
    assert verdict.tracer.baseline_z > 20
    assert abs(verdict.tracer.retained) < 0.2
    Tied().load_state_dict(load_file(state / "model.safetensors"))
    # The tracer needs neither the model's code nor the data.
    later = verifi.check(tmp_path / "b", state / "model.safetensors")
    assert later.tracer.z == pytest.approx(verdict.tracer.z)
    assert "marker was not measured" in later.warnings[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([], "no samples"),
        ([(torch.zeros(64), "cat")], "cannot be used"),
        ([(torch.zeros(64), -1)], "negative"),
    ],
)
def test_an_unusable_dataset_is_refused(tmp_path, data, cause):
    with pytest.raises(verifi.DataError, match=cause):
        verifi.simulate("custom", tmp_path, model=Tied, train=data)


def test_a_method_wraps_a_stock_flower_strategy(tmp_path):
    leave, strategy = {"client-2": 6}, verifi.METHODS["s2u"](FedMedian())
    stock = verifi.simulate(
        "demo", tmp_path / "stock", settings=TINY, strategy=strategy, leave=leave, workers=1
    )
    ours = simulate(
        tiny(federation__aggregation="median", unlearning__method="s2u"), tmp_path / "ours", leave=leave
    )
    assert (stock.model_sha256, stock.leavers[0].method) == (ours.model_sha256, "s2u")


PLUGIN = """
import verifi

class First(verifi.Rule):
    def combine(self, updates):
        return updates[0].vector

class Idle(verifi.Method):
    pass

class Plain(verifi.MARKERS["none"]):
    pass

def linear(schema, settings):
    import torch
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(784, len(schema.classes)))
"""


def test_another_packages_parts_are_found_through_entry_points(tmp_path, monkeypatch):
    (tmp_path / "their_parts.py").write_text(PLUGIN)
    (about := tmp_path / "their_parts-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: their-parts\nVersion: 1\n")
    groups = {"rules": "First", "methods": "Idle", "markers": "Plain", "models": "linear"}
    (about / "entry_points.txt").write_text(
        "".join(f"[verifi.{group}]\ntheirs = their_parts:{name}\n" for group, name in groups.items())
    )
    monkeypatch.syspath_prepend(tmp_path)
    config = tiny(federation__aggregation="theirs", unlearning__method="theirs", model__name="theirs")
    summary = simulate(config, tmp_path / "run", leave={"client-0": 6}, marker="theirs")
    assert (summary.leavers[0].method, summary.leavers[0].marker.name) == ("theirs", "theirs")
    assert (summary.leavers[0].verdict, summary.settings["federation.aggregation"]) == ("retained", "theirs")
    assert set(load_file(tmp_path / "run" / "model.safetensors")) == {"1.weight", "1.bias"}
