"""A task of the user's own is trained and unlearned like ours, or refused with a line of its code."""

import json
import multiprocessing
import re

import numpy as np
import pytest
from safetensors.numpy import load_file

import verifi
from numpy_tasks import Line, Network, another_base
from support import AS_IT_IS, SHORT_CASE, simulate, warnings_in
from verifi.core.layout import digest_of_tensors
from verifi.learning.task_spec import TaskSpec, function_of

LEAVE = {"client-1": 9}


def run(out, task, settings=(), **choices):
    config = verifi.load_config("custom", {"federation.rounds": 8} | SHORT_CASE | dict(settings))
    return simulate(config, out, options={"spec": TaskSpec(task=task)} | AS_IT_IS, **choices)


@pytest.mark.parametrize("task", [Network, Line])
@pytest.mark.parametrize("method", ["unwind", "rt", "nf"])
def test_a_leaver_is_proven_erased_unless_the_server_does_nothing(tmp_path, task, method):
    summary = run(tmp_path, task, {"unlearning.method": method}, leave=LEAVE)
    [verdict], [case] = summary.leavers, summary.cases
    assert (verdict.verdict == "erased", verdict.is_proven) == (method != "nf", method != "nf"), verdict
    assert (verdict.marker, case.marked_at) == (None, case.marking_began_after)
    assert summary.metrics["loss"] < summary.history[0].loss
    if task is Network:
        assert (verdict.method, verdict.tracer.baseline_z > 10) == (method, True)


def test_the_files_hold_what_travels_and_the_claim_pins_the_base(tmp_path):
    made = []
    summary = run(tmp_path, lambda partition: made.append(Network(partition)) or made[-1], leave=LEAVE)
    leaver = tmp_path / "clients" / "client-1"
    assert set(load_file(tmp_path / "model.safetensors")) == {"hidden", "out"}
    assert json.loads((tmp_path / "summary.json").read_text())["metrics"].keys() == {"loss", "mae"}
    assert (summary.accuracy, summary.loss) == (None, summary.metrics["loss"])
    claim, _ = verifi.read_receipt(leaver / "receipt.json")
    assert {claim.base_sha256} == {digest_of_tensors(task.get_frozen()) for task in made}
    files = (leaver / name for name in ("receipt.json", "model.safetensors", "first.safetensors"))
    assert verifi.audit(*files).status == "verified"
    assert verifi.check(leaver, leaver / "model.safetensors").verdict == "erased"
    assert summary.leavers[0].metrics["held-out"].keys() == {"loss", "mae"}


def test_one_seed_gives_one_model_whatever_the_workers_and_however_few_tasks_are_kept(tmp_path, monkeypatch):
    first = run(tmp_path / "first", Network)
    monkeypatch.setattr("verifi.client.trainer.KEPT_TASK_BYTES", 0)
    assert run(tmp_path / "again", Network, workers=2).model_sha256 == first.model_sha256


def test_members_evaluate_if_the_server_cannot(tmp_path):
    class Reports(Network):
        def __init__(self, partition):
            super().__init__(partition)
            self.partition = partition

        def evaluate(self):
            if self.partition in (1, 2):
                return 10 * self.partition, {"loss": -self.partition, "accuracy": 90, "gap": np.nan}
            return None

    assert run(tmp_path, Reports).metrics == pytest.approx({"loss": -5 / 3, "accuracy": 90})


