"""A run is a function of its seed, and retraining is exact."""

import pytest

from support import few, simulate, tiny, verdicts
from verifi.core.errors import ConfigError
from verifi.lab.intercepting import InterceptingGrid


class Backwards(InterceptingGrid):
    """Lets each round's tasks through in the opposite order."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.held = []

    def send(self, message):
        self.held.append(message)

    def wait(self, seconds):
        while self.held:
            super().send(self.held.pop())
        super().wait(seconds)


def test_neither_workers_nor_the_order_of_replies_change_the_model(tmp_path):
    ways = [{}, {"workers": 2}, {"interceptor": Backwards}]
    runs = [simulate(few(), tmp_path / str(n), leave={"client-1": 5}, **way) for n, way in enumerate(ways)]
    assert runs[0].model_sha256 == runs[1].model_sha256 == runs[2].model_sha256
    assert runs[0].leavers == runs[1].leavers
    assert (
        simulate(few(seed=1), tmp_path / "other", leave={"client-1": 5}).model_sha256 != runs[0].model_sha256
    )


@pytest.mark.parametrize("rule", ["fedavg", "krum", "median"])
def test_retraining_equals_never_having_joined(tmp_path, rule):
    def run(method, **cast):
        size = {"federation__per_round": 5 if rule == "krum" else 3, "federation__rounds": 9}
        config = tiny(**size, data__limit=160, federation__aggregation=rule, unlearning__method=method)
        return simulate(config, tmp_path / f"{method}{len(cast)}{'without' in cast}", **cast)

    never = run("rt", without=["client-2"])
    for method in ("rt", "rtb"):
        assert run(method, leave={"client-2": 6}).model_sha256 == never.model_sha256
    assert run("nf", leave={"client-2": 6}).model_sha256 != never.model_sha256


def test_exact_rtb_replays_only_from_the_leavers_first_round(tmp_path):
    settings = {"federation__per_round": 2, "federation__rounds": 20}
    first = simulate(
        tiny(**settings, unlearning__method="nf"),
        tmp_path / "nf",
        leave={f"client-{n}": 13 for n in range(8)},
    )
    late = sorted((case.contributed_rounds[0], case.name) for case in first.cases if case.contributed_rounds)[
        -2:
    ]
    leave = {late[1][1]: 13, late[0][1]: 16}
    summary = simulate(tiny(**settings, unlearning__method="rtb"), tmp_path / "rtb", leave=leave)
    assert min(each.round for each in summary.history if each.generation == 1) == late[1][0] > 1
    assert (
        summary.model_sha256
        == simulate(tiny(**settings), tmp_path / "never", without=list(leave)).model_sha256
    )
    assert set(verdicts(summary).values()) == {"erased"}


def test_a_round_that_is_played_twice_is_observed_once(tmp_path):
    class Crash(InterceptingGrid):
        def receive(self, node_id, reply):
            if node_id == 2 and '"kind":"update"' in reply.content["verifi"]["json"]:
                raise KeyboardInterrupt
            return super().receive(node_id, reply)

    cast = {"marker": "fm", "leave": {"client-2": 6}}
    with pytest.raises(KeyboardInterrupt):
        simulate(few(), tmp_path / "crashed", interceptor=Crash, **cast)
    resumed, calm = (simulate(few(), tmp_path / folder, **cast) for folder in ("crashed", "calm"))
    assert resumed.leavers == calm.leavers


def test_a_run_goes_on_only_under_its_own_settings(tmp_path):
    simulate(few(federation__rounds=3), tmp_path / "parts")
    with pytest.raises(ConfigError, match="seed = 0, which cannot be 1"):
        simulate(few(seed=1), tmp_path / "parts")
    with pytest.raises(ConfigError, match="igs needs a history"):
        simulate(few(unlearning__method="igs"), tmp_path / "parts")
    assert (
        simulate(few(), tmp_path / "parts").model_sha256 == simulate(few(), tmp_path / "whole").model_sha256
    )
