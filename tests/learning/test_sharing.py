"""Many members in one process: one base for all of them, and batches that fit."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import nn
from torch.nn.functional import cross_entropy

import verifi
from support import simulate, tiny
from verifi.core.config import TrainingConfig
from verifi.learning import shared_base
from verifi.learning.task_spec import TaskSpec

INPUTS = torch.randn(120, 16, generator=torch.Generator().manual_seed(0))
LABELS = (INPUTS[:, 0] > 0).long()
BASE_BYTES = 4 * 16 * 4000


class Census:
    """Counts what a run's tasks cost."""

    def __init__(self, monkeypatch):
        self.loads, self.hashes, self.tasks, digest = 0, 0, [], shared_base.digest_of_tensors

        def counted(arrays):
            self.hashes += 1
            return digest(arrays)

        monkeypatch.setattr(shared_base, "digest_of_tensors", counted)
        # Less than two bases, and so no room for a second task unless they share it.
        monkeypatch.setattr("verifi.client.trainer.KEPT_TASK_BYTES", 3 * BASE_BYTES // 2)

    def load(self):
        self.loads += 1
        base = nn.Linear(16, 4000, bias=False).requires_grad_(False)
        return nn.Sequential(base, nn.ReLU(), nn.Linear(4000, 2))

    def task(self, module_of):
        tasks = self.tasks

        class Mine(verifi.TorchTask):
            def __init__(self, partition):
                super().__init__(module_of(partition))
                self.order = torch.randperm(120)
                self.rows = self.order[partition or 0 :: 3]
                tasks.append(self)

            def train(self, round_number):
                self.module.zero_grad()
                cross_entropy(self.module(INPUTS[self.rows]), LABELS[self.rows]).backward()
                torch.optim.SGD(self.module.parameters(), lr=0.001).step()
                return len(self.rows)

        return Mine


@pytest.fixture
def census(monkeypatch):
    return Census(monkeypatch)


def run(out, task, **more):
    config = verifi.load_config("custom", {"federation.rounds": 4})
    return simulate(config, out, options={"spec": TaskSpec(task=task)}, **more)


@pytest.mark.parametrize("given", ["a function", "a module"])
def test_a_process_holds_and_hashes_one_base(tmp_path, census, given):
    task = census.task(lambda _: census.load if given == "a function" else census.load())
    run(tmp_path, task)
    # The server's, and one for each member.
    assert (len(census.tasks), census.hashes, census.loads) == (4, 1, 1 if given == "a function" else 4)
    assert len({task.module[0].weight.data_ptr() for task in census.tasks}) == 1
    assert len({task.module[2].weight.data_ptr() for task in census.tasks}) == 4
    # Whether the module was made for it or copied, a task draws the same numbers.
    assert all(task.order.equal(census.tasks[0].order) for task in census.tasks)


def test_sharing_changes_no_result(tmp_path, census):
    shared = run(tmp_path / "shared", census.task(lambda _: census.load))
    apart = run(tmp_path / "apart", census.task(lambda _: lambda: census.load()), workers=2)
    assert shared.model_sha256 == apart.model_sha256


def test_a_base_that_differs_in_one_bit_is_neither_shared_nor_accepted(tmp_path, census, caplog):
    def module_of(partition):
        module = census.load()
        module[0].weight[-1, -1] = -0.0 if partition == 1 else 0.0
        return module

    with pytest.raises(verifi.VerifiError, match=r"client-1.*base"):
        run(tmp_path, census.task(module_of))


@pytest.mark.parametrize("how", ["in place", "through its data"])
def test_a_task_that_writes_into_the_shared_base_is_refused(tmp_path, census, how):
    class Overwrites(census.task(lambda _: census.load)):
        def __init__(self, partition):
            super().__init__(partition)
            weight = self.module[0].weight
            if partition is not None:
                weight.copy_(weight.flip(0)) if how == "in place" else weight.data.fill_(0.5)

    with pytest.raises(verifi.VerifiError, match=r"client-0.*base"):
        run(tmp_path, Overwrites)


@pytest.mark.parametrize(
    "values", [torch.tensor([1, 1]), torch.tensor([False, False]), torch.tensor([1, torch.inf])], ids=str
)
@pytest.mark.parametrize("kind", ["buffer", "parameter"])
def test_no_kind_of_tensor_in_a_base_can_keep_what_training_saw(tmp_path, values, kind):
    tasks = []

    class Counts(verifi.TorchTask):
        def __init__(self, partition):
            super().__init__(nn.Linear(16, 2), freeze_buffers=True)
            seen = values.clone()
            self.module.seen = nn.Buffer(seen) if kind == "buffer" else nn.Parameter(seen, False)
            tasks.append(self)

        def train(self, round_number):
            self.module.seen[0] = 7
            return 1

    with pytest.raises(verifi.TaskError, match="changes seen, which is frozen"):
        run(tmp_path, Counts)
    assert tasks[0].module.seen.equal(values) or kind == "parameter"


def test_a_module_whose_hook_is_a_closure_is_made_for_each_task(tmp_path, census):
    def load():
        module, adapter = census.load(), nn.Linear(16, 4000)
        module[0].adapter = adapter
        module[0].register_forward_hook(lambda _, inputs, outputs: outputs + adapter(inputs[0]))
        return module

    run(tmp_path, census.task(lambda _: load), tracer=False)
    first, last = (
        load_file(tmp_path / f"{name}.safetensors")["0.adapter.weight"] for name in ("first", "model")
    )
    assert not first.equal(last)
    assert len({task.module[0].weight.data_ptr() for task in census.tasks}) == 1


def test_a_shared_base_cannot_be_unfrozen(tmp_path, census):
    class Thaws(census.task(lambda _: census.load)):
        def __init__(self, partition):
            super().__init__(partition)
            self.module.requires_grad_()

    with pytest.raises(verifi.TaskError, match="must leave unfrozen"):
        run(tmp_path, Thaws)


def test_any_task_shares_a_base_that_its_own_code_loads_once(tmp_path, census):
    base, made = np.ones(BASE_BYTES // 4, np.float32), []

    class Mine(verifi.Task):
        def __init__(self, partition):
            self.weights = np.zeros((8, 8), np.float32)
            made.append(partition)

        def get_arrays(self):
            return {"weights": self.weights}

        def set_arrays(self, arrays):
            self.weights = arrays["weights"]

        def get_frozen(self):
            return {"base": base[:]}

        def train(self, round_number):
            self.weights += 0.01
            return 1

    run(tmp_path, Mine)
    assert len(made) == 4


class Encoder(nn.Module):
    """Its inputs are tiny beside what it makes of them."""

    def __init__(self):
        super().__init__()
        self.tokens, self.last = nn.Embedding(50, 32), nn.Linear(32, 2)
        self.feed_forward = nn.Sequential(nn.Linear(32, 3072), nn.ReLU(), nn.Linear(3072, 32))

    def forward(self, texts):
        assert len(texts) <= 8
        return self.last(self.feed_forward(self.tokens(texts)).mean(1))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("made", [Encoder, lambda: torch.jit.script(Encoder())], ids=["plain", "scripted"])
def test_what_trains_can_be_evaluated(made):
    config = verifi.load_config("custom", {"training.batch_size": 8})
    schema = verifi.Schema(kind="tensors", shape=(128,), classes=("a", "b"))
    learner, texts = TaskSpec(model=made).new_learner(config, schema), torch.randint(50, (40, 128))
    samples = verifi.Samples.of(texts, torch.arange(40) % 2)
    learner.train(samples, config.training)
    assert all(
        np.isfinite(metric(learner, samples)) for metric in map(verifi.METRICS.__getitem__, verifi.METRICS)
    )


def test_a_small_model_is_evaluated_in_large_batches():
    learner, sizes = verifi.Learner(nn.Linear(16, 2)), []
    learner.module.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    logits = learner.logits(verifi.Samples.of(INPUTS, LABELS))
    assert sizes == [16, 104]
    torch.testing.assert_close(logits, learner.module(INPUTS).detach())


@pytest.mark.parametrize(
    ("precision", "expected"),
    [("auto", torch.float32), ("float32", torch.float32), ("bfloat16", torch.bfloat16)],
)
def test_precision_is_that_of_trainings_arithmetic_alone(precision, expected):
    learner, seen = verifi.Learner(nn.Linear(16, 70_000)), []
    learner.module.register_forward_hook(lambda _, inputs, outputs: seen.append(outputs.dtype))
    samples, before = verifi.Samples.of(INPUTS[:8], LABELS[:8]), learner.vector()
    learner.train(samples, TrainingConfig(precision=precision, learning_rate=1e-4))
    learner.score(samples)
    assert seen == [expected, torch.float32]
    # Far less than bfloat16 could add to a weight.
    assert 0 < np.abs(learner.vector() - before).max() < 1e-4


def test_a_leaver_is_erased_from_a_model_that_trained_in_bfloat16(tmp_path):
    rounded = simulate(tiny(training__precision="bfloat16"), tmp_path / "rounded", leave={"client-2": 6})
    exact = simulate(tiny(), tmp_path / "exact", leave={"client-2": 6})
    assert rounded.leavers[0].is_proven
    assert rounded.loss != exact.loss and rounded.loss == pytest.approx(exact.loss, rel=0.1)