def test_a_task_that_removes_tracers_by_itself_gets_no_erased_from_a_server_that_only_waits(tmp_path):
    class Prunes(Network):
        """From the notice on, it keeps only the main directions of what was learned, where no tracer is."""

        def __init__(self, partition):
            super().__init__(partition)
            self.first = dict(self.arrays)

        def train(self, round_number):
            samples = super().train(round_number)
            if round_number > 8:
                left, values, right = np.linalg.svd(self.arrays["hidden"] - self.first["hidden"])
                self.arrays["hidden"] = self.first["hidden"] + left[:, :2] * values[:2] @ right[:2]
                self.arrays["out"] = self.first["out"]
            return samples

    class Waits(verifi.Method):
        def review(self, job):
            return self.loop.round >= job.began_after + 3

    config = verifi.load_config("custom", {"federation.rounds": 8} | SHORT_CASE)
    options = {"spec": TaskSpec(task=Prunes), "strategy": Waits(verifi.RULES["fedavg"]())}
    [verdict] = simulate(config, tmp_path, options=options, leave=LEAVE).leavers
    assert (verdict.verdict, verdict.doubts) == ("unproven", ("no-proof",)), verdict


def test_half_precision_and_integers_come_back_with_their_types_and_keep_the_tracer(tmp_path):
    class Narrow(Network):
        def get_arrays(self):
            return {name: each.astype(np.float16) for name, each in self.arrays.items()} | {"n": np.int16(7)}

        def set_arrays(self, arrays):
            assert [each.dtype for each in arrays.values()] == [np.float16, np.float16, np.int16]
            self.arrays = {name: arrays[name].astype(float) for name in ("hidden", "out")}

    [verdict] = run(tmp_path, Narrow, leave=LEAVE).leavers
    assert (verdict.is_proven, verdict.method, abs(verdict.tracer.retained) < 0.2) == (True, "unwind", True)


def with_method(name, function):
    return type("Mine", (Network,), {name: function})


def raises(self, round_number):
    return Network.train(self, round_number) // (round_number - 3) ** 2 + 1


def grows(self, round_number):
    self.arrays["out"] = np.zeros(3)
    return 1


def overflows(self, round_number):
    self.arrays["out"][0] = 1e300
    return 1


def renames(self, round_number):
    self.arrays["new"] = np.zeros(3)
    return 1


class Untrainable(verifi.Task):
    __init__, get_arrays, set_arrays = Network.__init__, Network.get_arrays, Network.set_arrays


MISTAKES = {
    "raises": (with_method("train", raises), "Mine.train raised ZeroDivisionError", "// (round_number - 3)"),
    "another shape": (with_method("train", grows), r"'out' the shape \(3,\)", "def get_arrays"),
    "another name": (with_method("train", renames), "now adds 'new'", "def get_arrays"),
    "not finite": (with_method("train", overflows), "non-finite value .* in 'out'", "def overflows"),
    "no samples": (with_method("train", lambda *_: None), "returns None for the number", "lambda *_: None"),
    "a list": (with_method("get_arrays", lambda _: [1.0]), "returns a list", "lambda _: [1.0]"),
    "text": (with_method("get_arrays", lambda _: {"a": "b"}), "returns a str .* as 'a'", '{"a": "b"}'),
    "sets nothing": (with_method("set_arrays", lambda *_: 0), "does not set 'hidden'", "lambda *_: 0"),
    "no loss": (with_method("evaluate", lambda _: (1, {"a": 1})), 'returns no "loss"', '{"a": 1}'),
    "only a loss": (with_method("evaluate", lambda _: 0.5), "evaluate returns 0.5", "lambda _: 0.5"),
    "no train": (Untrainable, "Untrainable has no method `train`", "class Untrainable"),
    "no task": (lambda partition: {}, "returns a dict", "lambda partition: {}"),
    "no partition": (lambda: Network(0), "takes 0 positional arguments", "lambda: Network(0)"),
    "no server": (lambda partition: Network(partition + 0), "partition None raised TypeError", "+ 0"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_with_its_line_and_the_run_then_goes_on_unharmed(tmp_path, mistake):
    task, cause, code = MISTAKES[mistake]
    with pytest.raises(verifi.TaskError, match=rf"{cause}.*\n  \S+tasks.py, line \d+: .*{re.escape(code)}"):
        run(tmp_path / "run", task)
    assert run(tmp_path / "run", Network).model_sha256 == run(tmp_path / "clean", Network).model_sha256


def test_a_metric_that_is_not_finite_is_left_out_with_a_warning(tmp_path, caplog):
    summary = run(tmp_path, with_method("evaluate", lambda _: (1, {"loss": 1, "auc": np.nan})))
    [warning] = warnings_in(caplog)
    assert (summary.metrics, "nan as 'auc'" in warning, ", line " in warning) == ({"loss": 1}, True, True)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("numpy_tasks:Netwrk", r"numpy_tasks.py has no function 'Netwrk'"),
        ("nowhere:make", "There is no module 'nowhere'"),
        ("nowhere.py:make", "There is no file"),
        ("numpy_tasks", "not of the form MODULE:FUNCTION"),
        ("numpy_tasks:np", "of type module, not a function"),
        ("lacking.py:make", r"ModuleNotFoundError.*\n.*lacking.py, line 2: import not_installed"),
        ("broken.py:make", r"SyntaxError.*\n.*broken.py, line 1: def make"),
        ("exits.py:make", r"SystemExit.*\n.*exits.py, line 1"),
    ],
)
def test_a_name_that_gives_no_function_is_refused_before_anything_is_written(
    tmp_path, monkeypatch, name, cause
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for module, code in (
        ("lacking", "\nimport not_installed"),
        ("broken", "def make"),
        ("exits", "raise SystemExit"),
    ):
        (tmp_path / f"{module}.py").write_text(code)
    with pytest.raises(verifi.TaskError, match=cause):
        verifi.simulate("custom", "run", task=name)
    assert not (tmp_path / "run").exists()


def test_a_file_that_has_another_modules_name_is_not_taken_for_that(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "json.py").write_text("loads = print")
    with pytest.raises(verifi.TaskError, match="has the name of another module"):
        function_of(f"{tmp_path}/json.py:loads")


def test_a_task_may_start_processes_in_a_worker(tmp_path):
    def with_a_child(self, round_number):
        child = multiprocessing.get_context("fork").Process(target=int)
        child.start()
        child.join()
        return Network.train(self, round_number)

    assert run(tmp_path, with_method("train", with_a_child), {"federation.rounds": 1}, workers=2).rounds == 1


def test_a_member_with_another_base_or_other_shapes_is_refused_by_name(tmp_path):
    with pytest.raises(verifi.RefusedError, match=r"client-2 .* its base, the frozen weights, is another"):
        run(tmp_path / "base", lambda partition: (another_base if partition == 2 else Network)(partition))

    def narrower(partition):
        task = Line(partition)
        task.weights = np.zeros(4 if partition == 1 else 5)
        return task

    with pytest.raises(verifi.ConfigError, match=r"client-1 .* 'weights' has the shape \(4,\), not \(5,\)"):
        run(tmp_path / "shape", narrower)


def test_a_federation_keeps_its_base(tmp_path):
    run(tmp_path, Network)
    with pytest.raises(verifi.ConfigError, match=r"The model is not that of the federation .* its base"):
        run(tmp_path, another_base)
    with pytest.raises(verifi.ConfigError, match=r"client-0 .* its base"):
        run(tmp_path, lambda partition: (another_base if partition == 0 else Network)(partition))


@pytest.mark.parametrize(
    ("choices", "cause"),
    [
        ({"marker": "em"}, "Marker em needs a classifier"),
        ({"settings": {"unlearning.method": "ggs"}}, "The method ggs needs a classifier"),
        ({"settings": {"training.weight_decay": 0.01}}, "a task of your own cannot apply it"),
        ({"train": [(0, 0)]}, "either task= or train="),
    ],
)
def test_what_a_task_cannot_do_is_refused(tmp_path, choices, cause):
    with pytest.raises(verifi.UsageError, match=cause):
        verifi.simulate("custom", tmp_path, task=function_of("numpy_tasks:Line"), workers=1, **choices)
